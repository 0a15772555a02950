"""Loops and branches for code that is written for one row and runs on a block of them.

All that differs between a CPU and an accelerator is a field of `Device`.
"""

import contextlib
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from itl_jax._arithmetic import indices

State = TypeVar("State")
_NO_LIMIT = sys.maxsize
MOST_BLOCK_BYTES = 512 << 20


class Device(NamedTuple):
    """How to run well on one kind of device. No field changes an answer beyond rounding."""

    # Whether it stops for its host at every test of a loop's or a branch's condition.
    waits_for_tests: bool = True
    # One loop's state for a block of rows, and the rows that a fast product needs in any case.
    # Steps without a test, and nested loops, hold up to eight copies of it.
    block_bytes: int = MOST_BLOCK_BYTES // 8
    least_block_rows: int = 1
    # The rows that a small call outside `jit` solves at a time.
    padded_rows: int = 1024
    # The memory of a block in a loop that rereads it at every step.
    cache_bytes: int = 512 << 20
    # The memory of rows that wait for each other in a loop of uneven length.
    group_bytes: int = _NO_LIMIT
    # Rows that have to be redone are gathered into parts this many times smaller than their block.
    redo_parts: int = 1
    # A chunk of `encode`, with its results.
    chunk_bytes: int = 1 << 30
    # From this many numbers on, a pass over the dictionary is worth saving.
    large_dictionary: int = _NO_LIMIT
    # Whether it is fast at small products and `argmax`. XLA on a CPU wants elementwise arithmetic.
    fast_reductions: bool = True


ACCELERATOR = Device()
CPU = Device(
    waits_for_tests=False,
    block_bytes=8 << 20,
    least_block_rows=128,
    padded_rows=64,
    cache_bytes=12 << 20,
    group_bytes=750 << 10,
    redo_parts=64,
    chunk_bytes=64 << 20,
    large_dictionary=1 << 18,
    fast_reductions=False,
)
# The most steps that an accelerator takes between two tests of whether all rows have finished.
_MOST_STEPS_PER_TEST = 25


def device() -> Device:
    """The default device's kind. `jit` traces anew when that device changes."""
    chosen = jax.default_device.value or jax.default_backend()
    return CPU if getattr(chosen, "platform", chosen) == "cpu" else ACCELERATOR


def tracing_for(*places: Any) -> contextlib.AbstractContextManager[Any]:
    """Makes `device` tell of these devices, or of those that these arrays are committed to."""
    for place in places:
        if isinstance(place, jax.Array) and not isinstance(place, jax.core.Tracer):
            place = next(iter(place.sharding.addressable_devices)) if place.committed else None
        if isinstance(place, jax.Device) and (place.platform == "cpu") != (device() is CPU):
            return jax.default_device(place)
    return contextlib.nullcontext()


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
    usual_steps: int = 1,
) -> State:
    """`lax.while_loop`, whose state may start from constants even inside `shard_map`.

    There, a loop's state must vary over the devices from the start, as the array `like` does.

    An accelerator covers `usual_steps` in a few equal rounds without a test, and discards the steps
    that were not due.
    """
    varying = _varying_like(like)
    steps_per_test = -(-usual_steps // -(-usual_steps // _MOST_STEPS_PER_TEST))

    def step_if_due(state: State, _: Array) -> State:
        return choose(keep_going(state), body(state), state)

    def steps(state: State) -> State:
        if device().waits_for_tests and steps_per_test > 1:
            return scan(step_if_due, state, indices(steps_per_test), like)
        return varying(body(state))

    # `vmap` passes over a loop's body several times. Under `jit` it reuses its work.
    return lax.while_loop(keep_going, jax.jit(steps), varying(state))


def scan(body: Callable[[State, Any], State], state: State, items: Any, like: Array) -> State:
    """`lax.scan` without outputs, for a state as in `repeat`. No device has to test a condition."""
    varying = _varying_like(like)
    step = jax.jit(lambda old, item: (varying(body(old, item)), None))
    return lax.scan(step, varying(state), items)[0]


def once_or_twice(step: Callable[[State], tuple[State, Array]], state: State, like: Array) -> State:
    """`step`, and a second one if the first asks for it in any row. It must do no harm."""
    if device().waits_for_tests:
        return step(step(state)[0])[0]

    def body(last: tuple[Array, State, Array]) -> tuple[Array, State, Array]:
        return last[0] + 1, *step(last[1])

    start = (jnp.int32(0), state, jnp.bool(True))
    return repeat(lambda last: (last[0] < 2) & any_row(last[2]), body, start, like)[1]


def repeat_selecting(
    keep_going: Callable[[State], Array],
    score: Callable[[State], tuple[State, Array]],
    select: Callable[[State, Array], tuple[Any, Array]],
    update: Callable[[State, Any], State],
    state: State,
    blank: Any,
    like: Array,
    usual_steps: int,
) -> State:
    """`repeat` of three parts: `score` all candidates, `select` one, and `update` the state.

    `select(state, scores)` returns its choice, and the index of that candidate if it turned out to
    be useless, or else -1. It is then asked again, with that score set to 0. `blank` has the shapes
    of a choice.
    """

    def step_with_inner_loop(state: State) -> State:
        state, scores = score(state)

        def attempt(last: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
            scores = last[0].at[last[2]].set(0, mode="drop", wrap_negative_indices=False)
            return scores, *select(state, scores)

        # The first attempt is inside the loop too, so that `select` is compiled once.
        start = (scores, blank, jnp.int32(len(scores)))
        return update(state, repeat(lambda last: any_row(last[2] >= 0), attempt, start, like)[1])

    # An inner loop would cost a test at every step. So the whole block takes the step again.
    def step_or_stay(both: tuple[State, Array]) -> tuple[State, Array]:
        before, struck = both
        state, scores = score(before)
        choice, useless = select(state, jnp.where(struck, 0, scores))
        stay, struck = any_row(useless >= 0), struck | (indices(len(scores)) == useless)
        return choose(stay, before, update(state, choice)), stay & struck

    if not device().waits_for_tests:
        return repeat(keep_going, step_with_inner_loop, state, like)
    start = (state, jnp.zeros(jax.eval_shape(score, state)[1].shape, bool))
    return repeat(lambda both: keep_going(both[0]), step_or_stay, start, like, usual_steps)[0]


def switch(index: Array, branches: Sequence[Callable[[Any], State]], operand: Any) -> State:
    """`lax.switch` for branches that cost an accelerator less than a test would."""
    if device().waits_for_tests:
        return one_of(index, [branch(operand) for branch in branches])
    return lax.switch(index, branches, operand)


def one_of(index: Array, cases: Sequence[State]) -> State:
    """`cases[index]` for pytrees."""
    return jax.tree.map(lambda *fields: lax.select_n(index, *fields), *cases)


def choose(condition: Bool[Array, ""], if_true: State, if_false: State) -> State:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), if_true, if_false)


def _varying_like(like: Array) -> Callable[[Any], Any]:
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lambda state: state
    anchor = any_row(lax.stop_gradient(like).ravel()[0] == 0)
    return lambda state: choose(anchor, state, state)
