"""Coding data sets that are larger than memory or one device."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Int

from itl_jax.host.arguments import check_count, check_shapes
from itl_jax.host.call import takes_keywords
from itl_jax.host.checks import check_limits
from itl_jax.host.given_solver import keywords_of, without
from itl_jax.host.padding import padded, round_size
from itl_jax.host.placement import LocalDevices, start_fetching
from itl_jax.host.progress import progress_bar
from itl_jax.host.row_source import RowSource
from itl_jax.keywords import KEYWORDS
from itl_jax.operators.operator import DictionaryLike, as_dictionary
from itl_jax.solution import Solution

_LARGE_FIELDS = ("residual", "weights", "mask")


@takes_keywords
def encode(
    solver: Callable[..., Solution],
    dictionary: DictionaryLike,
    signals: Any,
    sparsity: Int[ArrayLike, "*#batch"] | None = None,
    *,
    mask: Any = None,
    max_sparsity: int | None = None,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    keep: Sequence[str] = (),
    **options: Any,
) -> Solution:
    """Runs `solver` on `signals` a chunk at a time, with each chunk spread over the devices.

    It runs on the host and compiles once. Under `jax.distributed`, each process passes its rows.

    Args:
        solver: such as `omp` or `robust_omp`.
        dictionary: `(m, N)`, or an operator if `solver` takes one. Every device gets a copy.
        signals: `(n, m)`, anything that can be sliced, such as a `np.memmap` or a sparse matrix.
            With further axes, chunks are cut along the first. A group for `joint=True` is never
            cut, as long as that keyword is given here or in a `functools.partial`.
        sparsity: the most atoms to select. With `max_sparsity`, it may be one for each signal.
            Only a lasso can do without it.
        mask: `(m,)`, or `(n, m)` and sliceable, true at the observed entries. It adds to any
            that a `functools.partial` holds.
        **keywords
        max_sparsity: the length of `support`, by default `sparsity`.
        chunk_size: signals in a chunk, rounded up to a multiple of the devices. By default a chunk
            takes about 64 MiB on each CPU device, or 1 GiB on each accelerator.
        devices: by default all of this process's.
        progress: whether to show a bar. By default it shows on a terminal and in a notebook.
        keep: which of `"residual"`, `"weights"` and `"mask"` to return. They are as large as the
            input, so they are otherwise `None`.
        **options: for the solver.

    Returns:
        A `Solution` of NumPy arrays.

    Examples:
        >>> from itl_jax import omp
        >>> encode(omp, np.eye(3), np.eye(3)[::-1], 1, chunk_size=2).support.ravel().tolist()
        [2, 1, 0]
    """
    solver, own_mask = without(solver, "mask")
    solver, per_entry = _take_per_entry(solver, options)
    dictionary, source = as_dictionary(dictionary), RowSource(signals, mask, own_mask, **per_entry)
    check_shapes(dictionary, np.broadcast_to(0, source.shape))
    batch, joint = source.shape[:-1], bool(keywords_of(solver, options).get("joint"))
    if sparsity is None and "penalty" in keywords_of(solver, options):
        sparsity = dictionary.shape[1]
    slots, limit = check_limits(sparsity, max_sparsity, dictionary.shape[1], batch, joint)
    dropped = _dropped_fields(keep, source.has_mask or bool(per_entry))
    local, n = LocalDevices(devices), source.shape[0]
    numbers = math.prod(source.shape[1:-1]) * (6 * source.shape[-1] + 4 * slots)
    size = _chunk_size(chunk_size, local, n, numbers * dictionary.dtype.itemsize)
    if len(batch) == 1 and joint:
        # These rows are one group, which cannot be split.
        local, size = LocalDevices(local.all[:1]), n
    dictionary, options = local.copied((dictionary, options))

    def send(start: int) -> tuple[slice, Any]:
        rows = slice(start, start + size)
        return rows, local.spread(source.read(rows, size))

    def solve(rows: slice, chunk: Any) -> Solution:
        given, most = options | source.read_keywords(rows, size), slots
        if limit is not None:
            most = padded(np.broadcast_to(jax.device_get(limit), batch)[rows], size).clip(1)
            given["max_sparsity"], most = slots, most[..., :1] if joint else most
        solution = solver(dictionary, chunk[0], most, mask=chunk[1], **given)
        blanks: dict[str, Any] = dict.fromkeys(dropped)
        return start_fetching(dataclasses.replace(solution, dropped=dropped, **blanks))

    result, starts = None, range(0, max(n, 1), max(size, 1))
    with progress_bar(n, "signals", progress) as bar, local.in_use():
        # While a chunk is solved, the next is on its way there, and the last on its way back.
        solved = itertools.starmap(solve, _one_ahead(map(send, starts)))
        for start, coded in zip(starts, map(jax.device_get, _one_ahead(solved)), strict=True):
            if result is None:
                result = jax.tree.map(lambda x: np.empty((n, *x.shape[1:]), x.dtype), coded)
            count = min(size, n - start)
            for whole, part in zip(*map(jax.tree.leaves, (result, coded)), strict=True):
                whole[start : start + count] = part[:count]
            bar.update(count)
    assert result is not None
    return result


def _take_per_entry(solver: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Takes the keywords that must be read by chunks out of `solver` and `options`."""
    taken = {}
    for name in (one.name for one in KEYWORDS if one.per_entry):
        (solver, own), given = without(solver, name), options.pop(name, None)
        if own is not None and given is not None:
            raise ValueError(f"`{name}` is given here and in `solver` too. Combine them into one.")
        taken[name] = own if given is None else given
    return solver, {name: value for name, value in taken.items() if value is not None}


def _chunk_size(asked: int | None, local: LocalDevices, n: int, row_bytes: int) -> int:
    if asked is None:
        # Chunks of equal size leave next to no padding.
        n_chunks = max(-(-n * row_bytes // local.chunk_bytes), 1)
        size = round_size(-(-n // n_chunks))
    else:
        size = min(check_count("chunk_size", asked, maximum=np.inf), round_size(n))
    return -(-max(size, 1) // len(local.all)) * len(local.all)


def _one_ahead(items: Iterator[Any]) -> Iterator[Any]:
    """Gives each item only once the next has been made."""
    return (item for item, _ in itertools.pairwise(itertools.chain(items, [None])))


def _dropped_fields(keep: Sequence[str], has_mask: bool) -> tuple[str, ...]:
    kept = {keep} if isinstance(keep, str) else set(keep)
    if not kept <= set(_LARGE_FIELDS):
        raise ValueError(f"`keep` may only name {_LARGE_FIELDS}, but it is {keep!r}.")
    return tuple(f for f in _LARGE_FIELDS if f not in kept and (has_mask or f != "mask"))
