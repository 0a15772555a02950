"""Predicting samples from the sparse codes of the overlapping patches that hold them."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from itl_jax.batching.blocks import map_rows, row_bytes
from itl_jax.core.arithmetic import as_shares, matmul
from itl_jax.core.atoms import Atoms, Rows
from itl_jax.core.problem import Row
from itl_jax.host.padding import padded
from itl_jax.host.programs import compiled_whole
from itl_jax.pursuit.pursue import pursue
from itl_jax.pursuit.selection import on_residual
from itl_jax.restoration.cover import Cover

# A patch hides one sample in so many, in a pattern that never hides two neighbours.
_HIDE_EVERY = 5
# The weight of a patch's edge is e to the minus this, beside its centre's.
_TAPER = 1.5
# An atom's score grows with this power of its mean energy in the signal's patches.
_FAVOUR = 0.15
# A fit with atoms to spare would pass through a sample of any weight above 0.
_LEAST_WEIGHT = 1e-3
# This many patches hold a sample along each axis, or twice as many if this share is to be filled.
OVERLAP, _FEW = 4, 0.05
# A prediction needs few digits, so only an atom that is all but in the span gets a second round.
_SAFE_SHARE = 0.01
# A smaller call would leave XLA on a CPU with work for only one core.
_CALL_SAMPLES = 1 << 17
_TINY = 1e-12


class Coder(NamedTuple):
    """Unit atoms in rows, of which the first is constant and the others have no mean.

    Unless `sparsity` is `settled`, it is only the most that a fit may take.
    """

    atoms: np.ndarray
    patch: tuple[int, ...]
    sparsity: int
    settled: bool


def make_coder(
    dictionary: np.ndarray, patch: tuple[int, ...], sparsity: int, settled: bool
) -> Coder:
    """Leaves a patch's level to one atom, which any dictionary is given."""
    peaks = np.max(np.abs(dictionary), axis=0)
    atoms = dictionary.T[peaks > 0] / peaks[peaks > 0, None]
    atoms -= atoms.mean(axis=1, keepdims=True)
    atoms = np.vstack([np.ones(len(dictionary)), atoms[np.ptp(atoms, axis=1) > 1e-5]])
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    return Coder(atoms.astype(np.float32), patch, min(sparsity, len(atoms)), settled)


def provisional(coder: Coder) -> Coder:
    """The coder to use until it is settled, with one of the sparsities that `settle` tries."""
    return coder if coder.settled else _shorter(_shorter(coder))


def _shorter(coder: Coder) -> Coder:
    return coder._replace(sparsity=max(2 * coder.sparsity // 3, 1))


def settle(coder: Coder, estimate: np.ndarray, weights: np.ndarray) -> Coder:
    """Lowers the sparsity for as long as hidden samples are predicted better.

    Atoms that were learned from the signal need far fewer than cosines, and more would overfit.
    """
    if coder.settled:
        return coder
    best, least, cover = coder, np.inf, Cover(estimate.shape, coder.patch, OVERLAP, 0)
    while best.sparsity > 1:
        unseen = predict(coder, cover, estimate, weights, hide=np.random.default_rng(0))
        error = np.sum(weights * np.abs(estimate - unseen))
        if error >= least:
            break
        best, least, coder = coder, error, _shorter(coder)
    return best._replace(settled=True)


def fill_from_patches(
    coder: Coder, estimate: np.ndarray, weights: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """`predict` at the `wanted` samples. The fewer they are, the more patches each can afford."""
    overlap = OVERLAP * (2 if np.mean(wanted) < _FEW else 1)
    cover = Cover(estimate.shape, coder.patch, overlap, 1)
    return predict(settle(coder, estimate, weights), cover, estimate, weights, wanted=wanted)


def predict(
    coder: Coder,
    cover: Cover,
    estimate: np.ndarray,
    weights: np.ndarray,
    *,
    hide: np.random.Generator | None = None,
    wanted: np.ndarray | None = None,
) -> np.ndarray:
    """The mean of the patches' fits to `estimate`, whose samples count by their `weights`.

    With `hide`, each sample is predicted only by patches that did not see it. Patches without a
    `wanted` sample are left out.
    """
    rows, seen = cover.cut(estimate), cover.cut(weights * (weights > _LEAST_WEIGHT))
    window = _window(coder.patch)
    votes = np.broadcast_to(window, rows.shape)
    if hide is not None:
        hidden = _patterns(coder.patch)[hide.integers(_HIDE_EVERY, size=len(rows))]
        votes, seen = votes * (hidden | (seen == 0)), seen * ~hidden
    seen = seen * window
    used = seen.any(axis=1) & (wanted is None or cover.cut(wanted).any(axis=1))
    if not used.any():
        return estimate
    size, energies = max(_CALL_SAMPLES // len(window), 1), _energies(coder, rows)
    # All blocks have one size, so that they share a program.
    patches = padded(np.stack([rows[used], seen[used]], axis=1), used.sum() + -used.sum() % size)
    blocks = patches.reshape(-1, size, *patches.shape[1:])
    solved = [_fit_patches(coder.sparsity, coder.atoms, energies, block) for block in blocks]
    results = zip(*jax.device_get(solved), strict=True)
    fits, merits = np.zeros_like(rows), np.zeros((len(rows), 1), np.float32)
    fits[used], misfits = (np.concatenate(parts)[: used.sum()] for parts in results)
    usual = 1e-2 * misfits.mean() + _TINY
    merits[used, 0] = seen.mean(axis=1)[used] ** 2 / np.sqrt(misfits + usual)
    votes = votes * merits
    # Where no patch has anything to go on, the estimate stands.
    return (cover.add_up(votes * fits) + _TINY * estimate) / (cover.add_up(votes) + _TINY)


def _window(patch: tuple[int, ...]) -> np.ndarray:
    sides = [np.exp(-_TAPER * np.linspace(-1, 1, side) ** 2) for side in patch]
    return functools.reduce(np.kron, sides).astype(np.float32)


def _patterns(patch: tuple[int, ...]) -> np.ndarray:
    diagonals = np.arange(len(patch), 0, -1) @ np.indices(patch).reshape(len(patch), -1)
    return diagonals % _HIDE_EVERY == np.arange(_HIDE_EVERY)[:, None]


def _energies(coder: Coder, rows: np.ndarray) -> np.ndarray:
    """How much of a typical patch each atom explains, with a mean of about 1."""
    squares = (rows[:: max(len(rows) // 1009, 1)] @ coder.atoms.T).astype(float) ** 2
    squares[:, 0] = 0
    squares /= squares.mean(axis=1, keepdims=True) + 1e-3 * squares.mean() + 1e-30
    energies = squares.mean(axis=0) + 1e-6
    energies[0] = energies.max()
    return energies.astype(np.float32)


@compiled_whole(1)
def _fit_patches(
    sparsity: int, unit: Array, energies: Array, patches: Array
) -> tuple[Array, Array]:
    """Weighted OMP. It gives each patch's fit and its mean squared error."""
    (n_atoms, m), ones = unit.shape, jnp.ones_like(energies)
    plain, favour = Atoms(Rows((m, n_atoms), unit.dtype, unit), ones, ones.sum()), energies**_FAVOUR

    def one(patch: Array) -> tuple[Array, Array]:
        samples, weights = patch
        level, roots = matmul(as_shares(weights), samples), jnp.sqrt(weights)
        row = Row(roots * (samples - level), None, {"tol": jnp.zeros_like(level)})
        atoms = plain.scaled(roots)
        factors = lax.rsqrt(atoms.norms() ** 2 + _LEAST_WEIGHT) * favour
        selector = on_residual(lambda residual: jnp.abs(atoms.sweep(residual)) * factors)
        found, _ = pursue(atoms, row, sparsity, selector._replace(safe_share=_SAFE_SHARE))
        fit = level + matmul(found.values, plain.gather(found.support))
        return fit, matmul(as_shares(weights), (samples - fit) ** 2)

    return map_rows(one, patches, row_bytes(m, n_atoms, sparsity * m, unit.dtype))
