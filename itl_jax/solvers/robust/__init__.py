"""The solver to call when the noise is unknown."""

import math
from collections.abc import Sequence
from typing import Any, Literal

from jaxtyping import ArrayLike, Bool, Float, Int

from itl_jax.host.arguments import check_count
from itl_jax.host.call import check_options, check_problem, run, takes_keywords
from itl_jax.operators.operator import DictionaryLike
from itl_jax.solution import Solution
from itl_jax.solvers.robust.search import robust_method
from itl_jax.solvers.robust.thresholded import ROBUST_HTP


@takes_keywords
def robust_omp(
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
    shape: Sequence[int] | None = None,
    sigma_scale: ArrayLike = 1.0,
    max_reweights: int = 50,
    reweight_tol: ArrayLike = 1e-4,
    **keywords: Any,
) -> Solution:
    """A pursuit that finds its own outliers and its own kernel width. It is not the paper's.

    It makes a few fits that trust different entries, from nearly all to only those that fit best,
    and refines the one that does best on the entries of the others too. So it loses little to
    `omp` on clean data.

    Args:
        dictionary: `(m, N)`, atoms in columns, of any length. It may be an operator.
        signal: `(m,)`, or a batch `(..., m)`. Both may be complex.
        sparsity: the most atoms to select. With `max_sparsity` it may be traced, or one for each
            signal.
        tol: stop earlier once ‖√w·residual‖ ≤ `tol` · ‖√w·signal‖, under the weights w of the last
            pursuit. It is relative and not squared.
            With `"auto"`, keep only the atoms that gain more than noise would.
        mask: `(m,)` or the signal's shape, true at the observed entries.
        **keywords
        max_sparsity: the length of `support`, by default `sparsity`. It is static.
        positive: allow no negative coefficient. An atom whose coefficient reaches 0 leaves.
        sum_to_one: with `positive`, make the coefficients shares that sum to 1.
        joint: give the signals along the last batch axis one support.
        shape: `(m,)` if a signal is a series, or `(height, width)` or `(height, width, channels)`
            if it is such an image flattened row by row. Entries among bad neighbours are then
            distrusted too. It is static.
        sigma_scale: multiplies the width of the last fit. It does not change the support.
        max_reweights: the most reweightings in the last fit. It is static.
        reweight_tol: they stop once the fit moves by less than this share of its weighted norm.

    Examples:
        A third of the entries are wild:

        >>> solution = robust_omp([[1]] * 9, [2] * 6 + [50, -1e3, 1e6], 1)
        >>> print(solution.coef.round(3), solution.weights[-4:].round(2))
        [2.] [1. 0. 0. 0.]
    """
    problem = check_problem(dictionary, signal, mask, keywords, operators=True)
    problem = check_options(problem, max_sparsity, positive, sum_to_one, joint)
    if shape is not None and "real" in problem.keywords:
        raise ValueError("`shape` together with `real` is not offered. Leave one of them out.")
    method = robust_method(
        _checked_shape(shape, problem.dictionary.shape[0]),
        check_count("max_reweights", max_reweights, minimum=0),
    )
    params = {"tol": tol, "sigma_scale": sigma_scale, "reweight_tol": reweight_tol}
    return run(method, problem, sparsity, **params)


@takes_keywords
def robust_htp(
    dictionary: DictionaryLike,
    signal: Float[ArrayLike, "*batch m"],
    sparsity: int,
    *,
    tol: ArrayLike = 0.0,
    mask: Bool[ArrayLike, "*#batch m"] | None = None,
    **keywords: Any,
) -> Solution:
    """`htp` under the weights of `robust_omp`, for thousands of atoms and data with outliers.

    It fits from a convex start that rejects outliers, and by plain least squares. The judge of
    `robust_omp` picks one of the two, so it loses little on clean data. `htp` describes the
    arguments. `tol` applies under the weights, as in `robust_omp`.

    Examples:
        >>> solution = robust_htp([[1]] * 9, [2] * 6 + [50, -1e3, 1e6], 1)
        >>> print(solution.coef.round(3), solution.weights[-4:].round(2))
        [2.] [1. 0. 0. 0.]
    """
    problem = check_problem(dictionary, signal, mask, keywords, operators=True)
    return run(ROBUST_HTP, problem, sparsity, tol=tol, sigma_scale=1.0)


def _checked_shape(shape: Sequence[int] | None, m: int) -> tuple[int, ...] | None:
    if shape is None:
        return None
    if not hasattr(shape, "__len__") or len(shape) not in (1, 2, 3):
        raise ValueError(
            "`shape` must be (length,), (height, width) or (height, width, channels), but it is "
            f"{shape!r}."
        )
    sides = tuple(check_count("shape", side) for side in shape)
    if math.prod(sides) != m:
        raise ValueError(
            f"`shape` {sides} holds {math.prod(sides)} entries, but a signal has {m}. Pass the "
            "shape of one image before it was flattened."
        )
    return sides
