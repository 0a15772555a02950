"""Loops and branches for code that is written for one row and runs on a block of them.

All that differs between a CPU and an accelerator is a field of `Device`.
"""

import contextlib
import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

State = TypeVar("State")
_NO_LIMIT = sys.maxsize
# A pursuit holds up to six copies of its block's state, and the caller's arrays need room too.
# Beyond the largest block, launches do not matter, and an array could outgrow 32-bit indices.
_BLOCKS_IN_MEMORY, _LARGEST_BLOCK = 12, 4 << 30
# For a device that does not tell its memory: that of a common card.
_USUAL_MEMORY = 24 << 30


class Device(NamedTuple):
    """How to run well on one kind of device. No field changes an answer beyond rounding."""

    # One loop's state for a block of rows, and the rows that a fast product needs in any case.
    block_bytes: int
    least_block_rows: int = 1
    # An accelerator pays for each kernel, and waits for its host at each test of a condition.
    # XLA on a CPU pays for arithmetic, and is fast only at the elementwise kind.
    is_accelerator: bool = True
    # The steps of a reweighting between two tests of whether all rows have come to rest.
    steps_per_test: int = 4
    # The rows that a small call outside `jit` solves at a time, if it has few or many.
    padded_rows: tuple[int, int] = (32, 2048)
    # The memory of a block in a loop that rereads it at every step.
    cache_bytes: int = _NO_LIMIT
    # The memory of rows that wait for each other in a loop of uneven length.
    group_bytes: int = _NO_LIMIT
    # A chunk of `encode`, with its results.
    chunk_bytes: int = 1 << 30


CPU = Device(
    block_bytes=8 << 20,
    least_block_rows=128,
    is_accelerator=False,
    steps_per_test=1,
    padded_rows=(8, 64),
    cache_bytes=12 << 20,
    group_bytes=750 << 10,
    chunk_bytes=64 << 20,
)


def device() -> Device:
    """The default device's kind. `jit` traces anew when that device changes."""
    chosen = jax.default_device.value or jax.default_backend()
    if getattr(chosen, "platform", chosen) == "cpu":
        return CPU
    return accelerator(jax.local_devices()[0] if isinstance(chosen, str) else chosen)


@functools.cache
def accelerator(chip: Any) -> Device:
    """With blocks as large as its memory allows, so that most batches are one block."""
    memory = (chip.memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)
    return Device(min(memory // _BLOCKS_IN_MEMORY, _LARGEST_BLOCK))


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


def unrolled() -> int:
    """The `unroll` for a short loop of small steps, which an accelerator can then fuse."""
    return 32 if device().is_accelerator else 1


def once_or_twice(step: Callable[[State], tuple[State, Array]], state: State, like: Array) -> State:
    """`step`, and a second one if the first asks for it in any row. It must do no harm."""
    if device().is_accelerator:
        return step(step(state)[0])[0]

    def body(last: tuple[Array, State, Array]) -> tuple[Array, State, Array]:
        return last[0] + 1, *step(last[1])

    start = (jnp.int32(0), state, jnp.bool(True))
    return repeat(lambda last: (last[0] < 2) & any_row(last[2]), body, start, like)[1]


def switch(index: Array, branches: Sequence[Callable[[Any], State]], operand: Any) -> State:
    """`lax.switch` for branches that cost an accelerator less than a test would."""
    if device().is_accelerator:
        return one_of(index, [branch(operand) for branch in branches])
    return lax.switch(index, branches, operand)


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
