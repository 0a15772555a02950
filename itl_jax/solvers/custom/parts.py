"""A caller's own functions and parameters, as a pytree that a solver can be handed."""

import dataclasses
import numbers
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool

from itl_jax.core.arithmetic import mixed_products, real_size
from itl_jax.core.method import Loss
from itl_jax.core.problem import Problem, Row
from itl_jax.host.conversion import is_traced
from itl_jax.operators.tracing import as_pytree
from itl_jax.pursuit.reweighting import kernel_sigma

# As a parameter, one of these would be ignored in silence.
_SOLVER_KEYWORDS = (
    "tol", "max_sparsity", "positive", "sum_to_one", "joint", "shape", "refine", "stop"
)  # fmt: skip
_ARRAYS = (jax.Array, np.ndarray)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    """A leaf that is no array, such as a network's activation function."""

    value: Any


class Parts(NamedTuple):
    """The functions that were given, by name, and the parameters that they all get."""

    functions: dict[str, Partial]
    params: dict[str, Any]

    def call(self, name: str, row: Row, like: Array, *arrays: Array) -> Array:
        """The result of one function, which must have the shape of `like`."""
        result = self.functions[name](*arrays, row.params | self.params)
        if jnp.shape(result) != like.shape:
            raise ValueError(
                f"`{name}` must return shape {like.shape}, but gave {jnp.shape(result)}."
            )
        if jnp.iscomplexobj(result):
            raise TypeError(f"`{name}` must return real numbers. Take the modulus with `abs`.")
        return jnp.asarray(result, like.dtype)


def checked_parts(
    solver: str, problem: Problem, functions: dict[str, Any], params: dict[str, Any], own: list[str]
) -> Parts:
    """`own` names the solver's scalars, which the functions find among their `params` too."""
    real = jax.ShapeDtypeStruct((), jnp.finfo(problem.rows.signal.dtype).dtype)
    for name, value in params.items():
        if callable(value) and jax.tree_util.all_leaves([value]):
            raise TypeError(f"`{name}` must hold arrays. Pass functions as `weight=` or `select=`.")
        if name in _SOLVER_KEYWORDS:
            raise TypeError(
                f"`{name}` is not offered for `{solver}`. If it is a parameter of your own, give "
                "it another name."
            )
    params = {name: _as_arrays(name, value, real.dtype) for name, value in params.items()}
    atoms = jax.ShapeDtypeStruct(problem.dictionary.shape, problem.rows.signal.dtype)
    residual = atoms.update(shape=atoms.shape[:1])
    arguments = {
        "select": (atoms, residual),
        "weight": (real.update(shape=residual.shape),),
        "stop": (residual, real.update(dtype=jnp.int32)),
    }
    given = {
        name: _as_pytree(name, function, *arguments[name], dict.fromkeys(own, real) | params)
        for name, function in functions.items()
        if function is not None
    }
    return Parts(given, params)


def _as_arrays(name: str, tree: Any, dtype: Any) -> Any:
    def convert(leaf: Any) -> Any:
        if isinstance(leaf, bool) or not isinstance(leaf, numbers.Real | np.ndarray | jax.Array):
            return _Static(leaf)
        if not isinstance(leaf, jax.Array) and not np.isfinite(np.asarray(leaf)).all():
            raise ValueError(f"`{name}` must be finite. In the place of infinity, use 1e30.")
        if isinstance(leaf, numbers.Real):
            return np.asarray(leaf, dtype)
        return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(convert, tree)


def _as_pytree(name: str, function: Any, *shapes: Any) -> Partial:
    """A derivative rule sees only arguments, so a traced value in the closure becomes one."""
    if not callable(function):
        raise TypeError(f"`{name}` must be a function, but it is {function!r}.")
    # A callable pytree, such as an Equinox module, keeps its arrays as leaves.
    leaves = jax.tree.map(lambda x: x if isinstance(x, _ARRAYS) else _Static(x), function)
    plain = Partial(_with_leaves, leaves)
    try:
        with mixed_products(shapes):
            converted = as_pytree(plain, *shapes)
    except KeyError as error:
        error.add_note(f"If `{name}` reads {error} from `params`, pass it to the solver by name.")
        raise
    # Only the function itself is the same at the next call, and so finds its program again.
    return converted if is_traced(converted) or not isinstance(function, Hashable) else plain


def _with_leaves(*arguments: Any) -> Any:
    def is_static(node: Any) -> bool:
        return isinstance(node, _Static)

    whole = jax.tree.map(lambda x: x.value if is_static(x) else x, arguments, is_leaf=is_static)
    return whole[0](*whole[1:])


def _gamma(row: Row, z: Array) -> Array:
    given = "weight" in row.shared.functions
    return row.shared.call("weight", row, z, z) if given else jnp.ones_like(z)


def _weigh(row: Row, error: Array) -> Array:
    return row.observed(_gamma(row, real_size(error) / kernel_sigma(row, error)))


def _report(row: Row, error: Array) -> tuple[Array, Array]:
    trust = _weigh(row, error) / _gamma(row, jnp.zeros_like(error.real))
    return jnp.minimum(trust, 1), kernel_sigma(row, error)


OWN_LOSS = Loss(_weigh, _report)


def is_no_weight(row: Row, error: Array) -> Bool[Array, ""]:
    """A loss or its derivative, given by mistake, is 0 at 0 or negative somewhere."""
    return (_gamma(row, 0 * error.real) <= 0).all() | (_weigh(row, error) < 0).any()
