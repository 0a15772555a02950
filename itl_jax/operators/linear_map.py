"""What a solver needs of a dictionary that is no matrix, and the ways to combine several.

Every map is a pytree. It computes in the dtype of its argument, which is no narrower than its own.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int32

from itl_jax._arithmetic import constant_scale, indices, matmul, pick, safe_norm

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


def by_parts(function: Callable[[Array], Array], x: Array) -> Array:
    """A linear `function` of real arrays, extended to a complex `x`."""
    if not jnp.iscomplexobj(x):
        return function(x)
    real, imaginary = jax.vmap(function)(jnp.stack([x.real, x.imag])).astype(x.dtype)
    return real + 1j * imaginary


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Matrix(LinearMap):
    """A matrix among operators."""

    columns: Inexact[Array, "m atoms"]

    def apply(self, code: Array) -> Array:
        return matmul(self.columns.astype(code.dtype), code)

    def column(self, index: Array, dtype: Any) -> Array:
        return pick(self.columns, (slice(None), index)).astype(dtype)

    def norms(self, scales: Array, order: int) -> Array:
        sizes = jnp.abs(self.columns).astype(scales.dtype)
        peaks = constant_scale(jnp.max(sizes, axis=0))
        return matmul(scales**order, (sizes / peaks[None]) ** order) ** (1 / order) * peaks


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Function(LinearMap):
    """A caller's `matvec` for codes of the dtype `takes`, and any lengths that they `know`."""

    matvec: jax.tree_util.Partial
    takes: np.dtype = dataclasses.field(metadata=STATIC)
    known: Float[Array, " atoms"] | None

    def apply(self, code: Array) -> Array:
        def call(x: Array) -> Array:
            return self.matvec(x.astype(self.takes))

        return (call(code) if self.takes.kind == "c" else by_parts(call, code)).astype(code.dtype)

    def lengths(self, dtype: Any) -> Array:
        return super().lengths(dtype) if self.known is None else self.known.astype(dtype)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Product(LinearMap):
    """`outer @ inner`."""

    outer: LinearMap
    inner: LinearMap

    def apply(self, code: Array) -> Array:
        return self.outer.apply(self.inner.apply(code))

    def adjoint(self, signal: Array) -> Array:
        return self.inner.adjoint(self.outer.adjoint(signal))

    def column(self, index: Array, dtype: Any) -> Array:
        return self.outer.apply(self.inner.column(index, dtype))


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Stack(LinearMap):
    """The atoms of several maps, side by side."""

    parts: tuple[LinearMap, ...]

    def apply(self, code: Array) -> Array:
        pieces = zip(self.parts, jnp.split(code, self._starts()[1:]), strict=True)
        return functools.reduce(jnp.add, (part.apply(piece) for part, piece in pieces))

    def adjoint(self, signal: Array) -> Array:
        return jnp.concatenate([part.adjoint(signal) for part in self.parts])

    def column(self, index: Array, dtype: Any) -> Array:
        atom = jnp.zeros(self.shape[0], dtype)
        for part, start in zip(self.parts, self._starts(), strict=True):
            own = part.column(jnp.clip(index - start, 0, part.shape[1] - 1), dtype)
            atom = jnp.where(index >= start, own, atom)
        return atom

    def lengths(self, dtype: Any) -> Array:
        return jnp.concatenate([part.lengths(dtype) for part in self.parts])

    def norms(self, scales: Array, order: int) -> Array:
        return jnp.concatenate([part.norms(scales, order) for part in self.parts])

    def _starts(self) -> list[int]:
        return [0, *itertools.accumulate(part.shape[1] for part in self.parts[:-1])]
