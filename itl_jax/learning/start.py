"""The atoms that learning starts from, as unit rows."""

from typing import Any

import numpy as np

from itl_jax._conversion import float_dtype, on_host
from itl_jax.learning.rule import ANY_ATOMS, Rule

# An entry is clipped at this multiple of this quantile of its signal's non-zero sizes.
_CLIP, _QUANTILE = 1.5, 0.7


def start_from(
    rng: np.random.Generator, signals: np.ndarray, mask: np.ndarray | None, n_atoms: int, rule: Rule
) -> np.ndarray:
    """Random ones of these signals. An atom that began as an outlier would remain one."""
    _check_real(signals, rule)
    rows = rule.constraint.nearest(signals if mask is None else np.where(mask, signals, 0))
    rows = rng.permutation(rows[np.isfinite(rows).all(axis=1) & rows.any(axis=1)])[:n_atoms]
    sizes = np.abs(rows).astype(float)
    for row, size in zip(rows, sizes, strict=True):
        limit = _CLIP * np.quantile(size[size > 0], _QUANTILE, method="lower")
        row[:] = row * (limit / np.maximum(size, limit))
    spare = rng.normal(size=(n_atoms - len(rows), signals.shape[1]))
    spare = spare if rule.constraint is ANY_ATOMS else np.abs(spare)
    return _unit(np.vstack([rows, spare])).astype(signals.dtype)


def checked_start(start: Any, signals: np.ndarray, n_atoms: int, rule: Rule) -> np.ndarray:
    """The caller's `start`, in the dtype of these signals."""
    atoms, shape = on_host("start", start), (signals.shape[1], n_atoms)
    float_dtype("start", atoms, complex_too=np.iscomplexobj(signals))
    if atoms.shape != shape:
        hint = " Transpose it: atoms go in columns." if atoms.shape == shape[::-1] else ""
        raise ValueError(f"`start` must have shape {shape}, but its shape is {atoms.shape}.{hint}")
    if np.ma.is_masked(atoms) or not (np.isfinite(atoms).all() and atoms.any(axis=0).all()):
        raise ValueError("`start` must be finite, with no zero atom. Replace those by random ones.")
    _check_real(signals, rule)
    if (rule.constraint.nearest(atoms) != atoms).any():
        raise ValueError(
            "With `positive_atoms`, `start` must have no negative entry. Clip it at 0."
        )
    return _unit(atoms.T.astype(np.result_type(signals.dtype, float))).astype(signals.dtype)


def _check_real(signals: np.ndarray, rule: Rule) -> None:
    if np.iscomplexobj(signals) and rule.constraint is not ANY_ATOMS:
        raise ValueError("`positive_atoms` is not offered for complex data. Pass its magnitudes.")


def _unit(rows: np.ndarray) -> np.ndarray:
    rows = rows / np.abs(rows).max(axis=1, keepdims=True)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)
