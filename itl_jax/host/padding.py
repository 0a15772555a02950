"""Padding to a few shapes, so that calls share their programs.

For a small call outside `jit`, compiling takes longer than solving. Its rows go through in blocks
of a fixed size, and its sparsity is traced.
"""

import contextlib
import contextvars
import dataclasses
import math
import operator
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from itl_jax.batching.device import device, tracing_for
from itl_jax.core.atoms import LARGE_DICTIONARY
from itl_jax.core.problem import Problem, Row, Solve
from itl_jax.host.placement import is_eager_on_one_device, is_in_host_memory, put_beside
from itl_jax.host.programs import compiled
from itl_jax.solution import Solution

# A small call has at most this many signals, and multiplications in one pursuit's sweeps.
_MOST_SIGNALS, _MOST_WORK = 2048, 1.5e9
_FEW_SIGNALS, _LEAST_SLOTS = 32, 16
_pads = contextvars.ContextVar("pads", default=True)


def round_size(n: int, steps: int = 16, least_step: int = 64) -> int:
    """`n` rounded up, so that there are only so many `steps` up to the next power of 2."""
    whole = 1 << max(n - 1, 0).bit_length()
    step = max(whole // steps, min(whole, least_step))
    return -(-n // step) * step


def padded(array: Any, size: int, axis: int = 0) -> Any:
    """`array` with zeros up to this `size`, in NumPy or in JAX. Zero rows finish at once."""
    widths = [(0, (size - length) * (i == axis)) for i, length in enumerate(array.shape)]
    return array.__array_namespace__().pad(array, widths) if widths[axis][1] else array


@contextlib.contextmanager
def exact_shapes() -> Iterator[None]:
    """Within this, no call is padded. One that is repeated many times repays its own program."""
    token = _pads.set(False)
    try:
        yield
    finally:
        _pads.reset(token)


def is_small(problem: Problem) -> bool:
    """Whether `solve_padded` suits this call."""
    n, dictionary = math.prod(problem.rows.signal.shape[:-1]), problem.dictionary
    work = n * problem.slots * dictionary.size if isinstance(dictionary, jax.Array) else math.inf
    small = 0 < n <= _MOST_SIGNALS and work <= _MOST_WORK
    return small and _pads.get() and not problem.method.unrolled and is_eager_on_one_device(problem)


def solve_padded(solve: Solve, problem: Problem) -> Solution:
    """`solve(problem)`, up to rounding."""
    rows, slots, dictionary = problem.rows, problem.slots, problem.dictionary
    rows = rows._replace(options=dataclasses.replace(rows.options, small=True))
    if problem.method.heeds_limit:
        rows = rows._replace(limit=np.array(slots, np.int32) if rows.limit is None else rows.limit)
        more = max(round_size(slots, steps=4, least_step=_LEAST_SLOTS), _LEAST_SLOTS)
        problem = problem.replace(slots=min(more, dictionary.shape[1]))
    if rows.signal.ndim == 1:
        whole = solve(problem.replace(rows=rows))
        if problem.slots == slots:
            return whole
        return dataclasses.replace(whole, **_first_slots_of_one(slots, whole))

    batch, home = rows.signal.shape[: -2 if rows.options.joint else -1], (rows.signal, dictionary)
    with tracing_for(*home):
        n, (few, many) = math.prod(batch), device().padded_rows
    size = 1 if n == 1 else few if n <= _FEW_SIGNALS else many
    if dictionary.size >= LARGE_DICTIONARY:
        size = min(n, many)  # Here spare rows would cost more than compiling.
    blocks = _rearranged(_in_blocks, size, rows._replace(params={}), home)
    solved = [solve(problem.replace(rows=block._replace(params=rows.params))) for block in blocks]
    return _rearranged(_joined, (batch, slots), solved, home)


def _rearranged(function: Callable[[Any, Any], Any], plan: Any, arrays: Any, home: Any) -> Any:
    """`function(plan, arrays)` on the device. It must work in NumPy as well as in JAX."""
    if is_in_host_memory(home):
        return put_beside(function(plan, jax.tree.map(np.asarray, arrays)), home)
    return compiled(1, light=True)(function)(plan, put_beside(arrays, home))


def _in_blocks(size: int, rows: Row) -> list[Row]:
    """With one batch axis."""
    xp, shape = rows.signal.__array_namespace__(), rows.signal.shape
    batch = shape[: -2 if rows.options.joint else -1]
    n = math.prod(batch)

    def flat(full: tuple[int, ...], array: Any) -> Any:
        array = xp.broadcast_to(array, full).reshape(n, *full[len(batch) :])
        return padded(array, n + -n % size)

    limit = jax.tree.map(partial(flat, shape[:-1]), rows.limit)
    rows = jax.tree.map(partial(flat, shape), rows._replace(limit=None))
    rows = rows._replace(limit=jax.tree.map(lambda x: xp.maximum(x, 1), limit))
    return [
        jax.tree.map(operator.itemgetter(slice(at, at + size)), rows) for at in range(0, n, size)
    ]


def _joined(plan: tuple[tuple[int, ...], int], blocks: list[Solution]) -> Solution:
    xp, (batch, slots) = blocks[0].status.__array_namespace__(), plan

    def join(*parts: Any) -> Any:
        return xp.concatenate(parts)[: math.prod(batch)].reshape(*batch, *parts[0].shape[1:])

    whole = jax.tree.map(join, *blocks)
    return dataclasses.replace(whole, **_first_slots(slots, whole))


def _first_slots(slots: int, whole: Solution) -> dict[str, Any]:
    cut = {"support": whole.support[..., :slots], "values": whole.values[..., :slots]}
    return cut | {"residual_norms": whole.residual_norms[..., : slots + 1]}


_first_slots_of_one = compiled(1, light=True)(_first_slots)
