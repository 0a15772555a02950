"""Small calls outside `jit`, where compiling takes longer than solving. They share few programs.

The rows go through in blocks of a fixed size, and the sparsity is traced. Only cutting and
joining the blocks depends on the shape.
"""

import dataclasses
import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from itl_jax._conversion import explicitly_placed, put_beside
from itl_jax._programs import BoundedJit, is_eager_on_one_device
from itl_jax.pursuit.control import device
from itl_jax.pursuit.dictionary import LARGE_DICTIONARY
from itl_jax.pursuit.method import Method
from itl_jax.pursuit.row import Row
from itl_jax.solution import Solution

# A small call has at most this many signals, and multiplications in one pursuit's sweeps.
_MOST_SIGNALS, _MOST_WORK = 2048, 1.5e9
_FEW_SIGNALS, _LEAST_SLOTS = 32, 16


def is_small(slots: int, shared: tuple[Any, Any], given: Row) -> bool:
    """Whether `solve_padded` suits this call."""
    n = math.prod(given.signal.shape[:-1])
    work = n * slots * shared[0].size if isinstance(shared[0], jax.Array) else math.inf
    small = 0 < n <= _MOST_SIGNALS and work <= _MOST_WORK
    return small and is_eager_on_one_device((shared, given))


def solve_padded(
    solve: BoundedJit[Solution], method: Method, slots: int, shared: tuple[Any, Any], given: Row
) -> Solution:
    """`solve(method, slots, shared, given)`, up to rounding."""
    row = given._replace(options=dataclasses.replace(given.options, small=True))
    padded_slots, home = slots, (given.signal, shared[0])
    if method.heeds_limit:
        limit = np.array(slots, np.int32) if row.limit is None else row.limit
        row = row._replace(limit=explicitly_placed(limit, home))
        padded_slots = min(max(1 << (slots - 1).bit_length(), _LEAST_SLOTS), shared[0].shape[1])
    solve_block = partial(solve, method, padded_slots, shared)
    if given.signal.ndim == 1:
        whole = solve_block(row)
        if padded_slots == slots:
            return whole
        return dataclasses.replace(whole, **_first_slots_of_one(slots, whole))

    batch = given.signal.shape[: -2 if given.options.joint else -1]
    n, (few, many) = math.prod(batch), device().padded_rows
    size = 1 if n == 1 else few if n <= _FEW_SIGNALS else many
    if shared[0].size >= LARGE_DICTIONARY:
        size = min(n, many)  # Here spare rows would cost more than compiling.
    blocks = _rearranged(_in_blocks, size, row._replace(params={}), home)
    solved = [solve_block(block._replace(params=row.params)) for block in blocks]
    return _rearranged(_joined, (batch, slots), solved, home)


def _rearranged(function: Callable[[Any, Any], Any], plan: Any, arrays: Any, home: Any) -> Any:
    """`function(plan, arrays)` on the device. It must work in NumPy as well as in JAX."""
    if device().is_accelerator:
        return BoundedJit(function, 1, light=True)(plan, put_beside(arrays, home))
    # NumPy sees a CPU device's memory, and need not compile for each shape.
    return put_beside(function(plan, jax.tree.map(np.asarray, arrays)), home)


def _in_blocks(size: int, rows: Row) -> list[Row]:
    """With one batch axis. Copies of the last row fill the last block."""
    xp, shape = rows.signal.__array_namespace__(), rows.signal.shape
    batch = shape[: -2 if rows.options.joint else -1]
    n = math.prod(batch)

    def flat(full: tuple[int, ...], array: Any) -> Any:
        return xp.broadcast_to(array, full).reshape(n, *full[len(batch) :])

    limit = jax.tree.map(partial(flat, shape[:-1]), rows.limit)
    rows = jax.tree.map(partial(flat, shape), rows._replace(limit=None))._replace(limit=limit)
    places = (np.minimum(np.arange(start, start + size), n - 1) for start in range(0, n, size))
    return [jax.tree.map(operator.itemgetter(block), rows) for block in places]


def _joined(plan: tuple[tuple[int, ...], int], blocks: list[Solution]) -> Solution:
    xp, (batch, slots) = blocks[0].status.__array_namespace__(), plan

    def join(*parts: Any) -> Any:
        return xp.concatenate(parts)[: math.prod(batch)].reshape(*batch, *parts[0].shape[1:])

    whole = jax.tree.map(join, *blocks)
    return dataclasses.replace(whole, **_first_slots(slots, whole))


def _first_slots(slots: int, whole: Solution) -> dict[str, Any]:
    cut = {"support": whole.support[..., :slots], "values": whole.values[..., :slots]}
    return cut | {"residual_norms": whole.residual_norms[..., : slots + 1]}


_first_slots_of_one = BoundedJit(_first_slots, 1, light=True)
