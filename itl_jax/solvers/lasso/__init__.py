"""The lasso, under the squared loss and under the paper's."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from itl_jax.core.linear_map import LinearMap
from itl_jax.core.problem import Problem
from itl_jax.host.arguments import check_count, check_positive
from itl_jax.host.call import check_options, check_problem, run, takes_keywords
from itl_jax.host.checks import check_sparsity
from itl_jax.host.conversion import as_plain, is_traced
from itl_jax.operators.operator import DictionaryLike
from itl_jax.pursuit.reweighting import kernel_params
from itl_jax.solution import Solution
from itl_jax.solvers.lasso.search import Shared, lasso_method

# It leaves the objective about 1e-4 above its least.
_OPERATOR_ACCURACY = 0.01


@takes_keywords
def lasso(
    dictionary: DictionaryLike,
    signal: Float[ArrayLike, "*batch m"],
    sparsity: int | None = None,
    *,
    penalty: ArrayLike,
    ridge: ArrayLike = 0.0,
    groups: Any = None,
    positive: bool = False,
    mask: Bool[ArrayLike, "*#batch m"] | None = None,
    accuracy: ArrayLike | None = None,
    max_steps: int = 20_000,
    **keywords: Any,
) -> Solution:
    """The code x with the least ½‖b − Ax‖² + `penalty` ‖x‖₁ + ½ `ridge` ‖x‖².

    The atoms count as they are given, so a long one is cheap. This is the scale of SPAMS and of
    `sparse_encode`. The `alpha` of scikit-learn's `Lasso` is `penalty` / m. The code is continuous
    in all its inputs, so its gradient is the whole slope.

    Args:
        dictionary: `(m, N)`, atoms in columns. It may be an operator.
        signal: `(m,)`, or a batch `(..., m)`. Both may be complex.
        sparsity: the most atoms, and the length of `support`. By default N. Where more would be
            used, all penalties rise by one factor, until the next atom is just kept out.
        penalty: one number, one for each atom, or one for each group in the order of their sorted
            labels. 0 leaves an atom free, as for an intercept.
        ridge: above 0 it makes the elastic net, which shares a value among similar atoms.
        groups: a label for each atom. ‖x‖₁ is then the sum of the groups' Euclidean norms.
        positive: allow no negative coefficient.
        mask: `(m,)` or the signal's shape, true at the observed entries.
        **keywords
        accuracy: how far the optimality conditions may be missed, over the residual's norm. By
            default 6e-6, or 2e-12 in float64. A large operator in float32 gets 0.01 from the 100th
            step on.
        max_steps: a row that needs more proximal steps has `converged` false. It is static.

    Examples:
        >>> print(lasso([[1, 0], [0, 1]], [3, 0.5], penalty=1).coef.round(4))
        [2. 0.]

    References:
        Tibshirani, 1996. The elastic net: Zou and Hastie, 2005. Groups: Yuan and Lin, 2006.
    """
    problem = check_problem(dictionary, signal, mask, keywords, operators=True)
    problem = check_options(problem, None, positive)
    return _run(problem, sparsity, penalty, groups, accuracy, max_steps, ridge=ridge)


@takes_keywords
def nok_lasso(
    dictionary: DictionaryLike,
    signal: Float[ArrayLike, "*batch m"],
    sparsity: int | None = None,
    *,
    penalty: ArrayLike,
    p: ArrayLike = 2.0,
    sigma: ArrayLike | None = None,
    sigma_scale: ArrayLike = 1.0,
    ridge: ArrayLike = 0.0,
    groups: Any = None,
    positive: bool = False,
    mask: Bool[ArrayLike, "*#batch m"] | None = None,
    accuracy: ArrayLike | None = None,
    max_steps: int = 20_000,
    **keywords: Any,
) -> Solution:
    """`lasso` for data with outliers: an error e costs σ² (1 − exp(−e²/2σ²))^(p/2), and not ½e².

    At p = 2 and a wide σ the two agree. This loss is not convex, so the answer is the minimum that
    is reached as the penalty and σ fall together. It withstands outliers in the signal, but not in
    the dictionary. `lasso` describes the other arguments.

    Args:
        p: the order of the loss. Small errors cost a multiple of |e|^p.
        sigma: a fixed kernel width, in the signal's units.
        sigma_scale: without `sigma`, it multiplies the width that the solver chooses, which is
            about three robust deviations of the errors.

    Examples:
        >>> solution = nok_lasso([[1]] * 10, [2] * 8 + [50, -1e3], penalty=0.08)
        >>> print(solution.coef.round(2), solution.weights[-3:].round(1))
        [1.99] [1. 0. 0.]
    """
    problem = check_problem(dictionary, signal, mask, keywords, operators=True)
    problem = check_options(problem, None, positive)
    params = kernel_params(sigma, sigma_scale) | {"p": p, "ridge": ridge}
    return _run(problem, sparsity, penalty, groups, accuracy, max_steps, **params)


def _run(
    problem: Problem,
    sparsity: Any,
    penalty: Any,
    groups: Any,
    accuracy: Any,
    max_steps: Any,
    **params: Any,
) -> Solution:
    n_atoms, limits = problem.dictionary.shape[1], np.finfo(problem.dictionary.dtype)
    slots = n_atoms if sparsity is None else check_sparsity(sparsity, n_atoms)
    check_positive("penalty", penalty, allow_zero=True)
    factors = None
    groups, n_groups = (None, n_atoms) if groups is None else _numbered(groups, n_atoms)
    if (penalty := as_plain("penalty", penalty)).ndim:
        penalty, factors = 1.0, _for_each_atom(penalty, groups, n_groups, n_atoms, limits.dtype)
    late = accuracy
    if accuracy is None:
        late = accuracy = float(limits.eps) ** 0.75
        if isinstance(problem.dictionary, LinearMap) and limits.bits == 32:
            late = _OPERATOR_ACCURACY
    params |= {"penalty": penalty, "accuracy": accuracy, "late_accuracy": late, "tol": 0.0}
    method = lasso_method("p" in params, check_count("max_steps", max_steps))
    return run(method, problem, slots, Shared(factors, groups), **params)


def _numbered(groups: Any, n_atoms: int) -> tuple[Any, int | None]:
    """The rank of each atom's label, and how many labels there are, if that is known."""
    if (groups.shape if hasattr(groups, "shape") else np.array(groups, object).shape) != (n_atoms,):
        raise ValueError(
            f"`groups` must hold one label for each of the {n_atoms} atoms, such as [0, 0, 1, 1]. "
            "Groups cannot overlap."
        )
    if is_traced(groups):
        return jnp.unique(groups, return_inverse=True, size=n_atoms)[1].astype(jnp.int32), None
    labels, ranks = np.unique(jax.device_get(groups), return_inverse=True)
    return ranks.astype(np.int32), len(labels)


def _for_each_atom(
    penalty: Any, groups: Any, n_groups: int | None, n_atoms: int, dtype: Any
) -> Any:
    if penalty.ndim != 1 or (n_groups is not None and len(penalty) != n_groups):
        each = "atoms" if groups is None else "groups"
        raise ValueError(
            f"`penalty` must be one number, or one for each of the {n_groups or ''} {each}, but "
            f"its shape is {penalty.shape}. To try several values, `vmap` over it."
        )
    penalty = penalty.astype(dtype)
    if groups is None:
        return penalty
    # A group beyond the last penalty gets NaN, which makes the rows invalid.
    return jnp.asarray(penalty).at[groups].get(mode="fill")
