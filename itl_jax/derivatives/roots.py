"""Giving a root that is already known the derivatives of its equation."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool

from itl_jax.core.arithmetic import as_parts, constant_scale, rounding

_MOST_STEPS = 1000


def root_at(function: Callable[[Array], Array], root: Array, solve: Any) -> Array:
    """`root`, which moves so that `function` stays 0. `solve` is the `tangent_solve`.

    Weights depend on |e|, so a complex function is only real-linear, and is taken in its parts.
    """

    def from_parts(parts: Array) -> Array:
        return lax.complex(*jnp.split(parts, 2)) if jnp.iscomplexobj(root) else parts

    def in_parts(parts: Array) -> Array:
        return as_parts(function(from_parts(parts)))

    return from_parts(lax.custom_root(in_parts, as_parts(root), lambda _, found: found, solve))


def iterative_solve(used: Bool[Array, " k"], ridge: float = 0.0) -> Any:
    """For the `used` unknowns of a minimum, where minus the Jacobian is symmetric and positive."""

    def invert(jacobian: Callable[[Array], Array], y: Array) -> Array:
        # A cotangent may be of any size, and the squares must not leave the range.
        unit = constant_scale(jnp.max(jnp.abs(y)))
        y = jnp.where(jnp.tile(used, len(y) // len(used)), y / unit, 0)
        # Inside `shard_map` the start and `atol` must vary over the devices, so they come from `y`.
        limits = {"tol": rounding(y), "atol": 0 * unit, "maxiter": _MOST_STEPS}
        return unit * cg(lambda x: ridge * x - jacobian(x), -y, 0 * y, **limits)[0]

    return partial(lax.custom_linear_solve, solve=invert, symmetric=True)
