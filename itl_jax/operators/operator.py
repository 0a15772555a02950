"""The public face of a linear map: checks, `@`, and the dense matrix."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from itl_jax.core.arithmetic import indices
from itl_jax.core.linear_map import LinearMap
from itl_jax.host.arguments import check_bytes, check_count, check_positive
from itl_jax.host.conversion import as_numbers, as_real, float_dtype, in_one_dtype
from itl_jax.host.programs import compiled, compiled_whole
from itl_jax.operators.linear_map import Function, Matrix, Product
from itl_jax.operators.tracing import as_pytree, at_full_precision, check_linear, output_of

# Up to this many numbers, a solver is faster with the matrix.
MOST_DENSE = 1 << 20


@jax.tree_util.register_pytree_node_class
class Operator:
    """A linear map from codes `(N,)` to signals `(m,)`, which stands for an `(m, N)` dictionary.

    It is a pytree whose leaves are the arrays that `matvec` uses, and derivatives reach those.
    Build it once, since each new one compiles anew.

    Args:
        matvec: the map, written with JAX, which finds its adjoint.
        n_atoms: the length of a code.
        dtype: of the code that `matvec` takes. `float` is float32, or float64 where x64 is on.
        norms: the atoms' Euclidean lengths, or one for all. Without them they are computed for up
            to 1,024 atoms, and else estimated. Only the choice of atoms depends on them.

    Examples:
        >>> steps = Operator(jnp.cumsum, 3)
        >>> print(steps.shape, steps @ [1, 0, 2])
        (3, 3) [1. 1. 3.]
    """

    # NumPy then leaves `matrix @ operator` to this class.
    __array_ufunc__ = None

    def __init__(
        self,
        matvec: Callable[[Array], Array],
        n_atoms: int,
        *,
        dtype: Any = float,
        norms: Float[ArrayLike, "#atoms"] | None = None,
    ) -> None:
        n_atoms, takes = check_count("n_atoms", n_atoms), _code_dtype(dtype)
        code = jax.ShapeDtypeStruct((n_atoms,), takes)
        output = output_of(matvec, code)
        function = as_pytree(matvec, code)
        check_linear(function, code)
        if norms is not None:
            check_positive("norms", norms, allow_zero=True)
            norms = as_real("norms", norms)
            if norms.shape not in ((), (n_atoms,)):
                raise ValueError(
                    f"`norms` must be one number or {n_atoms}, but its shape is {norms.shape}."
                )
            norms = jnp.broadcast_to(norms, n_atoms)
        shape, gives = (output.shape[0], n_atoms), np.result_type(takes, output.dtype)
        self._map: LinearMap = Function(shape, gives, function, takes, norms)

    @property
    def shape(self) -> tuple[int, int]:
        """`(m, N)`."""
        return self._map.shape

    @property
    def dtype(self) -> np.dtype:
        """That of its matrix."""
        return self._map.dtype

    def to_dense(self) -> Inexact[Array, "m atoms"]:
        """Its matrix, if that takes up to 4 GiB."""
        planned = self.shape[0] * self.shape[1] * self.dtype.itemsize
        check_bytes("The matrix of this operator", planned, "Pass the operator itself to `htp`.")
        return _dense(self.dtype, self._map)

    def __matmul__(self, other: Any) -> Any:
        """The signal of a code `(N,)`, or else the product with an operator or a matrix."""
        if not is_operator(other) and (other := as_numbers("code", other)).ndim != 2:
            if other.shape != self.shape[1:]:
                raise ValueError(
                    f"An operator of shape {self.shape} takes a code of shape {self.shape[1:]}, "
                    f"not {other.shape}. Flatten it, or for a batch use `vmap`."
                )
            return _apply(np.result_type(self.dtype, other.dtype), self._map, other)
        inner = as_operator("operand", other)
        if self.shape[1] != inner.shape[0]:
            raise ValueError(
                f"Shapes {self.shape} and {inner.shape} have no product. For a batch of codes, use "
                "`vmap` or `reconstruct`."
            )
        shape, dtype = (self.shape[0], inner.shape[1]), np.result_type(self.dtype, inner.dtype)
        return from_map(Product(shape, dtype, self._map, inner._map))

    def __rmatmul__(self, other: Any) -> "Operator":
        return as_operator("operand", other) @ self

    def __repr__(self) -> str:
        return f"Operator({type(self._map).__name__}, shape={self.shape}, dtype={self.dtype})"

    def tree_flatten(self) -> tuple[tuple[LinearMap], None]:
        """For JAX."""
        return (self._map,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[LinearMap]) -> "Operator":
        """For JAX."""
        operator = object.__new__(cls)
        operator._map = children[0]
        return operator


DictionaryLike = Inexact[ArrayLike, "m atoms"] | Operator


def from_map(linear_map: LinearMap) -> Operator:
    """The operator that stands for it."""
    return Operator.tree_unflatten(None, (linear_map,))


def map_of(operator: Operator) -> LinearMap:
    """What `from_map` took."""
    return operator._map


def is_operator(value: Any) -> bool:
    """Whether it is one of ours or of lineax."""
    return isinstance(value, Operator) or (hasattr(value, "mv") and hasattr(value, "in_structure"))


def as_operator(name: str, value: Any) -> Operator:
    """An operator of ours, from that, from one of lineax, or from a matrix."""
    if isinstance(value, Operator):
        return value
    if is_operator(value):
        code = value.in_structure()
        if not isinstance(code, jax.ShapeDtypeStruct) or len(code.shape) != 1:
            raise ValueError(f"`{name}` must take one vector, but it takes {code}. Flatten that.")
        if not all(isinstance(x, jax.Array | np.ndarray) for x in jax.tree.leaves(value)):
            return Operator(value.mv, code.shape[0], dtype=code.dtype)
        # As a pytree it needs no new trace, so a second call compiles nothing.
        output, matvec = output_of(value.mv, code), jax.tree_util.Partial(_call_lineax, value)
        shape, dtype = (*output.shape, *code.shape), np.result_type(code.dtype, output.dtype)
        return from_map(Function(shape, dtype, matvec, code.dtype, None))
    matrix = as_numbers(name, value)
    if matrix.ndim != 2 or not matrix.size:
        raise ValueError(f"`{name}` must be an operator or a matrix, not of shape {matrix.shape}.")
    return from_map(Matrix((len(matrix), matrix.shape[1]), matrix.dtype, matrix))


def as_dictionary(value: Any) -> Any:
    """The argument `dictionary` of a function that takes operators. A small one becomes dense."""
    if not is_operator(value):
        return as_numbers("dictionary", value)
    operator = as_operator("dictionary", value)
    return operator.to_dense() if operator.shape[0] * operator.shape[1] <= MOST_DENSE else operator


def in_common_dtype(dictionary: Any, data: Array) -> tuple[Any, Array]:
    """`in_one_dtype` for what `as_dictionary` gave. An operator becomes its `LinearMap`."""
    if not isinstance(dictionary, Operator):
        dictionary, data = in_one_dtype(dictionary, data)
        return dictionary, data
    dtype = np.result_type(dictionary.dtype, data.dtype)
    return dataclasses.replace(dictionary._map, dtype=dtype), data.astype(dtype)


def _code_dtype(dtype: Any) -> np.dtype:
    if not jnp.issubdtype(dtype, jnp.inexact):
        raise TypeError(f"`dtype` must be a real or complex float, such as float32, not {dtype}.")
    return float_dtype("dtype", np.zeros(0, dtype), complex_too=True)


def _call_lineax(operator: Any, code: Array) -> Array:
    return at_full_precision(operator.mv, code)


@compiled_whole(1)
def _apply(dtype: np.dtype, linear_map: LinearMap, code: Array) -> Array:
    return linear_map.apply(code.astype(dtype))


@compiled(1)
def _dense(dtype: np.dtype, linear_map: LinearMap) -> Array:
    # A block of columns takes as much memory as that many codes.
    batch = max(MOST_DENSE // max(linear_map.shape), 1)
    column = partial(linear_map.column, dtype=dtype)
    return jax.lax.map(column, indices(linear_map.shape[1]), batch_size=batch).T
