"""The checks of a solver's sparsity, mask and parameters. They run before `jit`, and they raise."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from itl_jax.host.arguments import check_count, check_positive
from itl_jax.host.conversion import as_plain, as_real, is_known, is_traced, on_host


def check_sparsity(sparsity: Any, n_atoms: int, name: str = "sparsity") -> int:
    """Returns `sparsity` as an `int` from 1 to `n_atoms`."""
    try:
        count = check_count(name, sparsity)
    except TypeError as error:
        if name != "sparsity" or not (is_traced(sparsity) or np.ndim(sparsity)):
            raise
        raise TypeError(
            f"{error} With `max_sparsity`, a solver that offers it also takes a "
            "traced one, or one for each signal."
        ) from None
    if count > n_atoms:
        raise ValueError(
            f"`{name}` is {count}, but the dictionary has only {n_atoms} atoms. Lower it, or "
            "check that the atoms are in columns."
        )
    return count


def check_limits(
    sparsity: Any, max_sparsity: Any, n_atoms: int, batch: tuple[int, ...], joint: bool
) -> tuple[int, Any]:
    """The number of slots, and the most atoms for each signal or `None`."""
    if max_sparsity is None:
        return check_sparsity(sparsity, n_atoms), None
    slots = check_sparsity(max_sparsity, n_atoms, "max_sparsity")
    limit = as_plain("sparsity", sparsity)
    if limit.dtype.kind not in "iu":
        raise TypeError(f"`sparsity` must hold integers, but its dtype is {limit.dtype}.")
    wanted = (*batch[:-1], 1) if joint else batch
    if not _spreads(limit.shape, wanted):
        unit = "group" if joint else "signal"
        raise ValueError(
            f"`sparsity` must be one number, or one for each {unit} in the shape {wanted}, but its "
            f"shape is {limit.shape}. To try several values, `vmap` over it."
        )
    values = on_host("sparsity", limit) if is_known(limit) else np.ones(0)
    if (wrong := values[(values < 1) | (values > slots)]).size:
        raise ValueError(
            f"`sparsity` must be from 1 to `max_sparsity`, which is {slots}, but got {wrong[0]}."
        )
    return slots, limit.astype(np.int32)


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


def check_mask_shape(given: tuple[int, ...], shape: tuple[int, ...], name: str = "mask") -> None:
    """Raises `ValueError` unless a mask of the `given` shape fits a signal of this `shape`."""
    if given[-1:] != shape[-1:] or not _spreads(given, shape):
        hint = " It would fit if you transposed it." if given[::-1] == shape else ""
        raise ValueError(
            f"`{name}` must have shape {shape[-1:]} or the signal's shape {shape}, but its shape "
            f"is {given}.{hint}"
        )


def _spreads(given: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    sides = zip(reversed(given), reversed(shape), strict=False)
    return len(given) <= len(shape) and all(side in (1, full) for side, full in sides)


def check_parameter(
    name: str, value: Any, data: Array, *, allow_zero: bool = False
) -> Float[Array, ""] | np.ndarray:
    """Returns a real-valued keyword as a scalar as precise as `data`, whatever its own type."""
    check_positive(name, value, allow_zero=allow_zero)
    scalar = as_real(name, value) if isinstance(value, jax.Array) else as_plain(name, value)
    if scalar.ndim:
        raise ValueError(
            f"`{name}` must be a scalar, but its shape is {scalar.shape}. To try several values, "
            "`vmap` over it."
        )
    return scalar.astype(np.finfo(data.dtype).dtype)
