"""The dictionary as a solver reads it: unit atoms, whose entries each row may scale for itself."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from itl_jax.batching.primitives import subtract_terms
from itl_jax.core.arithmetic import dense_code, get_slot, matmul, pick, safe_norm, squares
from itl_jax.core.linear_map import LinearMap, pytree

# From this many numbers on, a pass over the dictionary is worth saving.
LARGE_DICTIONARY = 1 << 18
# Up to this many signals, a normalised copy of a large dictionary costs more than coding them.
_FEW_SIGNALS = 4
# Products with atoms whose lengths are within this factor of 1 neither overflow nor underflow.
_MODERATE = 1e12


class Atoms(NamedTuple):
    """The columns of diag(`roots`) · `stored` · diag(`factors`). No copy is made for a row.

    Attributes:
        lengths: what the caller's atoms, times any `roots`, were divided by.
        n_candidates: how many atoms are not all zeros, and at least 1.
        gram: their inner products, if the method asks for them and the batch repays them.
    """

    stored: LinearMap
    lengths: Float[Array, " atoms"]
    n_candidates: Float[Array, ""]
    roots: Float[Array, " m"] | None = None
    factors: Float[Array, " atoms"] | None = None
    gram: Float[Array, "atoms atoms"] | None = None

    @property
    def n_atoms(self) -> int:
        """The paper's N."""
        return len(self.lengths)

    def sweep(self, residual: Float[Array, " m"]) -> Float[Array, " atoms"]:
        """The inner products with all atoms: one matrix product for a whole block."""
        return _times(self.stored.adjoint(_times(residual, self.roots)), self.factors)

    def combine(self, code: Float[Array, " atoms"]) -> Float[Array, " m"]:
        """The signal of a dense code: the adjoint of `sweep`."""
        return _times(self.stored.apply(_times(code, self.factors)), self.roots)

    def fit(self, support: Array, values: Array) -> Float[Array, " m"]:
        """The signal of a sparse code."""
        if len(support) == self.n_atoms:
            return self.combine(dense_code(self.n_atoms, support, values))
        values = _times(values, self._factors_of(support))
        return _times(self.stored.apply_sparse(support, values), self.roots)

    def gather(self, support: Int32[Array, "*k"]) -> Float[Array, "*k m"]:
        """The atoms in `support`, and zeros for its padding."""
        if support.ndim:
            return jax.vmap(self.gather)(support)
        atom = _times(self.stored.column(jnp.maximum(support, 0), self.stored.dtype), self.roots)
        return jnp.where(support >= 0, _times(atom, self._factors_of(support)), 0)

    def norms(self, order: int = 2) -> Float[Array, " atoms"]:
        """The norm of this `order`, 1 or 2, of each atom."""
        roots = _times(jnp.ones(self.stored.shape[0], self.lengths.dtype), self.roots)
        return _times(self.stored.norms(roots, order), self.factors)

    def scaled(self, roots: Float[Array, " m"] | None) -> "Atoms":
        """These atoms, with their entries multiplied by `roots` of at most 1."""
        return self if roots is None else self._replace(roots=_times(roots, self.roots), gram=None)

    def times(self, factors: Float[Array, " atoms"]) -> "Atoms":
        """These atoms, each multiplied by its factor."""
        return self._replace(factors=_times(factors, self.factors), gram=None)

    def normalized(self) -> tuple["Atoms", Float[Array, " atoms"]]:
        """These atoms at norm 1 again after `scaled`, and what they were divided by."""
        if self.roots is None:
            return self, jnp.ones_like(self.lengths)
        norms = self.norms()
        norms = jnp.where(norms > 0, norms, 1)
        return self.over(norms), norms

    def over(self, divisors: Float[Array, " atoms"]) -> "Atoms":
        """These atoms, each divided by its divisor, which `lengths` records."""
        return self.times(1 / divisors)._replace(lengths=self.lengths * divisors)

    def _factors_of(self, support: Array) -> Array | None:
        return None if self.factors is None else pick(self.factors, support)


def _times(x: Array, factor: Array | None) -> Array:
    return x if factor is None else x * factor


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Rows(LinearMap):
    """A matrix with its atoms in rows, where one is quick to fetch."""

    rows: Float[Array, "atoms m"]

    def apply(self, code: Array) -> Array:
        return matmul(code, self.rows)

    def adjoint(self, signal: Array) -> Array:
        return matmul(signal.conj(), self.rows.T).conj()

    def column(self, index: Array, dtype: Any) -> Array:
        return pick(self.rows, index)

    def apply_sparse(self, support: Array, values: Array) -> Array:
        def atom_at(slot: Array) -> Array:
            return self.column(get_slot(support, slot), self.dtype)

        return subtract_terms(jnp.zeros(self.shape[0], self.dtype), -values, atom_at, len(support))

    def norms(self, scales: Array, order: int) -> Array:
        if order == 1:
            return matmul(scales, jnp.abs(self.rows).T)
        return jnp.sqrt(matmul(scales**2, squares(self.rows).T))


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class _Uncopied(Rows):
    """A pursuit reads the caller's own `columns`, so XLA need not compute the rows."""

    columns: Float[Array, "m atoms"]
    divisors: Float[Array, " atoms"]
    moderate: Bool[Array, ""]

    def adjoint(self, signal: Array) -> Array:
        def scale_afterwards() -> Array:
            # XLA gives one product with a vector one core, but shares out a batch of them.
            parts = math.gcd(len(signal), 8)
            strips = self.columns.reshape(parts, -1, self.shape[1])
            return jax.vmap(matmul)(signal.reshape(parts, -1), strips).sum(axis=0) / self.divisors

        def scale_first() -> Array:
            return matmul(signal, _finite(self.columns) / self.divisors[None])

        return lax.cond(self.moderate, scale_afterwards, scale_first)

    def column(self, index: Array, dtype: Any) -> Array:
        return _finite(pick(self.columns, (slice(None), index))) / pick(self.divisors, index)


def unit_atoms(dictionary: Any, n_signals: float = math.inf) -> tuple[Atoms, Bool[Array, " m"]]:
    """The atoms for coding `n_signals`, and at which entries the dictionary is finite."""
    if isinstance(dictionary, LinearMap):
        return _from_map(dictionary)
    large = dictionary.size >= LARGE_DICTIONARY and jnp.isrealobj(dictionary)
    finite, norms = (_quick_lengths if large else _lengths)(lax.stop_gradient(dictionary))
    lengths = jnp.where(norms > 0, norms, 1)
    rows = (
        dictionary.shape,
        dictionary.dtype,
        jnp.where(finite, dictionary.T, 0) / lengths[:, None],
    )
    stored = Rows(*rows)
    if large and n_signals <= _FEW_SIGNALS:
        stored = _Uncopied(*rows, dictionary, lengths, finite.all() & _moderate(lengths))
    return Atoms(stored, lengths, _count_positive(norms)), finite


def visible_part(dictionary: Any, masks: Bool[Array, "*batch m"] | None) -> Any:
    """Zeros at the entries that no signal observes, so that they cannot set the atoms' lengths."""
    if masks is None or isinstance(dictionary, LinearMap):
        return dictionary
    return jnp.where(masks.reshape(-1, len(dictionary)).any(axis=0)[:, None], dictionary, 0)


def _from_map(linear_map: LinearMap) -> tuple[Atoms, Array]:
    """Its lengths may be estimates."""
    (m, n_atoms), constant = linear_map.shape, lax.stop_gradient(linear_map)
    norms = constant.lengths(jnp.finfo(linear_map.dtype).dtype)
    # An offset, a NaN or an infinity in it shows in the signal of the code 0.
    sound = (constant.apply(jnp.zeros(n_atoms, linear_map.dtype)) == 0).all()
    sound &= jnp.isfinite(norms).all() & (norms >= 0).all()
    lengths = jnp.where(sound & (norms > 0), norms, 1)
    atoms = Atoms(linear_map, lengths, _count_positive(norms), factors=1 / lengths)
    return atoms, jnp.full(m, sound)


def _count_positive(norms: Array) -> Array:
    return jnp.maximum(jnp.sum(norms > 0, dtype=norms.dtype), 1)


def _lengths(dictionary: Array) -> tuple[Array, Array]:
    finite = jnp.isfinite(dictionary).all(axis=1)
    return finite, safe_norm(jnp.where(finite, dictionary.T, 0))


def _quick_lengths(dictionary: Array) -> tuple[Array, Array]:
    """`_lengths`, in one pass over an ordinary dictionary."""
    lengths = jnp.sqrt(jnp.sum(dictionary * dictionary, axis=0))
    quick = _moderate(lengths)
    return lax.cond(
        quick, lambda: (jnp.full(len(dictionary), quick), lengths), lambda: _lengths(dictionary)
    )


def _moderate(lengths: Array) -> Array:
    return jnp.all((lengths > 1 / _MODERATE) & (lengths < _MODERATE))


def _finite(columns: Array) -> Array:
    return jnp.where(jnp.isfinite(columns), columns, 0)
