"""A checked problem, and one signal of it as the parts of a solver see it."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from itl_jax.core.linear_map import STATIC
from itl_jax.solution import Solution

if TYPE_CHECKING:
    from itl_jax.core.method import Method


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Options:
    """The caller's choices that decide which program is compiled."""

    positive: bool = False
    sum_to_one: bool = False
    joint: bool = False
    auto_tol: bool = False
    # Whether compiling takes longer than solving, so that no path that only saves time pays.
    small: bool = False


class Row(NamedTuple):
    """What belongs to one signal, or with leading axes to each of a batch.

    In a search the signal has a peak of about 1, and its masked entries are 0.

    Attributes:
        params: the solver's real-valued keywords.
        limit: the most atoms, if that is traced. Slots beyond it stay empty.
        roots: of any weights that the signal has been multiplied by. Its atoms are scaled alike.
        keywords: the values of any `Keyword` that has one for each entry.
        unit: what the signal, times the roots of any weights, was divided by.
        share: with `joint`, how much the signal counts in its group.
        total: with `sum_to_one`, what the values over their atoms' lengths must sum to.
        shared: any arrays that the solver was given for all rows, such as a network.
    """

    signal: Float[Array, " m"]
    mask: Bool[Array, " m"] | None
    params: dict[str, Float[Array, ""]]
    options: Options = Options()
    limit: Any = None
    roots: Any = None
    keywords: dict[str, Array] = {}
    unit: Any = None
    share: Any = None
    total: Float[Array, ""] | None = None
    shared: Any = None

    def observed(self, x: Float[Array, "*any m"]) -> Float[Array, "*any m"]:
        """`x`, with 0 at the masked entries."""
        return x if self.mask is None else jnp.where(self.mask, x, 0)

    def indicator(self) -> Float[Array, " m"]:
        """1 at the observed entries, and 0 at the others."""
        return self.observed(jnp.ones_like(self.signal.real))

    def scales(self) -> Float[Array, " m"] | None:
        """What the entries of its atoms are multiplied by, if anything."""
        return self.indicator() if self.roots is None and self.mask is not None else self.roots

    def with_params(self, params: dict[str, Array]) -> "Row":
        """This row with further or changed parameters."""
        return self._replace(params=self.params | params)

    def most_atoms(self, slots: int) -> Any:
        """The paper's L, for a support with this many slots."""
        return slots if self.limit is None else jnp.minimum(self.limit, slots)

    def n_observed(self) -> Any:
        """The number of observed entries, or 1 if there are none."""
        if self.mask is None:
            return len(self.signal)
        return jnp.maximum(jnp.sum(self.mask, dtype=self.signal.real.dtype), 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """All that `solve` needs, as a pytree.

    Attributes:
        dictionary: a matrix or a `LinearMap`.
        shared: what each row gets as `Row.shared`.
        keywords: the values of any `Keyword` that has one for the whole batch.
        slots: the length of the support.
        transforms: the name and the function of each keyword that was given, outermost first.
    """

    dictionary: Any
    rows: Row
    shared: Any = None
    keywords: dict[str, Any] = dataclasses.field(default_factory=dict)
    method: "Method" = dataclasses.field(default=None, metadata=STATIC)  # type: ignore[assignment]
    slots: int = dataclasses.field(default=0, metadata=STATIC)
    transforms: tuple[tuple[str, "Transform"], ...] = dataclasses.field(default=(), metadata=STATIC)

    def replace(self, **fields: Any) -> "Problem":
        """This problem with other fields."""
        return dataclasses.replace(self, **fields)

    def with_rows(self, **fields: Any) -> "Problem":
        """This problem with other fields in its rows."""
        return self.replace(rows=self.rows._replace(**fields))


Solve = Callable[[Problem], Solution]
# It changes a problem by its keyword's value, has that solved, and changes the answer back.
Transform = Callable[[Solve, Problem, Any], Solution]
