"""Equation 28 by conjugate gradients, at O(mL) for each of a few steps instead of O(mL² + L³).

The basis is orthonormal, so only the spread of the weights makes the system hard. An accelerator
forms the matrix instead: its products are cheap, and a loop of unknown length is not.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from itl_jax._arithmetic import dot, matmul, project, subtract_rows
from itl_jax._platform import on_cpu
from itl_jax.pursuit.control import any_row, repeat
from itl_jax.pursuit.small_solves import invert_positive

# A solve ends once such a share of the gradient is left. A rough one only shortens a step: the
# fixed point is the same, and under mild weights the path is nearly so.
ROUGH, FINE, EXACT = 0.3, 0.03, 1e-3
# Without rounding errors, one step for each atom would do.
_STEPS_PER_ATOM = 3


class _State(NamedTuple):
    number: Int32[Array, ""]
    step: Float[Array, " sparsity"]
    error: Float[Array, " m"]
    pull: Float[Array, " sparsity"]
    direction: Float[Array, " sparsity"]
    square: Float[Array, ""]
    busy: Bool[Array, ""]


def weighted_step(
    basis: Array, gamma: Array, error: Array, accuracy: Array | float, due: Array
) -> tuple[Float[Array, " sparsity"], Float[Array, " m"]]:
    """The step from this error to the least-squares fit under weights `gamma`, and its error."""
    tiny = jnp.finfo(error.dtype).tiny
    first_pull = project(basis, gamma * error)
    if not on_cpu():
        step = matmul(invert_positive(matmul(basis.conj() * gamma[None], basis.T)), first_pull)
        return step, subtract_rows(error, step, basis)
    # Weights and errors may be so small that the squares of their products would underflow.
    unit = jnp.maximum(jnp.max(jnp.abs(first_pull)), tiny)
    first_pull /= unit
    first_square = dot(first_pull, first_pull)

    def descend(state: _State) -> _State:
        change = subtract_rows(jnp.zeros_like(error), -state.direction, basis)
        image = project(basis, gamma * change)
        curvature = dot(state.direction, image)
        busy = state.busy & (curvature > tiny / jnp.finfo(error.dtype).eps)
        length = jnp.where(busy, state.square / curvature, 0)
        pull = state.pull - length * image
        square = dot(pull, pull)
        return _State(
            number=state.number + 1,
            step=state.step + length * unit * state.direction,
            error=state.error - length * unit * change,
            pull=pull,
            direction=pull + jnp.where(busy, square / state.square, 0) * state.direction,
            square=square,
            busy=busy & (square > accuracy**2 * first_square),
        )

    def keep_going(state: _State) -> Array:
        return (state.number < _STEPS_PER_ATOM * len(basis)) & any_row(state.busy)

    zeros = jnp.zeros_like(first_pull)
    start = _State(jnp.int32(0), zeros, error, first_pull, first_pull, first_square, due)
    end = repeat(keep_going, descend, start, error)
    return end.step, end.error
