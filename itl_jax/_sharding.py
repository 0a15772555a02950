"""Batches whose rows are sharded along explicit mesh axes."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree


def shard_by_shard(function: Callable[[Any, Any], Any], shared: PyTree, rows: PyTree) -> PyTree:
    """`function(shared, rows)`, run by each device on its own rows if their type shards them.

    Rows are independent, so the devices then never wait for each other. The first array in `rows`
    decides. Sharding along automatic axes is not visible here, and is left to the compiler.
    """
    sharding = jax.typeof(jax.tree.leaves(rows)[0]).sharding
    if not any(sharding.spec):
        return function(shared, rows)
    specs = (PartitionSpec(), PartitionSpec(sharding.spec[0]))
    placed = [
        jax.sharding.reshard(tree, NamedSharding(sharding.mesh, spec))
        for tree, spec in zip((shared, rows), specs, strict=True)
    ]
    return jax.shard_map(function, mesh=sharding.mesh, in_specs=specs, out_specs=specs[1])(*placed)
