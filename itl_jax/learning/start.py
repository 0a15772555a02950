"""The atoms that learning starts from, as unit rows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from itl_jax.core.arithmetic import clip_size, constant_scale, safe_norm
from itl_jax.host.conversion import as_array, float_dtype
from itl_jax.host.placement import put_beside
from itl_jax.host.programs import compiled_whole
from itl_jax.learning.rule import ANY_ATOMS, Constraint, Rule

# An entry is clipped at this multiple of this quantile of its signal's non-zero sizes.
_CLIP, _QUANTILE = 1.5, 0.7


def start_from(
    rng: np.random.Generator, signals: Any, mask: Any, n_atoms: int, rule: Rule
) -> Array:
    """Random ones of these signals. An atom that began as an outlier would remain one."""
    _check_real(signals, rule)
    rows, usable = _as_atoms(rule.constraint, True, signals, mask)
    chosen = rng.permutation(np.flatnonzero(jax.device_get(usable)))[:n_atoms]
    spare = rng.normal(size=(n_atoms - len(chosen), signals.shape[1]))
    spare = spare if rule.constraint is ANY_ATOMS else np.abs(spare)
    spare = (spare / np.linalg.norm(spare, axis=1, keepdims=True)).astype(signals.dtype)
    return _stacked(rows, np.int32(chosen), spare)


def checked_start(start: Any, signals: Any, n_atoms: int, rule: Rule) -> Array:
    """The caller's `start`, in the dtype and on the device of these signals."""
    atoms, shape = as_array("start", start), (signals.shape[1], n_atoms)
    float_dtype("start", atoms, complex_too=np.iscomplexobj(signals))
    if atoms.shape != shape:
        hint = " Transpose it: atoms go in columns." if atoms.shape == shape[::-1] else ""
        raise ValueError(f"`start` must have shape {shape}, but its shape is {atoms.shape}.{hint}")
    _check_real(signals, rule)
    if isinstance(atoms, np.ndarray):  # Its range may be wider than the device's.
        with np.errstate(invalid="ignore"):
            atoms = np.ma.filled(atoms / np.abs(atoms).max(axis=0), np.nan)
    atoms = put_beside(atoms.T.astype(signals.dtype), (signals, atoms))
    rows, usable = _as_atoms(ANY_ATOMS, False, atoms, None)
    if not jax.device_get(usable).all():
        raise ValueError("`start` must be finite, with no zero atom. Replace those by random ones.")
    if rule.constraint is not ANY_ATOMS and jax.device_get(rows.min()) < 0:
        raise ValueError(
            "With `positive_atoms`, `start` must have no negative entry. Clip it at 0."
        )
    return rows


@compiled_whole(2, light=True)
def _as_atoms(constraint: Constraint, clip: bool, rows: Array, mask: Any) -> tuple[Array, Array]:
    """The rows at norm 1, and which of them are finite and not 0."""
    rows = constraint.nearest(rows if mask is None else jnp.where(mask, rows, 0))
    usable = jnp.isfinite(rows).all(axis=1) & rows.any(axis=1)
    rows = jnp.where(usable[:, None], rows, 1)
    if clip:
        sizes = jnp.abs(rows)
        n_zeros = jnp.sum(sizes == 0, axis=1, keepdims=True, dtype=sizes.dtype)
        rank = n_zeros + jnp.floor(_QUANTILE * (rows.shape[1] - 1 - n_zeros) + 1e-3)
        level = jnp.take_along_axis(jnp.sort(sizes), rank.astype(jnp.int32), axis=1)
        rows = clip_size(rows, _CLIP * level)
    rows /= constant_scale(jnp.max(jnp.abs(rows), axis=1, keepdims=True))
    return rows / safe_norm(rows)[:, None], usable


@compiled_whole(light=True)
def _stacked(rows: Array, chosen: Array, spare: Array) -> Array:
    return jnp.vstack([rows[chosen], spare])


def _check_real(signals: Any, rule: Rule) -> None:
    if np.iscomplexobj(signals) and rule.constraint is not ANY_ATOMS:
        raise ValueError("`positive_atoms` is not offered for complex data. Pass its magnitudes.")
