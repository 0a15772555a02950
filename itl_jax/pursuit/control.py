"""Loops and choices for code that is written for one row and runs on a block of them."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from itl_jax._arithmetic import indices
from itl_jax._platform import on_cpu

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
    keep_going: Callable[[State], Array],
    body: Callable[[State], State],
    state: State,
    like: Array,
    steps_per_test: int = 1,
) -> State:
    """`lax.while_loop`, whose state may start from constants even inside `shard_map`.

    There, a loop's state must vary over the devices from the start, as the array `like` does.

    An accelerator waits for its host at every test of the condition. So it takes `steps_per_test`
    steps in between, and discards those that were not due.
    """
    varying = _varying_like(like)

    def steps(state: State) -> State:
        if on_cpu() or steps_per_test <= 1:
            return varying(body(state))
        return repeat_up_to(steps_per_test, keep_going, body, state, like)

    return lax.while_loop(keep_going, steps, varying(state))


def repeat_exactly(
    count: int, body: Callable[[Array, State], State], state: State, like: Array
) -> State:
    """`lax.fori_loop` from 0, for a state as in `repeat`. No device has to test a condition."""
    varying = _varying_like(like)
    numbers = indices(count)
    return lax.scan(lambda old, i: (varying(body(i, old)), None), varying(state), numbers)[0]


def repeat_up_to(
    most: int,
    keep_going: Callable[[State], Array],
    body: Callable[[State], State],
    state: State,
    like: Array,
) -> State:
    """`repeat` for a loop of at `most` a few steps, which an accelerator takes without a test."""
    if on_cpu():
        return repeat(keep_going, body, state, like)
    return repeat_exactly(most, lambda _, old: choose(keep_going(old), body(old), old), state, like)


def _varying_like(like: Array) -> Callable[[Any], Any]:
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lambda state: state
    anchor = any_row(like.ravel()[0] == 0)
    return lambda state: choose(anchor, state, state)


def branch(condition: Array, if_true: Callable[[], State], if_false: Callable[[], State]) -> State:
    """`lax.cond` for branches that cost an accelerator less than a test would."""
    if on_cpu():
        return lax.cond(condition, if_true, if_false)
    return choose(condition, if_true(), if_false())


def choose(condition: Bool[Array, ""], if_true: State, if_false: State) -> State:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), if_true, if_false)
