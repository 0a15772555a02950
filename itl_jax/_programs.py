"""Keeping compiled programs few."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from itl_jax._conversion import is_traced

Result = TypeVar("Result")
# A solver takes about 1,000 memory maps, and XLA aborts at Linux's default limit of 65,530.
MOST_PROGRAMS = 40


def bounded_jit(function: Callable[..., Result], n_static: int = 0) -> Callable[..., Result]:
    """`jax.jit`, whose first arguments are static. Only the programs used last are kept."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Result:
        leaves, structure = jax.tree.flatten(arguments[n_static:])
        signature = (structure, *((np.shape(x), getattr(x, "dtype", None)) for x in leaves))
        return _program(function, arguments[:n_static], signature)(*arguments[n_static:])

    return call


# JAX frees a function's programs with the function, so each signature gets its own.
@functools.lru_cache(MOST_PROGRAMS)
def _program(function: Callable[..., Any], static: tuple[Any, ...], signature: Any) -> Any:
    def program(*arrays: Any) -> Any:
        return function(*static, *arrays)

    program.__name__ = function.__name__
    return jax.jit(program)


def is_eager_on_one_device(arrays: Any) -> bool:
    """Whether NumPy may stand in for JAX on these arrays: no transformation or mesh is at work."""
    if is_traced(arrays) or not jax.sharding.get_abstract_mesh().empty:
        return False
    placed = (x.sharding for x in jax.tree.leaves(arrays) if isinstance(x, jax.Array))
    if not all(isinstance(one, jax.sharding.SingleDeviceSharding) for one in placed):
        return False
    # Under `jit`, arrays that a function closes over are no tracers, but any new one is.
    return not is_traced(jax.device_put(np.int32(0)))


def put_beside(arrays: Any, others: Any) -> Any:
    """`arrays` on the device that one of the `others` is committed to, or else the default one."""
    committed = (x for x in jax.tree.leaves(others) if isinstance(x, jax.Array) and x.committed)
    return jax.device_put(arrays, next((x.sharding for x in committed), None))
