"""Signals that share a support. Each runs the loop for itself, and they pool what decides a step.

The signals of a group are the innermost `vmap` around a search. `share` is a signal's weight in its
group, or `None` if it stands alone.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool


def _pooling(reduce: Callable[..., Array]) -> Callable[[Array | None, Array], Array]:
    # `share` always has the group's axis, so the rule runs there even if `x` has none.
    pooled = custom_vmap(lambda share, x: x)

    @pooled.def_vmap
    def rule(size: int, batched: Any, share: Array, x: Array) -> tuple[Array, bool]:
        return reduce(x if batched[1] else jnp.broadcast_to(x, (size, *x.shape)), axis=0), False

    return lambda share, x: x if share is None else pooled(share, x)


group_sum, group_max = _pooling(jnp.sum), _pooling(jnp.max)


def in_all(share: Array | None, flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether `flag` holds for every signal of the group."""
    return flag if share is None else ~group_max(share, ~flag)
