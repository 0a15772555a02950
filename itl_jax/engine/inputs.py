"""The checks that shapes and concrete values allow. They run before `jit`, and they raise."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from itl_jax._arguments import check_count, check_positive, check_shapes
from itl_jax._conversion import (
    as_array,
    as_mask,
    as_plain,
    as_real,
    common_floats,
    explicitly_placed,
    unmask,
)

# Every other real-valued keyword must be positive.
MAY_BE_ZERO = frozenset({"tol", "reweight_tol"})
REAL_KEYWORDS = MAY_BE_ZERO | {"alpha", "p", "sigma", "sigma_scale", "weight_floor"}


class Problem(NamedTuple):
    """A dictionary, one signal or a batch, and a mask or `None`, which fit each other."""

    dictionary: Float[Array, "m atoms"]
    signal: Float[Array, "*batch m"]
    mask: Any


def check_problem(dictionary: Any, signal: Any, mask: Any) -> Problem:
    """Converts and checks the arrays that every solver takes. A masked array adds to the mask."""
    signal = as_array("signal", signal)
    dictionary, data = common_floats(dictionary=dictionary, signal=unmask(signal, None)[0])
    check_shapes(dictionary, data)
    if mask is not None:
        mask = as_mask(mask)
        check_mask_shape(mask.shape, data.shape)
    return Problem(dictionary, data, unmask(signal, mask)[1])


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


def check_mask_shape(given: tuple[int, ...], shape: tuple[int, ...]) -> None:
    """Raises `ValueError` unless a mask of the `given` shape fits a signal of this `shape`."""
    if given not in (shape, shape[-1:]):
        hint = " It would fit if you transposed it." if given[::-1] == shape else ""
        raise ValueError(
            f"`mask` must have shape {shape[-1:]} or the signal's shape {shape}, but its shape "
            f"is {given}.{hint}"
        )


def check_parameter(name: str, value: Any, dtype: Any) -> Float[Array, ""] | np.ndarray:
    """Returns a real-valued keyword as a scalar of `dtype`, so that its type never recompiles."""
    check_positive(name, value, allow_zero=name in MAY_BE_ZERO)
    scalar = as_real(name, value) if isinstance(value, jax.Array) else as_plain(name, value)
    if scalar.ndim:
        raise ValueError(
            f"`{name}` must be a scalar, but its shape is {scalar.shape}. To try several values, "
            "`vmap` over it."
        )
    return explicitly_placed(scalar.astype(dtype))
