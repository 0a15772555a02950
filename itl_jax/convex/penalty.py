"""The penalty of a lasso, for atoms of about norm 1, and its proximal map."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int32

from itl_jax.core.arithmetic import clip_size, pick, safe_divide, safe_sqrt, squares


class Penalty(NamedTuple):
    """Σ `prices`·size + ½ Σ `ridge`·|x|², where an atom's size is |x| or its group's norm.

    `rise` is how fast each price grows if the penalty is raised. Each of the three is one number,
    or one for each atom. A group's atoms have the same.
    """

    prices: Any
    ridge: Any = 0.0
    groups: Int32[Array, " atoms"] | None = None
    positive: bool = False
    rise: Any = 1.0

    def raised(self, amount: Array) -> "Penalty":
        """With higher prices."""
        return self._replace(prices=self.prices + amount * self.rise)

    def sizes(self, code: Array) -> Float[Array, " atoms"]:
        """What each atom is charged for. A positive code has no use for a negative value."""
        code = jnp.maximum(code, 0) if self.positive else code
        if self.groups is None:
            return jnp.abs(code)
        return safe_sqrt(self.over_groups(jax.ops.segment_sum, squares(code)))

    def over_groups(self, reduce: Callable[..., Array], values: Array) -> Array:
        """For each atom, a segment reduction of the `values` of its group."""
        return pick(reduce(values, self.groups, len(values)), self.groups)

    def exits(self, pull: Array) -> Float[Array, " atoms"]:
        """The raise at which each price meets this `pull`. A free atom's is all but infinite."""
        free, excess = self.rise == 0, self.sizes(pull) - self.prices
        far = jnp.finfo(excess.dtype).max ** 0.5 * jnp.where(excess > 0, 1, -1)
        return jnp.where(free, far, safe_divide(excess, jnp.where(free, 1, self.rise)))

    def silencing(self, pull: Array) -> Float[Array, ""]:
        """The least raise at which this `pull` brings in only free atoms."""
        return jnp.max(jnp.where(self.rise > 0, self.exits(pull), 0), initial=0)

    def level(self) -> Float[Array, ""]:
        """The raise that would double the prices."""
        return jnp.min(jnp.where(self.rise > 0, self.prices / self.rise, jnp.inf))

    def shrink(self, code: Array, length: Array) -> Array:
        """The proximal map for a step of this `length`."""
        code, thresholds = jnp.maximum(code, 0) if self.positive else code, length * self.prices
        if self.groups is None:
            code = code - clip_size(code, thresholds)
        else:
            sizes = self.sizes(code)
            code = code * jnp.where(sizes > thresholds, 1 - thresholds / sizes, 0)
        return code * (1 / (1 + length * self.ridge))

    def gradient(self, code: Array, used: Array) -> Array:
        """Its slope at the atoms that are `used`."""
        sizes = self.sizes(code if self.groups is not None else jnp.where(used, code, 1))
        return self.prices * code / jnp.where(used, sizes, 1) + self.ridge * code
