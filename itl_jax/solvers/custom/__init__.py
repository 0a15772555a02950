"""Pursuits for research: one with parts of your own, and a smooth one to train them through."""

from collections.abc import Callable
from typing import Any, Literal

from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from itl_jax.host.arguments import check_count
from itl_jax.host.call import check_options, check_problem, run, takes_keywords
from itl_jax.host.conversion import is_traced
from itl_jax.keywords import KEYWORDS
from itl_jax.pursuit.reweighting import kernel_params
from itl_jax.solution import Solution
from itl_jax.solvers.custom.parts import checked_parts
from itl_jax.solvers.custom.search import custom_method
from itl_jax.solvers.custom.soft import SOFT

Select = Callable[[Float[Array, "m atoms"], Float[Array, " m"], dict[str, Any]], Array]
Weight = Callable[[Float[Array, " m"], dict[str, Any]], Array]
Stop = Callable[[Float[Array, " m"], Int[Array, ""], dict[str, Any]], Any]


@takes_keywords
def custom_omp(
    dictionary: Float[ArrayLike, "m atoms"],
    signal: Float[ArrayLike, "*batch m"],
    sparsity: Int[ArrayLike, "*#batch"],
    *,
    tol: ArrayLike | Literal["auto"] = 0.0,
    mask: Bool[ArrayLike, "*#batch m"] | None = None,
    max_sparsity: int | None = None,
    positive: bool = False,
    select: Select | None = None,
    weight: Weight | None = None,
    stop: Stop | None = None,
    sigma: ArrayLike | None = None,
    sigma_scale: ArrayLike = 1.0,
    max_reweights: int = 50,
    reweight_tol: ArrayLike = 1e-4,
    **params: Any,
) -> Solution:
    """A pursuit with your own loss and rules, which get batches, masks, checks and derivatives.

    Write each function for one signal, and define it once: a new function compiles anew. A traced
    value that it closes over gets its derivative. With no function, this is `omp`. `inok_omp`
    describes the other arguments. To learn the parameters of `select`, train through `soft_omp`.

    Args:
        select: `select(atoms, residual, params)` scores the N unit atoms, given as `(m, N)`,
            against the residual √γ·e of a signal scaled to a peak of 1. The highest positive score
            wins, and NaN (such as 0/0 for a zero atom) never does. Masked entries are 0 in both.
            With `positive`, the residual is γ·e, and only positive correlations should score.
        weight: `weight(z, params)` gives γ = ρ'(z)/z for a loss ρ, at the errors z = e/σ, or |e|/σ
            if they are complex. It must be finite, non-negative, and positive at 0, or the status
            is `INVALID_INPUT`. The solution's `weights` are γ(z)/γ(0), but at most 1.
        stop: `stop(residual, n_selected, params)` ends the pursuit once it is true. This residual
            is the error e in the signal's own units, times the roots of any `weights`.
        **keywords
        **params: any finite arrays, or pytrees such as a network, which the functions find in
            `params`. They are traced, so `vmap` and `grad` work on them.

    Examples:
        >>> def cauchy(z, params):
        ...     return 1 / (1 + (z / params["c"]) ** 2)
        >>> print(custom_omp([[1]] * 12, [2] * 11 + [100], 1, weight=cauchy, c=0.01).coef.round(2))
        [2.]
    """
    problem = check_problem(dictionary, signal, mask, _take_keywords(params))
    problem = check_options(problem, max_sparsity, positive)
    own = kernel_params(sigma, sigma_scale) | {"tol": tol, "reweight_tol": reweight_tol}
    functions = {"select": select, "weight": weight, "stop": stop}
    parts = checked_parts("custom_omp", problem, functions, params, list(own))
    method = custom_method(check_count("max_reweights", max_reweights, minimum=0))
    return run(method, problem, sparsity, parts, **own)


@takes_keywords
def soft_omp(
    dictionary: Float[ArrayLike, "m atoms"],
    signal: Float[ArrayLike, "*batch m"],
    sparsity: int,
    *,
    temperature: ArrayLike = 0.1,
    p: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    sigma_scale: ArrayLike = 1.0,
    weight: Weight | None = None,
    select: Select | None = None,
    mask: Bool[ArrayLike, "*#batch m"] | None = None,
    **params: Any,
) -> Inexact[Array, "*batch atoms"]:
    """A smooth pursuit to train through. Its derivative sees how the selection would change.

    Each step adds a mixture of the atoms that are not yet taken, and refits. Their shares are
    softmax(s / (`temperature` · ‖s‖₆)) for the scores s. As the temperature falls, the code becomes
    that of `omp`, or with `p` that of `inok_omp`, or with `weight` or `select` that of
    `custom_omp`. Train with this function, and solve with those, which describe the other
    arguments.

    Args:
        temperature: two atoms share a step if their scores differ by less than about this share.
        p: the order of the NOK loss. If you pass a `weight`, that finds `p` in its `params`
            instead. With neither `p` nor `weight`, the fit is least squares.
        weight: `weight(z, params)` gives ρ'(z)/z for a loss ρ, as in `custom_omp`.
        select: `select(atoms, residual, params)` scores the unit atoms, as in `custom_omp`.
        **keywords

    Returns:
        The dense code. That of an invalid row is NaN.

    Examples:
        >>> print(soft_omp([[1, 0], [0, 1]], [3, 4], 1, temperature=0.001).round(2))
        [0. 4.]

    References:
        Mohammad-Taheri, Colbrook and Brugiapaglia unroll OMP in a like way, and call it OMP-Net.
    """
    problem = check_problem(dictionary, signal, mask, _take_keywords(params))
    own = kernel_params(sigma, sigma_scale) | {"tol": 0.0, "temperature": temperature}
    if p is not None and weight is not None:
        params["p"] = p  # As in `custom_omp`, so that both take the same keywords.
    elif p is not None:
        own |= {"p": p, "weight_floor": params.pop("weight_floor", 1e-6)}
    elif weight is None and (sigma is not None or is_traced(sigma_scale) or sigma_scale != 1):
        raise ValueError(
            "`sigma` and `sigma_scale` have no effect on least squares. Pass `p` or `weight` too."
        )
    if params and weight is None and select is None:
        raise TypeError(
            f"`{next(iter(params))}` is not offered for `soft_omp`, and there is no `weight` or "
            "`select` to read it. Check its spelling."
        )
    functions = {"select": select, "weight": weight}
    parts = checked_parts("soft_omp", problem, functions, params, list(own))
    return run(SOFT, problem, sparsity, parts, **own).values


def _take_keywords(params: dict[str, Any]) -> dict[str, Any]:
    return {one.name: params.pop(one.name, None) for one in KEYWORDS}
