"""A solver that a caller hands in, with its keywords. It may be a `functools.partial`."""

import functools
import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from itl_jax._conversion import as_mask, is_known
from itl_jax.engine.inputs import check_mask_shape
from itl_jax.solution import Solution

Solver = Callable[..., Solution]


class _Bound(functools.partial[Solution]):
    def __call__(self, /, *arguments: Any, **keywords: Any) -> Solution:
        own, given = self.keywords.get("mask"), keywords.pop("mask", None)
        if own is not None and given is not None:
            own = as_mask(own)
            check_mask_shape(own.shape, np.shape(arguments[1]))
            given = own.reshape((1,) * (np.ndim(given) - own.ndim) + own.shape) & as_mask(given)
        return super().__call__(*arguments, **keywords, mask=own if given is None else given)

    @functools.cached_property
    def _value(self) -> Any:
        leaves, structure = jax.tree.flatten((self.args, self.keywords))
        return self.func, structure, *map(_hashable, leaves)

    def __hash__(self) -> int:
        return hash(self._value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Bound) and self._value == other._value


def given_solver(solver: Solver) -> Solver:
    """`solver`, whose own mask adds to that of a call. Its copies share compiled programs."""
    if type(solver) is not functools.partial:
        return solver
    return _Bound(solver.func, *solver.args, **solver.keywords)


def keywords_of(solver: Solver, options: dict[str, Any]) -> dict[str, Any]:
    """What `solver` gets if it is called with `options`."""
    return getattr(solver, "keywords", {}) | options


def without(solver: Solver, name: str) -> tuple[Solver, Any]:
    """`solver` without this keyword, and its value or `None`."""
    if type(solver) is not functools.partial or name not in solver.keywords:
        return solver, None
    rest = {key: value for key, value in solver.keywords.items() if key != name}
    return functools.partial(solver.func, *solver.args, **rest), solver.keywords[name]


def _hashable(leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray | jax.Array) and is_known(leaf) and leaf.dtype.kind in "biufc":
        array = jax.device_get(leaf)
        return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
    # A cache that holds the solver keeps this leaf alive, so its address is not used again.
    return (type(leaf), leaf) if isinstance(leaf, Hashable) else id(leaf)
