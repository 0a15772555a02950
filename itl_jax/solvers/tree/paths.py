"""The nodes of a search over supports. A node holds nothing of the signal's length."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32, UInt32

from itl_jax.batching.loops import any_row
from itl_jax.batching.primitives import best_index, subtract_rows
from itl_jax.core.arithmetic import count_of, indices, matmul, norm, rounding
from itl_jax.core.atoms import Atoms
from itl_jax.core.method import Found
from itl_jax.core.problem import Row
from itl_jax.pursuit.pursue import pursue
from itl_jax.pursuit.selection import Selector, Step, above_rounding, correlation_score, set_scores
from itl_jax.pursuit.span import exact_level

# With the Gram matrix a path's norm comes from subtracting squares. Below this share of the
# signal's, too few of its digits are left, and the residual itself is formed.
_LEAST_TRUSTED = 0.02


class Path(NamedTuple):
    """A support and its least-squares fit, as in `Span`. An infinite `norm` marks an empty place.

    `key` is a hash of the set of atoms, whatever their order.
    """

    support: Int32[Array, "*paths sparsity"]
    inverse_factor: Float[Array, "*paths sparsity sparsity"]
    coordinates: Float[Array, "*paths sparsity"]
    norm: Float[Array, "*paths"]
    key: UInt32[Array, "*paths"]


def root_path(row: Row, sparsity: int) -> Path:
    """The path of no atoms."""
    zeros = jnp.zeros((sparsity, sparsity), row.signal.dtype)
    return Path(jnp.full(sparsity, -1, jnp.int32), zeros, zeros[0], norm(row.signal), jnp.uint32(0))


def take(paths: Path, places: Any) -> Path:
    """The paths at these places."""
    return jax.tree.map(lambda x: x[places], paths)


def without(paths: Path, unwanted: Bool[Array, " paths"]) -> Path:
    """`paths`, with the unwanted places emptied."""
    return paths._replace(norm=jnp.where(unwanted, jnp.inf, paths.norm))


class _Candidates(NamedTuple):
    """The best atoms to extend a path with, their inner products, and its residual's norm."""

    indices: Int32[Array, " branches"]
    with_support: Float[Array, "branches sparsity"]
    with_itself: Float[Array, " branches"]
    with_residual: Float[Array, " branches"]
    left: Float[Array, ""]


def expander(atoms: Atoms, row: Row) -> Callable[..., tuple[Path, Bool[Array, ""]]]:
    """Returns `expand(path, branches)`: its best children, and whether it is complete already."""
    score, size, gram = correlation_score(atoms, row), norm(row.signal), atoms.gram
    first_correlations = atoms.sweep(row.signal)

    def by_atoms(path: Path, values: Array, branches: int) -> _Candidates:
        chosen = atoms.gather(path.support)
        residual = row.signal - matmul(values, chosen)
        index = _best_few(score(residual), path.support, branches)
        new = atoms.gather(index)
        products = matmul(new, chosen.T), jnp.sum(new**2, axis=1), matmul(new, residual)
        return _Candidates(index, *products, norm(residual))

    def by_gram(gram: Array, path: Path, values: Array, branches: int) -> _Candidates:
        support = jnp.maximum(path.support, 0)
        correlations = subtract_rows(first_correlations, values, gram[support])
        index = _best_few(above_rounding(correlations, size), path.support, branches)
        with_support = jnp.where(path.support >= 0, gram[index[:, None], support], 0)
        with_itself = (index >= 0).astype(size.dtype)
        return _Candidates(index, with_support, with_itself, correlations[index], path.norm)

    def expand(path: Path, branches: int) -> tuple[Path, Array]:
        values = matmul(path.coordinates, path.inverse_factor)
        plain = partial(by_atoms, path, values, branches)
        if gram is None:
            best = plain()
        else:
            doubtful = any_row(path.norm < _LEAST_TRUSTED * (size + norm(values)))
            best = lax.cond(doubtful, plain, partial(by_gram, gram, path, values, branches))
        enough = jnp.maximum(row.params["tol"] * size, 4 * exact_level(size, values))
        children = jax.vmap(partial(_child, path, best.left))(*best[:-1])
        return children, (best.left <= enough) | (path.support[-1] >= 0)

    return expand


def _best_few(scores: Array, support: Array, count: int) -> Int32[Array, " count"]:
    """The atoms outside `support` with the highest positive scores, padded with -1."""

    def next_best(scores: Array, _: None) -> tuple[Array, Array]:
        index, best = best_index(scores)
        others = jnp.where(indices(len(scores)) == index, 0, scores)
        return others, jnp.where(best > 0, index, -1)

    return lax.scan(next_best, set_scores(scores, support, 0), length=count)[1]


def _child(
    path: Path,
    left: Array,
    index: Array,
    with_support: Array,
    with_itself: Array,
    with_residual: Array,
) -> Path:
    here = indices(len(path.support)) == count_of(path.support)
    overlap = matmul(path.inverse_factor, with_support)
    square = with_itself - matmul(overlap, overlap)
    useful = jnp.isfinite(path.norm) & (square > 4 * rounding(left) * with_itself)
    inverse_norm = jnp.where(useful, lax.rsqrt(square), 0)
    coordinate = with_residual * inverse_norm
    new_row = jnp.where(here, 1, -matmul(overlap, path.inverse_factor)) * inverse_norm
    return Path(
        jnp.where(here, index, path.support),
        jnp.where(here[:, None], new_row, path.inverse_factor),
        jnp.where(here, coordinate, path.coordinates),
        jnp.where(useful, jnp.sqrt(jnp.maximum(left**2 - coordinate**2, 0)), jnp.inf),
        path.key + _scramble(index),
    )


def follow(atoms: Atoms, row: Row, path: Path) -> Found:
    """Runs the greedy loop along `path` for an accurate fit, and on as OMP if it ends too soon."""
    correlations = correlation_score(atoms, row)

    def no_scores(residual: Array) -> Array:
        # Inside `shard_map`, both branches must vary over the devices.
        return jnp.full(atoms.n_atoms, 0 * residual[0])

    def score(step: Step, memory: None) -> tuple[Array, None]:
        ended = any_row(path.support[step.number] < 0)
        scores = lax.cond(ended, correlations, no_scores, step.residual)
        return set_scores(scores, path.support[step.number], jnp.finfo(scores.dtype).max), None

    return pursue(atoms, row, len(path.support), Selector(score))[0]


def _scramble(index: Array) -> Array:
    """Spreads an index over 32 bits, so that sums of different sets almost never coincide."""
    bits = (index + 2).astype(jnp.uint32)
    for _ in range(3):
        bits *= jnp.uint32(0x9E3779B1)
        bits ^= bits >> 15
    return bits
