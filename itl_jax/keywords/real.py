"""`real=True`: a real code for complex data, whose real and imaginary parts become entries."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from itl_jax.core.arithmetic import as_parts
from itl_jax.core.linear_map import LinearMap, pytree
from itl_jax.core.problem import Problem, Solve
from itl_jax.host.arguments import check_flag
from itl_jax.keywords.keyword import Keyword, with_fields
from itl_jax.solution import Solution


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class _Parts(LinearMap):
    """The real parts of the atoms of `whole`, above their imaginary parts."""

    whole: LinearMap

    def apply(self, code: Array) -> Array:
        return as_parts(self.whole.apply(code.astype(self.whole.dtype)))

    def adjoint(self, signal: Array) -> Array:
        return self.whole.adjoint(lax.complex(*jnp.split(signal, 2))).real

    def lengths(self, dtype: Any) -> Array:
        return self.whole.lengths(dtype)


def _in_parts(solve: Solve, problem: Problem, _: Any) -> Solution:
    whole, rows = problem.dictionary, problem.rows
    if jnp.isrealobj(rows.signal):
        return solve(problem)
    m, n_atoms = whole.shape
    if isinstance(whole, LinearMap):
        parts: Any = _Parts((2 * m, n_atoms), rows.signal.real.dtype, whole)
    else:
        parts = as_parts(whole.T).T
    mask, roots = jax.tree.map(lambda x: jnp.concatenate([x, x], axis=-1), (rows.mask, rows.roots))
    problem = problem.with_rows(signal=as_parts(rows.signal), mask=mask, roots=roots)
    solution = solve(problem.replace(dictionary=parts))

    def joined(fields: dict[str, Array]) -> dict[str, Array]:
        return {
            "residual": lax.complex(*jnp.split(fields["residual"], 2, axis=-1)),
            "weights": jnp.minimum(*jnp.split(fields["weights"], 2, axis=-1)),
        }

    return dataclasses.replace(with_fields(solution, joined), mask=rows.mask)


REAL = Keyword(
    "real",
    "with `True`, complex data gets a real code, as a picture does from its Fourier samples.",
    lambda real, problem: np.True_ if check_flag("real", real) else None,
    _in_parts,
    per_entry=False,
)
