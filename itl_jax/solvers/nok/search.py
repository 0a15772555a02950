"""The NOK refit (equations 25 to 29), and the pursuit that it makes with a selection rule."""

import functools

import jax.numpy as jnp
from jaxtyping import Array

from itl_jax._arithmetic import count_of, real_size
from itl_jax.measures import half_square, nok_shape
from itl_jax.pursuit.atoms import Atoms
from itl_jax.pursuit.batching import in_groups
from itl_jax.pursuit.least_squares import Span
from itl_jax.pursuit.loop import Fit, greedy
from itl_jax.pursuit.method import Found, Loss, Method
from itl_jax.pursuit.positive import finish
from itl_jax.pursuit.reweighting import last_fit, quasi_newton, reweight, weighted_fit
from itl_jax.pursuit.row import Row
from itl_jax.pursuit.selection import Selection
from itl_jax.pursuit.space import signal_space
from itl_jax.pursuit.weighted_step import EXACT, FINE, ROUGH
from itl_jax.pursuit.widths import kernel_sigma, rule_width


def _weigh(row: Row, error: Array) -> Array:
    u = half_square(real_size(error), kernel_sigma(row, error))
    return row.observed(nok_shape(u, row.params["p"], row.params["weight_floor"]))


def _report(row: Row, error: Array) -> tuple[Array, Array]:
    sigma = kernel_sigma(row, error)
    return row.observed(jnp.exp(-half_square(real_size(error), sigma))), sigma


NOK_LOSS = Loss(_weigh, _report)


def _regime(row: Row, span: Span, size: Array) -> tuple[Array, Array]:
    """Whether BFGS reaches the paper's own minimum, and whether rough steps of its iteration do.

    Both take a smooth loss and a wide kernel. BFGS also takes many entries for each atom.
    """
    wide = kernel_sigma(row, span.residual) >= 0.9 * rule_width(row, span.residual)
    mild = wide & (row.params["p"] >= 1.4) & (row.params["p"] <= 2.5)
    return mild & (row.n_observed() >= 16 * size.astype(span.lengths.dtype)), mild


def _refit(
    max_reweights: int, row: Row, span: Span, guess: tuple[Array, Array], size: Array
) -> Fit:
    """The fit between two selections, which only has to lead to the paper's next atom.

    The paper's iteration takes over wherever BFGS is not safe or does not settle.
    """
    weigh, tol = functools.partial(_weigh, row), row.params["reweight_tol"]
    # No selection follows the last atom, so only `tol` or its sign can need this fit then.
    needed = (size > 0) & ((size < len(span.mixing)) | (row.params["tol"] > 0) | row.positive)
    budget = jnp.where(needed, max_reweights, 0)
    steady, mild = _regime(row, span, size)
    accuracy = jnp.where(mild, ROUGH, EXACT)
    if jnp.iscomplexobj(row.signal):  # Its Hessian is no complex matrix.
        shift = reweight(span, weigh, tol, budget, accuracy).shift
        return weighted_fit(NOK_LOSS, row, span, shift)._replace(memory=guess)
    steps = jnp.where(steady & (max_reweights >= 30), budget, 0)
    fast, inverse = quasi_newton(span, weigh, row.n_observed(), tol, steps, guess)
    slow = reweight(span, weigh, tol, jnp.where(fast.converged, 0, budget), accuracy)
    shift = jnp.where(fast.converged, fast.shift, slow.shift)
    return weighted_fit(NOK_LOSS, row, span, shift)._replace(memory=(shift, inverse))


def _last_fit(max_reweights: int, row: Row, span: Span, size: Array) -> tuple[Array, Array]:
    """The values that the caller gets, which come from the paper's iteration."""
    weigh, (steady, _) = functools.partial(_weigh, row), _regime(row, span, size)
    accuracy = jnp.where(steady, FINE, EXACT)
    return last_fit(span, weigh, row.params["reweight_tol"], max_reweights, accuracy)


@functools.cache
def nok_method(selection: Selection, max_reweights: int) -> Method:
    """Algorithm 2 with the given selection rule."""

    def search(atoms: Atoms, row: Row, sparsity: int) -> Found:
        refit = functools.partial(in_groups, functools.partial(_refit, max_reweights), row)
        guess = (
            jnp.zeros(sparsity, row.signal.dtype),
            2 * jnp.eye(sparsity, dtype=row.signal.dtype),
        )
        found, span = greedy(
            signal_space(atoms, row),
            sparsity,
            row.params["tol"],
            selection(atoms, row),
            refit,
            guess,
        )
        size = count_of(found.support)
        fit = functools.partial(_last_fit, max_reweights)
        return finish(lambda span: in_groups(fit, row, span, size), found, span, row.positive)

    return Method(search, NOK_LOSS)
