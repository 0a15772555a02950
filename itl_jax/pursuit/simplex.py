"""`sum_to_one=True`: the nearest point of the atoms' convex hull, as a positive code.

For shares x that sum to 1, the error is Σ xⱼ(b − aⱼ). So lift each atom to (aⱼ − b, h), and code
the signal (0, h) with positive values. Over their sum, those are exactly the best shares, for any
height h (Lawson and Hanson's least distance programming). The loop never learns of the constraint.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int32

from itl_jax.core.arithmetic import count_of, dot, indices, matmul, norm, pick, safe_norm
from itl_jax.core.atoms import Atoms
from itl_jax.core.linear_map import LinearMap, pytree
from itl_jax.core.method import Found, status_if
from itl_jax.core.problem import Row
from itl_jax.pursuit import span as spans
from itl_jax.pursuit.refit import Fit, Refit, least_squares_refit
from itl_jax.pursuit.span import Span, close_gap
from itl_jax.solution import Status

# It takes the atoms, the row and a refit, which is `None` for least squares.
Search = Callable[[Atoms, Row, Any], tuple[Found, Span]]
# An error e lifts to h·sin(atan(e/h)). One atom alone leaves no more than h, a sine of 0.71.
_MOST_SINE = 0.99


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class _Lifted(LinearMap):
    """The lifted atoms. `reach` is the value at which a unit atom has all shares."""

    atoms: Atoms
    signal: Float[Array, " m"]
    reach: Float[Array, " atoms"]
    height: Float[Array, ""]

    def column(self, index: Array, dtype: Any) -> Array:
        vertex = self.atoms.gather(index) * pick(self.reach, index)
        return jnp.append(vertex - self.signal, self.height)

    def adjoint(self, signal: Array) -> Array:
        common = self.height * signal[-1] - dot(self.signal, signal[:-1])
        return self.atoms.sweep(signal[:-1]) * self.reach + common


def constrained(
    search: Search, atoms: Atoms, row: Row, refit: Refit | None = None
) -> tuple[Found, Span]:
    """What `search` finds, among the codes that sum to 1 if the row asks for that."""
    if row.total is None:
        return search(atoms, row, refit)
    lifted_atoms, lifted_row = _lift(atoms, row)
    height = lifted_row.signal[-1]
    found, _ = search(lifted_atoms, lifted_row, refit and _lifted_refit(refit, lifted_row))

    # No rule for stopping can do without the first atom.
    nearest = jnp.argmin(lifted_atoms.lengths).astype(jnp.int32)
    support = found.support.at[0].set(
        jnp.where(count_of(found.support) > 0, found.support[0], nearest)
    )
    span = allowed_span(atoms.gather(support), pick(atoms.lengths, support), support, row)
    sines = jnp.minimum(found.residual_norms / height, _MOST_SINE)
    norms = (height * sines / jnp.sqrt(1 - sines**2)).at[0].set(norm(row.signal))
    sound = jnp.isfinite(lifted_atoms.lengths).all()
    status = status_if(~sound, Status.INVALID_INPUT, found.status)
    return Found(support, spans.coefficients(span), norms, found.converged, status), span


def allowed_span(
    chosen: Float[Array, "k m"], lengths: Float[Array, " k"], support: Int32[Array, " k"], row: Row
) -> Span:
    """The `Span` of the codes whose values, over these `lengths`, sum to any total of the row.

    Slot 0 then gives all to the first atom, and has no row in the basis, so that no refit can move
    it. Each other slot passes shares from that atom to its own.
    """
    if row.total is None:
        return spans.span_of(chosen, row.signal)
    first = indices(len(support)) == 0
    ratios = jnp.where(support >= 0, lengths[0] / lengths, 0)
    differences = jnp.where(first[:, None], 0, chosen - jnp.outer(ratios, chosen[0]))
    value = row.total * lengths[0]
    span = spans.span_of(differences, row.signal - value * chosen[0])
    factor = span.inverse_factor.at[:, 0].set(-matmul(span.inverse_factor, ratios))
    # Tolerances are relative to the coordinates, so this one is as large as the fit.
    size = safe_norm(value * chosen[0])
    size = jnp.where(size > 0, size, 1)
    return span._replace(
        inverse_factor=factor.at[0, 0].set(value / size),
        coordinates=span.coordinates.at[0].set(size),
    )


def movable(row: Row, rows: Float[Array, "k any"]) -> Float[Array, "k any"]:
    """`rows`, one for each slot of a span, with 0 for a slot that holds the sum."""
    return rows if row.total is None else rows.at[0].set(0)


def remove(span: Span, slot: Array) -> tuple[Span, None]:
    """`span.remove` for a span of shares. The others take over those of the atom."""
    values, size = spans.coefficients(span), span.coordinates[0]
    free = span._replace(inverse_factor=span.inverse_factor.at[0].set(0))
    lost = free.inverse_factor[:, slot]
    step = -values[slot] * lost / jnp.maximum(dot(lost, lost), jnp.finfo(lost.dtype).tiny)
    values = close_gap(values + matmul(step, free.inverse_factor), slot)
    smaller = spans.remove(free, slot)[0]
    return smaller._replace(
        inverse_factor=smaller.inverse_factor.at[0].set(values / size),
        coordinates=jnp.zeros_like(values).at[0].set(size),
        residual=span.residual - matmul(step, span.basis),
    ), None


def _lift(atoms: Atoms, row: Row) -> tuple[Atoms, Row]:
    assert row.total is not None
    reach, size = atoms.lengths * row.total, norm(row.signal)
    squares = reach * (reach * atoms.norms() ** 2 - 2 * atoms.sweep(row.signal)) + size**2
    distances = jnp.sqrt(jnp.maximum(squares, 0))
    height = size + jnp.min(distances)
    height = jnp.where(height > 0, height, 1)
    enough = row.params["tol"] * size
    lifted = row.with_params({"tol": jnp.minimum(enough / jnp.hypot(enough, height), _MOST_SINE)})
    lifted = lifted._replace(
        signal=jnp.append(jnp.zeros_like(row.signal), height),
        mask=None if row.mask is None else jnp.append(row.mask, True),
        roots=None if row.roots is None else jnp.append(row.roots, 1),
        total=None,
    )
    shape, lengths = (len(lifted.signal), atoms.n_atoms), jnp.hypot(distances, height)
    stored = _Lifted(shape, size.dtype, atoms, row.signal, reach, height)
    return Atoms(stored, lengths, jnp.full_like(size, atoms.n_atoms), factors=1 / lengths), lifted


def _lifted_refit(refit: Refit, lifted: Row) -> Refit:
    """`refit`, which knows only the caller's entries, for the loop on the lifted atoms."""
    height = lifted.signal[-1]

    def update(span: Span, memory: Any, n_atoms: Array) -> Fit:
        # A reflection gathers the last entries in slot 0. The other slots then keep the sum.
        last = span.basis[:, -1]
        normal = last.at[0].add(jnp.where(last[0] < 0, -1, 1) * norm(last))
        normal *= jnp.where(norm(normal) > 0, 2**0.5 / norm(normal), 0)
        mirror = jnp.eye(len(last), dtype=last.dtype) - jnp.outer(normal, normal)
        basis = matmul(mirror, span.basis)
        whole = jnp.where(basis[0, -1] != 0, height / basis[0, -1], 0)
        plane = Span(
            basis[:, :-1].at[0].set(0),
            matmul(mirror, span.inverse_factor),
            jnp.zeros_like(last).at[0].set(whole),
            -whole * basis[0, :-1],
            span.square_norms,
        )
        fit = refit.update(plane, memory, n_atoms)
        error = plane.residual - matmul(fit.shift, plane.basis)
        return fit._replace(
            residual=jnp.append(fit.residual, dot(error, fit.residual) / height),
            error_norm=height * fit.error_norm / jnp.hypot(fit.error_norm, height),
            shift=matmul(mirror, plane.coordinates + fit.shift) - span.coordinates,
        )

    start = least_squares_refit(lifted).start
    return Refit(update, start._replace(shift=refit.start.shift, memory=refit.start.memory))
