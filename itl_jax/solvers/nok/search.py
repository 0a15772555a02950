"""The NOK refit (equations 25 to 29), and the pursuit that it makes with a selection rule."""

import functools

import jax.numpy as jnp
from jaxtyping import Array

from itl_jax.batching.blocks import in_groups
from itl_jax.core.arithmetic import count_of
from itl_jax.core.atoms import Atoms
from itl_jax.core.method import Found, Method, floored_width
from itl_jax.core.problem import Row
from itl_jax.pursuit import reweighting
from itl_jax.pursuit.pursue import finish, pursue
from itl_jax.pursuit.refit import Fit, Refit
from itl_jax.pursuit.reweighting import (
    EXACT,
    FINE,
    KERNEL_UNITS,
    NOK_LOSS,
    ROUGH,
    fit_at,
    kernel_sigma,
    last_fit,
    reweight,
)
from itl_jax.pursuit.selection import Selection
from itl_jax.pursuit.simplex import constrained
from itl_jax.pursuit.span import Span


def _regime(row: Row, span: Span, size: Array) -> tuple[Array, Array]:
    """Whether BFGS reaches the paper's own minimum, and whether rough steps of its iteration do.

    Both take a smooth loss and a wide kernel. BFGS also takes many entries for each atom.
    """
    wide = kernel_sigma(row, span.residual) >= 0.9 * floored_width(row, span.residual)
    mild = wide & (row.params["p"] >= 1.4) & (row.params["p"] <= 2.5)
    return mild & (row.n_observed() >= 16 * size.astype(span.square_norms.dtype)), mild


def _refit(
    max_reweights: int, row: Row, span: Span, guess: tuple[Array, Array], size: Array
) -> Fit:
    """The fit between two selections, which only has to lead to the paper's next atom.

    Where BFGS is not safe, the paper's iteration does it. BFGS needs a third of the steps or less.
    """
    weigh, tol = functools.partial(NOK_LOSS.weigh, row), row.params["reweight_tol"]
    # No selection follows the last atom, so only `tol` or `positive` can need this fit then.
    needed = size < row.most_atoms(len(span.basis))
    needed |= (row.params["tol"] > 0) | row.options.positive
    budget = jnp.where(needed & (size > 0), max_reweights, 0)
    steady, mild = _regime(row, span, size)
    accuracy = jnp.where(mild, ROUGH, EXACT)
    if jnp.iscomplexobj(row.signal):  # Its Hessian is no complex matrix.
        shift = reweight(span, weigh, tol, budget, accuracy).shift
        return fit_at(NOK_LOSS, row, span, shift)._replace(memory=guess)
    steady &= max_reweights >= 30
    steps = jnp.where(steady, budget // 4, 0)
    fast, inverse = reweighting.quasi_newton(span, weigh, row.n_observed(), tol, steps, guess)
    slow = reweight(span, weigh, tol, jnp.where(steady, 0, budget), accuracy)
    shift = jnp.where(steps > 0, fast.shift, slow.shift)
    return fit_at(NOK_LOSS, row, span, shift)._replace(memory=(shift, inverse))


def _last_fit(max_reweights: int, row: Row, span: Span, size: Array) -> tuple[Array, Array]:
    """The values that the caller gets, which come from the paper's iteration."""
    weigh, (steady, _) = functools.partial(NOK_LOSS.weigh, row), _regime(row, span, size)
    accuracy = jnp.where(steady, FINE, EXACT)
    return last_fit(span, weigh, row.params["reweight_tol"], max_reweights, accuracy)


@functools.cache
def nok_method(selection: Selection, max_reweights: int) -> Method:
    """Algorithm 2 with the given selection rule."""

    def search(atoms: Atoms, row: Row, sparsity: int) -> Found:
        def loop(atoms: Atoms, row: Row, refit: Refit) -> tuple[Found, Span]:
            return pursue(atoms, row, sparsity, selection(atoms, row), refit)

        update = functools.partial(in_groups, functools.partial(_refit, max_reweights), row)
        identity = jnp.eye(sparsity, dtype=row.signal.dtype)
        refit = reweighting.as_refit(row, sparsity, update, memory=(0 * identity[0], 2 * identity))
        found, span = constrained(loop, atoms, row, refit)
        fit, size = functools.partial(_last_fit, max_reweights), count_of(found.support)
        return finish(row, found, span, lambda span: in_groups(fit, row, span, size))

    return Method(search, NOK_LOSS, KERNEL_UNITS, fails_on_fill_values=True, heeds_limit=True)
