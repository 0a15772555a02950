"""Coding data sets that are larger than memory or one device."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, Float

from itl_jax._arguments import as_real, check_count, check_positive, check_shapes
from itl_jax._progress import progress_bar
from itl_jax.engine.inputs import MAY_BE_ZERO, REAL_KEYWORDS, check_sparsity, observed_entries
from itl_jax.solution import Solution

_LARGE_FIELDS = ("residual", "weights", "mask")
# For one chunk's signals and results on each device. The solvers bound their own working memory.
_CPU_CHUNK_BYTES, _ACCELERATOR_CHUNK_BYTES = 64 << 20, 1 << 30
_ROWS = PartitionSpec("rows")


def encode(
    solver: Callable[..., Solution],
    dictionary: Float[ArrayLike, "m atoms"],
    signals: Any,
    sparsity: int,
    *,
    mask: Any = None,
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
        dictionary: `(m, N)`. Every device gets a copy.
        signals: `(n, m)`, any array that can be sliced, such as a `np.memmap`.
        sparsity: the most atoms to select.
        mask: `(m,)`, or `(n, m)` and sliceable, true at the observed entries.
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
    dictionary = as_real("dictionary", dictionary)
    signals = signals if hasattr(signals, "shape") else np.asarray(signals)
    if len(signals.shape) != 2:
        raise ValueError(f"`signals` must be (n, m), but its shape is {signals.shape}. Reshape it.")
    check_shapes(dictionary, np.broadcast_to(0, signals.shape))
    sparsity = check_sparsity(sparsity, dictionary.shape[1])
    mask = observed_entries(signals, mask, signals.shape)
    dropped = _dropped_fields(keep, mask is not None)
    mesh, n = _local_mesh(devices), signals.shape[0]
    size = _chunk_size(chunk_size, mesh, n, 6 * signals.shape[1] + 4 * sparsity, dictionary.dtype)
    traced, static = _split_options(options)
    shared = jax.device_put((dictionary, traced), NamedSharding(mesh, PartitionSpec()))

    def chunk_of(array: Any, start: int) -> np.ndarray:
        rows = np.asarray(array[start : start + size])
        # Padding lets the last chunk reuse the compilation. Zero rows finish at once.
        return rows if len(rows) == size else np.pad(rows, ((0, size - len(rows)), (0, 0)))

    if mask is not None and len(mask.shape) == 1:
        mask = np.broadcast_to(mask, signals.shape)
    result = None
    with progress_bar(n, "signals", progress) as bar:
        for start in range(0, max(n, 1), size):
            rows = as_real("signals", chunk_of(signals, start))
            rows_mask = None if mask is None else chunk_of(mask, start)
            chunk = jax.device_put((rows, rows_mask), NamedSharding(mesh, _ROWS))
            coded = _encode_chunk(solver, sparsity, static, dropped, mesh, shared, chunk)
            if result is None:
                result = jax.tree.map(lambda x: np.empty((n, *x.shape[1:]), x.dtype), coded)
            count = min(size, n - start)
            for whole, part in zip(*map(jax.tree.leaves, (result, coded)), strict=True):
                whole[start : start + count] = np.asarray(part)[:count]
            bar.update(count)
    assert result is not None
    return result


@partial(jax.jit, static_argnums=range(5))
def _encode_chunk(
    solver: Callable[..., Solution],
    sparsity: int,
    static: tuple[tuple[str, Any], ...],
    dropped: tuple[str, ...],
    mesh: Mesh,
    shared: tuple[Array, dict[str, Any]],
    chunk: tuple[Array, Array | None],
) -> Solution:
    def on_one_device(shared: Any, chunk: Any) -> Solution:
        (dictionary, traced), (signals, mask) = shared, chunk
        solution = solver(dictionary, signals, sparsity, mask=mask, **traced, **dict(static))
        blanks: dict[str, Any] = dict.fromkeys(dropped)
        return dataclasses.replace(solution, dropped=dropped, **blanks)

    specs = (PartitionSpec(), _ROWS)
    return jax.shard_map(on_one_device, mesh=mesh, in_specs=specs, out_specs=_ROWS)(shared, chunk)


def _dropped_fields(keep: Sequence[str], has_mask: bool) -> tuple[str, ...]:
    kept = {keep} if isinstance(keep, str) else set(keep)
    if not kept <= set(_LARGE_FIELDS):
        raise ValueError(f"`keep` may only name {_LARGE_FIELDS}, but it is {keep!r}.")
    return tuple(f for f in _LARGE_FIELDS if f not in kept and (has_mask or f != "mask"))


def _local_mesh(devices: Sequence[Any] | None) -> Mesh:
    devices = jax.local_devices() if devices is None else list(devices)
    if not devices or any(device.process_index != jax.process_index() for device in devices):
        raise ValueError(f"`devices` must be some of `jax.local_devices()`, but it is {devices}.")
    return Mesh(np.array(devices), ("rows",))


def _chunk_size(asked: int | None, mesh: Mesh, n: int, row_numbers: int, dtype: Any) -> int:
    if asked is None:
        on_cpu = mesh.devices[0].platform == "cpu"
        budget = (_CPU_CHUNK_BYTES if on_cpu else _ACCELERATOR_CHUNK_BYTES) * mesh.size
        # Chunks of equal size leave next to no padding.
        n_chunks = max(-(-n * row_numbers * dtype.itemsize // budget), 1)
        size = -(-n // n_chunks)
    else:
        size = min(check_count("chunk_size", asked), n)
    return -(-max(size, 1) // mesh.size) * mesh.size


def _split_options(options: dict[str, Any]) -> tuple[dict[str, Any], tuple[tuple[str, Any], ...]]:
    """Real numbers and arrays are traced, so that a second call with others compiles nothing."""
    traced: dict[str, Any] = {}
    static = []
    for name, value in sorted(options.items()):
        if name in REAL_KEYWORDS and not isinstance(value, str | None):
            check_positive(name, value, allow_zero=name in MAY_BE_ZERO)
            traced[name] = as_real(name, value)
        elif hasattr(value, "keys"):
            traced[name] = dict(value)
        elif isinstance(value, jax.Array | np.ndarray):
            traced[name] = value
        else:
            static.append((name, tuple(value) if isinstance(value, list) else value))
    return traced, tuple(static)
