"""Hard thresholding pursuit."""

from jaxtyping import ArrayLike, Bool, Float

from itl_jax.engine.driver import solve
from itl_jax.engine.inputs import check_problem
from itl_jax.operators.operator import DictionaryLike
from itl_jax.pursuit.dictionary import Atoms
from itl_jax.pursuit.method import SQUARED_LOSS, Found, Method, nothing_found
from itl_jax.pursuit.row import Row
from itl_jax.pursuit.selection import unit_factors
from itl_jax.pursuit.thresholding import SPANS, Columns, threshold
from itl_jax.solution import Solution


def _search(atoms: Atoms, row: Row, sparsity: int) -> Found:
    empty = nothing_found(row, sparsity)
    return threshold(Columns(atoms, row, unit_factors(atoms, row)), (empty.support, empty.values))


_HTP = Method(_search, SQUARED_LOSS, spans=SPANS, stepwise=False, stores_atoms=False)


def htp(
    dictionary: DictionaryLike,
    signal: Float[ArrayLike, "*batch m"],
    sparsity: int,
    *,
    tol: ArrayLike = 0.0,
    mask: Bool[ArrayLike, "*#batch m"] | None = None,
    weights: Float[ArrayLike, "*#batch m"] | None = None,
) -> Solution:
    """Hard thresholding pursuit."""
    problem = check_problem(dictionary, signal, mask, weights, operators=True)
    return solve(_HTP, problem, sparsity, tol=tol)
