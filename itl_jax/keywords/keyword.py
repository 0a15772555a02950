"""A keyword that transforms the problem, and so serves every solver."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from itl_jax.core.arithmetic import nan_unless
from itl_jax.core.problem import Problem, Transform
from itl_jax.solution import Solution, Status


class Keyword(NamedTuple):
    """A solver gets it as `name=None`. With any other value, `check` and `transform` run.

    Attributes:
        doc: its line among each solver's arguments.
        check: `check(value, problem)` runs on the host. It raises a clear error, or returns the
            value as an array. The value may be a tracer.
        transform: `transform(solve, problem, value)` is pure. The problem's rows have one batch
            axis, or two with `joint=True`.
        per_entry: whether the value is shaped as `mask` is. `transform` then gets it in the
            signal's shape, and `encode` reads it by chunks. Otherwise all rows share it.
    """

    name: str
    doc: str
    check: Callable[[Any, Problem], Any]
    transform: Transform
    per_entry: bool = True


def with_fields(
    solution: Solution, change: Callable[[dict[str, Array]], dict[str, Array]]
) -> Solution:
    """`solution`, with those of its real-valued fields that `change` makes anew from all of them.

    `change` sees zeros for an invalid row, whose NaN would reach the derivatives of the others.
    """
    names = ("values", "residual", "weights", "sigma", "residual_norms")

    def valid(field: Array) -> Array:
        flags = solution.status != Status.INVALID_INPUT
        return flags if field.ndim == flags.ndim else flags[..., None]

    fields = {name: getattr(solution, name) for name in names}
    changed = change({name: jnp.where(valid(x), x, 0) for name, x in fields.items()})
    remade: dict[str, Any] = {name: nan_unless(valid(x), x) for name, x in changed.items()}
    return dataclasses.replace(solution, **remade)
