"""Small inverses and conjugate gradients, made of array operations.

Batched LAPACK calls are slow at this size, and several of them at once can hang XLA on the CPU.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int32

from itl_jax.batching.loops import any_row, repeat
from itl_jax.batching.primitives import unrolled
from itl_jax.core.arithmetic import dot, indices


def invert_positive(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """Inverts a Hermitian, positive semi-definite matrix by Gauss-Jordan sweeps.

    An unknown whose pivot is lost to rounding, such as a padding slot, gets a zero row and column.
    """
    slots = indices(len(matrix))
    floors = 4 * jnp.finfo(matrix.dtype).eps * jnp.diagonal(matrix).real

    def sweep(k: Array, table: Array) -> Array:
        row, here = table[k], slots == k
        usable = row[k].real > floors[k] + jnp.finfo(matrix.dtype).tiny
        reciprocal = jnp.where(usable, 1 / row[k].real, 0)
        row = jnp.where(here, -1, row)
        others = jnp.where(here[None] | here[:, None], 0, table)
        return others - jnp.outer(row.conj(), row * reciprocal)

    return -lax.fori_loop(0, len(matrix), sweep, matrix, unroll=unrolled())


def invert(matrix: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """Inverts any square matrix, with row pivoting. An unknown without a pivot gets a zero row."""
    size = len(matrix)
    slots = indices(size)

    def eliminate(k: Array, table: Array) -> Array:
        best = jnp.argmax(jnp.where(slots >= k, jnp.abs(table[:, k]), -1))
        row = table[best]
        row = jnp.where(jnp.abs(row[k]) > jnp.finfo(matrix.dtype).tiny, row / row[k], 0)
        table = jnp.where((slots == best.astype(slots.dtype))[:, None], table[k], table)
        return jnp.where((slots == k)[:, None], row, table - jnp.outer(table[:, k], row))

    table = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    return lax.fori_loop(0, size, eliminate, table, unroll=unrolled())[:, size:]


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
