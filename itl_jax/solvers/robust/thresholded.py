"""`robust_htp` for one row: the same stages, weights and judge, round hard thresholding."""

import math
from functools import partial

import jax.numpy as jnp
from jaxtyping import Array

from itl_jax.batching.loops import any_row, repeat
from itl_jax.convex.likeness import without_copies
from itl_jax.convex.starts import Columns
from itl_jax.convex.thresholding import LASSO_STEPS, SPANS, flat_slope, threshold
from itl_jax.core.arithmetic import clip_size, count_of, norm, rounding, safe_norm, squares
from itl_jax.core.atoms import Atoms
from itl_jax.core.linear_algebra import conjugate_gradients
from itl_jax.core.method import Found, Method, chosen_width, held_width
from itl_jax.core.problem import Row
from itl_jax.pursuit.reweighting import ROUGH
from itl_jax.solvers.robust.fitting import Fitted, scaled_to, weighted_by
from itl_jax.solvers.robust.search import UNITS, robust_loss
from itl_jax.solvers.robust.stages import LAST_FIT, Plan, Stage, Start, run_stages
from itl_jax.solvers.robust.trust import root_trust
from itl_jax.solvers.robust.widths import Candidate, Width, nonzero, rounding_level

# A short fit cannot spend atoms on outliers, and unlike the convex one it keeps large signal.
STAGES = (
    Stage(Start.NO_ERRORS, Width.HELD, Width.WIDE, share=0.2),
    Stage(Start.PREVIOUS, Width.HELD, Width.WIDE, share=0.2),
    Stage(Start.PREVIOUS, Width.HELD, Width.WIDE, share=0.2),
    Stage(Start.PREVIOUS, Width.HELD, Width.EFFICIENT, hurdle=-math.inf),
    Stage(Start.CONVEX, Width.WIDE, Width.EFFICIENT, hurdle=0.0),
    Stage(Start.BEST, Width.HELD, Width.EFFICIENT, refined=True, hurdle=-math.inf),
    Stage(Start.NO_ERRORS, Width.HELD, Width.EFFICIENT, refined=True, hurdle=0.0),
    *LAST_FIT,
)
_MOST_REWEIGHTS, _MOST_STEPS = 200, 20


def _fit_under(atoms: Atoms, row: Row, start: Candidate, stage: Stage) -> tuple[Fitted, Candidate]:
    unit, _, weighted = weighted_by(None, row, start)
    # From an earlier code, or for a short fit, the lasso needs half the steps.
    quick = (count_of(start.support) > 0) | (stage.share < 1)
    steps = jnp.where(stage.last, 0, jnp.where(quick, LASSO_STEPS // 2, LASSO_STEPS))
    limit = jnp.ceil(stage.share * len(start.support) - 0.01).astype(jnp.int32)
    found = threshold(
        atoms.scaled(weighted.roots),
        weighted._replace(limit=limit),
        (start.support, start.values / unit),
        steps,
        swaps=stage.refined,
        last=stage.last,
    )
    values, count = unit * found.values, count_of(found.support)
    fit = Columns(atoms, found.support).fit(values)
    error = row.signal - fit
    # An entry that holds much of the energy, such as a scan's mean, gets as much of what a short
    # fit misses. That must not pass for an outlier: no other entry could bring it back.
    missed, size = safe_norm(weighted.roots * error), safe_norm(fit)
    excused = jnp.where((stage.share < 1) & (size > 0), missed * squares(fit / size), 0)
    # Without the atoms, every entry is given the mean leverage.
    leverage = count.astype(unit.dtype) / (row.n_observed() + 1)
    candidate = start._replace(
        support=found.support,
        values=values,
        error=error - clip_size(error, excused),
        leverage=jnp.full_like(start.leverage, leverage),
        energy=nonzero(row),
        # The least value of a joint fit is next to 0, so the median stands in for the last gain.
        last_gain=jnp.abs(values)[count // 2],
        rounding=rounding_level(row, fit),
    )
    return Fitted(unit, found, None), candidate


def _last_fit(atoms: Atoms, row: Row, found: Found, width: Array) -> Found:
    """Reweighted least squares on its support, until the gradient is all but 0."""
    support, values, columns = found.support, found.values, Columns(atoms, found.support)

    def reweight(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        number, values, error, moving = state
        weights = root_trust(None, row, error, width) ** 2
        # The values of similar atoms would go on trading long after the fit has come to rest.
        floor = flat_slope(support, weights * error) + rounding(width) * norm(values)
        moving &= norm(columns.slope(weights * error)) > 2 * floor
        steps = jnp.where(moving, _MOST_STEPS, 0)
        step, error = conjugate_gradients(
            columns.fit, columns.slope, weights, error, max_steps=steps, accuracy=ROUGH, floor=floor
        )
        return number + 1, values + step, error, moving

    start = (jnp.int32(0), values, row.signal - columns.fit(values), jnp.bool(True))
    end = repeat(lambda s: (s[0] < _MOST_REWEIGHTS) & any_row(s[3]), reweight, start, values)
    return found._replace(values=end[1], converged=~end[3])


def _search(atoms: Atoms, row: Row, sparsity: int) -> Found:
    atoms = without_copies(atoms, row)
    plan = Plan(STAGES, partial(_fit_under, atoms, row), refits=0, has_span=False)
    (unit, found, _), width = run_stages(None, atoms, row, sparsity, plan)
    choices = held_width(row, width)
    held = chosen_width(row.with_params(choices))
    found = _last_fit(atoms, scaled_to(row, unit), found, held / unit)
    norms = jnp.full(sparsity + 1, safe_norm(row.signal))
    return found._replace(values=unit * found.values, residual_norms=norms, choices=choices)


ROBUST_HTP = Method(
    _search,
    robust_loss(None),
    UNITS,
    spans=2 * SPANS,
    atom_size=lambda *_: 0,
    stepwise=False,
    stores_atoms=False,
)
