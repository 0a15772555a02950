"""OMP for large batches: the same loop, run on the correlations with the atoms.

With the Gram matrix at hand a step needs no sweep. But that squares the condition number, so each
answer is refined and checked against the true residual, and the plain loop redoes any in doubt.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from itl_jax._arithmetic import matmul, norm, rounding, subtract_rows
from itl_jax.pursuit.atoms import Atoms, gather_loosely, sweep
from itl_jax.pursuit.batching import any_row, choose
from itl_jax.pursuit.least_squares import Direction, Span, exact_level
from itl_jax.pursuit.loop import Fit, Space, greedy
from itl_jax.pursuit.method import Found
from itl_jax.pursuit.row import Row
from itl_jax.pursuit.selection import above_rounding, on_target
from itl_jax.solution import Status
from itl_jax.solvers.omp.unrolled import MOST_STEPS, unrolled_steps


def search_by_gram(atoms: Atoms, row: Row, sparsity: int, plain: Callable[[], Found]) -> Found:
    """What `plain()` finds, but faster."""
    size, tol, gram = norm(row.signal), row.params["tol"], atoms.gram
    assert gram is not None

    def enough(explained: Array) -> Array:
        return explained >= (1 - tol**2 + 8 * rounding(size)) * size**2

    steps = unrolled_steps if sparsity <= MOST_STEPS else _looped_steps
    support, mixing, coordinates = steps(gram, sweep(atoms, row.signal), size, sparsity, enough)
    values = matmul(coordinates, mixing)

    chosen = gather_loosely(atoms, row, support)
    error = row.signal - matmul(values, chosen)
    correction = matmul(mixing, matmul(chosen, error))
    values = values + matmul(correction, mixing)
    left = jnp.maximum(matmul(error, error) - matmul(correction, correction), 0)
    # Summing from the last step backwards suffers no cancellation.
    gains = jnp.pad((coordinates + correction) ** 2, (0, 1))
    norms = jnp.sqrt(left + jnp.sum(jnp.triu(jnp.broadcast_to(gains, 2 * gains.shape)), axis=1))

    count, met = (
        jnp.sum(support >= 0),
        norms <= jnp.maximum(tol * size, exact_level(size, values)),
    )
    stopped_right = jnp.sum(~met) == jnp.where(met[-1], count, count + 1)
    well_conditioned = jnp.max(jnp.abs(mixing)) ** 2 * rounding(size) < 1e-2
    sure = stopped_right & (met[-1] | (count == sparsity)) & well_conditioned
    status = jnp.where(met[-1], Status.TOLERANCE_REACHED, jnp.int32(Status.SPARSITY_REACHED))
    found = Found(support, values, norms, jnp.bool(True), status)
    # Inside `shard_map`, both branches must vary over the devices in every field.
    found = choose(sure, found, found)
    return lax.cond(any_row(~sure), lambda: choose(sure, found, plain()), lambda: found)


def _looped_steps(
    gram: Array, correlations: Array, size: Array, sparsity: int, enough: Callable[[Array], Array]
) -> tuple[Array, Array, Array]:
    """What `unrolled_steps` gives, from the one greedy loop."""

    def split(span: Span, index: Array) -> Direction:
        place = jnp.maximum(index, 0)
        overlap = span.basis[:, place]
        rest = subtract_rows(gram[place], overlap, span.basis)
        # The floor keeps a doubtful row finite until the check below finds it.
        square = jnp.maximum(1 - matmul(overlap, overlap), rounding(size))
        factor = jnp.where(index >= 0, lax.rsqrt(square), 0)
        return Direction(overlap, rest, factor, span.residual[place] * factor)

    def refit(span: Span, memory: None, count: Array) -> Fit:
        return Fit(span.residual, size, enough(matmul(span.coordinates, span.coordinates)))

    selector = on_target(lambda correlations: above_rounding(correlations, 2 * size))
    space = Space(correlations, size, split)
    found, span = greedy(space, sparsity, 0 * size, selector, refit)
    return found.support, span.mixing, span.coordinates
