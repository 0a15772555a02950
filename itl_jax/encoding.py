"""Coding data sets that are larger than memory or one device."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, Int

from itl_jax._arguments import check_count, check_positive, check_shapes
from itl_jax._conversion import as_real
from itl_jax._programs import BoundedJit
from itl_jax._progress import progress_bar
from itl_jax._sharding import on_shards
from itl_jax.engine.given_solver import given_solver, keywords_of, without
from itl_jax.engine.inputs import MAY_BE_ZERO, REAL_KEYWORDS, check_limits
from itl_jax.engine.row_source import RowSource
from itl_jax.operators.operator import DictionaryLike, as_dictionary
from itl_jax.pursuit.control import device, tracing_for
from itl_jax.solution import Solution
from itl_jax.solvers.custom import custom_omp

_LARGE_FIELDS = ("residual", "weights", "mask")
_ROWS = PartitionSpec("rows")
_LEAST_STEP = 64


def encode(
    solver: Callable[..., Solution],
    dictionary: DictionaryLike,
    signals: Any,
    sparsity: Int[ArrayLike, "*#batch"],
    *,
    mask: Any = None,
    weights: Any = None,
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
        mask: `(m,)`, or `(n, m)` and sliceable, true at the observed entries. It adds to any
            that a `functools.partial` holds.
        weights: the entries' inverse variances, given as `mask` is, for a solver that takes them.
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
    solver, own_weights = without(solver, "weights")
    if own_weights is not None and weights is not None:
        raise ValueError("`weights` are given here and in `solver` too. Pass their product.")
    weights = own_weights if weights is None else weights
    solver, own_mask = without(solver, "mask")
    solver = given_solver(solver)
    dictionary, source = (
        as_dictionary(dictionary),
        RowSource(signals, mask, own_mask, weights=weights),
    )
    check_shapes(dictionary, np.broadcast_to(0, source.shape))
    batch, joint = source.shape[:-1], bool(keywords_of(solver, options).get("joint"))
    slots, limit = check_limits(sparsity, max_sparsity, dictionary.shape[1], batch, joint)
    dropped = _dropped_fields(keep, source.has_mask or weights is not None)
    mesh, n = _local_mesh(devices), source.shape[0]
    numbers = math.prod(source.shape[1:-1]) * (6 * source.shape[-1] + 4 * slots)
    size = _chunk_size(chunk_size, mesh, n, numbers, dictionary.dtype)
    if len(source.shape) == 2 and joint:
        # These rows are one group, which cannot be split.
        mesh, size = _local_mesh([mesh.devices[0]]), n
    traced, static = split_options(solver, options)

    limit = None if limit is None else np.broadcast_to(jax.device_get(limit), batch)

    def send(start: int) -> Any:
        # Padding lets the last chunk reuse the compilation. Zero rows finish at once.
        rows = slice(start, start + size)
        signals, mask = source.read(rows, size)
        limits = None
        if limit is not None:
            limits = np.ones((size, *batch[1:]), limit.dtype)
            limits[: n - start] = limit[rows]
        chunk = (signals, mask, source.read_weights(rows, signals, mask), limits)
        return jax.device_put(chunk, NamedSharding(mesh, _ROWS))

    result, starts = None, range(0, max(n, 1), max(size, 1))
    bar = progress_bar(n, "signals", progress)
    with bar, jax.set_mesh(mesh), tracing_for(mesh.devices[0]):
        shared = jax.device_put((dictionary, traced), NamedSharding(mesh, PartitionSpec()))
        solve = partial(_encode_chunk, solver, slots, static, dropped, mesh, joint, shared)
        # While a chunk is solved, the next is on its way there, and the last on its way back.
        solved = (_start_fetching(solve(x)) for x in _one_ahead(map(send, starts)))
        for start, coded in zip(starts, map(jax.device_get, _one_ahead(solved)), strict=True):
            if result is None:
                result = jax.tree.map(lambda x: np.empty((n, *x.shape[1:]), x.dtype), coded)
            count = min(size, n - start)
            for whole, part in zip(*map(jax.tree.leaves, (result, coded)), strict=True):
                whole[start : start + count] = part[:count]
            bar.update(count)
    assert result is not None
    return result


def _start_fetching(coded: Solution) -> Solution:
    with jax.transfer_guard_device_to_host("allow"):  # JAX would take it for an accident.
        return jax.copy_to_host_async(coded)


def _one_ahead(items: Iterator[Any]) -> Iterator[Any]:
    """Gives each item only once the next has been made."""
    return (item for item, _ in itertools.pairwise(itertools.chain(items, [None])))


@partial(BoundedJit, n_static=6)
def _encode_chunk(
    solver: Callable[..., Solution],
    slots: int,
    static: tuple[tuple[str, Any], ...],
    dropped: tuple[str, ...],
    mesh: Mesh,
    joint: bool,
    shared: tuple[Array, dict[str, Any]],
    chunk: tuple[Array, Any, Any, Any],
) -> Solution:
    def on_one_device(shared: Any, chunk: Any) -> Solution:
        (dictionary, traced), (signals, mask, weights, limits) = shared, chunk
        options, sparsity = traced | dict(static), slots
        if weights is not None:
            options["weights"] = weights
        if limits is not None:
            options["max_sparsity"], sparsity = slots, limits[..., :1] if joint else limits
        solution = solver(dictionary, signals, sparsity, mask=mask, **options)
        blanks: dict[str, Any] = dict.fromkeys(dropped)
        return dataclasses.replace(solution, dropped=dropped, **blanks)

    return on_shards(on_one_device, mesh, _ROWS, shared, chunk)


def _dropped_fields(keep: Sequence[str], has_mask: bool) -> tuple[str, ...]:
    kept = {keep} if isinstance(keep, str) else set(keep)
    if not kept <= set(_LARGE_FIELDS):
        raise ValueError(f"`keep` may only name {_LARGE_FIELDS}, but it is {keep!r}.")
    return tuple(f for f in _LARGE_FIELDS if f not in kept and (has_mask or f != "mask"))


def _local_mesh(devices: Sequence[Any] | None) -> Mesh:
    devices = jax.local_devices() if devices is None else list(devices)
    if not devices or any(one.process_index != jax.process_index() for one in devices):
        raise ValueError(f"`devices` must be some of `jax.local_devices()`, but it is {devices}.")
    return Mesh(np.array(devices), ("rows",))


def _chunk_size(asked: int | None, mesh: Mesh, n: int, row_numbers: int, dtype: Any) -> int:
    if asked is None:
        with tracing_for(mesh.devices[0]):
            budget = device().chunk_bytes * mesh.size
        # Chunks of equal size leave next to no padding.
        n_chunks = max(-(-n * row_numbers * dtype.itemsize // budget), 1)
        size = _round_size(-(-n // n_chunks))
    else:
        size = min(check_count("chunk_size", asked, maximum=np.inf), _round_size(n))
    return -(-max(size, 1) // mesh.size) * mesh.size


def _round_size(n: int) -> int:
    """`n` rounded up, so that data sets of nearly one size share a program."""
    whole = 1 << max(n - 1, 0).bit_length()
    step = min(whole, max(whole // 16, _LEAST_STEP))
    return -(-n // step) * step


def _is_custom(solver: Any) -> bool:
    return getattr(solver, "func", solver) is custom_omp


def split_options(
    solver: Any, options: dict[str, Any]
) -> tuple[dict[str, Any], tuple[tuple[str, Any], ...]]:
    """Real numbers and arrays are traced, so that a second call with others compiles nothing."""
    traced: dict[str, Any] = {}
    static = []
    for name, value in sorted(options.items()):
        own = name != "max_reweights" and not (callable(value) or isinstance(value, bool))
        real = name in REAL_KEYWORDS or (_is_custom(solver) and own)
        if real and not isinstance(value, str | None):
            check_positive(name, value, allow_zero=name in MAY_BE_ZERO)
            traced[name] = as_real(name, value)
        elif hasattr(value, "keys"):
            traced[name] = dict(value)
        elif isinstance(value, jax.Array | np.ndarray):
            traced[name] = value
        else:
            static.append((name, tuple(value) if isinstance(value, list) else value))
    return traced, tuple(static)
