"""The checks that shapes and concrete values allow. They run before `jit`, and they raise."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from itl_jax._arguments import check_count, check_flag, check_positive, check_shapes
from itl_jax._conversion import (
    as_array,
    as_mask,
    as_numbers,
    as_plain,
    as_real,
    explicitly_placed,
    float_dtype,
    is_known,
    is_traced,
    on_host,
    saturated,
    unmask,
)
from itl_jax._programs import BoundedJit
from itl_jax.operators.operator import as_dictionary, in_common_dtype
from itl_jax.pursuit.row import Options
from itl_jax.solution import Solution

# Every other real-valued keyword must be positive.
MAY_BE_ZERO = frozenset({"tol", "reweight_tol"})
REAL_KEYWORDS = MAY_BE_ZERO | {"alpha", "p", "sigma", "sigma_scale", "weight_floor"}


class Problem(NamedTuple):
    """A dictionary, one signal or a batch, and any mask and weights, which fit each other."""

    dictionary: Any
    signal: Float[Array, "*batch m"]
    mask: Any
    options: Options = Options()
    weights: Any = None
    max_sparsity: Any = None


def check_problem(
    dictionary: Any,
    signal: Any,
    mask: Any,
    weights: Any = None,
    *,
    real_for: str = "",
    operators: bool = False,
) -> Problem:
    """Converts and checks the arrays that every solver takes. A masked array adds to the mask.

    `real_for` names the caller, if it does not take complex numbers. `operators` says whether it
    takes those.
    """
    signal = as_array("signal", signal)
    dictionary = as_dictionary(dictionary) if operators else as_numbers("dictionary", dictionary)
    data = as_numbers("signal", saturated(unmask(signal, None)[0]))
    for name, array in (("dictionary", dictionary), ("signal", data)):
        if real_for and array.dtype.kind == "c":
            raise TypeError(
                f"`{name}` is complex, which is not offered for {real_for}. Use `omp`, `ols` or "
                "`robust_omp`."
            )
    dictionary, data = in_common_dtype(dictionary, data)
    check_shapes(dictionary, data)
    if mask is not None:
        mask = as_mask(mask)
        check_mask_shape(mask.shape, data.shape)
    mask = unmask(signal, mask)[1]
    if weights is not None:
        weights = check_weights(weights, mask, data)
    mask = None if mask is None else explicitly_placed(mask, data)
    return Problem(dictionary, data, mask, weights=weights)


def check_weights(weights: Any, mask: Any, signal: Any) -> Any:
    """`weights` as precise as `signal`. Masked ones become 0, and those under `mask` may be bad."""
    weights = as_array("weights", weights)
    float_dtype("weights", weights)
    check_mask_shape(weights.shape, signal.shape, "weights")
    dtype = np.finfo(signal.dtype).dtype
    # A device's array is read only if a bad value has to be looked for under the mask.
    on_device = isinstance(weights, jax.Array) and is_known(weights)
    if not is_known((weights, mask)) or (on_device and _are_ordinary(weights, dtype)):
        return jnp.asarray(weights.filled(0) if np.ma.is_masked(weights) else weights, dtype)
    values = np.ma.filled(on_host("weights", weights), 0)
    seen = values if mask is None else np.where(jax.device_get(mask), values, 0)
    check_positive("weights", seen, allow_zero=True)
    limits, largest = np.finfo(dtype), seen.max(axis=-1, initial=0).astype(np.float64)
    if ((largest > limits.max) | ((largest > 0) & (largest < limits.tiny))).any():
        raise ValueError(f"`weights` lie outside the range of {dtype}. Divide them by their mean.")
    if isinstance(weights, jax.Array):
        return weights if weights.dtype == dtype else weights.astype(dtype)
    return explicitly_placed(values.astype(dtype), signal)


def _are_ordinary(weights: Array, dtype: Any) -> bool:
    verdict = _all_in_range(dtype, weights)
    return is_known(verdict) and bool(jax.device_get(verdict))


@partial(BoundedJit, n_static=1, light=True)
def _all_in_range(dtype: Any, weights: Array) -> Array:
    # A device takes numbers below the normal range for 0, so only the bits tell.
    zero = weights.view(f"uint{8 * weights.dtype.itemsize}") == 0
    narrow = weights.astype(dtype)
    return (zero | (jnp.isfinite(narrow) & (narrow >= jnp.finfo(dtype).tiny))).all()


def check_kind(problem: Problem, positive: Any, joint: Any, sum_to_one: Any = False) -> Problem:
    """`problem` with these keywords among its options."""
    positive, joint = check_flag("positive", positive), check_flag("joint", joint)
    if (sum_to_one := check_flag("sum_to_one", sum_to_one)) and not positive:
        raise ValueError("`sum_to_one` makes the coefficients shares. Pass `positive=True` too.")
    if positive and joint:
        raise ValueError("`positive` together with `joint` is not offered. Choose one of them.")
    if positive and problem.signal.dtype.kind == "c":
        raise ValueError(
            "`positive` is not offered for complex data. For real coefficients, stack the real "
            "and imaginary parts of each atom and signal."
        )
    several = joint and problem.signal.ndim > 1 and problem.signal.shape[-2] > 1
    return problem._replace(options=Options(positive, sum_to_one, several))


def check_solution(solution: Any) -> None:
    """Raises `TypeError` for anything but a `Solution`."""
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` must be what a solver returned, not {type(solution)}.")


def check_solved(
    dictionary: Any, signal: Any, solution: Any, needed: list[str], user: str
) -> tuple[Array, Array]:
    """The arrays that gave `solution`, which must hold the fields that `user` has `needed`."""
    check_solution(solution)
    if missing := [name for name in solution.dropped if name in needed]:
        raise ValueError(
            f"`solution` lacks what {user} needs. Call `encode` with `keep={missing}`."
        )
    dictionary, signal = check_problem(dictionary, signal, None)[:2]
    if (solution.status.shape, solution.n_atoms) != (signal.shape[:-1], dictionary.shape[1]):
        raise ValueError(
            f"`solution` is for a batch of shape {solution.status.shape} and {solution.n_atoms} "
            f"atoms, but `signal` has shape {signal.shape} and `dictionary` {dictionary.shape[1]} "
            "atoms. Pass the arrays that the solver got."
        )
    return dictionary, signal


def check_sparsity(sparsity: Any, n_atoms: int, name: str = "sparsity") -> int:
    """Returns `sparsity` as an `int` from 1 to `n_atoms`."""
    try:
        count = check_count(name, sparsity)
    except TypeError as error:
        if name != "sparsity" or not (is_traced(sparsity) or np.ndim(sparsity)):
            raise
        raise TypeError(
            f"{error} With `max_sparsity`, `omp`, `ols`, `inok_omp` and `robust_omp` also take a "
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


def check_parameter(name: str, value: Any, data: Array) -> Float[Array, ""] | np.ndarray:
    """Returns a real-valued keyword as a scalar as precise as `data`, whatever its own type."""
    check_positive(name, value, allow_zero=name in MAY_BE_ZERO)
    scalar = as_real(name, value) if isinstance(value, jax.Array) else as_plain(name, value)
    if scalar.ndim:
        raise ValueError(
            f"`{name}` must be a scalar, but its shape is {scalar.shape}. To try several values, "
            "`vmap` over it."
        )
    return explicitly_placed(scalar.astype(np.finfo(data.dtype).dtype), data)
