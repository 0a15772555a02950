"""The dictionary as the parts of a solver see it. No other file knows how its atoms are stored."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from itl_jax._arithmetic import dense_code, get_slot, matmul, pick, safe_norm, squares
from itl_jax.operators.linear_map import LinearMap
from itl_jax.operators.operator import Operator, map_of
from itl_jax.pursuit.row import Row
from itl_jax.pursuit.sums import subtract_terms

# From this many numbers on, a pass over the dictionary is worth saving.
LARGE_DICTIONARY = 1 << 18
# Up to this many signals, a normalised copy of a large dictionary costs more than coding them.
_FEW_SIGNALS = 4
# Products with atoms whose lengths are within this factor of 1 neither overflow nor underflow.
_MODERATE = 1e12


class _Uncopied(NamedTuple):
    """The caller's own array, and whether it is finite with atoms of moderate lengths."""

    columns: Float[Array, "m atoms"]
    moderate: Bool[Array, ""]


class _Scales(NamedTuple):
    """What one row multiplies the entries by, and then the atoms."""

    entries: Float[Array, " m"]
    atoms: Float[Array, " atoms"]


class Atoms(NamedTuple):
    """What a batch shares. Read the atoms with this file's functions.

    Attributes:
        unit_rows: the atoms, scaled to norm 1, unless there is an `operator`.
        lengths: their norms in the caller's dictionary.
        gram: their inner products, if the method asks for them and the batch repays them.
        learned: any arrays that the solver was given about this dictionary.
        uncopied: if present, sweeps and gathers read it, and XLA need not compute `unit_rows`.
        scales: if present, these are one row's own atoms, of which no copy is made.
        operator: if present, it stands for the caller's matrix. Its lengths may be estimates.
    """

    unit_rows: Any
    lengths: Float[Array, " atoms"]
    gram: Float[Array, "atoms atoms"] | None = None
    learned: Any = None
    uncopied: _Uncopied | None = None
    scales: _Scales | None = None
    operator: LinearMap | None = None

    @property
    def n_atoms(self) -> int:
        """The paper's N."""
        return len(self.lengths)


def unit_atoms(
    dictionary: Any, learned: Any = None, *, n_signals: float = math.inf
) -> tuple[Atoms, Bool[Array, " m"]]:
    """The atoms for coding `n_signals`, and at which entries the dictionary is finite."""
    if isinstance(dictionary, Operator):
        return _from_operator(dictionary)
    large = dictionary.size >= LARGE_DICTIONARY and jnp.isrealobj(dictionary)
    finite, lengths = (_quick_lengths if large else _lengths)(lax.stop_gradient(dictionary))
    atoms = Atoms(jnp.where(finite, dictionary.T, 0) / lengths[:, None], lengths, learned=learned)
    if large and n_signals <= _FEW_SIGNALS:
        atoms = atoms._replace(uncopied=_Uncopied(dictionary, finite.all() & _moderate(lengths)))
    for array in jax.tree.leaves(learned):
        finite &= jnp.isfinite(array).all()
    return atoms, finite


def visible_part(dictionary: Any, masks: Bool[Array, "*batch m"] | None) -> Any:
    """Zeros at the entries that no signal observes, so that they cannot set the atoms' lengths."""
    if masks is None or isinstance(dictionary, Operator):
        return dictionary
    return jnp.where(masks.reshape(-1, len(dictionary)).any(axis=0)[:, None], dictionary, 0)


def n_candidates(atoms: Atoms) -> Array:
    """How many atoms are not all zeros, and at least 1."""
    if atoms.operator is not None:
        return jnp.asarray(atoms.n_atoms, atoms.lengths.dtype)
    return jnp.maximum(jnp.sum((atoms.unit_rows != 0).any(axis=1), dtype=atoms.lengths.dtype), 1)


def entry_peaks(atoms: Atoms) -> Float[Array, " m"] | None:
    """The largest size at each entry of the caller's matrix."""
    if atoms.operator is not None:
        return None
    return jnp.max(jnp.abs(atoms.unit_rows) * atoms.lengths[:, None], axis=0)


def scale_entries(atoms: Atoms, factors: Float[Array, " m"] | None) -> Atoms:
    """The atoms with their entries multiplied by `factors` of at most 1."""
    if factors is None:
        return atoms
    return atoms._replace(scales=_Scales(factors, jnp.ones_like(atoms.lengths)))


def normalized(atoms: Atoms) -> tuple[Atoms, Float[Array, " atoms"]]:
    """What `scale_entries` gave, at norm 1 again, and the factors that this takes."""
    assert atoms.scales is not None
    norms = square_norms(atoms, jnp.ones_like(atoms.scales.entries))
    factors = jnp.where(norms > 0, lax.rsqrt(norms), 1)
    return atoms._replace(scales=atoms.scales._replace(atoms=factors)), factors


def own_lengths(atoms: Atoms) -> Float[Array, " atoms"]:
    """What the caller's atoms were divided by, to give those that a row sees."""
    return atoms.lengths if atoms.scales is None else atoms.lengths / atoms.scales.atoms


def sweep(atoms: Atoms, residual: Float[Array, " m"]) -> Float[Array, " atoms"]:
    """The inner products with all unit atoms: one matrix product for a whole block."""
    if atoms.scales is not None:
        return sweep(_shared(atoms), residual * atoms.scales.entries) * atoms.scales.atoms
    if atoms.operator is not None:
        return atoms.operator.adjoint(residual) / atoms.lengths
    if atoms.uncopied is None:
        return matmul(residual.conj(), atoms.unit_rows.T).conj()
    columns, moderate = atoms.uncopied

    def scale_afterwards() -> Array:
        # XLA gives one product with a vector one core, but shares out a batch of them.
        parts = math.gcd(len(residual), 8)
        strips = columns.reshape(parts, -1, columns.shape[1])
        return jax.vmap(matmul)(residual.reshape(parts, -1), strips).sum(axis=0) / atoms.lengths

    def scale_first() -> Array:
        return matmul(residual, _finite(columns) / atoms.lengths[None])

    return lax.cond(moderate, scale_afterwards, scale_first)


def gather(atoms: Atoms, row: Row, support: Int32[Array, "*k"]) -> Float[Array, "*k m"]:
    """The unit atoms in `support`, masked and weighted as `row` is, and zeros for its padding."""
    return jnp.where(support[..., None] >= 0, gather_loosely(atoms, row, support), 0)


def gather_loosely(atoms: Atoms, row: Row, support: Int32[Array, "*k"]) -> Float[Array, "*k m"]:
    """`gather` with any atom for the padding. It saves a copy where zeros will multiply that."""
    if atoms.scales is not None:
        chosen = gather_loosely(_shared(atoms), row, support)
        chosen *= jnp.broadcast_to(atoms.scales.entries, chosen.shape)
        return chosen * pick(atoms.scales.atoms, support)[..., None]
    if atoms.operator is not None:
        column = partial(atoms.operator.column, dtype=row.signal.dtype)
        chosen = jax.vmap(column)(jnp.maximum(support.ravel(), 0)).reshape(*support.shape, -1)
        return row.observed(row.weighted(chosen / pick(atoms.lengths, support)[..., None]))
    if atoms.uncopied is None:
        return row.observed(row.weighted(pick(atoms.unit_rows, support)))
    columns = jnp.moveaxis(pick(atoms.uncopied.columns, (slice(None), support)), 0, -1)
    return row.observed(row.weighted(_finite(columns) / pick(atoms.lengths, support)[..., None]))


def fit_of(atoms: Atoms, row: Row, support: Array, values: Array) -> Float[Array, " m"]:
    """`values @ gather(atoms, row, support)`, by one product with the whole dictionary."""
    return row.observed(row.weighted(combine(atoms, dense_code(atoms.n_atoms, support, values))))


def error_of(atoms: Atoms, row: Row, support: Array, values: Array) -> Float[Array, " m"]:
    """The signal less the fit, and 0 where masked."""
    if atoms.operator is not None or atoms.scales is not None:
        return row.signal - fit_of(atoms, row, support, values)
    if atoms.uncopied is not None:
        return row.signal - matmul(values, gather_loosely(atoms, row, support))

    def atom_at(slot: Array) -> Array:
        return row.weighted(pick(atoms.unit_rows, get_slot(support, slot)))

    return row.observed(subtract_terms(row.signal, values, atom_at, len(support)))


def square_norms(atoms: Atoms, weights: Float[Array, " m"]) -> Float[Array, " atoms"]:
    """aᵀWa for every unit atom."""
    if atoms.scales is not None:
        entries, factors = atoms.scales
        return square_norms(_shared(atoms), weights * entries**2) * factors * factors
    if atoms.operator is not None:
        return (atoms.operator.norms(jnp.sqrt(weights), 2) / atoms.lengths) ** 2
    return matmul(weights, squares(atoms.unit_rows).T)


def absolute_sums(atoms: Atoms, weights: Float[Array, " m"]) -> Float[Array, " atoms"]:
    """Σ w·|a| for every unit atom."""
    if atoms.scales is not None:
        return absolute_sums(_shared(atoms), weights * atoms.scales.entries) * atoms.scales.atoms
    if atoms.operator is not None:
        return atoms.operator.norms(weights, 1) / atoms.lengths
    return matmul(weights, jnp.abs(atoms.unit_rows).T)


def combine(atoms: Atoms, code: Float[Array, " atoms"]) -> Float[Array, " m"]:
    """The signal of a dense code: the adjoint of `sweep`."""
    if atoms.scales is not None:
        return combine(_shared(atoms), code * atoms.scales.atoms) * atoms.scales.entries
    if atoms.operator is not None:
        return atoms.operator.apply(code / atoms.lengths)
    return matmul(code, atoms.unit_rows)


def as_matrix(atoms: Atoms) -> Float[Array, "atoms m"]:
    """All unit atoms, in rows, as the batch shares them."""
    return atoms.unit_rows


def is_unit_for(atoms: Atoms, row: Row) -> bool:
    """Whether the atoms have norm 1 even when masked and weighted as `row` is."""
    return row.root_weights is None and (row.mask is None or atoms.scales is not None)


def _shared(atoms: Atoms) -> Atoms:
    return atoms._replace(scales=None)


def _from_operator(operator: Operator) -> tuple[Atoms, Array]:
    (m, n_atoms), linear_map = operator.shape, map_of(operator)
    constant = lax.stop_gradient(linear_map)
    lengths = constant.lengths(jnp.finfo(operator.dtype).dtype)
    # An offset, a NaN or an infinity in it shows in the signal of the code 0.
    sound = (constant.apply(jnp.zeros(n_atoms, operator.dtype)) == 0).all()
    sound &= jnp.isfinite(lengths).all() & (lengths >= 0).all()
    lengths = jnp.where(sound & (lengths > 0), lengths, 1)
    return Atoms(None, lengths, operator=linear_map), jnp.full(m, sound)


def _lengths(dictionary: Array) -> tuple[Array, Array]:
    finite = jnp.isfinite(dictionary).all(axis=1)
    lengths = safe_norm(jnp.where(finite, dictionary.T, 0))
    return finite, jnp.where(lengths > 0, lengths, 1)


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
