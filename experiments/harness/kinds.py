"""Generated problems that pair a kind of dictionary with a kind of noise or damage.

A signal has 128 entries and 8 atoms of size 1 to 2, with Gaussian noise 30 dB below it.
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import BSpline

from experiments.harness.everyday import Approximation

LENGTH, SPARSITY = 128, 8
TIME = np.arange(LENGTH)[:, None]


def _haar() -> np.ndarray:
    atoms = [np.arange(4) == TIME // 32]
    for width, step, count in ((4, 1, 128), (8, 2, 64), (16, 4, 32), (32, 4, 28)):
        lag = (TIME - step * np.arange(count)) % LENGTH
        atoms.append((lag < width) * np.sign(width / 2 - 0.5 - lag))
    return np.hstack(atoms)


def _gabor() -> np.ndarray:
    lag = TIME - np.arange(3.5, LENGTH, 8)
    waves = [np.exp(-((lag / 8) ** 2) + 1j * lag * turn) for turn in np.linspace(0.2, 2.9, 8)]
    return np.hstack([part for wave in waves for part in (wave.real, wave.imag)])


def _splines() -> np.ndarray:
    bump = BSpline.basis_element([-2, -1, 0, 1, 2], extrapolate=False)
    sizes = ((2.0, 120), (4.0, 70), (8.0, 44), (14.0, 22))
    bumps = [bump((TIME - np.linspace(0, LENGTH - 1, n)) / spacing) for spacing, n in sizes]
    return np.nan_to_num(np.hstack(bumps))


def _monomials() -> np.ndarray:
    """Those up to degree 4 along an orbit of Rössler's system, as in identifying dynamics."""

    def velocity(_: float, state: np.ndarray) -> list[float]:
        x, y, z = state
        return [-y - z, x + 0.2 * y, 0.2 + z * (x - 5.7)]

    orbit = solve_ivp(velocity, (0, 90), [3, 5, 1], t_eval=np.linspace(0, 90, LENGTH), rtol=1e-9).y
    terms = itertools.combinations_with_replacement([np.ones(LENGTH), *orbit], 4)
    return np.column_stack([np.prod(term, axis=0) for term in terms])


DICTIONARIES: dict[str, Callable[[], np.ndarray]] = {
    "Gaussian": lambda: np.random.default_rng(0).normal(size=(LENGTH, 256)),
    "cosines": lambda: np.cos((TIME + 0.5) * np.linspace(0, np.pi, 256, endpoint=False)),
    "Haar": _haar,
    "Gabor": _gabor,
    "B-splines": _splines,
    "monomials": _monomials,
}


def _moved(share: float, low: float, high: float, sides: tuple[int, ...] = (-1, 1)) -> Callable:
    def damage(rng: np.random.Generator, y: np.ndarray) -> np.ndarray:
        sizes = np.exp(rng.uniform(np.log(low), np.log(high), y.shape)) * rng.choice(sides, y.shape)
        return y + sizes * (rng.random(y.shape) < share)

    return damage


def _clipped(_: np.random.Generator, y: np.ndarray) -> np.ndarray:
    level = np.percentile(np.abs(y), 80, axis=1)[:, None]
    return np.minimum(np.maximum(y, -level), level)


# Each takes signals whose root mean square is 1.
DAMAGES: dict[str, Callable[[np.random.Generator, np.ndarray], np.ndarray]] = {
    "none": lambda rng, y: y,
    "10% outliers": _moved(0.1, 2, 6),
    "15% of any size": _moved(0.15, 0.3, 1000),
    "20% small outliers": _moved(0.2, 0.15, 0.5),
    "30% on one side": _moved(0.3, 1, 3, sides=(1,)),
    "25% read 0": lambda rng, y: y * (rng.random(y.shape) > 0.25),
    "20% clipped": _clipped,
}
KINDS = [
    *itertools.product(DICTIONARIES, ["none", "10% outliers"]),
    ("B-splines", "15% of any size"),
    ("Gaussian", "20% small outliers"),
    ("Gaussian", "30% on one side"),
    ("Gaussian", "25% read 0"),
    ("cosines", "20% clipped"),
]


def kind_job(atoms: str, damage: str, count: int, seed: int) -> Approximation:
    """`count` signals of one of `DICTIONARIES`, under one of `DAMAGES`."""
    rng, dictionary = np.random.default_rng(seed), np.float64(DICTIONARIES[atoms]())
    dictionary /= np.linalg.norm(dictionary, axis=0)
    supports = rng.random((count, dictionary.shape[1])).argsort()[:, :SPARSITY]
    values = rng.uniform(1, 2, supports.shape) * rng.choice([-1, 1], supports.shape)
    clean = np.einsum("nk,nkm->nm", values, dictionary.T[supports])
    clean *= LENGTH**0.5 / np.linalg.norm(clean, axis=1, keepdims=True)
    noisy = clean + rng.normal(0, 10**-1.5, clean.shape)
    signals = DAMAGES[damage](rng, noisy)
    return Approximation(dictionary, signals, clean, signals != noisy, SPARSITY)


def mean_decibels(job: Approximation, coef: np.ndarray) -> float:
    """The mean over the signals of each fit's SNR."""
    errors = np.asarray(coef, float) @ job.dictionary.T - job.clean
    return float(np.mean(10 * np.log10((job.clean**2).sum(1) / (errors**2).sum(1))))
