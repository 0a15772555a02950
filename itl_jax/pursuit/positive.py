"""`positive=True`: Lawson and Hanson's active set (Solving Least Squares Problems, 1974).

The code moves towards each refit only until a coefficient reaches 0. That atom then leaves, in a
step of the loop of its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from itl_jax._arithmetic import indices, matmul, norm, rounding
from itl_jax.pursuit.control import any_row, choose, repeat
from itl_jax.pursuit.least_squares import Change, Span, close_gap, remove
from itl_jax.pursuit.method import Found
from itl_jax.solution import Status

# A reweighted fit may give a new atom no positive value. After so many in a row, no other is tried.
_MOST_REFUSALS = 3
# A loss that is not convex could take atoms in and out for ever.
_STEPS_PER_ATOM, _SPARE_STEPS = 10, 20


class Bound(NamedTuple):
    """What the loop needs to keep a code positive.

    Attributes:
        values: a code on the support with no negative value.
        wanted: the refit's code. It is `blocked` if it has a value that is not positive.
        change: the last step's, to the span.
        refused: the atoms that left at once, since the code last moved.
    """

    values: Float[Array, " sparsity"]
    wanted: Float[Array, " sparsity"]
    blocked: Bool[Array, ""]
    change: Change
    refused: Bool[Array, " atoms"]


def first_bound(span: Span, n_atoms: int) -> Bound:
    """That of an empty span."""
    zeros = span.coordinates
    change = Change(span.basis[0], zeros[0], zeros[0])
    return Bound(zeros, zeros, jnp.bool(False), change, jnp.zeros(n_atoms, bool))


def has_patience(bound: Bound, n_steps: Array) -> tuple[Array, Array]:
    """Whether few enough atoms were refused, and few enough steps taken, to try another atom."""
    most = _STEPS_PER_ATOM * len(bound.values) + _SPARE_STEPS
    return jnp.sum(bound.refused) < _MOST_REFUSALS, n_steps < most


def retreat(bound: Bound, support: Array, span: Span, size: Array) -> tuple[Bound, Array, Span]:
    """Moves towards the refit until the first value reaches 0, and takes that atom out."""
    fall = bound.values - bound.wanted
    reach = jnp.where(fall > 0, jnp.minimum(bound.values / fall, 1), 1)
    reach = jnp.where(bound.values > 0, reach, 0)
    place = jnp.argmin(jnp.where(_spent(bound.wanted, support, span, size), reach, 2)).astype(
        jnp.int32
    )
    values = jnp.maximum(bound.values - reach[place] * fall, 0)
    leaving = indices(len(bound.refused)) == support[place]
    refused = jnp.where(reach[place] > 0, False, bound.refused | leaving)
    span, change = remove(span, place)
    bound = bound._replace(values=close_gap(values, place), change=change, refused=refused)
    return bound, close_gap(support, place, -1), span


def propose(bound: Bound, support: Array, span: Span, shift: Array | None, size: Array) -> Bound:
    """Takes the refit that lies `shift` from least squares, unless it is blocked."""
    wanted = matmul(span.coordinates if shift is None else span.coordinates + shift, span.mixing)
    blocked = _spent(wanted, support, span, size).any()
    return bound._replace(
        values=jnp.where(blocked, bound.values, wanted),
        wanted=wanted,
        blocked=blocked,
        refused=bound.refused & (blocked | (bound.change.sign < 0)),
    )


def finish(
    fit: Callable[[Span], tuple[Array, Array]], found: Found, span: Span, positive: bool
) -> Found:
    """`found` with the values of a last `fit`, which also tells whether it converged.

    If they must be `positive`, the worst atom leaves and the fit is repeated, until they are.
    """
    if not positive:
        values, converged = fit(span)
        return found._replace(values=values, converged=converged)

    def attempt(state: tuple[Found, Span, Array]) -> tuple[Found, Span, Array]:
        old, span, _ = state
        values, converged = fit(span)
        spent = _spent(values, old.support, span, norm(span.coordinates))
        place = jnp.argmin(jnp.where(spent, values * jnp.sqrt(span.lengths), jnp.inf)).astype(
            jnp.int32
        )
        full = old.status == Status.SPARSITY_REACHED
        fewer = old._replace(
            support=close_gap(old.support, place, -1),
            status=jnp.where(full, jnp.int32(Status.NO_USEFUL_ATOM), old.status),
        )
        done = old._replace(values=values, converged=converged & found.converged)
        again = spent.any()
        return *choose(again, (fewer, remove(span, place)[0]), (done, span)), again

    start = (found, span, jnp.bool(True))
    return repeat(lambda state: any_row(state[2]), attempt, start, span.residual)[0]


def _spent(values: Array, support: Int32[Array, " sparsity"], span: Span, size: Array) -> Array:
    """The atoms with a negative value, or whose leaving would be lost in rounding this `size`."""
    sensitivities = jnp.sqrt(jnp.sum(span.mixing**2, axis=0))
    return (support >= 0) & (values <= rounding(size) / 2 * size * sensitivities)
