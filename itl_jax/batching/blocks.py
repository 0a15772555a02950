"""Running code that is written for one row on many rows, a block at a time."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, PyTree

from itl_jax.batching.device import device
from itl_jax.batching.loops import choose, repeat, scan
from itl_jax.batching.sharding import shard_by_shard, with_automatic_axes
from itl_jax.core.arithmetic import indices, pick

# Rows that have to be redone are gathered into parts this many times smaller than their block.
_REDO_PARTS, _LEAST_REDO_ROWS = 32, 16
# To reach `Device.least_block_rows`, a block may grow to this size.
_STRETCHED_BYTES = 512 << 20


def row_bytes(m: int, n_atoms: int, stored: int, dtype: Any) -> int:
    """About the working memory for one signal, whose selected atoms take `stored` numbers."""
    return (stored + 4 * m + 2 * n_atoms) * jnp.dtype(dtype).itemsize


def block_rows(row_bytes: int, copies: int = 1) -> int:
    """The most rows in a block, if each works on `copies` of `row_bytes`."""
    row_bytes = max(row_bytes, 1)
    least = min(device().least_block_rows, _STRETCHED_BYTES // row_bytes)
    return max(max(device().block_bytes // row_bytes, least) // copies, 1)


def map_blocks(function: Callable[[Any], Any], rows: PyTree, most: int) -> PyTree:
    """`function(rows)`, for a function that treats rows alike, in blocks of up to `most` rows.

    Unlike `lax.map(batch_size=...)`, it compiles `function` once, and copies neither the input nor
    the result. Reverse mode recomputes each block, and so stores nothing for it.
    """
    like = jax.tree.leaves(rows)[0]
    n, n_blocks = len(like), -(-len(like) // most)
    if n_blocks <= 1:
        return function(rows)
    size = -(-n // n_blocks)
    starts = jnp.minimum(indices(n_blocks) * size, n - size)  # The last block overlaps.

    # The derivative of a slice would add up a whole array for each block. So tangents come from a
    # copy that is laid out in blocks. Its values are never read, and XLA never makes it.
    def in_blocks(x: Array) -> Array:
        whole = jnp.concatenate([x[: size * (n_blocks - 1)], x[-size:]])
        return whole.reshape(n_blocks, size, *x.shape[1:])

    @jax.jit  # Keeps the first trace, which gives the result's shapes, for the loop.
    @jax.checkpoint
    def block_at(rows: PyTree, start: Array, copy: PyTree) -> PyTree:
        block = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, size), rows)
        return function(jax.tree.map(_moving_as, block, copy))

    def fill(whole: PyTree, item: tuple[Array, PyTree]) -> PyTree:
        put = partial(lax.dynamic_update_slice_in_dim, start_index=item[0], axis=0)
        return jax.tree.map(put, whole, block_at(constant, *item))

    constant, copies = lax.stop_gradient(rows), jax.tree.map(in_blocks, rows)
    shapes = block_at.eval_shape(constant, *jax.tree.map(lambda x: x[0], (starts, copies)))
    empty = jax.tree.map(lambda x: jnp.zeros((n, *x.shape[1:]), x.dtype), shapes)
    return scan(fill, empty, (starts, copies), like)


def each_row(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`vmap(function)`. A lone row is spared that, which takes as long to trace as the function."""

    def mapped(rows: PyTree) -> PyTree:
        if len(jax.tree.leaves(rows)[0]) != 1:
            return jax.vmap(function)(rows)
        return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], rows)))

    return mapped


def map_rows(function: Callable[[Any], Any], rows: PyTree, row_bytes: int) -> PyTree:
    """`vmap(function)(rows)` in blocks, if one row takes about `row_bytes`."""
    return map_blocks(jax.vmap(function), rows, block_rows(row_bytes))


@jax.custom_jvp
def _moving_as(value: Array, copy: Array) -> Array:
    """`value`, with the tangent of `copy`."""
    return value


# The rule calls the function itself, or second derivatives would see a constant.
_moving_as.defjvp(lambda primals, tangents: (_moving_as(*primals), tangents[1]))


def _on_block(
    function: Callable[[Any, Any], Any], shared: PyTree, row: PyTree, most: int
) -> PyTree:
    """This row's part of `function(shared, rows)`, which takes up to `most` rows at once.

    `function` must close over no array.
    """

    @jax.jit  # Keeps the trace for each pass of `vmap` over a loop around it.
    def whole(shared: PyTree, rows: PyTree) -> PyTree:
        return map_blocks(partial(function, shared), rows, max(most, 1))

    out = merge_vmaps(whole)(shared, jax.tree.map(lambda x: x[None], row))
    return jax.tree.map(lambda x: x[0], out)


def in_cache(
    function: Callable[[Any, Any], Any], shared: PyTree, row: PyTree, row_bytes: int
) -> PyTree:
    """`_on_block` for a loop that rereads `row_bytes` for each row at every step."""
    return _on_block(function, shared, row, device().cache_bytes // row_bytes)


def in_groups(function: Callable[..., Any], *arguments: PyTree) -> PyTree:
    """`function(*arguments)` for one row. A block goes through it a few rows at a time.

    This is for loops, which run as long as their slowest row. `function` must close over no array.
    """
    row_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(arguments))
    most = device().group_bytes // row_bytes
    mapped = each_row(jax.jit(lambda row: function(*row)))
    return _on_block(lambda _, rows: mapped(rows), (), arguments, most)


def redo_where(
    needed: Array,
    function: Callable[[Any, Any], Any],
    shared: PyTree,
    row: PyTree,
    otherwise: PyTree,
) -> PyTree:
    """`function(shared, row)` if `needed`, which few rows of a block are. Those are gathered.

    `function` must close over no array.
    """

    def rows_at(rows: PyTree, places: Array) -> PyTree:
        return jax.tree.map(lambda x: pick(x, places), rows)

    def block(shared: PyTree, batch: tuple[Array, PyTree, PyTree]) -> PyTree:
        needed, rows, otherwise = batch
        n = len(needed)
        size = min(max(n // _REDO_PARTS, _LEAST_REDO_ROWS), n)

        def redo(state: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
            # `nonzero` and scatters are slow to compile. `top_k` keeps ties in their order.
            left, results = state
            places = lax.top_k(left.astype(jnp.float32), size)[1]
            some = each_row(partial(function, shared))(rows_at(rows, places))
            sources = jnp.cumsum(left, dtype=jnp.int32) - 1
            redone = left & (sources < size)
            return left & ~redone, jax.vmap(choose)(redone, rows_at(some, sources), results)

        return repeat(lambda state: state[0].any(), redo, (needed, otherwise), needed)[1]

    return _on_block(block, shared, (needed, row, otherwise), sys.maxsize)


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
