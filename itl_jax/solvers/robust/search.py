"""The search of `robust_omp`: weighted pursuits of growing length, each under better weights."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from itl_jax._arithmetic import matmul, norm, rounding
from itl_jax.pursuit.atoms import Atoms, gather
from itl_jax.pursuit.batching import any_row, in_groups, repeat
from itl_jax.pursuit.least_squares import Span, empty_span
from itl_jax.pursuit.loop import greedy, signal_space
from itl_jax.pursuit.method import Found, Loss, Method, nothing_found
from itl_jax.pursuit.reweighting import error_at, last_fit, weighted_step
from itl_jax.pursuit.row import Row
from itl_jax.pursuit.selection import Selector, largest_gain
from itl_jax.solvers.robust.trust import (
    Factors,
    Shape,
    Widths,
    choose_widths,
    root_trust,
    smooth_median,
)


class Pass(NamedTuple):
    """A pursuit with this `share` of the atoms, then up to `rounds` refits at these widths."""

    share: float
    rounds: int
    entry: float
    region: float
    adaptive: bool


# Short, narrow passes cannot fit the outliers, so they find them. Wide ones win back efficiency.
SCHEDULE = (
    Pass(0.0, 0, entry=2.0, region=1.0, adaptive=False),
    Pass(0.2, 1, entry=3.0, region=0.4, adaptive=False),
    Pass(0.4, 1, entry=3.0, region=0.4, adaptive=False),
    Pass(0.6, 1, entry=3.0, region=0.4, adaptive=False),
    Pass(0.6, 1, entry=3.0, region=0.5, adaptive=True),
    Pass(1.0, 1, entry=3.0, region=0.7, adaptive=True),
    Pass(1.0, 6, entry=3.0, region=0.7, adaptive=True),
)


def relevance(row: Row, chosen: Array, weighted: Span) -> Float[Array, " m"]:
    """How much each entry's error says about the noise.

    It says little where the selected atoms vanish, as on a black background, or where the fit could
    pass through it alone. Counting such entries would make the scale collapse.
    """
    energy = jnp.sum(chosen**2, axis=0)
    freedom = jnp.maximum(1 - jnp.sum(weighted.basis**2, axis=0), 1e-9)
    return (energy + (row.signal != 0) * (1e-2 / row.n_observed())) * freedom


class Recipe(NamedTuple):
    """The ingredients, which an experiment can swap to see what each adds."""

    schedule: tuple[Pass, ...] = SCHEDULE
    selection: Callable[[Atoms, Array], Selector] = largest_gain
    relevance: Callable[[Row, Array, Span], Array] = relevance


class _Progress(NamedTuple):
    number: Array
    found: Found
    span: Span
    shift: Float[Array, " sparsity"]
    widths: Widths
    gain: Float[Array, " m"]


@functools.cache
def robust_method(shape: Shape, max_reweights: int, recipe: Recipe) -> Method:
    """`robust_omp` for signals that are images of `shape`, or that have none."""

    def weigh(row: Row, error: Array) -> Array:
        return root_trust(shape, row, error, _last_widths(row)) ** 2

    def finish(row: Row, span: Span) -> tuple[Array, Array]:
        tol = row.params["reweight_tol"]
        return last_fit(span, functools.partial(weigh, row), tol, max_reweights, steady=True)

    def search(atoms: Atoms, row: Row, sparsity: int) -> Found:
        # The peak may be an outlier, so far above the rest that their squares would underflow.
        nonzero = (row.signal != 0).astype(row.signal.dtype)
        unit = smooth_median(jnp.abs(row.signal), nonzero / jnp.maximum(nonzero.sum(), 1))
        inner = row._replace(signal=jnp.clip(row.signal / unit, -1e12, 1e12))
        end = _run_passes(shape, recipe, atoms, inner, sparsity)

        # Rounding makes the widths piecewise constant shares of the signal's norm.
        size = _size(row) / unit
        shares = jnp.exp2(jnp.round(4 * jnp.log2(jnp.stack(end.widths) / size)) / 4)
        inner = inner.with_params(Widths(*shares * size / _size(inner))._asdict())
        span = end.span._replace(
            coordinates=end.span.coordinates + end.shift, residual=error_at(end.span, end.shift)
        )
        values, converged = in_groups(finish, inner, span)

        prefixes = jnp.tril(jnp.broadcast_to(end.span.coordinates, (sparsity + 1, sparsity)), -1)
        errors = row.signal - matmul(unit * prefixes, end.span.basis)
        return end.found._replace(
            values=unit * values,
            residual_norms=jnp.linalg.norm(errors, axis=1),
            converged=converged,
            choices=Widths(*shares)._asdict(),
        )

    def report(row: Row, error: Array) -> tuple[Array, Array]:
        weights = weigh(row, error)
        if shape is not None:
            # Every pixel has some error nearby, so without this none would be fully trusted.
            weights /= jnp.maximum(jnp.max(weights), 1e-6)
        return weights, _last_widths(row).entry

    return Method(search, Loss(weigh, report))


def _size(row: Row) -> Array:
    square = matmul(row.signal, row.signal)
    return jnp.sqrt(jnp.where(square > 0, square, 1))


def _last_widths(row: Row) -> Widths:
    size = _size(row) * row.params["sigma_scale"]
    return Widths(*(size * row.params[name] for name in Widths._fields))


def _run_passes(shape: Shape, recipe: Recipe, atoms: Atoms, row: Row, sparsity: int) -> _Progress:
    """All passes are one loop over a table, so that the pursuit compiles once."""
    schedule, dtype = recipe.schedule, row.signal.dtype
    shares, rounds, entries, regions, adaptive = zip(*schedule, strict=True)
    limits = jnp.array([math.ceil(round(share * sparsity, 6)) for share in shares], jnp.int32)
    table = Factors(jnp.array(entries, dtype), jnp.array(regions, dtype), jnp.array(adaptive))

    def one_pass(last: _Progress) -> _Progress:
        # Only the last pass stops at `tol`: the others must see what a full fit leaves.
        tol = jnp.where(last.number == len(schedule) - 1, row.params["tol"], 0)
        found, weighted = greedy(
            signal_space(atoms, row, last.gain),
            sparsity,
            tol,
            recipe.selection(atoms, last.gain),
            limit=limits[last.number],
        )
        chosen = gather(atoms, row, found.support)
        basis = matmul(weighted.mixing, chosen)
        span = weighted._replace(
            basis=basis, residual=row.signal - matmul(weighted.coordinates, basis)
        )
        factors = jax.tree.map(lambda column: column[last.number], table)
        counts = recipe.relevance(row, chosen, weighted)
        shift, widths = _settle(shape, row, span, counts, factors, jnp.array(rounds)[last.number])
        gain = root_trust(shape, row, error_at(span, shift), widths)
        return _Progress(last.number + 1, found, span, shift, widths, gain)

    span, one = empty_span(row.signal, sparsity), jnp.ones((), dtype)
    nothing = nothing_found(row, sparsity)
    gain = row.observed(jnp.ones_like(row.signal))
    start = _Progress(jnp.int32(0), nothing, span, span.coordinates, Widths(one, one, one), gain)
    return repeat(lambda progress: progress.number < len(schedule), one_pass, start, row.signal)


def _settle(
    shape: Shape, row: Row, span: Span, relevance: Array, factors: Factors, rounds: Array
) -> tuple[Array, Widths]:
    """Alternates between widths and fit, until the widths stop shrinking or `rounds` are done."""
    size = jnp.maximum(norm(matmul(span.coordinates, span.basis)) / row.n_observed() ** 0.5, 1e-3)
    floor = 8 * rounding(size) * size

    def body(state: Any) -> Any:
        count, shift, before, _ = state
        error = error_at(span, shift)
        widths = choose_widths(shape, row, error, relevance, floor, factors)
        going = (count < rounds) & (widths.cap < 0.9 * before.cap)

        def step() -> Array:
            return weighted_step(span, root_trust(shape, row, error, widths) ** 2, error)

        change = lax.cond(any_row(going), step, lambda: 0 * shift)
        return count + 1, jnp.where(going, shift + change, shift), widths, going

    far = jnp.full((), jnp.inf, size.dtype)
    start = (jnp.int32(0), jnp.zeros_like(span.coordinates), Widths(far, far, far), jnp.bool(True))
    return repeat(lambda state: state[3], body, start, row.signal)[1:3]
