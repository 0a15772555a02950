"""The checks that shapes and concrete values allow. They run before `jit`, and they raise."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from itl_jax._arguments import as_real, check_count, check_positive, check_shapes, common_floats

# Every other real-valued keyword must be positive.
MAY_BE_ZERO = frozenset({"tol", "reweight_tol"})
REAL_KEYWORDS = MAY_BE_ZERO | {"alpha", "p", "sigma", "sigma_scale", "weight_floor"}


class Problem(NamedTuple):
    """A dictionary, one signal or a batch, and a mask or `None`, which fit each other."""

    dictionary: Float[Array, "m atoms"]
    signal: Float[Array, "*batch m"]
    mask: Any


def check_problem(dictionary: Any, signal: Any, mask: Any) -> Problem:
    """Converts and checks the arrays that every solver takes."""
    dictionary, data = check_arrays(dictionary, signal)
    return Problem(dictionary, data, observed_entries(signal, mask, data.shape))


def check_arrays(dictionary: Any, signal: Any) -> tuple[Array, Array]:
    """Returns both as floats that fit each other. A masked array's mask is the caller's job."""
    data = signal.data if np.ma.isMaskedArray(signal) else signal
    dictionary, data = common_floats(dictionary=dictionary, signal=data)
    check_shapes(dictionary, data)
    return dictionary, data


def observed_entries(signal: Any, mask: Any, shape: tuple[int, ...]) -> Any:
    """The checked `mask`, less the entries that `signal` hides if it is a NumPy masked array."""
    mask = _check_mask(mask, shape)
    if not np.ma.is_masked(signal):
        return mask
    return ~signal.mask if mask is None else mask & ~signal.mask


def check_sparsity(sparsity: Any, n_atoms: int) -> int:
    """Returns `sparsity` as an `int` from 1 to `n_atoms`."""
    count = check_count("sparsity", sparsity)
    if count > n_atoms:
        raise ValueError(
            f"`sparsity` is {count}, but the dictionary has only {n_atoms} atoms. Lower it, or "
            "check that the atoms are in columns."
        )
    return count


def is_auto(tol: Any, offered: bool = True) -> bool:
    """Whether `tol` is "auto", which the solver must have `offered`."""
    if not isinstance(tol, str):
        return False
    if tol != "auto":
        raise TypeError(f'`tol` must be a number or "auto", but it is {tol!r}.')
    if not offered:
        raise ValueError(
            '`tol="auto"` needs a solver that adds atoms one by one, as `omp` does. Pass a number.'
        )
    return True


def check_boolean(mask: Any) -> None:
    """Raises `TypeError` unless the array `mask` is boolean."""
    if mask.dtype != bool:
        raise TypeError(
            f"`mask` must be boolean, true where observed, but its dtype is {mask.dtype}. "
            "Pass `mask != 0`."
        )


def _check_mask(mask: Any, shape: tuple[int, ...]) -> Any:
    """Returns `mask` as an array that fits a signal of the given shape, without reading it."""
    if mask is None:
        return None
    mask = mask if hasattr(mask, "dtype") else jnp.asarray(mask)
    check_boolean(mask)
    if mask.shape not in (shape, shape[-1:]):
        hint = " It would fit if you transposed it." if mask.shape[::-1] == shape else ""
        raise ValueError(
            f"`mask` must have shape {shape[-1:]} or the signal's shape {shape}, but its shape "
            f"is {mask.shape}.{hint}"
        )
    return mask


def check_parameter(name: str, value: Any, dtype: Any) -> Float[Array, ""] | np.ndarray:
    """Returns a real-valued keyword as a scalar of `dtype`, so that its type never recompiles."""
    check_positive(name, value, allow_zero=name in MAY_BE_ZERO)
    scalar = as_real(name, value) if isinstance(value, jax.Array) else np.asarray(value)
    if scalar.ndim:
        raise ValueError(
            f"`{name}` must be a scalar, but its shape is {scalar.shape}. To try several values, "
            "`vmap` over it."
        )
    return scalar.astype(dtype)
