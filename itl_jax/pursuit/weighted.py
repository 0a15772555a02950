"""A pursuit under fixed weights is a plain one, on entries multiplied by the weights' roots."""

from jaxtyping import Array, Float

from itl_jax.pursuit.row import Row


def with_weights(row: Row, roots: Float[Array, " m"]) -> Row:
    """`row` with its entries multiplied by `roots`. Atoms that are read for it will be too."""
    return row._replace(signal=roots * row.signal, root_weights=row.weighted(roots))
