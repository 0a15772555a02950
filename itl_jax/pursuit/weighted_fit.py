"""Weighted least squares by conjugate gradients: a few products, and no matrix to form."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int32

from itl_jax._arithmetic import dot, matmul, project
from itl_jax.pursuit.control import any_row, device, repeat
from itl_jax.pursuit.small_solves import invert_positive
from itl_jax.pursuit.sums import subtract_rows

# The share of the gradient that a solve may leave. A rough one only shortens a step of the
# reweighting: the fixed point is the same, and under mild weights the path is nearly so.
ROUGH, FINE, EXACT = 0.3, 0.03, 1e-3
# Without rounding errors, one step for each atom would do.
_STEPS_PER_ATOM = 3


class _State(NamedTuple):
    number: Int32[Array, ""]
    x: Array
    error: Array
    descent: Array  # The negative gradient.
    direction: Array
    square: Array
    busy: Array


def conjugate_gradients(
    forward: Callable[[Array], Array],
    adjoint: Callable[[Array], Array],
    weights: Float[Array, " m *systems"] | float,
    error: Float[Array, " m *systems"],
    *,
    max_steps: Array | int,
    accuracy: Array | float = 0.0,
    floor: Array | float = 0.0,
    ridge: Array | float = 0.0,
    preconditioner: Array | float = 1.0,
    due: Array | bool = True,
) -> tuple[Float[Array, " k *systems"], Float[Array, " m *systems"]]:
    """The x with the least Σ weights·|error - forward(x)|² + Σ ridge·|x|², and its error.

    It stops once the gradient has shrunk to `accuracy` of its first size, or to `floor`. Unless
    `due`, x is 0. `max_steps` may be traced, and differ between rows. Each column of a 2-D
    `error` is a system of its own.
    """
    tiny, eps = jnp.finfo(error.dtype).tiny, jnp.finfo(error.dtype).eps
    first = adjoint(weights * error)
    # Weights and errors may be so small that the squares of their products would underflow.
    unit = jnp.maximum(jnp.max(jnp.abs(first), axis=0, keepdims=first.ndim > 1), tiny)
    first /= unit
    first_square = _column_dots(first, preconditioner * first)
    enough = jnp.maximum(accuracy**2 * first_square, (floor / unit) ** 2)

    def descend(state: _State) -> _State:
        change = forward(state.direction)
        image = adjoint(weights * change) + ridge * state.direction
        curvature = _column_dots(state.direction, image)
        busy = state.busy & (curvature > tiny / eps)
        length = jnp.where(busy, state.square / jnp.where(busy, curvature, 1), 0)
        descent = state.descent - length * image
        square = _column_dots(descent, preconditioner * descent)
        turn = jnp.where(busy, square / jnp.where(busy, state.square, 1), 0)
        return _State(
            number=state.number + 1,
            x=state.x + length * unit * state.direction,
            error=state.error - length * unit * change,
            descent=descent,
            direction=preconditioner * descent + turn * state.direction,
            square=square,
            busy=busy & (square > enough) & (state.number + 1 < max_steps),
        )

    zeros, busy = jnp.zeros_like(first), jnp.full(unit.shape, due) & (max_steps > 0)
    start = _State(jnp.int32(0), zeros, error, first, preconditioner * first, first_square, busy)
    end = repeat(lambda state: any_row(state.busy.any()), descend, start, error)
    return end.x, end.error


def _column_dots(a: Array, b: Array) -> Array:
    return dot(a, b) if a.ndim == 1 else jnp.sum((a.conj() * b).real, axis=0, keepdims=True)


def weighted_step(
    basis: Array, gamma: Array, error: Array, accuracy: Array | float, due: Array
) -> tuple[Float[Array, " sparsity"], Float[Array, " m"]]:
    """Equation 28: the step from this error to the fit under weights `gamma`, and its error.

    The basis is orthonormal, so only the spread of the weights makes the system hard. An
    accelerator forms the matrix: its products are cheap, and a loop of unknown length is not.
    """
    if device().is_accelerator:
        inverse = invert_positive(matmul(basis.conj() * gamma[None], basis.T))
        step = matmul(inverse, project(basis, gamma * error))
        return step, subtract_rows(error, step, basis)
    return conjugate_gradients(
        lambda x: subtract_rows(jnp.zeros_like(error), -x, basis),
        lambda y: project(basis, y),
        gamma,
        error,
        max_steps=_STEPS_PER_ATOM * len(basis),
        accuracy=accuracy,
        due=due,
    )
