"""Keeping compiled programs few."""

import functools
import gc
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from itl_jax._conversion import is_traced

Result = TypeVar("Result")
MOST_PROGRAMS = 40
# Programs that only measure, cut or join arrays are small. They must not push the solvers out.
_MOST_LIGHT_PROGRAMS = 128
# XLA aborts at Linux's default limit of 65,530 memory maps. A solver takes a thousand or more.
_MAPS, _MOST_MAPS = Path("/proc/self/maps"), 45_000


class BoundedJit(Generic[Result]):
    """`jax.jit`, whose first arguments are static. Only the programs used last are kept."""

    def __init__(
        self, function: Callable[..., Result], n_static: int = 0, light: bool = False
    ) -> None:
        self._function, self._n_static, self._light = function, n_static, light

    def __call__(self, *arguments: Any) -> Result:
        static, arrays = arguments[: self._n_static], arguments[self._n_static :]
        leaves, structure = jax.tree.flatten(arrays)
        signature = (structure, *((np.shape(x), getattr(x, "dtype", None)) for x in leaves))
        store = _light_program if self._light else _program
        return store(self._function, static, signature)(*arrays)


# JAX frees a function's programs with the function, so each signature gets its own.
def _new_program(function: Callable[..., Any], static: tuple[Any, ...], signature: Any) -> Any:
    def program(*arrays: Any) -> Any:
        return function(*static, *arrays)

    program.__name__ = function.__name__
    return jax.jit(program)


def _new_solver(function: Callable[..., Any], static: tuple[Any, ...], signature: Any) -> Any:
    if _MAPS.exists() and _MAPS.read_bytes().count(b"\n") > _MOST_MAPS:
        _program.cache_clear()
        gc.collect()
    return _new_program(function, static, signature)


_program = functools.lru_cache(MOST_PROGRAMS)(_new_solver)
_light_program = functools.lru_cache(_MOST_LIGHT_PROGRAMS)(_new_program)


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
