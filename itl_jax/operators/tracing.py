"""Taking a caller's `matvec` apart into a program and its arrays, and checking it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jax.tree_util import Partial
from jaxtyping import Array

from itl_jax.host.conversion import is_known

# Rounding explains this share of a difference, even at a TPU's default precision.
_TOLERANCE = 0.02
_MOST_TRIED = 1 << 20
_NOT_LINEAR = (
    "`matvec` is not linear{}. Take out any offset, which you can subtract from the signal, and "
    "any step such as `abs`, `real` or `clip`."
)


def output_of(matvec: Any, code: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    """The shape and dtype of `matvec(code)`, which must be one vector."""
    if not callable(matvec):
        raise TypeError(f"`matvec` must be a function of a code, not {type(matvec)}.")
    try:
        output = jax.eval_shape(lambda x: matvec(x), code)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            "`matvec` cannot be traced by JAX, as NumPy, SciPy and PyLops cannot. Write it with "
            "`jax.numpy`, or pass the dense matrix to the solver."
        ) from error
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`matvec` fails on a code of shape {code.shape} and dtype {code.dtype}. Check "
            f"`n_atoms` and `dtype`. It said: {error}"
        ) from error
    if not isinstance(output, jax.ShapeDtypeStruct) or len(output.shape) != 1 or not output.size:
        found = f"one of shape {output.shape}" if hasattr(output, "shape") else output
        raise ValueError(
            f"`matvec` must return one array of shape (m,), but it returns {found}. Flatten it "
            "with `.ravel()`."
        )
    return output


def as_pytree(function: Callable[..., Array], *shapes: Any) -> Partial:
    """`function` for arguments of these `shapes`, with the arrays that it closes over as leaves."""
    traced = jax.make_jaxpr(lambda *arguments: jnp.asarray(function(*arguments)))(*shapes)
    arrays = list(map(jnp.asarray, traced.consts))
    return Partial(partial(_evaluate, _precise(traced.jaxpr)), arrays)


def at_full_precision(matvec: Callable[[Array], Array], code: Array) -> Array:
    """`matvec(code)`, without the rounded products that TPUs and recent GPUs use by default."""
    return as_pytree(matvec, code)(code)


def _precise(part: Any) -> Any:
    """A program with full precision wherever it names none.

    JAX's own setting would not reach a function that was traced beforehand, as lineax's are.
    """
    if type(part) is tuple:
        return tuple(map(_precise, part))
    if not isinstance(part, Jaxpr | ClosedJaxpr):
        return part
    if (inner := getattr(part, "jaxpr", part)) is not part:
        return part.replace(jaxpr=_precise(inner))

    def changed(name: str, value: Any) -> Any:
        unset = name == "precision" and value is None
        return (jax.lax.Precision.HIGHEST,) * 2 if unset else _precise(value)

    steps = [e.replace(params={k: changed(k, v) for k, v in e.params.items()}) for e in part.eqns]
    return part.replace(eqns=steps)  # type: ignore


def _evaluate(program: Any, arrays: list[Array], *arguments: Any) -> Array:
    return jaxpr_as_fun(ClosedJaxpr(program, arrays))(*jax.tree.leaves(arguments))[0]


def check_linear(matvec: Partial, code: jax.ShapeDtypeStruct) -> None:
    """By a trial if it is small and its arrays are known, and else by whether JAX transposes it.

    The second misses an offset, for which a solver then reports invalid input.
    """
    if not is_known(matvec) or code.size > _MOST_TRIED:
        try:
            jax.eval_shape(lambda x: jax.linear_transpose(matvec, code)(matvec(x)), code)
        except (NotImplementedError, AssertionError, TypeError, ValueError) as error:
            raise ValueError(_NOT_LINEAR.format(", as JAX cannot transpose it")) from error
        return
    is_complex, rng = code.dtype.kind == "c", np.random.default_rng(0)
    x, y = rng.normal(size=(2, *code.shape, 2)) @ [1, 1j if is_complex else 0]
    factor = -30 + 20j if is_complex else -30
    with jax.ensure_compile_time_eval():
        codes = np.array([x, y, factor * x + y, 0 * x]).astype(code.dtype)
        first, second, mixed, offset = np.asarray(jax.lax.map(matvec, codes), complex)
    miss, size = (np.abs(v).max() for v in (mixed - factor * first - second, first))
    if offset.any() or not miss <= _TOLERANCE * size:
        raise ValueError(_NOT_LINEAR.format(", or not finite"))
