"""Step 4 under a loss whose weights γ depend on the error e: solving Qᵀ(γ·e) = 0 on a support."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int32

from itl_jax.batching.primitives import on_device, subtract_rows, until_done
from itl_jax.core.arithmetic import dot, matmul, norm, project, real_size, squares
from itl_jax.core.kernel import half_square, nok_gamma
from itl_jax.core.linear_algebra import conjugate_gradients, invert_positive
from itl_jax.core.method import Loss, Units, floored_width
from itl_jax.core.problem import Row
from itl_jax.pursuit.refit import Fit, Refit, least_squares_refit
from itl_jax.pursuit.span import Span, is_exact

Weigh = Callable[[Float[Array, " m"]], Float[Array, " m"]]
# The share of the gradient that a solve may leave. A rough one only shortens a step of the
# reweighting: the fixed point is the same, and under mild weights the path is nearly so.
ROUGH, FINE, EXACT = 0.3, 0.03, 1e-3
# Without rounding errors, one step for each atom would do.
_STEPS_PER_ATOM = 3
KERNEL_UNITS = Units(of_signal=("sigma",), may_be_zero=("tol", "reweight_tol"))


class Iterate(NamedTuple):
    """A fit, as its `shift` from the least-squares coordinates, and the `step` that led there."""

    shift: Float[Array, " sparsity"]
    step: Float[Array, " sparsity"]
    n_steps: Int32[Array, ""]
    converged: Bool[Array, ""]


def kernel_params(sigma: ArrayLike | None, sigma_scale: ArrayLike) -> dict[str, ArrayLike]:
    """The parameters that `kernel_sigma` reads."""
    return {"sigma_scale": sigma_scale} | ({} if sigma is None else {"sigma": sigma})


def kernel_sigma(row: Row, error: Float[Array, " m"]) -> Float[Array, ""]:
    """The caller's `sigma`, or else `sigma_scale` times equation 26."""
    if "sigma" in row.params:
        return row.params["sigma"]
    return row.params["sigma_scale"] * floored_width(row, error)


def _nok_weights(row: Row, error: Array) -> Array:
    u = half_square(real_size(error), kernel_sigma(row, error))
    return row.observed(nok_gamma(u, row.params["p"], row.params["weight_floor"]))


def _nok_report(row: Row, error: Array) -> tuple[Array, Array]:
    sigma = kernel_sigma(row, error)
    return row.observed(jnp.exp(-half_square(real_size(error), sigma))), sigma


NOK_LOSS = Loss(_nok_weights, _nok_report)


def weighted_step(
    basis: Array, gamma: Array, error: Array, accuracy: Array | float, due: Array
) -> tuple[Float[Array, " sparsity"], Float[Array, " m"]]:
    """Equation 28: the step from this error to the fit under weights `gamma`, and its error.

    The basis is orthonormal, so only the spread of the weights makes the system hard.
    """

    def by_matrix() -> tuple[Array, Array]:
        inverse = invert_positive(matmul(basis.conj() * gamma[None], basis.T))
        step = matmul(inverse, project(basis, gamma * error))
        return step, subtract_rows(error, step, basis)

    def by_products() -> tuple[Array, Array]:
        return conjugate_gradients(
            lambda x: subtract_rows(jnp.zeros_like(error), -x, basis),
            lambda y: project(basis, y),
            gamma,
            error,
            max_steps=_STEPS_PER_ATOM * len(basis),
            accuracy=accuracy,
            due=due,
        )

    return on_device(cpu=by_products, accelerator=by_matrix)


def reweight(
    span: Span, weigh: Weigh, tol: Array, max_steps: Array | int, accuracy: Array | float = EXACT
) -> Iterate:
    """The paper's iteration from least squares: new weights, then equation 28, until the fit rests.

    Where weights grow with the error (p > 2) the fit can swing for ever, so a step that undoes the
    one before halves all later steps.
    """

    def body(state: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        last, damping, error = state
        due = _unfinished(last, max_steps)
        step, after = weighted_step(span.basis, weigh(error), error, accuracy, due)
        swings = dot(step, last.step) < -0.7 * dot(last.step, last.step)
        damping = jnp.where(swings, damping / 2, damping)
        shift = last.shift + damping * step
        at_rest = norm(step) <= tol * norm(span.coordinates + shift)
        after += (1 - damping) * (error - after)
        return Iterate(shift, step, last.n_steps + 1, at_rest), damping, after

    start = (_start(span), jnp.ones_like(tol), span.residual)
    return until_done(body, lambda s: _unfinished(s[0], max_steps), start, span.residual)[0]


def last_fit(
    span: Span, weigh: Weigh, tol: Array, max_steps: int, accuracy: Array | float = EXACT
) -> tuple[Float[Array, " sparsity"], Bool[Array, ""]]:
    """The coefficients at which `reweight` ends, and whether it came to rest."""
    last = reweight(span, weigh, tol, max_steps, accuracy)
    return matmul(span.coordinates + last.shift, span.inverse_factor), last.converged


def quasi_newton(
    span: Span,
    weigh: Weigh,
    n_observed: Array,
    tol: Array,
    max_steps: Array,
    guess: tuple[Array, Array],
) -> tuple[Iterate, Array]:
    """Seeks the same fit by BFGS, in a third of the steps and with one product each.

    `guess` holds a shift to start from and an estimate of the inverse Hessian. That comes back
    improved, to serve the next support.
    """

    def body(state: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        last, last_descent, inverse = state
        error = subtract_rows(span.residual, last.shift, span.basis)
        gamma = weigh(error)
        # With this divisor, the negative gradient is about the step that `reweight` would take.
        mean = jnp.sum(gamma) / n_observed + jnp.finfo(gamma.dtype).tiny
        descent = matmul(span.basis, gamma * error) / mean
        inverse = _bfgs_update(inverse, last.step, last_descent - descent)
        step = matmul(inverse, descent)
        # The loss is not convex, and a long step could leave for another minimum.
        limit = 0.3 * norm(error)
        step *= jnp.where(norm(step) > limit, limit / norm(step), 1)
        shift = last.shift + step
        at_rest = norm(descent) <= tol * norm(span.coordinates + shift)
        return Iterate(shift, step, last.n_steps + 1, at_rest), descent, inverse

    start = (_start(span)._replace(shift=guess[0]), jnp.zeros_like(span.coordinates), guess[1])
    end, _, inverse = until_done(body, lambda s: _unfinished(s[0], max_steps), start, span.residual)
    return end, inverse


def _start(span: Span) -> Iterate:
    zeros = jnp.zeros_like(span.coordinates)
    return Iterate(zeros, zeros, jnp.int32(0), jnp.bool(False))


def _unfinished(iterate: Iterate, max_steps: Array | int) -> Array:
    return ~iterate.converged & (iterate.n_steps < max_steps)


def _bfgs_update(inverse: Array, step: Array, change: Array) -> Array:
    """Skipped where the loss is nearly flat or concave along `step`."""
    curvature = matmul(step, change)
    rho = jnp.where(curvature > 0.02 * matmul(step, step), 1 / curvature, 0)
    image = matmul(inverse, change)
    other = rho * ((1 + rho * matmul(change, image)) / 2 * step - image)
    return inverse + jnp.outer(step, other) + jnp.outer(other, step)


def as_refit(row: Row, sparsity: int, update: Callable[..., Fit], memory: Any = None) -> Refit:
    """The refit whose `update` ends in `fit_at`. The first residual is unweighted."""
    shift = jnp.zeros(sparsity, row.signal.dtype)
    return Refit(update, least_squares_refit(row).start._replace(shift=shift, memory=memory))


def fit_at(loss: Loss, row: Row, span: Span, shift: Float[Array, " sparsity"]) -> Fit:
    """The residual of equation 29 and the stopping test, for a reweighted fit with this `shift`."""
    error = subtract_rows(span.residual, shift, span.basis)
    trust, _ = loss.report(row, error)
    left, whole = (matmul(trust, squares(x)) for x in (error, row.signal))
    enough = is_exact(span, norm(row.signal)) | (left < row.params["tol"] ** 2 * whole)
    # Only the loss's own gradient tells which atoms would get a positive value.
    gamma = loss.weigh(row, error)
    residual = (gamma if row.options.positive else jnp.sqrt(gamma)) * error
    return Fit(residual, norm(error), enough, shift)
