"""`tol="auto"`: cutting a path where its atoms gain no more than the best atom would on noise.

The criterion is the extended BIC of Chen and Chen (Biometrika, 2008). A numeric `tol` ends the
loop itself, through `Fit.close_enough`.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from itl_jax.core.arithmetic import as_shares, indices, matmul
from itl_jax.core.method import Found, status_if
from itl_jax.core.problem import Row
from itl_jax.pursuit.joint import group_max, group_sum
from itl_jax.pursuit.loop import Path
from itl_jax.pursuit.span import Span, coefficients, first_atoms
from itl_jax.solution import Status

# How far the criterion falls with an atom. It takes the two numbers of `span.progress`,
# and the number of atoms before it.
BicFall = Callable[[Array, Array, Array], Array]


def extended_bic(row: Row, n_atoms: Array, applies: Array | bool) -> BicFall:
    """The criterion for this row, or for its group. Unless it `applies`, every atom lowers it."""
    # Kish's effective sample size: the number of equally weighted entries that would say as much.
    shares = as_shares(row.indicator() if row.roots is None else row.roots**2)
    n_entries = 1 / jnp.maximum(matmul(shares, shares), 1 / len(shares))
    parts = 2 if jnp.iscomplexobj(row.signal) else 1

    def fall(left: Array, energy: Array, n_before: Array) -> Array:
        eps = jnp.finfo(left.dtype).eps
        # The entries that earlier atoms used up say nothing, or a long support would always pay.
        n_spare = jnp.maximum(n_entries - n_before.astype(left.dtype) - 1, 0)
        likelihood = -parts * group_sum(row, n_spare * jnp.log(jnp.clip(left, eps, 1 / eps)))
        n_left = jnp.maximum(n_atoms - n_before.astype(left.dtype), 1)
        penalty = jnp.log(group_max(row, n_entries)) + 2 * jnp.log(n_left)
        # An atom has a value for each signal, or two if complex. Those beyond the first raise the
        # penalty as they raise the tail of χ² (Laurent and Massart, Annals of Statistics, 2000).
        further = jnp.maximum(parts * group_sum(row, jnp.sign(energy)) - 1, 0)
        return jnp.where(
            applies, likelihood - penalty - further - (2 * further * penalty) ** 0.5, 1
        )

    return fall


def best_prefix(path: Path, bic_fall: BicFall) -> tuple[Found, Span]:
    """Cuts where the criterion is least: equal atoms may pay together although none does alone."""
    support = path.found.support
    falls = bic_fall(path.progress[:, 0], path.progress[:, 1], indices(len(support)))
    count = jnp.argmax(jnp.cumsum(jnp.pad(jnp.where(support >= 0, falls, 0), (1, 0))))
    span = first_atoms(path.span, count.astype(jnp.int32))
    best = jnp.where(indices(len(support)) < count.astype(jnp.int32), support, -1)
    return cut_back(path.found, path.span, (best, span))


def cut_back(found: Found, span: Span, best: tuple[Array, Span]) -> tuple[Found, Span]:
    """As if the loop had stopped at the `best` support and span on its path."""
    support, span = best
    status = status_if((support != found.support).any(), Status.TOLERANCE_REACHED, found.status)
    return found._replace(support=support, values=coefficients(span), status=status), span
