"""The kind of device that a program is traced for."""

import contextlib
import functools
import sys
from typing import Any, NamedTuple

import jax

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
