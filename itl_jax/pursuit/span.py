"""Least squares on a growing support (equations 3 and 4), by Gram-Schmidt."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from itl_jax.batching.loops import scan
from itl_jax.batching.primitives import once_or_twice, subtract_first_rows
from itl_jax.core.arithmetic import dot, indices, matmul, norm, project, rounding, set_slot, squares

# An atom is new if its part outside the span exceeds the rounding error by this factor.
_MARGIN = 16
# While an atom keeps this share, no earlier loss of orthogonality grows (Daniel and others, 1976).
SAFE_SHARE = 0.5


class Span(NamedTuple):
    """The selected atoms in orthonormal form, and the least-squares fit. Unused slots are 0.

    Attributes:
        basis: orthonormal rows. Every refit works in their coordinates, where the atoms'
            condition number does no harm.
        inverse_factor: the inverse Cholesky factor of the atoms' Gram matrix. `basis` is this times
            the atoms, so coefficients are `coordinates @ inverse_factor`.
        coordinates: of the signal.
        residual: the signal's part outside the span.
        square_norms: of the selected atoms.
    """

    basis: Float[Array, "sparsity m"]
    inverse_factor: Float[Array, "sparsity sparsity"]
    coordinates: Float[Array, " sparsity"]
    residual: Float[Array, " m"]
    square_norms: Float[Array, " sparsity"]


class Direction(NamedTuple):
    """An atom, split into a `combination` of the selected ones and an `orthogonal` part.

    `inverse_norm` is that part's, or 0 if the atom lies in the span. `coordinate` is the signal's
    along it, and `square_norm` the whole atom's.
    """

    combination: Float[Array, " sparsity"]
    orthogonal: Float[Array, " m"]
    inverse_norm: Float[Array, ""]
    coordinate: Float[Array, ""]
    square_norm: Float[Array, ""]


class Change(NamedTuple):
    """A unit `vector` that joined a span (`sign` 1) or left it (-1), and its coordinate."""

    vector: Float[Array, " m"]
    coordinate: Float[Array, ""]
    sign: Any


def empty_span(signal: Float[Array, " m"], sparsity: int) -> Span:
    """The span of no atoms."""
    basis = jnp.zeros((sparsity, len(signal)), signal.dtype)
    square = jnp.zeros((sparsity, sparsity), signal.dtype)
    return Span(basis, square, square[0], signal, square[0].real)


def split_atom(
    span: Span, atom: Float[Array, " m"], safe_share: float = SAFE_SHARE, count: Array | None = None
) -> Direction:
    """What `atom` would add to `span`, which in no row of the block has more than `count` atoms.

    Gram-Schmidt runs a second time if the first leaves less than `safe_share` of its square.
    """

    def orthogonalize(
        state: tuple[Array, Array, Array],
    ) -> tuple[tuple[Array, Array, Array], Array]:
        overlap, rest, _ = state
        step = project(span.basis, rest)
        overlap, rest = overlap + step, subtract_first_rows(rest, step, span.basis, count)
        square = dot(rest, rest)
        return (overlap, rest, square), square < safe_share * (square + dot(overlap, overlap))

    start = (jnp.zeros_like(span.coordinates), atom, jnp.zeros_like(span.square_norms[0]))
    overlap, rest, square = once_or_twice(orthogonalize, start, span.residual + atom)
    whole, combination = square + dot(overlap, overlap), matmul(overlap, span.inverse_factor)
    # Every atom of the combination adds its own rounding error to the rest.
    sources = whole + matmul(squares(combination), span.square_norms)
    new = square > (_MARGIN * rounding(atom)) ** 2 * sources + jnp.finfo(square.dtype).tiny
    inverse = jnp.where(new, lax.rsqrt(jnp.where(new, square, 1)), 0)
    return Direction(combination, rest, inverse, project(rest, span.residual) * inverse, whole)


def extend(span: Span, slot: Array, new: Direction) -> Span:
    """Puts a `new` direction in the empty `slot`. One that lies in the span changes nothing."""
    vector, here = new.orthogonal * new.inverse_norm, indices(len(span.basis)) == slot
    factors = jnp.where(here, 1, -new.combination) * new.inverse_norm
    return Span(
        set_slot(span.basis, slot, vector),
        set_slot(span.inverse_factor, slot, factors),
        jnp.where(here, new.coordinate, span.coordinates),
        span.residual - new.coordinate * vector,
        jnp.where(here, new.square_norm, span.square_norms),
    )


def added(new: Direction) -> Change:
    """What `extend` changes."""
    vector = new.orthogonal * new.inverse_norm
    return Change(vector, new.coordinate, jnp.ones_like(new.inverse_norm))


def last_change(span: Span, count: Array, is_new: Array) -> Change:
    """The same, read from a span that has only grown, to `count` atoms. Unless new, it is none."""
    sign = is_new.astype(span.square_norms.dtype)
    return Change(span.basis[count - 1], span.coordinates[count - 1], sign)


def progress(vector: Array, residual: Array) -> Float[Array, " 2"]:
    """The share of the squared `residual` that a new unit `vector` leaves, and that square."""
    energy = dot(residual, residual)
    left = 1 - jnp.where(energy > 0, squares(project(vector, residual)) / energy, 0)
    return jnp.stack([left, energy])


def first_atoms(span: Span, count: Array) -> Span:
    """The span of its first `count` atoms."""
    kept = indices(len(span.basis)) < count
    coordinates = jnp.where(kept, span.coordinates, 0)
    return Span(
        jnp.where(kept[:, None], span.basis, 0),
        jnp.where(kept[:, None], span.inverse_factor, 0),
        coordinates,
        span.residual + matmul(span.coordinates - coordinates, span.basis),
        span.square_norms,
    )


def remove(span: Span, slot: Array) -> tuple[Span, Change]:
    """Takes a real atom out. Later ones move up, and each first k basis rows still span k atoms."""
    # In coordinates, this is the direction that is orthogonal to all other atoms.
    lost = span.inverse_factor[:, slot]
    lost /= jnp.maximum(norm(lost), jnp.finfo(lost.dtype).tiny)
    # The product of the Givens rotations that carry it to the end.
    sizes = jnp.sqrt(jnp.cumsum(lost**2))
    following, wider = close_gap(lost, 0), close_gap(sizes, 0, 1)
    slots = indices(len(lost))
    turned = jnp.where(slots[None] == slots[:, None] + 1, (sizes / wider)[:, None], 0)
    turned -= jnp.tril(jnp.outer(following / (sizes * wider), lost))
    rotation = jnp.where((sizes > 0)[:, None], turned, jnp.eye(len(lost), dtype=lost.dtype))
    change = Change(matmul(lost, span.basis), matmul(lost, span.coordinates), lost.dtype.type(-1))
    smaller = Span(
        matmul(rotation, span.basis),
        close_gap(matmul(rotation, span.inverse_factor), slot),
        matmul(rotation, span.coordinates),
        span.residual + change.coordinate * change.vector,
        close_gap(span.square_norms, slot),
    )
    return smaller, change


def close_gap(array: Array, slot: Array | int, padding: int = 0) -> Array:
    """`array` without this slot of its last axis, and with `padding` at the end."""
    moved_up = jnp.concatenate([array[..., 1:], jnp.full_like(array[..., :1], padding)], axis=-1)
    return jnp.where(indices(array.shape[-1]) < slot, array, moved_up)


def span_of(atoms: Float[Array, "sparsity m"], signal: Float[Array, " m"]) -> Span:
    """The span of these atoms, in their order. One that adds nothing leaves its slot empty."""

    def add(span: Span, slot: Array) -> Span:
        return extend(span, slot, split_atom(span, atoms[slot]))

    return scan(add, empty_span(signal, len(atoms)), indices(len(atoms)), atoms[0] + signal)


def coefficients(span: Span) -> Float[Array, " sparsity"]:
    """The least-squares coefficients of the selected atoms."""
    return matmul(span.coordinates, span.inverse_factor)


def exact_level(size: Float[Array, ""], values: Float[Array, " sparsity"]) -> Float[Array, ""]:
    """The rounding error of a signal of norm `size` and of its fit. A smaller error is exact."""
    return rounding(size) * (size + norm(values))


def is_exact(span: Span, size: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether `span` fits a signal of norm `size` to rounding."""
    # A mask or weights may leave little of an atom, and its value is then as much larger.
    values = coefficients(span) * jnp.sqrt(span.square_norms)
    return norm(span.residual) <= exact_level(size, values)
