"""The nodes of a search over supports. A node holds nothing of the signal's length."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32, UInt32

from itl_jax._arrays import matmul
from itl_jax.pursuit.least_squares import Span, exact_level
from itl_jax.pursuit.loop import plain_greedy
from itl_jax.pursuit.problem import Atoms, Found, Row, gather, norm, rounding
from itl_jax.pursuit.selection import Selector, best_index, correlation_score, set_scores


class Path(NamedTuple):
    """A support and its least-squares fit, as in `Span`. An infinite `norm` marks an empty place.

    `key` is a hash of the set of atoms, whatever their order.
    """

    support: Int32[Array, "*paths sparsity"]
    mixing: Float[Array, "*paths sparsity sparsity"]
    coordinates: Float[Array, "*paths sparsity"]
    norm: Float[Array, "*paths"]
    key: UInt32[Array, "*paths"]


def root_path(row: Row, sparsity: int) -> Path:
    """The path of no atoms."""
    mixing = jnp.zeros((sparsity, sparsity), row.signal.dtype)
    return Path(
        jnp.full(sparsity, -1, jnp.int32), mixing, mixing[0], norm(row.signal), jnp.uint32(0)
    )


def take(paths: Path, places: Any) -> Path:
    """The paths at these places."""
    return jax.tree.map(lambda x: x[places], paths)


def without(paths: Path, unwanted: Bool[Array, " paths"]) -> Path:
    """`paths`, with the unwanted places emptied."""
    return paths._replace(norm=jnp.where(unwanted, jnp.inf, paths.norm))


def expander(atoms: Atoms, row: Row) -> Callable[..., tuple[Path, Bool[Array, ""]]]:
    """Returns `expand(path, branches)`: its best children, and whether it is complete already."""
    score, size = correlation_score(atoms, row), norm(row.signal)

    def expand(path: Path, branches: int) -> tuple[Path, Array]:
        chosen, values = gather(atoms, row, path.support), matmul(path.coordinates, path.mixing)
        residual = row.signal - matmul(values, chosen)
        left, length = norm(residual), jnp.sum(path.support >= 0)
        here = jnp.arange(len(values)) == length
        enough = jnp.maximum(row.params["tol"] * size, 4 * exact_level(size, values))

        def next_best(scores: Array, _: None) -> tuple[Array, Array]:
            index, best = best_index(scores)
            return jnp.where(jnp.arange(len(scores)) == index, 0, scores), jnp.where(
                best > 0, index, -1
            )

        def child(index: Array) -> Path:
            atom = gather(atoms, row, index)
            overlap = matmul(path.mixing, matmul(chosen, atom))
            square = matmul(atom, atom) - matmul(overlap, overlap)
            useful = jnp.isfinite(path.norm) & (square > 4 * rounding(size) * matmul(atom, atom))
            factor = jnp.where(useful, lax.rsqrt(square), 0)
            coordinate = matmul(atom, residual) * factor
            mixture = jnp.where(here, 1, -matmul(overlap, path.mixing)) * factor
            return Path(
                jnp.where(here, index, path.support),
                jnp.where(here[:, None], mixture, path.mixing),
                jnp.where(here, coordinate, path.coordinates),
                jnp.where(useful, jnp.sqrt(jnp.maximum(left**2 - coordinate**2, 0)), jnp.inf),
                path.key + _scramble(index),
            )

        scores = set_scores(score(residual), path.support, 0)
        _, indices = lax.scan(next_best, scores, length=branches)
        return jax.vmap(child)(indices), (left <= enough) | ~here.any()

    return expand


def follow(atoms: Atoms, row: Row, path: Path) -> Found:
    """Runs the greedy loop along `path` for an accurate fit, and on as OMP if it ends too soon."""
    correlations = correlation_score(atoms, row)

    def score(target: Array, span: Span, slot: Array, memory: None) -> tuple[Array, None]:
        return set_scores(correlations(target), path.support[slot], jnp.inf), None

    return plain_greedy(atoms, row, len(path.support), Selector(score))


def _scramble(index: Array) -> Array:
    """Spreads an index over 32 bits, so that sums of different sets almost never coincide."""
    bits = (index + 2).astype(jnp.uint32)
    for _ in range(3):
        bits *= jnp.uint32(0x9E3779B1)
        bits ^= bits >> 15
    return bits
