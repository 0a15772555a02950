"""Least squares on a growing support (equations 3 and 4), by Gram-Schmidt."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from itl_jax._arithmetic import dot, indices, matmul, norm, project, rounding, squares
from itl_jax.pursuit.control import repeat_exactly
from itl_jax.pursuit.method import Loss
from itl_jax.pursuit.row import Row
from itl_jax.pursuit.widths import rule_width

# An atom is new if its part outside the span is so many times the rounding error.
_MARGIN = 16


class Span(NamedTuple):
    """The selected atoms in orthonormal form, and the least-squares fit. Unused slots are 0.

    Attributes:
        basis: orthonormal rows. Every refit works in their coordinates, where the atoms'
            condition number does no harm.
        mixing: `basis = mixing @ selected_atoms`, so coefficients are `coordinates @ mixing`.
        coordinates: of the signal.
        residual: the signal's part outside the span.
        lengths: the squared norms of the selected atoms.
    """

    basis: Float[Array, "sparsity m"]
    mixing: Float[Array, "sparsity sparsity"]
    coordinates: Float[Array, " sparsity"]
    residual: Float[Array, " m"]
    lengths: Float[Array, " sparsity"]


class Direction(NamedTuple):
    """An atom, split into a `mixture` of the selected ones and a rest of norm 1 / `factor`.

    `coordinate` is that of the signal along the rest, and `length` the atom's squared norm.
    """

    mixture: Float[Array, " sparsity"]
    rest: Float[Array, " m"]
    factor: Float[Array, ""]
    coordinate: Float[Array, ""]
    length: Float[Array, ""]


class Change(NamedTuple):
    """A unit `vector` that joined a span (`sign` 1) or left it (-1), and its coordinate."""

    vector: Float[Array, " m"]
    coordinate: Float[Array, ""]
    sign: Any


def empty_span(signal: Float[Array, " m"], sparsity: int) -> Span:
    """The span of no atoms."""
    basis = jnp.zeros((sparsity, len(signal)), signal.dtype)
    mixing = jnp.zeros((sparsity, sparsity), signal.dtype)
    return Span(basis, mixing, mixing[0], signal, mixing[0].real)


def split_atom(span: Span, atom: Float[Array, " m"]) -> Direction:
    """What `atom` would add to `span`. `factor` is 0 if it lies in the span already."""
    overlap = project(span.basis, atom)
    rest = atom - matmul(overlap, span.basis)
    # One round of Gram-Schmidt loses orthogonality on similar atoms. Two do not.
    correction = project(span.basis, rest)
    rest -= matmul(correction, span.basis)
    square, mixture = dot(rest, rest), matmul(overlap + correction, span.mixing)
    length = square + dot(overlap, overlap)
    # Every atom of the mixture adds its own rounding error to the rest.
    noise = (_MARGIN * rounding(atom)) ** 2 * (length + matmul(squares(mixture), span.lengths))
    independent = square > noise + jnp.finfo(square.dtype).tiny
    factor = jnp.where(independent, lax.rsqrt(jnp.where(independent, square, 1)), 0)
    return Direction(mixture, rest, factor, project(rest, span.residual) * factor, length)


def extend(span: Span, slot: Array, direction: Direction) -> Span:
    """Puts `direction` in the empty `slot`. With a `factor` of 0 nothing changes."""
    vector = direction.rest * direction.factor
    here = indices(len(span.mixing)) == slot
    mixture = jnp.where(here, 1, -direction.mixture) * direction.factor
    return Span(
        set_slot(span.basis, slot, vector),
        set_slot(span.mixing, slot, mixture),
        jnp.where(here, direction.coordinate, span.coordinates),
        span.residual - direction.coordinate * vector,
        jnp.where(here, direction.length, span.lengths),
    )


def added(direction: Direction) -> Change:
    """What `extend` changes."""
    vector = direction.rest * direction.factor
    return Change(vector, direction.coordinate, jnp.ones_like(direction.factor))


def remove(span: Span, slot: Array) -> tuple[Span, Change]:
    """Takes a real atom out. Later ones move up, and each first k basis rows still span k atoms."""
    # In coordinates, this is the direction that is orthogonal to all other atoms.
    lost = span.mixing[:, slot]
    lost /= jnp.maximum(norm(lost), jnp.finfo(lost.dtype).tiny)
    # The product of the Givens rotations that carry it to the end.
    sizes = jnp.sqrt(jnp.cumsum(lost**2))
    following, wider = close_gap(lost, 0), close_gap(sizes, 0, 1)
    slots = indices(len(lost))
    turned = jnp.where(slots[None] == slots[:, None] + 1, (sizes / wider)[:, None], 0)
    turned -= jnp.tril(jnp.outer(following / (sizes * wider), lost))
    rotation = jnp.where((sizes > 0)[:, None], turned, jnp.eye(len(lost), dtype=lost.dtype))
    change = Change(
        matmul(lost, span.basis), matmul(lost, span.coordinates), -jnp.ones_like(lost[0])
    )
    smaller = Span(
        matmul(rotation, span.basis),
        close_gap(matmul(rotation, span.mixing), slot),
        matmul(rotation, span.coordinates),
        span.residual + change.coordinate * change.vector,
        close_gap(span.lengths, slot),
    )
    return smaller, change


def close_gap(array: Array, slot: Array | int, padding: int = 0) -> Array:
    """`array` without this slot of its last axis, and with `padding` at the end."""
    moved_up = jnp.concatenate([array[..., 1:], jnp.full_like(array[..., :1], padding)], axis=-1)
    return jnp.where(indices(array.shape[-1]) < slot, array, moved_up)


def span_of(atoms: Float[Array, "sparsity m"], signal: Float[Array, " m"]) -> Span:
    """The span of these atoms, in their order. One that adds nothing leaves its slot empty."""

    def add(slot: Array, span: Span) -> Span:
        return extend(span, slot, split_atom(span, atoms[slot]))

    return repeat_exactly(len(atoms), add, empty_span(signal, len(atoms)), atoms[0] + signal)


def set_slot(array: Array, slot: Array, value: Array) -> Array:
    """`array.at[slot].set(value)` for a slot that is known to be in range."""
    return lax.dynamic_update_index_in_dim(array, value, slot, 0)


def coefficients(span: Span) -> Float[Array, " sparsity"]:
    """The least-squares coefficients of the selected atoms."""
    return matmul(span.coordinates, span.mixing)


def exact_level(size: Float[Array, ""], values: Float[Array, " sparsity"]) -> Float[Array, ""]:
    """The rounding error of a signal of norm `size` and of its fit. A smaller error is exact."""
    return rounding(size) * (size + norm(values))


def is_exact(span: Span, size: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether `span` fits a signal of norm `size` to rounding."""
    return norm(span.residual) <= exact_level(size, coefficients(span))


def _unit_weights(row: Row, error: Array) -> Array:
    return row.observed(jnp.ones_like(error.real))


SQUARED_LOSS = Loss(
    weigh=_unit_weights,
    report=lambda row, error: (_unit_weights(row, error), rule_width(row, error)),
)
