"""The one way from a solver's arguments into the pure core: convert, check, and compile."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from jaxtyping import Array

from itl_jax.core.linear_map import LinearMap
from itl_jax.core.method import Method
from itl_jax.core.problem import Options, Problem, Row
from itl_jax.core.solve import solve
from itl_jax.host.arguments import check_bytes, check_flag, check_shapes
from itl_jax.host.checks import (
    check_limits,
    check_mask_shape,
    check_parameter,
    check_sparsity,
    is_auto,
)
from itl_jax.host.conversion import as_array, as_mask, as_numbers, saturated, unmask
from itl_jax.host.padding import is_small, solve_padded
from itl_jax.host.programs import compiled
from itl_jax.keywords import KEYWORDS
from itl_jax.keywords.level import without_level
from itl_jax.operators.operator import as_dictionary, in_common_dtype
from itl_jax.solution import Solution

Solver = TypeVar("Solver", bound=Callable[..., Any])
# A pursuit holds about this many copies of its span.
_COPIES = 2
_solve = compiled()(solve)


def takes_keywords(solver: Solver) -> Solver:
    """Lists the `KEYWORDS` in the signature and the docstring, in the place of `**keywords`."""
    signature, kind = inspect.signature(solver), inspect.Parameter.KEYWORD_ONLY
    *own, rest = signature.parameters.values()
    shared = [inspect.Parameter(one.name, kind, default=None) for one in KEYWORDS]
    further = [] if rest.name == "keywords" else [rest]
    solver.__signature__ = signature.replace(parameters=own + shared + further)  # type: ignore
    lines = "\n    ".join(f"{one.name}: {one.doc}" for one in KEYWORDS)
    solver.__doc__ = inspect.cleandoc(solver.__doc__ or "").replace("**keywords", lines)
    return solver


def check_problem(
    dictionary: Any,
    signal: Any,
    mask: Any,
    keywords: Mapping[str, Any] | None = None,
    *,
    real_for: str = "",
    operators: bool = False,
) -> Problem:
    """Converts and checks what every solver takes. A masked array adds to the mask.

    `real_for` names the caller, if it does not take complex numbers. `operators` says whether it
    takes those.
    """
    signal = as_array("signal", signal)
    dictionary = as_dictionary(dictionary) if operators else as_numbers("dictionary", dictionary)
    data = as_numbers("signal", saturated(unmask(signal, None)[0]))
    for name, array in (("dictionary", dictionary), ("signal", data)):
        if real_for and array.dtype.kind == "c":
            raise TypeError(
                f"`{name}` is complex, which is not offered for {real_for}. Use `omp`, `ols` or "
                "`robust_omp`."
            )
    dictionary, data = in_common_dtype(dictionary, data)
    check_shapes(dictionary, data)
    if mask is not None:
        mask = as_mask(mask)
        check_mask_shape(mask.shape, data.shape)
    return _with_keywords(
        Problem(dictionary, Row(data, unmask(signal, mask)[1], {})), keywords or {}
    )


def _with_keywords(problem: Problem, given: Mapping[str, Any]) -> Problem:
    if unknown := sorted(set(given) - {one.name for one in KEYWORDS}):
        cure = "Check its spelling, and which solvers offer it."
        if unknown[0] in ("p", "sigma"):
            cure = "It sets the loss of `inok_omp` and `nok_lasso`."
        raise TypeError(f"This solver got an unexpected keyword argument `{unknown[0]}`. {cure}")
    passed = [one for one in KEYWORDS if given.get(one.name) is not None]
    values = {one.name: one.check(given[one.name], problem) for one in passed}
    # A check gives `None` for a value that changes nothing.
    used = [one for one in passed if values[one.name] is not None]
    per_entry, shared = (
        {one.name: values[one.name] for one in used if one.per_entry == kind}
        for kind in (True, False)
    )
    transforms = tuple((one.name, one.transform) for one in used)
    return problem.replace(keywords=shared, transforms=transforms).with_rows(keywords=per_entry)


def check_options(
    problem: Problem, max_sparsity: Any, positive: Any, sum_to_one: Any = False, joint: Any = False
) -> Problem:
    """`problem` with the keywords that the greedy loop itself has to heed."""
    positive, joint = check_flag("positive", positive), check_flag("joint", joint)
    signal = problem.rows.signal
    if (sum_to_one := check_flag("sum_to_one", sum_to_one)) and not positive:
        raise ValueError("`sum_to_one` makes the coefficients shares. Pass `positive=True` too.")
    if positive and joint:
        raise ValueError("`positive` together with `joint` is not offered. Choose one of them.")
    if positive and signal.dtype.kind == "c" and "real" not in problem.keywords:
        raise ValueError("`positive` is not offered for complex data. Pass `real=True` too.")
    if sum_to_one and not isinstance(problem.dictionary, LinearMap):
        problem = problem.replace(transforms=(*problem.transforms, ("level", without_level)))
    if max_sparsity is not None:
        slots = check_sparsity(max_sparsity, problem.dictionary.shape[1], "max_sparsity")
        problem = problem.replace(slots=slots)
    several = joint and signal.ndim > 1 and signal.shape[-2] > 1
    return problem.with_rows(options=Options(positive, sum_to_one, several))


def run(
    method: Method, problem: Problem, sparsity: Any, shared: Any = None, /, **params: Any
) -> Solution:
    """Solves `problem` by `method`. `params` are traced scalars, and must include `tol`."""
    (m, n_atoms), signal, options = (
        problem.dictionary.shape,
        problem.rows.signal,
        problem.rows.options,
    )
    if is_auto(params["tol"], method.stepwise):
        params, options = params | {"tol": 0.0}, dataclasses.replace(options, auto_tol=True)
    most = problem.slots or None
    slots, limit = check_limits(sparsity, most, n_atoms, signal.shape[:-1], options.joint)
    if method.stores_atoms:
        planned = _COPIES * min(slots, m) * (m + min(slots, m)) * signal.dtype.itemsize
        subject = f"With a `sparsity` of {slots:,}, one signal's selected atoms"
        check_bytes(subject, planned, "Lower it, or use `htp` or `robust_htp`, which store none.")
    for name, value in params.items():
        params[name] = check_parameter(
            name, value, signal, allow_zero=name in method.units.may_be_zero
        )
    problem = problem.with_rows(params=params, options=options, limit=limit)
    problem = problem.replace(method=method, slots=slots, shared=shared)
    return solve_padded(_solve, problem) if is_small(problem) else _solve(problem)


def check_solution(solution: Any) -> None:
    """Raises `TypeError` for anything but a `Solution`."""
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` must be what a solver returned, not {type(solution)}.")


def check_solved(
    dictionary: Any, signal: Any, solution: Any, needed: list[str], user: str
) -> tuple[Array, Array]:
    """The arrays that gave `solution`, which must hold the fields that `user` has `needed`."""
    check_solution(solution)
    if missing := [name for name in solution.dropped if name in needed]:
        raise ValueError(
            f"`solution` lacks what {user} needs. Call `encode` with `keep={missing}`."
        )
    problem = check_problem(dictionary, signal, None)
    dictionary, signal = problem.dictionary, problem.rows.signal
    if (solution.status.shape, solution.n_atoms) != (signal.shape[:-1], dictionary.shape[1]):
        raise ValueError(
            f"`solution` is for a batch of shape {solution.status.shape} and {solution.n_atoms} "
            f"atoms, but `signal` has shape {signal.shape} and `dictionary` {dictionary.shape[1]} "
            "atoms. Pass the arrays that the solver got."
        )
    return dictionary, signal
