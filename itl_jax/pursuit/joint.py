"""`joint=True`: each signal runs the loop for itself, with parts that pool what decides a step.

The signals of a group are the innermost `vmap` around a search.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from itl_jax.core.arithmetic import norm
from itl_jax.core.problem import Row
from itl_jax.pursuit.refit import Fit, Refit
from itl_jax.pursuit.selection import Selector, Step
from itl_jax.pursuit.span import is_exact


def _over_group(reduce: Callable[..., Array]) -> Callable[[Row, Array], Array]:
    """`reduce` over the group of a row. A row that stands alone is its own group."""
    # The signal always has the group's axis, so the rule runs there even if `x` has none.
    pooled = custom_vmap(lambda signal, x: x)

    @pooled.def_vmap
    def rule(size: int, batched: Any, signal: Array, x: Array) -> tuple[Array, bool]:
        return reduce(x if batched[1] else jnp.broadcast_to(x, (size, *x.shape)), axis=0), False

    return lambda row, x: pooled(row.signal, x) if row.options.joint else x


group_sum, group_max, group_all = _over_group(jnp.sum), _over_group(jnp.max), _over_group(jnp.all)


def with_unit(row: Row, peak: Array) -> Row:
    """`row`, which was divided by `peak`, with its `unit` and any `share` in its group."""
    unit = 1 if row.unit is None else row.unit
    if not row.options.joint:
        return row._replace(unit=peak * unit)
    size = jnp.where((row.signal != 0).any(), peak, jnp.finfo(peak.dtype).tiny)
    size *= 1 if row.unit is None else unit / group_max(row, row.unit)
    return row._replace(unit=peak * unit, share=size / group_max(row, size))


def pooled_selector(row: Row, selector: Selector) -> Selector:
    """Scores an atom by the sum of its squared scores, and refuses it only if all signals do."""

    def score(step: Step, memory: Any) -> tuple[Array, Any]:
        scores, memory = selector.score(step, memory)
        # What is left of a signal with an exact fit is rounding error, which gets no vote.
        votes = jnp.where(is_exact(step.span, norm(row.signal)), 0, row.share * scores)
        return group_sum(row, votes**2), memory

    return Selector(score, selector.memory, lambda new: group_all(row, selector.refuses(new)))


def pooled_refit(row: Row, refit: Refit) -> Refit:
    """Stops only when every signal is fitted closely enough."""

    def pooled(fit: Fit) -> Fit:
        return fit._replace(close_enough=group_all(row, fit.close_enough))

    return Refit(lambda *arguments: pooled(refit.update(*arguments)), pooled(refit.start))
