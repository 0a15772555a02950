"""A pursuit whose selection is a softmax, so that its plain derivative is its whole slope.

Each step adds a mixture of the atoms to the span. Every step is smooth and their number is fixed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from itl_jax.batching.loops import varying_like
from itl_jax.core.arithmetic import (
    dot,
    indices,
    matmul,
    project,
    real_size,
    rounding,
    safe_divide,
    safe_sqrt,
    set_slot,
    squares,
)
from itl_jax.core.linear_algebra import invert_positive
from itl_jax.core.problem import Row

# The reweightings after each selection, and the further ones after the last.
REWEIGHTS, LAST_REWEIGHTS = 4, 16

Score = Callable[[Array, Array], Array]


class SoftParts(NamedTuple):
    """What a row's pursuit is made of.

    Attributes:
        score: `score(unit_atoms, residual)`, or `None` for the sizes of the correlations.
        weigh: the weights γ of some errors, or `None` for least squares.
        damping: the share of its step that a reweighting takes.
    """

    score: Score | None = None
    weigh: Callable[[Array], Array] | None = None
    damping: Any = 1.0


class _State(NamedTuple):
    basis: Float[Array, "sparsity m"]
    inverse_factor: Float[Array, "sparsity sparsity"]
    coordinates: Float[Array, " sparsity"]
    error: Float[Array, " m"]
    residual: Float[Array, " m"]
    available: Float[Array, " atoms"]


def soft_pursuit(
    dictionary: Float[Array, "m atoms"], row: Row, sparsity: int, parts: SoftParts
) -> Float[Array, " atoms"]:
    """The dense code of a signal with a peak of 1, for atoms of about norm 1."""
    roots = row.scales()
    roots = jnp.ones_like(row.signal.real) if roots is None else roots
    norms = matmul(roots**2, squares(dictionary))
    factors = jnp.where(norms > 0, lax.rsqrt(jnp.where(norms > 0, norms, 1)), 0)

    def mixture(state: _State) -> tuple[Array, Array]:
        """Each atom's chance, and that times a soft sign."""
        correlations = matmul((state.residual * roots).conj(), dictionary).conj() * factors
        # The floor keeps the derivative finite at an exact fit.
        floor, temperature = 16 * rounding(roots), row.params["temperature"]
        unit = temperature * _top(state.available * real_size(correlations), floor)
        ratios = jnp.sqrt(squares(correlations / unit) + rounding(roots))
        if parts.score is None:
            # With the tanh below, this is a softmax over the atoms and their negatives.
            logits = state.available * jnp.logaddexp(ratios, -ratios)
        else:
            scores = parts.score(dictionary * jnp.outer(roots, factors), state.residual)
            scores *= state.available
            logits = scores / (temperature * _top(jnp.maximum(scores, 0), floor))
        logits += jnp.log(state.available + rounding(roots))
        chances = jax.nn.softmax(logits, where=norms > 0)
        return chances, chances * jnp.tanh(ratios) / ratios * (correlations / unit)

    def step(state: _State, slot: Array) -> tuple[_State, Array]:
        chances, mix = mixture(state)
        state = _extended(state, slot, roots * matmul(dictionary, mix * factors))
        state = _refitted(state, parts, REWEIGHTS)
        return state._replace(available=state.available * (1 - chances)), mix

    zeros = jnp.zeros((sparsity, sparsity), row.signal.dtype)
    basis = jnp.zeros((sparsity, len(row.signal)), row.signal.dtype)
    start = _State(basis, zeros, zeros[0], row.signal, row.signal, jnp.ones_like(factors))
    end, mixes = lax.scan(step, varying_like(row.signal)(start), indices(sparsity))
    end = _refitted(end, parts, LAST_REWEIGHTS)
    return matmul(matmul(end.coordinates, end.inverse_factor), mixes) * factors


def _top(sizes: Array, floor: float) -> Array:
    """A smooth maximum of `sizes` and `floor`: their norm of order 6."""
    scale = jnp.maximum(lax.stop_gradient(jnp.max(jnp.abs(sizes))), floor)
    return scale * (jnp.sum((sizes / scale) ** 6) + (floor / scale) ** 6) ** (1 / 6)


def _extended(state: _State, slot: Array, atom: Array) -> _State:
    """Gram-Schmidt, twice. The direction of an atom that lies in the span fades to 0."""
    overlap = project(state.basis, atom)
    overlap += project(state.basis, atom - matmul(overlap, state.basis))
    rest, here = atom - matmul(overlap, state.basis), indices(len(overlap)) == slot
    inverse_norm = lax.rsqrt(dot(rest, rest) + (16 * rounding(rest)) ** 2)
    vector = rest * inverse_norm
    factors = jnp.where(here, 1, -matmul(overlap, state.inverse_factor)) * inverse_norm
    coordinate = project(vector, state.error)
    return state._replace(
        basis=set_slot(state.basis, slot, vector),
        inverse_factor=set_slot(state.inverse_factor, slot, factors),
        coordinates=jnp.where(here, coordinate, state.coordinates),
        error=state.error - coordinate * vector,
    )


def _refitted(state: _State, parts: SoftParts, count: int) -> _State:
    """Equations 25 to 29, `count` times."""
    if (weigh := parts.weigh) is None:
        return state._replace(residual=state.error)
    basis, eye = state.basis, jnp.eye(len(state.basis), dtype=state.basis.dtype)

    def relative_weights(error: Array) -> Array:
        gamma = weigh(error)
        return safe_divide(gamma, jnp.mean(gamma) + jnp.finfo(gamma.dtype).tiny)

    def reweight(fit: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        coordinates, error = fit
        gamma = relative_weights(error)

        # The ridge gives empty slots an equation. It only shortens the step.
        def system(x: Array) -> Array:
            return project(basis, gamma * matmul(x, basis)) + ridge * x

        ridge = rounding(gamma) ** 0.5
        matrix = matmul(basis.conj() * gamma[None], basis.T) + ridge * eye
        inverse = invert_positive(lax.stop_gradient(matrix))
        step = parts.damping * lax.custom_linear_solve(
            system,
            project(basis, gamma * error),
            solve=lambda _, y: matmul(inverse, y),
            transpose_solve=lambda _, y: matmul(y, inverse),
        )
        return (coordinates + step, error - matmul(step, basis)), None

    coordinates, error = lax.scan(reweight, (state.coordinates, state.error), length=count)[0]
    residual = safe_sqrt(relative_weights(error)) * error
    return state._replace(coordinates=coordinates, error=error, residual=residual)
