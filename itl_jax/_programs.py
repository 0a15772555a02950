"""Keeping compiled programs few, and running them side by side."""

import functools
import itertools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from itl_jax._conversion import is_traced

Result = TypeVar("Result")
# A solver takes about 1,000 memory maps, and XLA aborts at Linux's default limit of 65,530.
MOST_PROGRAMS = 40
_FEW_CALLS, _MOST_THREADS = 3, 8


class BoundedJit(Generic[Result]):
    """`jax.jit`, whose first arguments are static. Only the programs used last are kept."""

    def __init__(self, function: Callable[..., Result], n_static: int = 0) -> None:
        self._function, self._n_static = function, n_static

    def __call__(self, *arguments: Any) -> Result:
        return self._jitted(arguments)(*arguments[self._n_static :])

    def map(self, first: tuple[Any, ...], lasts: Iterable[Any]) -> list[Result]:
        """`self(*first, last)` on the host, for each of the `lasts`, which have equal shapes.

        XLA on a CPU gains little from a second core within a small call, but runs several at once.
        """
        lasts = iter(lasts)
        ahead, shared = list(itertools.islice(lasts, _FEW_CALLS)), first[self._n_static :]
        if len(ahead) < _FEW_CALLS:
            return jax.device_get([self(*first, last) for last in ahead])
        # Threads do not inherit JAX's settings, so they get a program that is compiled already.
        program = self._jitted((*first, ahead[0])).lower(*shared, ahead[0]).compile()
        with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
            calls = itertools.chain(ahead, lasts)
            return list(pool.map(lambda last: jax.device_get(program(*shared, last)), calls))

    def _jitted(self, arguments: tuple[Any, ...]) -> Any:
        leaves, structure = jax.tree.flatten(arguments[self._n_static :])
        signature = (structure, *((np.shape(x), getattr(x, "dtype", None)) for x in leaves))
        return _program(self._function, arguments[: self._n_static], signature)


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
    return not is_traced(_new_array())


@jax.jit
def _new_array() -> jax.Array:
    return jax.numpy.int32(0)


def put_beside(arrays: Any, others: Any) -> Any:
    """`arrays` on the device that one of the `others` is committed to, or else the default one."""
    committed = (x for x in jax.tree.leaves(others) if isinstance(x, jax.Array) and x.committed)
    return jax.device_put(arrays, next((x.sharding for x in committed), None))
