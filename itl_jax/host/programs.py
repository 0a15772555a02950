"""Compiling pure functions, and keeping their programs few."""

import functools
import gc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from itl_jax.batching.device import tracing_for
from itl_jax.batching.sharding import on_whole_arrays, row_by_row, with_automatic_axes
from itl_jax.core.arithmetic import mixed_products
from itl_jax.host.placement import past_the_guard

_Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
MOST_PROGRAMS = 40
# Programs that only measure, cut or join arrays are small. They must not push the solvers out.
_MOST_LIGHT_PROGRAMS = 128
# XLA aborts at Linux's default limit of 65,530 memory maps. A solver takes a thousand or more.
_MAPS, _MOST_MAPS = Path("/proc/self/maps"), 45_000


def compiled(n_static: int = 0, *, light: bool = False) -> _Decorator:
    """`jax.jit` for a function whose first arguments are static. Old programs are freed."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            static, arrays = arguments[:n_static], arguments[n_static:]
            leaves, structure = jax.tree.flatten(arrays)
            signature = (structure, *((np.shape(x), getattr(x, "dtype", None)) for x in leaves))
            program = (_light_program if light else _program)(function, static, signature)
            with tracing_for(*leaves):
                return program(*past_the_guard(arrays))

        return call

    return decorate


def compiled_whole(n_static: int = 0, *, light: bool = False) -> _Decorator:
    """`compiled`, for a function that needs all of each array on every device."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def whole(*arguments: Any) -> Any:
            return on_whole_arrays(partial(function, *arguments[:n_static]), *arguments[n_static:])

        return compiled(n_static, light=light)(whole)

    return decorate


def compiled_by_rows(n_static: int = 0, *, light: bool = False) -> _Decorator:
    """`compiled`, for a `function(*static, shared, rows)` of independent rows along one axis.

    Call it as `function(axes, *static, shared, rows)`, with rows along the first `axes` axes.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def by_rows(axes: int, *arguments: Any) -> Any:
            *static, shared, rows = arguments
            return row_by_row(
                partial(with_automatic_axes, partial(function, *static)), shared, rows, axes
            )

        return compiled(1 + n_static, light=light)(by_rows)

    return decorate


# JAX frees a function's programs with the function, so each signature gets its own.
def _new_program(function: Callable[..., Any], static: tuple[Any, ...], signature: Any) -> Any:
    def program(*arrays: Any) -> Any:
        with mixed_products(arrays):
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
