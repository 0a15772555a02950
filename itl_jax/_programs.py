"""Keeping compiled programs few."""

import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from itl_jax._conversion import is_traced

Result = TypeVar("Result")
# A solver takes about 1,000 memory maps, and XLA aborts at Linux's default limit of 65,530.
MOST_PROGRAMS = 40
# One that only cuts or joins arrays takes under 50. These must not push the solvers out.
_MOST_LIGHT_PROGRAMS = 128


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


_program = functools.lru_cache(MOST_PROGRAMS)(_new_program)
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
