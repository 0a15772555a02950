"""The stages of `robust_omp`. They are one loop over a table, so that the pursuit compiles once."""

import enum
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from itl_jax.batching.loops import choose, one_of, scan
from itl_jax.core.arithmetic import indices
from itl_jax.core.atoms import Atoms
from itl_jax.core.method import nothing_found
from itl_jax.core.problem import Row
from itl_jax.pursuit.span import empty_span
from itl_jax.solvers.robust.convex import convex_fit
from itl_jax.solvers.robust.fitting import Fitted, descend, fit_under
from itl_jax.solvers.robust.judge import advantage
from itl_jax.solvers.robust.trust import Shape
from itl_jax.solvers.robust.widths import Candidate, Width, last_width, rounding_level, width_by


class Start(enum.IntEnum):
    """The fit whose errors give a stage its weights."""

    NO_ATOMS = 0  # The errors are the signal itself.
    NO_ERRORS = 1  # All weights are 1.
    CONVEX = 2
    PREVIOUS = 3
    BEST = 4


class Stage(NamedTuple):
    """A weighted pursuit of a `share` of the atoms, and then a few refits on its support.

    The rule `before` gives the width for the errors of the start, whose own width is first
    multiplied by `widen`. The rule `after` gives it for the new errors. The support is empty at
    first, unless that of the start is `kept`. If `refined`, it is grown and pruned. The fit becomes
    the best so far if the judge gives it an advantage above the `hurdle`. A numeric `tol` stops
    only the `last` stage, as the others have not yet told signal from outliers.
    """

    start: Any
    before: Any
    after: Any
    share: Any = 1.0
    kept: Any = False
    refined: Any = False
    last: Any = False
    widen: Any = 1.0
    hurdle: Any = math.inf


# A short pursuit cannot fit the outliers, so it finds them.
NARROW_START = (
    Stage(Start.NO_ATOMS, Width.NARROW, Width.NARROW, share=0.25),
    Stage(Start.PREVIOUS, Width.HELD, Width.NARROW, share=0.5),
    Stage(Start.PREVIOUS, Width.HELD, Width.NARROW),
    Stage(Start.PREVIOUS, Width.HELD, Width.NARROW, hurdle=-math.inf),
)
CONVEX_START = (Stage(Start.CONVEX, Width.WIDE, Width.EFFICIENT, refined=True, hurdle=0.0),)
# Its rival chose the entries that it is judged on, so its errors there are biased low.
EFFICIENT_FIT = (Stage(Start.BEST, Width.EFFICIENT, Width.EFFICIENT, hurdle=-0.3),)
WIDE_START = (
    Stage(Start.NO_ERRORS, Width.HELD, Width.WIDE, refined=True, hurdle=0.0),
    Stage(Start.PREVIOUS, Width.HELD, Width.WIDE),
    Stage(Start.PREVIOUS, Width.HELD, Width.WIDE, hurdle=0.0),
)
# Large errors can be detail that no atom was chosen for, such as the bright half of a face.
# The kernel widens only so far, or short atoms would be lost to outliers again.
POLISH = (
    Stage(Start.BEST, Width.WIDE, Width.HELD, kept=True, refined=True, widen=3.0, hurdle=0.0),
)
LAST_FIT = (Stage(Start.BEST, Width.HELD, Width.HELD, kept=True, last=True),)
STAGES = NARROW_START + CONVEX_START + EFFICIENT_FIT + WIDE_START + POLISH + LAST_FIT
# The gradient steps after each pursuit, which cost far less than another pursuit.
REFITS = 3
# The convex code is shrunk, so its errors still hold signal. This share of its smallest wanted
# value stands in for the last atom's gain.
_CONVEX_SLACK = 0.2


class Plan(NamedTuple):
    """`stages`, the pursuit that makes the `fit` of each, and the `refits` in the span of that."""

    stages: Sequence[Stage]
    fit: Callable[[Candidate, Stage], tuple[Fitted, Candidate]]
    refits: int
    has_span: bool = True


def greedy_plan(shape: Shape, atoms: Atoms, row: Row) -> Plan:
    """That of `robust_omp`."""
    return Plan(STAGES, partial(fit_under, shape, atoms, row), REFITS)


class _State(NamedTuple):
    previous: Candidate
    best: Candidate
    fitted: Fitted


def run_stages(
    shape: Shape, atoms: Atoms, row: Row, sparsity: int, plan: Plan
) -> tuple[Fitted, Array]:
    """The last stage's fit, and the kernel width for its errors."""
    ones, empty = jnp.ones_like(row.signal.real), nothing_found(row, sparsity)
    widest = ones[0] * (jnp.finfo(ones.dtype).max / 4)

    def start_from(fitted: Array, gain: Array) -> Candidate:
        error, rounding = row.signal - fitted, rounding_level(row, fitted)
        values = None if plan.has_span else empty.values
        return Candidate(empty.support, error, 0 * ones, 0 * ones, gain, widest, rounding, values)

    (code, entries), limit = convex_fit(atoms, row), row.most_atoms(sparsity)
    # With a slice in the place of the minimum, XLA would sort the whole code.
    largest = jnp.where(indices(sparsity) < limit, lax.top_k(jnp.abs(code), sparsity)[0], jnp.inf)
    convex = start_from(entries, _CONVEX_SLACK * jnp.min(largest))
    no_atoms = start_from(0 * row.signal, 0 * ones[0])
    no_errors = start_from(row.signal, 0 * ones[0])._replace(error=0 * row.signal)

    def with_width(rule: Array, fit: Candidate, start: Candidate) -> Candidate:
        return fit._replace(width=width_by(rule, shape, row, fit, start))

    def one_stage(state: _State, stage: Stage) -> _State:
        source = one_of(stage.start, (no_atoms, no_errors, convex, state.previous, state.best))
        widened = source._replace(width=jnp.minimum(stage.widen * source.width, widest))
        start = with_width(stage.before, widened, widened)
        fitted, fit = plan.fit(start, stage)

        # The first round only sets the width, so that the rules are compiled once.
        def refit(fit: Candidate, count: Array) -> Candidate:
            moved = descend(shape, row, fitted.span.basis, fit) if plan.has_span else fit
            return with_width(stage.after, choose(count > 0, moved, fit), start)

        fit = scan(refit, fit, indices(1 + plan.refits), ones)
        wins = advantage(shape, row, atoms.n_candidates, fit, state.best) > stage.hurdle
        wins |= stage.hurdle == -math.inf
        return _State(fit, choose(wins, fit, state.best), fitted)

    dtypes = [*[jnp.int32] * 3, ones.dtype, *[bool] * 3, ones.dtype, ones.dtype]
    table = Stage(*map(jnp.array, zip(*plan.stages, strict=True), dtypes))
    nothing = Fitted(ones[0], empty, empty_span(row.signal, sparsity) if plan.has_span else None)
    end = scan(one_stage, _State(no_atoms, no_atoms, nothing), table, row.signal)
    return end.fitted, last_width(shape, row, end.previous)
