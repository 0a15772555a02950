"""A rough lasso that is given its number of atoms, and finds the penalty for it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int32

from itl_jax.batching.loops import choose, repeat, scan
from itl_jax.core.arithmetic import clip_size, dot, indices, rounding, squares

_BISECTIONS = 12
# A step that was too long is tried again at this share of the length that it allowed.
_BACK_OFF = 0.8


class _Point(NamedTuple):
    code: Float[Array, " atoms"]
    fit: Float[Array, " m"]


def lasso(
    forward: Callable[[Array], Array],
    adjoint: Callable[[Array], Array],
    signal: Float[Array, " m"],
    start: tuple[Float[Array, " atoms"], Float[Array, " m"]],
    count: Array,
    steps: Int32[Array, ""],
) -> Float[Array, " atoms"]:
    """FISTA (Beck and Teboulle, 2009) on unit atoms, from a code and its fit.

    Each step shrinks by as much as leaves about `count` atoms.
    """

    def step(state: tuple[Array, _Point, _Point, Array]) -> tuple[Array, _Point, _Point, Array]:
        number, last, ahead, length = state
        moved = ahead.code + length * adjoint(signal - ahead.fit)
        code = moved - clip_size(moved, jnp.sqrt(_level(squares(moved), count)))
        new = _Point(code, forward(code))
        # The step is safe if the curvature along it is below 1/length, up to rounding.
        change, effect = code - ahead.code, new.fit - ahead.fit
        square = dot(change, change) + rounding(length) * dot(code, code)
        safe = length * dot(effect, effect) <= square
        k = number.astype(length.dtype)
        further = _Point(*(x + k / (k + 3) * (x - y) for x, y in zip(new, last, strict=True)))
        shorter = _BACK_OFF * square / dot(effect, effect)
        return number + 1, *choose(safe, (new, further, length), (last, ahead, shorter))

    first = (jnp.int32(0), _Point(*start), _Point(*start), jnp.ones((), signal.real.dtype))
    return repeat(lambda state: state[0] < steps, step, first, signal)[1].code


def _level(sizes: Float[Array, " atoms"], count: Array) -> Float[Array, ""]:
    """A level that just over `count` of the `sizes` exceed. Bisection is faster than sorting."""
    top = jnp.max(sizes)

    def narrow(ends: tuple[Array, Array], _: Array) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        above = jnp.sum(jnp.maximum(jnp.sign(sizes - top * jnp.exp(middle)), 0))
        return choose(above >= count, (middle, ends[1]), (ends[0], middle))

    ends = (jnp.log(jnp.full_like(top, rounding(top) ** 2)), jnp.zeros_like(top))
    return top * jnp.exp(scan(narrow, ends, indices(_BISECTIONS), top)[0])
