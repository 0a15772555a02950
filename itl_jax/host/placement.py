"""Where arrays are, and putting others beside them."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from itl_jax.batching.device import device, tracing_for
from itl_jax.host.conversion import is_traced


def put_beside(tree: Any, others: Any) -> Any:
    """`tree`, whole, on each device that `others` are committed to. If none is, it stays."""
    arrays = (x for x in jax.tree.leaves(others) if isinstance(x, jax.Array) and not is_traced(x))
    sharding = next((x.sharding for x in arrays if x.committed), None)
    if isinstance(sharding, jax.NamedSharding):
        sharding = jax.NamedSharding(sharding.mesh, jax.sharding.PartitionSpec())
    return jax.device_put(tree, sharding)


def past_the_guard(arrays: Any) -> Any:
    """These arguments of a program. A transfer guard would object to `jit` moving the host's."""
    if jax.config.jax_transfer_guard_host_to_device in (None, "allow"):  # type: ignore
        return arrays
    return jax.tree.map(lambda x: x if isinstance(x, jax.Array) else put_beside(x, arrays), arrays)


def is_eager_on_one_device(arrays: Any) -> bool:
    """Whether no transformation or mesh is at work on these arrays."""
    if is_traced(arrays) or not jax.sharding.get_abstract_mesh().empty:
        return False
    placed = (x.sharding for x in jax.tree.leaves(arrays) if isinstance(x, jax.Array))
    if any(one.num_devices > 1 or isinstance(one, jax.NamedSharding) for one in placed):
        return False
    # Under `jit`, arrays that a function closes over are no tracers, but any new one is.
    return not is_traced(_new_array())


@jax.jit
def _new_array() -> jax.Array:
    return jax.numpy.int32(0)


def is_in_host_memory(arrays: Any) -> bool:
    """Whether NumPy can work on these arrays in place, and so save compiling for their shapes."""
    with tracing_for(*jax.tree.leaves(arrays)):
        return not device().is_accelerator and is_eager_on_one_device(arrays)


def rows_of(array: Any, index: tuple[Any, ...]) -> Any:
    """`array[index]`. JAX does not guess how some rows of a sharded batch are to be sharded."""
    if isinstance(array, jax.Array) and (mesh := jax.typeof(array).sharding.mesh).explicit_axes:
        return array.at[index].get(out_sharding=NamedSharding(mesh, PartitionSpec()))
    rows = array[index]
    return np.asarray(rows) if isinstance(rows, np.generic) else rows


@contextlib.contextmanager
def in_precision_of(X: np.ndarray) -> Iterator[None]:
    """Lets float64 data be computed in float64, in this thread alone. A TPU cannot do that."""
    if X.dtype != np.float64:
        yield
        return
    on_tpu = jax.default_backend() == "tpu"
    with jax.enable_x64(True), jax.default_device("cpu") if on_tpu else contextlib.nullcontext():
        yield


class LocalDevices:
    """Some of this process's devices, over which `encode` spreads the rows of a chunk."""

    def __init__(self, devices: Sequence[Any] | None) -> None:
        devices = jax.local_devices() if devices is None else list(devices)
        if not devices or any(one.process_index != jax.process_index() for one in devices):
            raise ValueError(
                f"`devices` must be some of `jax.local_devices()`, but it is {devices}."
            )
        kind = AxisType.Explicit if len(devices) > 1 else AxisType.Auto
        self.all, self._mesh = devices, Mesh(np.array(devices), ("rows",), (kind,))
        with tracing_for(devices[0]):
            self.chunk_bytes = device().chunk_bytes * len(devices)

    def in_use(self) -> contextlib.AbstractContextManager[Any]:
        """Within this, programs run on these devices."""
        return jax.set_mesh(self._mesh)

    def spread(self, arrays: Any) -> Any:
        """Each device gets some of the rows."""
        return jax.device_put(arrays, NamedSharding(self._mesh, PartitionSpec("rows")))

    def copied(self, tree: Any) -> Any:
        """Each device gets all of the JAX arrays in `tree`."""
        whole = NamedSharding(self._mesh, PartitionSpec())
        return jax.tree.map(
            lambda x: jax.device_put(x, whole) if isinstance(x, jax.Array) else x, tree
        )


def start_fetching(tree: Any) -> Any:
    """`tree`, while it is being copied to the host."""
    with jax.transfer_guard_device_to_host("allow"):  # JAX would take it for an accident.
        return jax.copy_to_host_async(tree)
