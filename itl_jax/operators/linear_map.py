"""A matrix or a function as a linear map, and the ways to combine several maps."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from itl_jax.core.arithmetic import constant_scale, matmul, pick
from itl_jax.core.linear_map import STATIC, LinearMap, pytree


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
