"""One signal as the parts of a solver see it.

It has a peak of 1 here, or up to `Method.largest_peak`, so that no threshold depends on the
caller's units. Masked entries are 0.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int32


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
    """What belongs to one signal.

    Attributes:
        params: the solver's real-valued keywords.
        share: with `joint`, the signal's peak over the largest in its group.
        root_weights: what `with_weights` multiplied the entries by. Atoms must be scaled alike.
        limit: the most atoms, if that is traced. Slots beyond it stay empty.
        scales: the roots of the caller's `weights`. Only `engine/` reads them: a solver gets a
            signal and atoms that they have been multiplied into.
        total: with `sum_to_one`, what the values over their atoms' lengths must sum to.
        learned: `Atoms.learned`, for a loss that reads it. All rows share it.
    """

    signal: Float[Array, " m"]
    mask: Bool[Array, " m"] | None
    params: dict[str, Float[Array, ""]]
    options: Options = Options()
    share: Any = None
    root_weights: Float[Array, " m"] | None = None
    limit: Int32[Array, ""] | None = None
    scales: Float[Array, " m"] | None = None
    total: Float[Array, ""] | None = None
    learned: Any = None

    def observed(self, x: Float[Array, "*any m"]) -> Float[Array, "*any m"]:
        """`x`, with 0 at the masked entries."""
        return x if self.mask is None else jnp.where(self.mask, x, 0)

    def weighted(self, x: Float[Array, "*any m"]) -> Float[Array, "*any m"]:
        """`x`, times any `root_weights`."""
        return x if self.root_weights is None else x * jnp.broadcast_to(self.root_weights, x.shape)

    def weights(self) -> Float[Array, " m"]:
        """How much each entry counts in least squares."""
        return self.observed(self.weighted(jnp.ones_like(self.signal.real))) ** 2

    def with_params(self, params: dict[str, Array]) -> "Row":
        """This row with further or changed parameters."""
        return self._replace(params=self.params | params)

    def most_atoms(self, slots: int) -> Any:
        """The paper's L, for a support with this many slots."""
        return slots if self.limit is None else jnp.minimum(self.limit, slots)

    def atoms_per_entry(self, slots: int) -> Any:
        """L/m, over the observed entries."""
        return jnp.asarray(self.most_atoms(slots), self.signal.real.dtype) / self.n_observed()

    def n_observed(self) -> Any:
        """The number of observed entries, or 1 if there are none."""
        if self.mask is None:
            return len(self.signal)
        return jnp.maximum(jnp.sum(self.mask, dtype=self.signal.real.dtype), 1)
