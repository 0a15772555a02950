"""What a solver needs of a dictionary, however that is stored.

Every map is a pytree. It computes in the dtype of its argument, which is no narrower than its own.
"""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int32

from itl_jax.core.arithmetic import dense_code, indices, safe_norm

Map = TypeVar("Map", bound=type)
# Up to this many atoms, each is measured. More are estimated from this many random signals.
FEW_ATOMS, _PROBES = 1024, 32
# Marks a field that is part of the program.
STATIC = {"static": True}


def pytree(cls: Map) -> Map:
    """Registers a dataclass. Its `STATIC` fields are not leaves."""
    return jax.tree_util.register_dataclass(cls)


@dataclasses.dataclass(frozen=True, eq=False)
class LinearMap:
    """A subclass gives `apply`, and whatever else it can do better than these defaults."""

    shape: tuple[int, int] = dataclasses.field(metadata=STATIC)
    dtype: np.dtype = dataclasses.field(metadata=STATIC)

    def apply(self, code: Inexact[Array, " atoms"]) -> Inexact[Array, " m"]:
        """Ax."""
        raise NotImplementedError

    def adjoint(self, signal: Inexact[Array, " m"]) -> Inexact[Array, " atoms"]:
        """Aᴴy."""
        anywhere = jnp.zeros_like(signal, shape=self.shape[1])
        return jax.vjp(self.apply, anywhere)[1](signal.conj())[0].conj()

    def column(self, index: Int32[Array, ""], dtype: Any) -> Inexact[Array, " m"]:
        """One atom."""
        return self.apply((indices(self.shape[1]) == index).astype(dtype))

    def apply_sparse(self, support: Array, values: Array) -> Inexact[Array, " m"]:
        """Ax for the code with these `values` on this `support`. They are 0 on its padding."""
        return self.apply(dense_code(self.shape[1], support, values))

    def lengths(self, dtype: Any) -> Float[Array, " atoms"]:
        """The Euclidean norm of each atom, in a real `dtype`."""
        return self.norms(jnp.ones(self.shape[0], dtype), 2)

    def norms(self, scales: Float[Array, " m"], order: int) -> Float[Array, " atoms"]:
        """The norm of this `order`, 1 or 2, of each atom with its entries times `scales`."""
        dtype = np.result_type(self.dtype, scales.dtype)
        if self.shape[1] <= FEW_ATOMS:
            return lax.map(
                lambda i: norm_of(jnp.abs(self.column(i, dtype)) * scales, order),
                indices(self.shape[1]),
            )
        return self._estimate(scales, order, dtype)

    def _estimate(self, scales: Array, order: int, dtype: Any) -> Array:
        """Random signs give the 2-norm as a root mean square, and Cauchy noise the 1-norm."""

        def add(total: Array, number: Array) -> tuple[Array, None]:
            key = jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), number)
            draw = jax.random.rademacher if order == 2 else jax.random.cauchy
            noise = scales * draw(key, scales.shape, scales.dtype)
            sizes = jnp.abs(self.adjoint(noise.astype(dtype)))
            if order == 2:
                return jnp.hypot(total, sizes / _PROBES**0.5), None
            return total * sizes ** (1 / _PROBES), None

        start = jnp.full_like(scales, order == 1, shape=self.shape[1])
        return lax.scan(add, start, indices(_PROBES))[0]


def norm_of(sizes: Float[Array, "*batch m"], order: int) -> Float[Array, "*batch"]:
    """Of non-negative numbers, over the last axis."""
    return safe_norm(sizes) if order == 2 else jnp.sum(sizes, axis=-1)
