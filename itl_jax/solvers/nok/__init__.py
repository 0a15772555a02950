"""The paper's INOK-OMP, and the two earlier solvers that share its refit."""

from typing import Any, Literal

from jaxtyping import ArrayLike, Bool, Float, Int

from itl_jax.host.arguments import check_count
from itl_jax.host.call import check_options, check_problem, run, takes_keywords
from itl_jax.operators.operator import DictionaryLike
from itl_jax.pursuit.reweighting import kernel_params
from itl_jax.pursuit.selection import inner_product, normalized_correlation
from itl_jax.solution import Solution
from itl_jax.solvers.nok.search import nok_method


@takes_keywords
def inok_omp(
    dictionary: DictionaryLike,
    signal: Float[ArrayLike, "*batch m"],
    sparsity: Int[ArrayLike, "*#batch"],
    *,
    tol: ArrayLike | Literal["auto"] = 0.0,
    mask: Bool[ArrayLike, "*#batch m"] | None = None,
    max_sparsity: int | None = None,
    positive: bool = False,
    sum_to_one: bool = False,
    joint: bool = False,
    p: ArrayLike = 1.7,
    sigma: ArrayLike | None = None,
    sigma_scale: ArrayLike = 1.0,
    max_reweights: int = 50,
    reweight_tol: ArrayLike = 1e-4,
    weight_floor: ArrayLike = 1e-6,
    **keywords: Any,
) -> Solution:
    """INOK-OMP (Algorithm 2): select by ITL-Correlation, and refit under the NOK loss.

    Args:
        dictionary: `(m, N)`, atoms in columns, of any length. It may be an operator.
        signal: `(m,)`, or a batch `(..., m)`. Both may be complex.
        sparsity: the most atoms to select. With `max_sparsity` it may be traced, or one for each
            signal.
        tol: stop earlier once ‖√w·residual‖ ≤ `tol` · ‖√w·signal‖, where w is the solution's
            `weights`. It is relative and not squared.
            With `"auto"`, keep only the atoms that gain more than noise would.
        mask: `(m,)` or the signal's shape, true at the observed entries.
        **keywords
        max_sparsity: the length of `support`, by default `sparsity`. It is static.
        positive: allow no negative coefficient. An atom whose coefficient reaches 0 leaves.
        sum_to_one: with `positive`, make the coefficients shares that sum to 1.
        joint: give the signals along the last batch axis one support.
        p: the order of the loss. Small errors cost |e|^p.
        sigma: a fixed kernel width, in the signal's units.
        sigma_scale: without `sigma`, the width is this times ‖e‖/√(2m) for the current errors e.
        max_reweights: the most reweightings for each atom. It is static.
        reweight_tol: reweighting stops once the fit moves by less than this share of its norm.
        weight_floor: keeps the weight of a zero error finite. It is added to 1 - exp(-e²/2σ²).

    Examples:
        One wild entry does not move the fit, and the weights point to it:

        >>> solution = inok_omp([[1]] * 12, [2] * 11 + [100], 1)
        >>> print(solution.coef.round(2), solution.weights[-3:].round(2))
        [2.] [1. 1. 0.]

    References:
        Zhang, Gao, Sun and Blumenstein, "A robust matching pursuit algorithm using information
        theoretic learning", 2020.
    """
    params = kernel_params(sigma, sigma_scale) | {"p": p, "weight_floor": weight_floor}
    method = nok_method(
        normalized_correlation, check_count("max_reweights", max_reweights, minimum=0)
    )
    problem = check_problem(dictionary, signal, mask, keywords, operators=True)
    problem = check_options(problem, max_sparsity, positive, sum_to_one, joint)
    return run(method, problem, sparsity, tol=tol, reweight_tol=reweight_tol, **params)


@takes_keywords
def kns_omp(
    dictionary: Float[ArrayLike, "m atoms"],
    signal: Float[ArrayLike, "*batch m"],
    sparsity: int,
    *,
    tol: ArrayLike | Literal["auto"] = 0.0,
    mask: Bool[ArrayLike, "*#batch m"] | None = None,
    p: ArrayLike = 1.7,
    sigma: ArrayLike | None = None,
    sigma_scale: ArrayLike = 1.0,
    max_reweights: int = 50,
    reweight_tol: ArrayLike = 1e-4,
    weight_floor: ArrayLike = 1e-6,
    **keywords: Any,
) -> Solution:
    """KNS-OMP: `inok_omp`, but selecting by the plain inner product.

    As published, it prefers long atoms. On unit atoms it equals `inok_omp`, which describes
    the arguments.

    Examples:
        >>> print(kns_omp([[1]] * 12, [2] * 11 + [100], 1).coef.round(0))
        [2.]
    """
    params = kernel_params(sigma, sigma_scale) | {"p": p, "weight_floor": weight_floor}
    method = nok_method(inner_product, check_count("max_reweights", max_reweights, minimum=0))
    problem = check_problem(dictionary, signal, mask, keywords)
    return run(method, problem, sparsity, tol=tol, reweight_tol=reweight_tol, **params)


@takes_keywords
def cmp(
    dictionary: Float[ArrayLike, "m atoms"],
    signal: Float[ArrayLike, "*batch m"],
    sparsity: int,
    *,
    tol: ArrayLike | Literal["auto"] = 0.0,
    mask: Bool[ArrayLike, "*#batch m"] | None = None,
    sigma: ArrayLike | None = None,
    sigma_scale: ArrayLike = 1.0,
    max_reweights: int = 50,
    reweight_tol: ArrayLike = 1e-4,
    **keywords: Any,
) -> Solution:
    """Correntropy matching pursuit: `kns_omp` at p = 2.

    As published, it prefers long atoms. `inok_omp` describes the arguments.

    Examples:
        >>> print(cmp([[1]] * 12, [2] * 11 + [100], 1).coef.round(0))
        [2.]

    References:
        Wang, Tang and Li, 2017.
    """
    return kns_omp(
        dictionary,
        signal,
        sparsity,
        tol=tol,
        mask=mask,
        p=2.0,
        sigma=sigma,
        sigma_scale=sigma_scale,
        max_reweights=max_reweights,
        reweight_tol=reweight_tol,
        **keywords,
    )
