"""The passes of `robust_omp`. They are one loop over a table, so that the pursuit compiles once."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from itl_jax._arithmetic import as_shares, count_of, dot, indices, matmul, norm, project, squares
from itl_jax.pursuit.control import choose, repeat_up_to, scan
from itl_jax.pursuit.dictionary import Atoms, gather
from itl_jax.pursuit.least_squares import Span, empty_span, is_exact
from itl_jax.pursuit.method import Found, nothing_found
from itl_jax.pursuit.row import Row
from itl_jax.pursuit.selection import Selector, Step, largest_reduction
from itl_jax.pursuit.stopping import effective_size, keep_first
from itl_jax.pursuit.weighted import weighted_pursuit
from itl_jax.solution import Status
from itl_jax.solvers.robust.judge import better, conclusive
from itl_jax.solvers.robust.schedule import SCHEDULE, STYLES, Kind, Pass, Style, Then
from itl_jax.solvers.robust.trust import Kernel, Shape, root_trust, square_ratio
from itl_jax.solvers.robust.widths import Candidate, choose_kernel, scarce, smooth_quantile

# Entries are clipped to so many units, which keeps their squares finite.
_LARGEST = 1e12
# How much more energy a direction may have on all entries than on the trusted ones.
_SWING = 300.0
# With so many entries, every atom would beat the noise.
_COUNTLESS = 1e12
# Keeps an atom that the trusted entries barely tell from the selected ones from winning.
_RIDGE = 1e-3


def selection(atoms: Atoms, row: Row, plain: Array | bool) -> Selector:
    """The largest gain. In a group it counts beside the signal's own error, whatever its scale."""
    if row.options.positive:
        # Positive atoms cannot swing against each other, and OMP's rule cannot tell them apart.
        return largest_reduction(atoms, row)
    rule = largest_reduction(atoms, row, plain, _RIDGE)

    def relative(step: Step, memory: Any) -> tuple[Array, Any]:
        scores, memory = rule.score(step, memory)
        return jnp.where(scores > 0, scores / norm(step.residual), 0), memory

    return rule._replace(score=relative) if row.options.joint else rule


def relevance(row: Row, chosen: Array, weighted: Span) -> Float[Array, " m"]:
    """How much each entry's error says about the noise.

    It says little where the selected atoms vanish, as on a black background, or where the fit could
    pass through it alone. Counting such entries would make the scale collapse.
    """
    energy = jnp.sum(squares(chosen), axis=0)
    freedom = jnp.maximum(1 - jnp.sum(squares(weighted.basis), axis=0), 1e-9)
    return (energy + jnp.where(row.signal != 0, 1e-2 / row.n_observed(), 0)) * freedom


class Outcome(NamedTuple):
    """The last pass, in multiples of `unit`.

    Attributes:
        found: by its pursuit.
        span: with the signal's own entries in `basis`, and with the refitted coordinates.
        path: the coordinates before the refits.
        kernel: for the errors of `span`.
    """

    unit: Float[Array, ""]
    found: Found
    span: Span
    path: Float[Array, " sparsity"]
    kernel: Kernel


class _Progress(NamedTuple):
    exact: Bool[Array, ""]
    latest: Candidate
    waiting: Candidate
    outcome: Outcome


def in_units(row: Row, unit: Array) -> Row:
    """The row in multiples of `unit`."""

    def scaled(part: Array) -> Array:
        return jnp.clip(part / unit, -_LARGEST, _LARGEST)

    if jnp.iscomplexobj(row.signal):
        return row._replace(
            signal=jax.lax.complex(scaled(row.signal.real), scaled(row.signal.imag))
        )
    return row._replace(signal=scaled(row.signal))


def run_passes(shape: Shape, atoms: Atoms, given: Row, sparsity: int) -> Outcome:
    """Runs the schedule on one row."""
    n_passes = len(SCHEDULE)
    steps = [p._replace(share=math.ceil(round(p.share * sparsity, 6))) for p in SCHEDULE]
    table = Pass(*(jnp.array(column, jnp.int32) for column in zip(*steps, strict=True)))
    proof = conclusive(given, atoms.n_atoms, sparsity)
    sizes = jnp.abs(given.signal)
    peak = jnp.where(jnp.max(sizes) > 0, jnp.max(sizes), 1)
    median = smooth_quantile(sizes, as_shares(jnp.sign(sizes)), 0.5)

    def one_pass(before: _Progress, number: Array) -> _Progress:
        step = jax.tree.map(lambda column: column[number], table)
        row, last = in_units(given, before.outcome.unit), number == n_passes - 1
        kind = jnp.where(step.kind == Kind.WINNER, before.latest.kind, step.kind)
        start = before.latest._replace(kind=jnp.where(before.exact, Kind.PLAIN, kind))
        fit, outcome = _one_fit(shape, atoms, row, sparsity, start, step, last)

        # The peak may be an outlier, so far above the rest that their squares would underflow. But
        # the median may lie as far out in the tail of a peak. The first pass tells which it is.
        first = number == 0
        explained = norm(fit.error) <= jnp.exp(-proof / 2) * norm(row.signal)
        unit = jnp.where(first & ~explained, median, before.outcome.unit)
        fit = _scaled(fit, jnp.minimum(before.outcome.unit / unit, _LARGEST))
        exact = before.exact | (
            first & explained & (outcome.found.status == Status.TOLERANCE_REACHED)
        )

        fit = choose(
            step.then == Then.JUDGE, better(row, sparsity, proof, before.waiting, fit), fit
        )
        return _Progress(
            exact=exact,
            latest=choose(step.then == Then.SET_ASIDE, _no_fit(in_units(given, unit)), fit),
            waiting=choose(step.then == Then.GO_ON, before.waiting, fit),
            outcome=outcome._replace(unit=unit),
        )

    nothing, span = _no_fit(in_units(given, peak)), empty_span(given.signal, sparsity)
    kernel = Kernel(peak, peak, peak, jnp.bool(False))
    outcome = Outcome(peak, nothing_found(given, sparsity), span, span.coordinates, kernel)
    start = _Progress(jnp.bool(False), nothing, nothing, outcome)
    return scan(one_pass, start, indices(n_passes), sizes).outcome


def _one_fit(
    shape: Shape,
    atoms: Atoms,
    row: Row,
    sparsity: int,
    start: Candidate,
    step: Pass,
    last: Array,
) -> tuple[Candidate, Outcome]:
    """A pursuit under the weights that `start` earns, and its refits."""
    styles = jnp.array([STYLES[kind] for kind in sorted(STYLES)], atoms.lengths.dtype)
    plain, style = start.kind == Kind.PLAIN, Style(*styles[start.kind])

    def weigh(fit: Candidate, adapt: Array) -> tuple[Kernel, Array]:
        kernel = choose_kernel(shape, row, sparsity, fit, style, adapt)
        return kernel, root_trust(shape, row, fit.error, kernel)

    kernel, gain = weigh(start, jnp.bool(False))
    gain = row.observed(jnp.where(plain, 1, gain))
    # Only the last pass stops at `tol`: the others must see what a full fit leaves.
    pursued = row.with_params({"tol": jnp.where(last, row.params["tol"], 0)})
    # Weights from a fit with spare atoms flatter those a little, which adds up over a group.
    sparing = last | (~plain & row.options.joint)
    found, weighted = weighted_pursuit(
        atoms,
        pursued._replace(share=jnp.ones_like(row.params["tol"])),  # In a group, all count alike.
        gain,
        sparsity,
        partial(selection, plain=plain),
        limit=step.share,
        n_entries=jnp.where(sparing, effective_size(gain**2), _COUNTLESS),
    )
    chosen = gather(atoms, row, found.support)
    basis = matmul(weighted.inverse_factor, chosen)
    # A direction that the trusted entries barely see would swing wildly on the others.
    swings = jnp.sum(squares(basis), axis=1) * jnp.sum(gain**2) > _SWING * row.n_observed()
    count = jnp.sum(jnp.cumsum(swings) == 0, dtype=jnp.int32)
    found, weighted = keep_first(count, found, weighted, Status.NO_USEFUL_ATOM)
    chosen, basis = (jnp.where(found.support[:, None] >= 0, x, 0) for x in (chosen, basis))
    span = weighted._replace(basis=basis, residual=row.signal - matmul(weighted.coordinates, basis))
    size = norm(gain * row.signal)
    fit = start._replace(
        relevance=jnp.where(
            found.support[0] >= 0, relevance(row, chosen, weighted), start.relevance
        ),
        # After an exact fit no atom would gain anything, however much the last one did.
        late_gain=jnp.where(is_exact(weighted, size), 0, _late_gain(found, weighted)),
        coverage=_coverage(row, chosen),
    )

    # Refitting these would only give up more of the entries that they barely hold.
    fragile = (kernel.flat & last) | ((start.kind == Kind.NARROW) & scarce(row, sparsity))

    def refit(state: tuple[Array, Span, Kernel, Array]) -> tuple[Array, Span, Kernel, Array]:
        count, span, kernel, root = state
        due = (count > 0) & ~fragile
        span = _descend(span, jnp.where(due, root**2, 0), square_ratio(span.residual, kernel.entry))
        return count + 1, span, *weigh(fit._replace(error=span.residual), last)

    state = (jnp.int32(0), span, kernel, gain)
    most = 1 + max(planned.refits for planned in SCHEDULE)
    _, span, kernel, root = repeat_up_to(most, lambda s: s[0] <= step.refits, refit, state, gain)
    outcome = Outcome(kernel.entry, found, span, weighted.coordinates, kernel)
    return fit._replace(error=span.residual, trust=root**2), outcome


def _descend(span: Span, weights: Array, ratios: Array) -> Span:
    """A step down the loss. `ratios` are the squared errors in units of the width.

    The basis is orthonormal under weights much like these, so the gradient points nearly at the
    minimum, and no matrix is needed. The length is Newton's, but never so long that the loss rises.
    """
    direction = project(span.basis, weights * span.residual)
    change = matmul(direction, span.basis)
    bend = jnp.maximum(
        matmul(weights * (1 - 3 * ratios) / (1 + ratios), squares(change)),
        matmul(weights, squares(change)) / 2,
    )
    length = jnp.where(bend > 0, dot(direction, direction) / bend, 0)
    return span._replace(
        coordinates=span.coordinates + length * direction, residual=span.residual - length * change
    )


def _late_gain(found: Found, weighted: Span) -> Array:
    """The mean drop in squared error over the last eighth of the selected atoms."""
    count, slots = count_of(found.support), indices(len(found.support))
    late = (slots < count) & (slots >= count * 7 // 8)
    return matmul(as_shares(late.astype(weighted.basis.real.dtype)), squares(weighted.coordinates))


def _coverage(row: Row, chosen: Array) -> Array:
    energies = jnp.sum(squares(chosen), axis=1)
    spreads = energies**2 / (jnp.sum(squares(chosen) ** 2, axis=1) + 1e-30)
    return matmul(as_shares(jnp.sign(energies)), spreads) / row.n_observed()


def _no_fit(row: Row) -> Candidate:
    zero, nonzero = jnp.zeros((), row.signal.real.dtype), jnp.sign(jnp.abs(row.signal))
    return Candidate(jnp.int32(Kind.NARROW), row.signal, nonzero, zero, zero, nonzero)


def _scaled(fit: Candidate, factor: Array) -> Candidate:
    return fit._replace(error=fit.error * factor, late_gain=fit.late_gain * factor**2)
