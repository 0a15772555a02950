"""Running code that is written for one row on many rows, a block at a time."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, PyTree

State = TypeVar("State")

# A CPU wants a block to stay in cache, but a product with the dictionary needs rows to be fast.
_CPU_BLOCK_BYTES, _CPU_BLOCK_ROWS = 2 << 20, 128
# An iteration runs as long as its slowest row, and XLA runs small arrays without thread handovers.
_CPU_GROUP_BYTES = 750 << 10
_ACCELERATOR_BLOCK_BYTES = 512 << 20


def map_blocks(
    function: Callable[[Any], Any], rows: PyTree, row_bytes: int, copies: int = 1
) -> PyTree:
    """`vmap(function)(rows)`, with the working memory of one block of rows.

    A row that works on several `copies` of that size counts as so many.
    Unlike `lax.map(batch_size=...)` it pads the last block, so that `function` compiles once.
    """
    if jax.default_backend() == "cpu":
        most = max(_CPU_BLOCK_BYTES // row_bytes, _CPU_BLOCK_ROWS)
    else:
        most = _ACCELERATOR_BLOCK_BYTES // row_bytes
    return _map(function, rows, max(most // copies, 1))


def in_groups(function: Callable[..., Any], *arguments: PyTree) -> PyTree:
    """`function(*arguments)` for one row. On a CPU, a block goes through it a few rows at a time.

    This is for loops whose length varies from row to row. `function` must close over no array.
    """
    if jax.default_backend() != "cpu":
        return function(*arguments)
    row_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(arguments))
    size = max(_CPU_GROUP_BYTES // row_bytes, 1)
    grouped = merge_vmaps(lambda _, rows: _map(lambda row: function(*row), rows, size))
    return jax.tree.map(lambda x: x[0], grouped((), jax.tree.map(lambda x: x[None], arguments)))


def _map(function: Callable[[Any], Any], rows: PyTree, most: int) -> PyTree:
    n = len(jax.tree.leaves(rows)[0])
    n_blocks = -(-n // most)
    if n_blocks <= 1:
        return jax.vmap(function)(rows)
    size = -(-n // n_blocks)

    def split(x: Array) -> Array:
        # Zeros would be invalid parameters, and keep a loop running to its cap.
        padding = jnp.broadcast_to(x[-1], (n_blocks * size - n, *x.shape[1:]))
        return jnp.concatenate([x, padding]).reshape(n_blocks, size, *x.shape[1:])

    blocks = lax.map(jax.vmap(function), jax.tree.map(split, rows))
    return jax.tree.map(lambda x: x.reshape(n_blocks * size, *x.shape[2:])[:n], blocks)


def merge_vmaps(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Makes a caller's `vmap` lengthen the batch that `function(shared, rows)` sees.

    So `function` chooses its blocks and its algorithm for all the rows that there really are.
    The result has no derivative of its own.
    """
    merged = custom_vmap(function)

    @merged.def_vmap
    def rule(size: int, batched: Any, shared: PyTree, rows: PyTree) -> tuple[PyTree, PyTree]:
        rows = jax.tree.map(
            lambda x, has_axis: x if has_axis else jnp.broadcast_to(x, (size, *x.shape)),
            rows,
            batched[1],
        )
        if any(jax.tree.leaves(batched[0])):
            axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, batched[0])
            out = jax.vmap(function, (axes, 0))(shared, rows)
        else:
            n = jax.tree.leaves(rows)[0].shape[1]
            out = merged(shared, jax.tree.map(lambda x: x.reshape(size * n, *x.shape[2:]), rows))
            out = jax.tree.map(lambda x: x.reshape(size, n, *x.shape[1:]), out)
        return out, jax.tree.map(lambda _: True, out)

    return merged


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
    anchor = any_row(like.ravel()[0] == 0)

    def varying(state: State) -> State:
        return choose(anchor, state, state)

    return lax.while_loop(keep_going, lambda state: varying(body(state)), varying(state))


def choose(condition: Bool[Array, ""], if_true: State, if_false: State) -> State:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), if_true, if_false)
