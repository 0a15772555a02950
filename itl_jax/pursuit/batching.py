"""Running code that is written for one row on many rows, a block at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from itl_jax._arithmetic import indices
from itl_jax._platform import on_cpu
from itl_jax._sharding import shard_by_shard, with_automatic_axes
from itl_jax.pursuit.atoms import pick
from itl_jax.pursuit.control import choose, repeat, repeat_exactly

# A CPU wants a block to stay in cache, but a product with the dictionary needs rows to be fast.
_CPU_BLOCK_BYTES, _CPU_BLOCK_ROWS = 8 << 20, 128
# An iteration runs as long as its slowest row, and XLA runs small arrays without thread handovers.
_CPU_GROUP_BYTES = 750 << 10
_CPU_CACHE_BYTES = 12 << 20
_REDO_PARTS, _LEAST_REDO_ROWS = 64, 16
_MOST_BLOCK_BYTES = 512 << 20


def row_bytes(m: int, n_atoms: int, sparsity: int, dtype: Any) -> int:
    """About the working memory of the greedy loop for one signal."""
    return ((sparsity + 4) * m + 2 * n_atoms) * jnp.dtype(dtype).itemsize


def map_blocks(function: Callable[[Any], Any], rows: PyTree, row_bytes: int) -> PyTree:
    """`vmap(function)(rows)`, with the working memory of one block of rows.

    Unlike `lax.map(batch_size=...)` it pads the last block, so that `function` compiles once.
    """
    n, n_blocks, size = _layout(rows, _block_rows(row_bytes))
    if n_blocks <= 1:
        return jax.vmap(function)(rows)

    def split(x: Array) -> Array:
        # Zeros would be invalid parameters.
        padding = jnp.broadcast_to(x[-1], (n_blocks * size - n, *x.shape[1:]))
        return jnp.concatenate([x, padding]).reshape(n_blocks, size, *x.shape[1:])

    blocks = lax.map(jax.vmap(function), jax.tree.map(split, rows))
    return jax.tree.map(lambda x: x.reshape(n_blocks * size, *x.shape[2:])[:n], blocks)


def fill_blocks(
    function: Callable[[Any], Any], rows: PyTree, row_bytes: int, copies: int = 1
) -> PyTree:
    """`map_blocks` without a copy of the input or the result, where no derivative is needed.

    A row that works on several `copies` of `row_bytes` counts as so many.
    """
    return _fill(jax.vmap(function), rows, max(_block_rows(row_bytes) // copies, 1))


def jvp_by_blocks(
    function: Callable[[Any, Any], Any], primals: PyTree, tangents: PyTree, row_bytes: int
) -> PyTree:
    """The tangent of `function(shared, rows)`, where `None` in `tangents` stands for zeros.

    Reverse mode recomputes each block of rows, and so stores nothing for it.
    """
    structure: Any
    inputs, structure = jax.tree.flatten(primals)
    changes = {i: t for i, t in enumerate(structure.flatten_up_to(tangents)) if t is not None}
    n, n_blocks, size = _layout(primals[1], _block_rows(row_bytes))
    n_shared = len(jax.tree.leaves(primals[0]))

    def call(new: dict[int, Array]) -> PyTree:
        return function(*structure.unflatten(new.get(i, x) for i, x in enumerate(inputs)))

    def split(x: Array) -> Array:
        padded = jnp.pad(x, [(0, n_blocks * size - n)] + [(0, 0)] * (x.ndim - 1))
        return padded.reshape(n_blocks, size, *x.shape[1:])

    def by_blocks(moving: dict[int, Array]) -> PyTree:
        @jax.checkpoint
        def block_at(item: tuple[Array, dict[int, Array]]) -> PyTree:
            places = jnp.minimum(item[0] * size + indices(size), n - 1)
            rows = {i: inputs[i][places] for i in range(n_shared, len(inputs))}
            return call(moving | rows | {i: _moving_as(rows[i], x) for i, x in item[1].items()})

        twins = {i: split(x) for i, x in moving.items() if i >= n_shared}
        blocks = lax.map(block_at, (indices(n_blocks), twins))
        return jax.tree.map(lambda x: x.reshape(n_blocks * size, *x.shape[2:])[:n], blocks)

    # The loop goes inside `jvp`: JAX 0.7 cannot transpose one that is written on tangents.
    moved = call if n_blocks == 1 else by_blocks
    return jax.jvp(moved, ({i: inputs[i] for i in changes},), (changes,))[1]


@jax.custom_jvp
def _moving_as(value: Array, twin: Array) -> Array:
    """`value` with the tangent of `twin`, whose own value is never read and so never stored."""
    return value


_moving_as.defjvp(lambda primals, tangents: (primals[0], tangents[1]))


def _block_rows(row_bytes: int) -> int:
    most = max(_MOST_BLOCK_BYTES // row_bytes, 1)
    return min(max(_CPU_BLOCK_BYTES // row_bytes, _CPU_BLOCK_ROWS), most) if on_cpu() else most


def in_groups(function: Callable[..., Any], *arguments: PyTree) -> PyTree:
    """`function(*arguments)` for one row. On a CPU, a block goes through it a few rows at a time.

    This is for loops whose length varies from row to row. `function` must close over no array.
    """
    if not on_cpu():
        return function(*arguments)
    row_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(arguments))
    most = max(_CPU_GROUP_BYTES // row_bytes, 1)
    return _in_parts(lambda _, rows: jax.vmap(function)(*rows), (), arguments, most)


def on_block(
    function: Callable[[Any, Any], Any], shared: PyTree, row: PyTree, row_bytes: int
) -> PyTree:
    """This row's part of `function(shared, rows)`, which is written for many rows at once.

    A CPU passes it as many as fit its last cache. `function` must close over no array.
    """
    budget = _CPU_CACHE_BYTES if on_cpu() else _MOST_BLOCK_BYTES
    return _in_parts(function, shared, row, max(budget // row_bytes, 1))


def redo_where(
    needed: Array,
    function: Callable[[Any, Any], Any],
    shared: PyTree,
    row: PyTree,
    otherwise: PyTree,
) -> PyTree:
    """`function(shared, row)` if `needed`, which few rows of a block are. A CPU gathers those.

    `function` must close over no array.
    """

    def block(shared: PyTree, batch: tuple[Array, PyTree, PyTree]) -> PyTree:
        needed, rows, otherwise = batch
        n = len(needed)
        size = min(max(n // _REDO_PARTS, _LEAST_REDO_ROWS), n) if on_cpu() else n

        def redo(state: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
            # `nonzero` and scatters are slow to compile. `top_k` keeps ties in their order.
            left, results = state
            places = lax.top_k(left.astype(jnp.float32), size)[1]
            some = jax.vmap(partial(function, shared))(
                jax.tree.map(lambda x: pick(x, places), rows)
            )
            sources = jnp.cumsum(left, dtype=jnp.int32) - 1
            redone = left & (sources < size)
            new = jax.tree.map(lambda x: pick(x, sources), some)
            return left & ~redone, jax.vmap(choose)(redone, new, results)

        return repeat(lambda state: state[0].any(), redo, (needed, otherwise), needed)[1]

    out = merge_vmaps(block)(shared, jax.tree.map(lambda x: x[None], (needed, row, otherwise)))
    return jax.tree.map(lambda x: x[0], out)


def _in_parts(
    function: Callable[[Any, Any], Any], shared: PyTree, row: PyTree, most: int
) -> PyTree:
    def whole(shared: PyTree, rows: PyTree) -> PyTree:
        return _fill(partial(function, shared), rows, most)

    out = merge_vmaps(whole)(shared, jax.tree.map(lambda x: x[None], row))
    return jax.tree.map(lambda x: x[0], out)


def _layout(rows: PyTree, most: int) -> tuple[int, int, int]:
    """The number of rows, and the number and size of equal blocks that cover them."""
    n = len(jax.tree.leaves(rows)[0])
    n_blocks = max(-(-n // most), 1)
    return n, n_blocks, -(-n // n_blocks)


def _fill(function: Callable[[Any], Any], rows: PyTree, most: int) -> PyTree:
    n, n_blocks, size = _layout(rows, most)
    if n_blocks == 1:
        return function(rows)
    # The result's shapes come from a first trace, which `jit` keeps for the loop.
    block_at = jax.jit(
        lambda rows, start: function(
            jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size), rows)
        )
    )

    def fill_one(number: Array, whole: PyTree) -> PyTree:
        start = jnp.minimum(number * size, n - size)  # The last block overlaps.
        put = partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
        return jax.tree.map(put, whole, block_at(rows, start))

    shapes = block_at.eval_shape(rows, jnp.int32(0))
    empty = jax.tree.map(lambda x: jnp.zeros((n, *x.shape[1:]), x.dtype), shapes)
    return repeat_exactly(n_blocks, fill_one, empty, jax.tree.leaves(rows)[0])


def merge_vmaps(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Makes a caller's `vmap` lengthen the batch that `function(shared, rows)` sees.

    So `function` chooses its blocks and its algorithm for all the rows that there really are.
    The result has no derivative of its own.
    """
    merged = custom_vmap(lambda shared, rows: with_automatic_axes(function, shared, rows))

    @merged.def_vmap
    def rule(size: int, batched: Any, *arguments: PyTree) -> tuple[PyTree, PyTree]:
        def part(wanted: bool) -> PyTree:
            return jax.tree.map(lambda x, has: x if has == wanted else None, arguments, (*batched,))

        def local(fixed: PyTree, mapped: PyTree) -> PyTree:
            shared, rows = jax.tree.map(
                lambda has, x, y: y if has else x, (*batched,), fixed, mapped
            )
            return _merge(function, merged, len(jax.tree.leaves(mapped)[0]), batched, shared, rows)

        # Only here does it show whether the caller's axis is sharded.
        out = shard_by_shard(local, part(False), part(True))
        return out, jax.tree.map(lambda _: True, out)

    return merged


def _merge(
    function: Callable[[Any, Any], Any],
    merged: Callable[[Any, Any], Any],
    size: int,
    batched: Any,
    shared: PyTree,
    rows: PyTree,
) -> PyTree:
    rows = jax.tree.map(
        lambda x, has_axis: x if has_axis else jnp.broadcast_to(x, (size, *x.shape)),
        rows,
        batched[1],
    )
    if any(jax.tree.leaves(batched[0])):
        axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, batched[0])
        return with_automatic_axes(jax.vmap(function, (axes, 0)), shared, rows)
    n = jax.tree.leaves(rows)[0].shape[1]
    out = merged(shared, jax.tree.map(lambda x: x.reshape(size * n, *x.shape[2:]), rows))
    return jax.tree.map(lambda x: x.reshape(size, n, *x.shape[1:]), out)
