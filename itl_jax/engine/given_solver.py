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
        mask = both_masks(own, given, arguments[1])
        return super().__call__(*arguments, **keywords, mask=mask)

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


def both_masks(own: Any, given: Any, signal: Any) -> Any:
    """What a solver's `own` mask and a `given` one both observe. Either may be `None`."""
    if own is None or given is None:
        return own if given is None else given
    own, given = as_mask(own), as_mask(given)
    for mask in (own, given):
        check_mask_shape(mask.shape, np.shape(signal))
    n_axes = max(own.ndim, given.ndim)
    own, given = (x.reshape((1,) * (n_axes - x.ndim) + x.shape) for x in (own, given))
    return own & given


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
