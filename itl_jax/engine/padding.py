"""Small calls outside `jit`, where compiling takes longer than solving. They share few programs.

The rows go through in blocks of a fixed size, and the sparsity is traced. NumPy pads and trims
a batch, since each JAX operation would compile for each shape too.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import numpy as np

from itl_jax._conversion import explicitly_placed
from itl_jax._programs import BoundedJit, is_eager_on_one_device, put_beside
from itl_jax.pursuit.control import device
from itl_jax.pursuit.method import Method
from itl_jax.pursuit.row import Row
from itl_jax.solution import Solution

# A small call has at most this many signals, and multiplications in one pursuit's sweeps.
_MOST_SIGNALS, _MOST_WORK = 2048, 1.5e9
_FEW_ROWS, _LEAST_SLOTS = 8, 16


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
    padded_slots = slots
    if method.heeds_limit:
        limit = np.array(slots, np.int32) if row.limit is None else row.limit
        row = row._replace(limit=explicitly_placed(limit))
        padded_slots = min(max(1 << (slots - 1).bit_length(), _LEAST_SLOTS), shared[0].shape[1])
    if given.signal.ndim == 1:
        whole = solve(method, padded_slots, shared, row)
        # A trip to the host would take longer than the pursuit.
        return whole if padded_slots == slots else _trimmed(whole, slots, _first_slots_on_device)
    whole = _block_by_block(partial(solve.map, (method, padded_slots, shared)), shared, row)
    return put_beside(_trimmed(whole, slots, _first_slots), (given, shared))


def _trimmed(whole: Solution, slots: int, first_slots: Callable[..., dict[str, Any]]) -> Solution:
    cut = first_slots(slots, whole.support, whole.values, whole.residual_norms)
    return dataclasses.replace(whole, **cut)


def _first_slots(slots: int, support: Any, values: Any, norms: Any) -> dict[str, Any]:
    cut = {"support": support[..., :slots], "values": values[..., :slots]}
    return cut | {"residual_norms": norms[..., : slots + 1]}


_first_slots_on_device = jax.jit(_first_slots, static_argnums=0)


def _block_by_block(
    solve: Callable[[Iterable[Row]], list[Solution]], shared: tuple[Any, Any], given: Row
) -> Solution:
    shape = given.signal.shape
    batch = shape[: -2 if given.options.joint else -1]
    n = math.prod(batch)
    size = 1 if n == 1 else _FEW_ROWS if n <= 4 * _FEW_ROWS else device().padded_rows
    if shared[0].size >= device().large_dictionary:
        size = min(n, device().padded_rows)  # Here spare rows would cost more than compiling.

    def in_rows(array: Any, full: tuple[int, ...]) -> Any:
        return np.broadcast_to(array, full).reshape(n, *full[len(batch) :])

    row = jax.device_get(given)
    by_entry = jax.tree.map(lambda x: in_rows(x, shape), (row.signal, row.mask, row.scales))
    by_signal = jax.tree.map(lambda x: in_rows(x, shape[:-1]), (row.params, row.limit))

    def block_at(start: int) -> Row:
        places = np.minimum(np.arange(start, start + size), n - 1)
        arrays = jax.tree.map(lambda x: x[places], (by_entry, by_signal))
        (signal, mask, scales), (params, limit) = put_beside(arrays, (given, shared))
        return Row(signal, mask, params, row.options, limit=limit, scales=scales)

    def joined(*parts: np.ndarray) -> np.ndarray:
        return np.concatenate(parts)[:n].reshape((*batch, *parts[0].shape[1:]))

    return jax.tree.map(joined, *solve(map(block_at, range(0, n, size))))
