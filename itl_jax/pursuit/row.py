"""One signal as the parts of a solver see it.

It has a peak of 1 here, unless the method asks for more room, so that no threshold depends on the
caller's units. Masked entries are 0.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# `params` has these keys for choices that are static. No keyword can be named so.
AUTO, POSITIVE, JOINT = "tol is auto", "is positive", "share of a group"


class Row(NamedTuple):
    """What belongs to one signal. `params` holds the solver's real-valued keywords."""

    signal: Float[Array, " m"]
    mask: Bool[Array, " m"] | None
    params: dict[str, Float[Array, ""]]

    @property
    def auto(self) -> bool:
        """Whether the noise is to decide the number of atoms."""
        return AUTO in self.params

    @property
    def positive(self) -> bool:
        """Whether no coefficient may be negative."""
        return POSITIVE in self.params

    @property
    def share(self) -> Float[Array, ""] | None:
        """This signal's scale over the largest of those that share its support, if any do."""
        return self.params.get(JOINT)

    def observed(self, x: Float[Array, "*any m"]) -> Float[Array, "*any m"]:
        """`x`, with 0 at the masked entries."""
        return x if self.mask is None else jnp.where(self.mask, x, 0)

    def with_params(self, params: dict[str, Array]) -> "Row":
        """This row with further or changed parameters."""
        return self._replace(params=self.params | params)

    def n_observed(self) -> Any:
        """The number of observed entries, or 1 if there are none."""
        if self.mask is None:
            return len(self.signal)
        return jnp.maximum(jnp.sum(self.mask, dtype=self.signal.real.dtype), 1)
