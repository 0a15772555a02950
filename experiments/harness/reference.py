"""Algorithms 1 to 3 of the paper in plain NumPy, one signal at a time.

This is the oracle of the tests and the baseline of the benchmarks, so it shares no code with the
library. It computes in the dtype it is given. docs/methods/paper.md explains each departure.
"""

import numpy as np

Array = np.ndarray


def kernel(error: Array, sigma: float) -> Array:
    """Equation 12 with a peak of 1."""
    return np.exp(-0.5 * (error / sigma) ** 2)


def kernel_width(error: Array) -> float:
    """Equations 19 and 26."""
    return np.sqrt(error @ error / (2 * error.size))


def nok_loss(error: Array, sigma: float, p: float) -> float:
    """Equation 22."""
    return np.mean((-np.expm1(-0.5 * (error / sigma) ** 2)) ** (p / 2))


def nok_weights(error: Array, sigma: float, p: float, weight_floor: float = 1e-6) -> Array:
    """Equation 25, with the floor that keeps it finite at zero error."""
    k = kernel(error, sigma)
    return p / (2 * sigma**2) * (1 - k + weight_floor) ** (p / 2 - 1) * k


def itl_correlation(
    dictionary: Array,
    signal: Array,
    *,
    sigma: float | None = None,
    normalized: bool = False,
    log: bool = False,
) -> Array:
    """Algorithm 1, atom by atom. With `sigma=None` the shared factor exp(-m) is left out."""
    logs = np.full(dictionary.shape[1], -np.inf, dictionary.dtype)
    if normalized and signal.any():
        signal = signal / np.linalg.norm(signal)  # equation 17
    for i, atom in enumerate(dictionary.T):
        if not (atom.any() and signal.any()):
            continue  # property 1
        beta = (atom @ signal) / (atom @ atom)  # equation 18
        error = signal - beta * atom
        if sigma is None:
            width, exponent = max(kernel_width(error), _width_floor(signal)), 0.0
        else:
            width, exponent = sigma, (error @ error) / (2 * sigma**2)
        logs[i] = -np.log(np.sqrt(2 * np.pi) * width) - exponent  # equation 20
    return logs if log else np.exp(logs)


def inok_omp(
    dictionary: Array,
    signal: Array,
    sparsity: int,
    *,
    p: float = 1.7,
    sigma: float | None = None,
    sigma_scale: float = 1.0,
    tol: float = 0.0,
    max_reweights: int = 50,
    reweight_tol: float = 1e-4,
    weight_floor: float = 1e-6,
    plain_selection: bool = False,
    atom_norms: Array | None = None,
) -> tuple[Array, Array]:
    """Algorithm 2. Returns the atoms in order of selection and their coefficients, unpadded.

    `plain_selection` ranks atoms by equation 2, which gives KNS-OMP, and CMP at p = 2. A loop over
    many signals can pass `atom_norms`, the norms of the columns, to compute them only once.
    """
    if plain_selection:
        inverse_norms = np.ones(dictionary.shape[1], dictionary.dtype)
    else:
        if atom_norms is None:
            atom_norms = np.sqrt(np.einsum("ij,ij->j", dictionary, dictionary))
        inverse_norms = 1 / np.where(atom_norms > 0, atom_norms, np.inf)
    floor = _width_floor(signal)
    rounding = 16 * np.finfo(signal.dtype).eps * np.linalg.norm(signal)

    def width(error: Array) -> float:
        return max(sigma_scale * kernel_width(error), floor) if sigma is None else sigma

    def finished(error: Array) -> bool:
        if np.linalg.norm(error) <= rounding:
            return True
        weights = kernel(error, width(error))
        return weights @ error**2 <= tol**2 * (weights @ signal**2)

    support, values = [], np.zeros(0, signal.dtype)
    selected = np.empty((sparsity, signal.size), dictionary.dtype)
    error = residual = signal
    while len(support) < sparsity and not finished(error):
        # Algorithm 1 ranks atoms as the normalised inner product does.
        scores = np.abs(residual @ dictionary) * inverse_norms
        scores[support] = 0
        best = int(np.argmax(scores))  # equation 21
        if scores[best] == 0:
            break
        selected[len(support)] = dictionary[:, best]
        support.append(best)
        atoms = selected[: len(support)]

        values = np.linalg.solve(atoms @ atoms.T, atoms @ signal)  # equation 3
        fit = values @ atoms
        error = signal - fit
        gamma = 1.0
        for _ in range(max_reweights):
            gamma = nok_weights(error, width(error), p, weight_floor)  # equations 26 and 25
            weighted = atoms * gamma
            values = np.linalg.solve(weighted @ atoms.T, weighted @ signal)  # equation 28
            previous, fit = fit, values @ atoms
            error = signal - fit
            if np.linalg.norm(fit - previous) <= reweight_tol * np.linalg.norm(fit):
                break
        residual = gamma**0.5 * error  # equation 29
    return np.array(support, int), values


def nok_class_residuals(
    dictionary: Array, labels: Array, signal: Array, support: Array, values: Array, p: float
) -> dict[int, float]:
    """Steps 2 and 3 of Algorithm 3, as a dict over the classes that own a selected atom."""
    atoms, owners = dictionary[:, support], labels[support]
    sigma = max(kernel_width(signal - atoms @ values), _width_floor(signal))
    return {
        int(label): nok_loss(signal - atoms @ (values * (owners == label)), sigma, p)
        for label in np.unique(owners)
    }


def nok_classify(
    dictionary: Array, labels: Array, signal: Array, support: Array, values: Array, p: float
) -> int:
    """Algorithm 3, given an unpadded code. Returns -1 if no atom was selected."""
    residuals = nok_class_residuals(dictionary, labels, signal, support, values, p)
    return min(residuals, key=residuals.get, default=-1)


def _width_floor(signal: Array) -> float:
    """The width of the signal's own rounding error, which an exact fit falls back on."""
    return np.finfo(signal.dtype).eps * kernel_width(signal)
