"""A pursuit under fixed weights is a plain one, on entries multiplied by the weights' roots."""

from jaxtyping import Array, Float

from itl_jax.pursuit.dictionary import Atoms
from itl_jax.pursuit.least_squares import Span
from itl_jax.pursuit.method import Found
from itl_jax.pursuit.pursue import pursue
from itl_jax.pursuit.row import Row
from itl_jax.pursuit.selection import Selection


def with_weights(row: Row, roots: Float[Array, " m"]) -> Row:
    """`row` with its entries multiplied by `roots`. Atoms that are read for it will be too."""
    return row._replace(signal=roots * row.signal, root_weights=row.weighted(roots))


def weighted_pursuit(
    atoms: Atoms, row: Row, roots: Array, sparsity: int, selection: Selection
) -> tuple[Found, Span]:
    """`pursue` for the least Σ(roots·e)². The span is that of the weighted atoms."""
    row = with_weights(row, roots)
    return pursue(atoms, row, sparsity, selection(atoms, row))
