"""`robust_omp` for one row: the stages, and then a last fit at a fixed width."""

import functools

import jax.numpy as jnp
from jaxtyping import Array

from itl_jax.batching.blocks import in_groups
from itl_jax.core.arithmetic import matmul, safe_norm
from itl_jax.core.atoms import Atoms
from itl_jax.core.method import Found, Loss, Method, Units, chosen_width, held_width
from itl_jax.core.problem import Row
from itl_jax.pursuit.pursue import finish
from itl_jax.pursuit.reweighting import FINE, last_fit
from itl_jax.pursuit.span import Span
from itl_jax.solvers.robust.stages import greedy_plan, run_stages
from itl_jax.solvers.robust.trust import Shape, relative_trust, root_trust

# Under a peak of 1, the good entries beside a fill value of 3e38 would underflow.
UNITS = Units(may_be_zero=("tol", "reweight_tol"), largest_peak=2.0**100)


def robust_loss(shape: Shape) -> Loss:
    """Geman and McClure's, at the width that the search chose."""

    def weigh(row: Row, error: Array) -> Array:
        return root_trust(shape, row, error, chosen_width(row)) ** 2

    def report(row: Row, error: Array) -> tuple[Array, Array]:
        return relative_trust(shape, row, error, chosen_width(row)), chosen_width(row)

    return Loss(weigh, report)


@functools.cache
def robust_method(shape: Shape, max_reweights: int) -> Method:
    """`robust_omp` for signals that are series or images of `shape`, or that have none."""

    def last(row: Row, span: Span, width: Array) -> tuple[Array, Array]:
        def weights(error: Array) -> Array:
            return root_trust(shape, row, error, width) ** 2

        return last_fit(span, weights, row.params["reweight_tol"], max_reweights, FINE)

    def search(atoms: Atoms, row: Row, sparsity: int) -> Found:
        plan = greedy_plan(shape, atoms, row)
        (unit, found, span), width = run_stages(shape, atoms, row, sparsity, plan)
        choices = held_width(row, width)
        held = chosen_width(row.with_params(choices))
        found = finish(row, found, span, lambda span: in_groups(last, row, span, held / unit))
        prefixes = jnp.tril(jnp.broadcast_to(span.coordinates, (sparsity + 1, sparsity)), -1)
        return found._replace(
            values=unit * found.values,
            residual_norms=safe_norm(row.signal[None] - unit * matmul(prefixes, span.basis)),
            choices=choices,
        )

    return Method(search, robust_loss(shape), UNITS, heeds_limit=True)
