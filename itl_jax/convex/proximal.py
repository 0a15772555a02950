"""Accelerated proximal steps, for a `Penalty` and a loss that is given by its weights.

It is FISTA (Beck and Teboulle, 2009) with full momentum, which is dropped whenever it points uphill
(Liang, Luo and Schönlieb, 2022). The step follows the curvature along the path, which for a sparse
code is far below the dictionary's largest. A step costs two products with the dictionary.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32

from itl_jax.batching.loops import any_row, choose, repeat
from itl_jax.convex.penalty import Penalty
from itl_jax.core.arithmetic import dot
from itl_jax.core.atoms import Atoms

# γ(e), where the loss has the slope γ·e. `None` stands for least squares.
Weigh = Callable[[Array], Array] | None

# Full momentum is stable while the length times the curvature is below 4/3.
_STABLE = 1.3
# A length grows by this factor, up to this share of the one that suits the last curvature.
_GROWTH, _CAUTION = 1.1, 0.8


class Iterate(NamedTuple):
    """A code with its fit, and the point `ahead` of it from which the next step starts.

    Attributes:
        converged: whether the optimality conditions held at the last step. It then stays put.
    """

    code: Float[Array, " atoms"]
    fit: Float[Array, " m"]
    ahead: Float[Array, " atoms"]
    fit_ahead: Float[Array, " m"]
    length: Float[Array, ""]
    converged: Bool[Array, ""]


def at_rest(code: Array, fit: Array) -> Iterate:
    """A start without momentum."""
    return Iterate(code, fit, code, fit, jnp.ones((), code.real.dtype), jnp.bool(False))


def nothing(atoms: Atoms, signal: Array) -> Iterate:
    """The start from the code 0."""
    return at_rest(jnp.zeros(atoms.n_atoms, signal.dtype), jnp.zeros_like(signal))


def step(
    atoms: Atoms, signal: Array, penalty: Penalty, weigh: Weigh, accuracy: Any, old: Iterate
) -> Iterate:
    """One step, or only a shorter length if that was too long.

    It has converged if the optimality conditions are missed by at most `accuracy` times the norm of
    the loss's slope, or by rounding.
    """
    error, length = signal - old.fit_ahead, old.length
    gamma = 1.0 if weigh is None else weigh(error)
    slope = gamma * error
    code = penalty.shrink(old.ahead + length * atoms.sweep(slope), length)
    fit = atoms.combine(code)
    change, effect = code - old.ahead, fit - old.fit_ahead
    curvature = dot(effect, gamma * effect)
    if weigh is not None:  # γ bounds the curvature only of a loss whose weights fall.
        curvature = jnp.maximum(curvature, dot(effect, slope - _slope(weigh, signal - fit)))
    limits = jnp.finfo(length.dtype)
    moved, noise = dot(change, change), limits.eps**2 * dot(code, code)
    suited = (moved + noise + limits.tiny) / (curvature + limits.tiny)
    taken = (length <= _STABLE * suited) & ~old.converged
    momentum = (dot(change, code - old.code) > 0).astype(length.dtype)
    new = Iterate(
        code,
        fit,
        code + momentum * (code - old.code),
        fit + momentum * (fit - old.fit),
        jnp.clip(_CAUTION * suited, length, _GROWTH * length),
        moved <= (accuracy * length) ** 2 * dot(slope, slope) + noise,
    )
    return choose(taken, new, old._replace(length=jnp.minimum(_CAUTION * suited, length)))


def minimize(
    atoms: Atoms,
    signal: Array,
    penalty: Penalty,
    start: Iterate,
    *,
    max_steps: Int32[Array, ""] | int,
    accuracy: Callable[[Array], Any] = lambda n_steps: 0.0,
    weigh: Weigh = None,
) -> Iterate:
    """Steps until it has converged."""

    def steps(state: tuple[Array, Iterate]) -> tuple[Array, Iterate]:
        return state[0] + 1, step(atoms, signal, penalty, weigh, accuracy(state[0]), state[1])

    def keep_going(state: tuple[Array, Iterate]) -> Array:
        return any_row((state[0] < max_steps) & ~state[1].converged)

    return repeat(keep_going, steps, (jnp.int32(0), start), signal)[1]


def moving(atoms: Atoms, signal: Array, penalty: Penalty, weigh: Weigh, old: Iterate) -> Iterate:
    """A `step` on a problem that changes from one step to the next."""
    return step(atoms, signal, penalty, weigh, 0.0, old._replace(converged=jnp.bool(False)))


def _slope(weigh: Callable[[Array], Array], error: Array) -> Array:
    return weigh(error) * error


def pull(atoms: Atoms, error: Array, weigh: Weigh) -> Float[Array, " atoms"]:
    """Minus the loss's gradient in the code."""
    return atoms.sweep(error if weigh is None else _slope(weigh, error))
