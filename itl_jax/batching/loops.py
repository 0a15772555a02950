"""Loops and branches for code that is written for one row and runs on a block of them."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

State = TypeVar("State")


@custom_vmap
def any_row(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether `flag` holds in any row of the block.

    A loop on this condition keeps one counter for the block, and `vmap` does not copy its state
    at every step to protect finished rows. The body must then leave those rows alone itself.
    """
    return flag


@any_row.def_vmap
def _any_row_rule(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return any_row(flags.any()), False


def repeat(
    keep_going: Callable[[State], Array], body: Callable[[State], State], state: State, like: Array
) -> State:
    """`lax.while_loop`, whose state may start from constants even inside `shard_map`.

    There, a loop's state must vary over the devices from the start, as the array `like` does.
    """
    varying = varying_like(like)
    # `vmap` passes over a loop's body several times. Under `jit` it reuses its work.
    return lax.while_loop(keep_going, jax.jit(lambda old: varying(body(old))), varying(state))


def scan(
    body: Callable[[State, Any], State], state: State, items: Any, like: Array, unroll: int = 1
) -> State:
    """`lax.scan` without outputs, for a state as in `repeat`. No device has to test a condition."""
    varying = varying_like(like)
    step = jax.jit(lambda old, item: (varying(body(old, item)), None))
    return lax.scan(step, varying(state), items, unroll=unroll)[0]


def one_of(index: Array, cases: Sequence[State]) -> State:
    """`cases[index]` for pytrees."""
    return jax.tree.map(lambda *fields: lax.select_n(index, *fields), *cases)


def choose(condition: Bool[Array, ""], if_true: State, if_false: State) -> State:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), if_true, if_false)


def varying_like(like: Array) -> Callable[[Any], Any]:
    """Inside `shard_map`, it marks a pytree as varying over the devices as `like` does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lambda state: state
    anchor = any_row(lax.stop_gradient(like).ravel()[0].astype(bool))
    return lambda state: choose(anchor, state, state)
