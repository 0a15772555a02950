"""Hard thresholding pursuit."""

from typing import Any

from jaxtyping import ArrayLike, Bool, Float

from itl_jax.convex.likeness import without_copies
from itl_jax.convex.thresholding import SPANS, threshold
from itl_jax.core.atoms import Atoms
from itl_jax.core.method import SQUARED_LOSS, Found, Method, nothing_found
from itl_jax.core.problem import Row
from itl_jax.host.call import check_problem, run, takes_keywords
from itl_jax.operators.operator import DictionaryLike
from itl_jax.solution import Solution


def _search(atoms: Atoms, row: Row, sparsity: int) -> Found:
    empty = nothing_found(row, sparsity)
    return threshold(without_copies(atoms, row), row, (empty.support, empty.values))


_HTP = Method(
    _search, SQUARED_LOSS, spans=SPANS, atom_size=lambda *_: 0, stepwise=False, stores_atoms=False
)


@takes_keywords
def htp(
    dictionary: DictionaryLike,
    signal: Float[ArrayLike, "*batch m"],
    sparsity: int,
    *,
    tol: ArrayLike = 0.0,
    mask: Bool[ArrayLike, "*#batch m"] | None = None,
    **keywords: Any,
) -> Solution:
    """Hard thresholding pursuit, for thousands of atoms: it exchanges many in one round.

    It needs only products with the dictionary, and never stores the selected atoms. `support` is
    in order of size, and `residual_norms` holds only the signal's norm and the last fit's.

    Args:
        dictionary: an operator or an `(m, N)` matrix, with atoms of any length.
        signal: `(m,)`, or a batch `(..., m)`. Both may be complex.
        sparsity: the most atoms to select.
        tol: drop the smallest values for as long as ‖residual‖ ≤ `tol` · ‖signal‖.
        mask: `(m,)` or the signal's shape, true at the observed entries.
        **keywords

    Examples:
        >>> from itl_jax.operators import convolution
        >>> solution = htp(convolution([[1, 2, 1]], 6), [0, 0, 3, 6, 3, 0], 1)
        >>> print(solution.support, f"{solution.values[0]:.2f}")
        [3] 3.00

    References:
        Foucart, 2011. A round is that of subspace pursuit: Dai and Milenkovic, 2009.
    """
    problem = check_problem(dictionary, signal, mask, keywords, operators=True)
    return run(_HTP, problem, sparsity, tol=tol)
