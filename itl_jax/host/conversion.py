"""The one place where callers' containers become arrays. It knows them by their attributes."""

import dataclasses
import decimal
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact


def as_array(name: str, value: Any) -> Any:
    """The argument called `name` as a JAX, NumPy or NumPy masked array. Missing values become NaN.

    Raises:
        TypeError: if `value` is sparse or an operator.
    """
    if isinstance(value, jax.Array):
        return value
    _refuse_implicit(name, value)
    if hasattr(value, "detach"):
        value = _from_tensor(value)
    elif hasattr(value, "iloc"):
        value = _from_frame(name, value)
    elif is_traced(value):
        return jnp.asarray(value)
    elif isinstance(value, list | tuple):
        value = _from_sequence(name, value)
    if np.ma.is_masked(value):
        return value
    array = np.asarray(value)
    return _from_objects(array) if array.dtype == object and array.ndim else array


def on_host(name: str, value: Any) -> np.ndarray:
    """`as_array`, but never a JAX array."""
    array = as_array(name, value)
    return jax.device_get(array) if isinstance(array, jax.Array) else array


def as_plain(name: str, value: Any) -> Any:
    """`as_array` for an argument that cannot have masked entries."""
    array = as_array(name, value)
    if np.ma.is_masked(array):
        raise TypeError(f"`{name}` has masked entries, which would be read as data. Fill them.")
    return array


def as_real(name: str, value: Any) -> Float[Array, "..."]:
    """Converts the argument called `name` to an array of float32 or, under x64, float64.

    Integers and booleans become the default float, and half precision becomes float32.

    Raises:
        TypeError: if `value` is complex, sparse or not numeric, or has masked entries.
    """
    array = as_plain(name, value)
    return _cast(array, float_dtype(name, array))


def as_numbers(name: str, value: Any) -> Inexact[Array, "..."]:
    """`as_real`, except that complex numbers stay complex."""
    array = as_plain(name, value)
    return _cast(array, float_dtype(name, array, complex_too=True))


def float_dtype(name: str, array: Any, *, complex_too: bool = False) -> Any:
    """The dtype that `as_real` or `as_numbers` gives `array`."""
    dtype: Any
    if complex_too and array.dtype.kind == "c":
        dtype = np.complex64 if array.dtype.itemsize <= 8 else np.complex128
    elif jnp.issubdtype(array.dtype, jnp.floating):
        dtype = np.float32 if array.dtype.itemsize <= 4 else np.float64
    elif jnp.issubdtype(array.dtype, jnp.integer) or array.dtype == bool:
        dtype = np.float64
    else:
        wanted = "numbers" if complex_too else "real numbers"
        raise TypeError(f"`{name}` must hold {wanted}, but its dtype is {array.dtype}.")
    return jax.dtypes.canonicalize_dtype(dtype)


def saturated(signal: Any) -> Any:
    """`signal`, with the largest float in place of a finite value that narrowing would overflow.

    A fill value of 1e300 thus stays an outlier. A solver that trusts one reports invalid input.
    """
    if not isinstance(signal, np.ndarray) or signal.dtype.kind not in "fc":
        return signal
    narrow = jax.dtypes.canonicalize_dtype(np.float64)
    if signal.real.dtype.itemsize <= narrow.itemsize:
        return signal
    top = np.finfo(narrow).max
    if not (beyond := np.abs(signal) > top).any():
        return signal
    return np.where(beyond & np.isfinite(signal), np.copysign(top, signal.real), signal)


def common_floats(**arrays: Any) -> tuple[Float[Array, "..."], ...]:
    """Applies `as_real` to each argument and returns them, in order, in the widest dtype."""
    return in_one_dtype(*(as_real(name, value) for name, value in arrays.items()))


def in_one_dtype(*arrays: Array) -> tuple[Array, ...]:
    """Real or complex floats in the dtype that holds them all."""
    dtype = np.result_type(*(array.dtype for array in arrays))
    return tuple(_cast(array, dtype) for array in arrays)


def as_mask(mask: Any) -> Any:
    """`mask` as a boolean array. Where it is missing itself, the entry counts as not observed."""
    if hasattr(mask, "iloc") and {dtype.kind for dtype in _column_dtypes(mask)} == {"b"}:
        mask = mask.to_numpy(bool, na_value=False)
    mask = as_array("mask", mask)
    if mask.dtype != bool:
        raise TypeError(
            f"`mask` must be boolean, true where observed, but its dtype is {mask.dtype}. "
            "Pass `mask != 0`, or pass fractions as `weights=`."
        )
    return mask.filled(False) if np.ma.is_masked(mask) else mask


def unmask(array: Any, mask: Any) -> tuple[Any, Any]:
    """The data of a masked array, and `mask` less the entries that it hides."""
    if not np.ma.is_masked(array):
        return array, mask
    return array.data, ~array.mask if mask is None else mask & ~array.mask


def as_rows(name: str, value: Any) -> Any:
    """Something with a `shape` for `read_rows`. What is on disk or sparse stays so."""
    if hasattr(value, "tocsr"):
        return value.tocsr()
    _refuse_implicit(name, value)
    if isinstance(value, jax.Array):
        return jax.device_get(value)
    sliceable = hasattr(value, "shape") and hasattr(value, "__getitem__")
    return value if sliceable else as_array(name, value)


def read_rows(source: Any, rows: slice) -> Any:
    """These rows of what `as_rows` gave, dense, and still in a container of its kind."""
    part = getattr(source, "iloc", source)[rows]
    return part.toarray() if hasattr(part, "toarray") else part


def is_traced(value: Any) -> bool:
    """Whether `value` is or holds a tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_known(value: Any) -> bool:
    """Whether the host can read `value`: it is neither traced nor held by other processes."""
    leaves = jax.tree.leaves(value)
    return not is_traced(leaves) and all(getattr(x, "is_fully_addressable", True) for x in leaves)


def _refuse_implicit(name: str, value: Any) -> None:
    if isinstance(value, np.ndarray | numbers.Number) or hasattr(value, "iloc"):
        return
    if hasattr(value, "matvec"):
        raise TypeError(
            f"`{name}` is a linear operator that JAX cannot trace. Write its product with "
            "`jax.numpy` and wrap that in `itl_jax.operators.Operator`, or pass its matrix, "
            f"`{name} @ np.eye({name}.shape[1])`."
        )
    if hasattr(value, "as_matrix") or (
        hasattr(value, "to_dense") and hasattr(value, "tree_flatten")
    ):
        dense = "as_matrix" if hasattr(value, "as_matrix") else "to_dense"
        raise TypeError(
            f"`{name}` is a linear operator, but this function reads single entries or all atoms "
            f"at once. Pass `{name}.{dense}()`, or use "
            "`htp`, `robust_htp`, `omp`, `ols`, `inok_omp` or `robust_omp`."
        )
    methods = [method for method in ("toarray", "todense") if hasattr(value, method)]
    methods += ["to_dense"] * ("sparse" in str(getattr(value, "layout", "")))
    if methods:
        raise TypeError(f"`{name}` must be dense, but it is sparse. Pass `{name}.{methods[0]}()`.")


def _from_tensor(tensor: Any) -> np.ndarray:
    """A PyTorch tensor may track gradients, live on a GPU, or have a dtype that NumPy lacks."""
    if tensor.is_floating_point() and tensor.element_size() < 4:
        tensor = tensor.float()
    return tensor.numpy(force=True)


def _column_dtypes(frame: Any) -> list[Any]:
    return [frame.dtype] if frame.ndim == 1 else list(frame.dtypes)


def _from_frame(name: str, frame: Any) -> np.ndarray:
    """A pandas frame or series, without a Python object for each number if its dtypes differ."""
    dtypes = [getattr(dtype, "numpy_dtype", dtype) for dtype in _column_dtypes(frame)]
    if not dtypes or not all(isinstance(d, np.dtype) and d.kind in "biufc" for d in dtypes):
        values = frame.to_numpy()
        if values.dtype == object:
            values = _from_objects(values)
        if frame.ndim == 2 and values.dtype.kind not in "biufc":
            _refuse_text(name, frame.columns, values)
        return values
    if not np.asarray(frame.isna(), bool).any():
        return frame.to_numpy(np.result_type(*set(dtypes)))
    return frame.to_numpy(np.result_type(np.float32, *set(dtypes)), na_value=np.nan)


def _refuse_text(name: str, columns: Any, values: np.ndarray) -> None:
    for label, column in zip(columns, values.T, strict=True):
        if _from_objects(column.astype(object)).dtype == object:
            raise TypeError(
                f"`{name}` must hold numbers, but its column {label!r} does not. Drop that "
                "column, or convert it."
            )


def _from_sequence(name: str, items: list[Any] | tuple[Any, ...]) -> np.ndarray:
    if len(items) == 2 and dataclasses.is_dataclass(items[1]):
        raise TypeError(f"`{name}` is a result with its history. Unpack it, and pass the first.")
    if len(items) == 2 and isinstance(items[0], int) and getattr(items[1], "ndim", 0) > 0:
        raise TypeError(f"`{name}` is a rate with its samples. Unpack it, and pass the second.")
    try:
        return np.ma.asarray(items)  # This keeps the masks of its rows.
    except ValueError as error:
        raise ValueError(
            f"`{name}` has rows of different lengths. Pad them, and hide the padding with a mask."
        ) from error


def _from_objects(array: np.ndarray) -> np.ndarray:
    """Python numbers as an array of their own dtype. Anything else stays, to be refused."""
    kinds = set(map(type, array.flat))
    blanks = {kind for kind in kinds if kind.__name__ in ("NoneType", "NAType")}
    if not all(issubclass(k, numbers.Real | np.bool_ | decimal.Decimal) for k in kinds - blanks):
        return array
    for family, dtype in ((bool | np.bool_, bool), (numbers.Integral, np.int64)):
        if all(issubclass(kind, family) for kind in kinds):
            return array.astype(dtype)
    floats = [np.nan if type(item) in blanks else item for item in array.flat]
    return np.array(floats, float).reshape(array.shape)


def _cast(array: Any, dtype: Any) -> Array:
    # Even a cast that changes nothing takes about as long as solving a small problem.
    ready = isinstance(array, jax.Array) and array.dtype == dtype and not array.weak_type
    if isinstance(array, np.ndarray):
        # `jnp.asarray` would compile a program for each shape, and keep it for good.
        with np.errstate(over="ignore"):
            return jax.device_put(np.asarray(array).astype(dtype, order="C"))
    return array if ready else jnp.asarray(array, dtype)
