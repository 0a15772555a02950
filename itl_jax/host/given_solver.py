"""A solver that a caller hands in, with its keywords. It may be a `functools.partial`."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from itl_jax.host.checks import check_mask_shape
from itl_jax.host.conversion import as_mask
from itl_jax.solution import Solution

Solver = Callable[..., Solution]


def call_solver(
    solver: Solver, dictionary: Any, signal: Any, sparsity: Any, mask: Any, **options: Any
) -> Solution:
    """Calls `solver`. Any mask that it holds itself adds to this one."""
    solver, own = without(solver, "mask")
    solution = solver(dictionary, signal, sparsity, mask=both_masks(own, mask, signal), **options)
    if not isinstance(solution, Solution):
        raise TypeError(
            "`solver` must return a `Solution`. `soft_omp` returns only the code, so write a loss "
            "of your own for it."
        )
    return solution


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
