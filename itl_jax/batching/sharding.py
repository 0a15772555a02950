"""Arrays that are sharded along explicit mesh axes. Automatic axes are left to the compiler."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree


def shard_by_shard(
    function: Callable[[Any, Any], Any], shared: PyTree, rows: PyTree, axes: int = 1
) -> PyTree:
    """`function(shared, rows)`, run by each device on its own rows. Call it under `jit`.

    Rows are independent, so the devices never wait for each other. They lie along the first `axes`
    axes, and the first array that is sharded along those decides. All else is gathered.
    """
    mesh = _explicit_mesh((rows, shared))
    if mesh is None:
        return function(shared, rows)
    leading = (tuple(jax.typeof(x).sharding.spec)[:axes] for x in jax.tree.leaves(rows))
    specs = (PartitionSpec(), PartitionSpec(*next(filter(any, leading), ())))
    placed = [
        jax.sharding.reshard(tree, NamedSharding(mesh, spec))
        for tree, spec in zip((shared, rows), specs, strict=True)
    ]
    with jax.sharding.use_abstract_mesh(mesh):
        if not any(specs[1]):
            return function(*placed)
        return on_shards(function, mesh, specs[1], *placed)


def on_shards(
    function: Callable[[Any, Any], Any],
    mesh: Any,
    spec: PartitionSpec,
    shared: PyTree,
    rows: PyTree,
) -> PyTree:
    """`shard_map` over the `rows`."""
    # A program that was traced beforehand, as an operator's is, lacks the types that JAX checks.
    nodes = jax.tree.leaves(shared, lambda node: isinstance(node, jax.tree_util.Partial))
    checked = not any(isinstance(node, jax.tree_util.Partial) for node in nodes)
    specs: dict[str, Any] = {"in_specs": (PartitionSpec(), spec), "out_specs": spec}
    return jax.shard_map(function, mesh=mesh, check_vma=checked, **specs)(shared, rows)


def row_by_row(
    function: Callable[[Any, Any], Any], shared: PyTree, rows: PyTree, axes: int
) -> PyTree:
    """`shard_by_shard` for a `function` that wants exactly one batch axis."""
    return shard_by_shard(as_one_axis(function, axes), shared, rows, axes)


def as_one_axis(function: Callable[[Any, Any], Any], axes: int) -> Callable[[Any, Any], Any]:
    """`function(shared, rows)` for rows along the first `axes` axes, of which there may be none."""

    def flattened(shared: PyTree, rows: PyTree) -> PyTree:
        batch = jax.tree.leaves(rows)[0].shape[:axes]
        flat = jax.tree.map(lambda x: x.reshape(math.prod(batch), *x.shape[axes:]), rows)
        return jax.tree.map(lambda x: x.reshape((*batch, *x.shape[1:])), function(shared, flat))

    return flattened


def with_automatic_axes(function: Callable[..., Any], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, for whole arrays that a caller's `vmap` may yet shard by rows.

    JAX cannot infer the explicit sharding of a gather or of its transpose, but the compiler can.
    """
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return function(*arguments)
    return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(*arguments)


def on_whole_arrays(function: Callable[..., Any], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, with a whole copy of each on every device. Call it under `jit`."""
    return shard_by_shard(lambda whole, _: with_automatic_axes(function, *whole), arguments, ())


def _explicit_mesh(arrays: PyTree) -> AbstractMesh | None:
    current = jax.sharding.get_abstract_mesh()
    if current.manual_axes:
        return None
    meshes = [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(arrays)] + [current]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)
