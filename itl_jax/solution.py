"""What every solver returns."""

import dataclasses
import enum
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from itl_jax._arithmetic import nan_unless
from itl_jax._sharding import shard_by_shard, with_automatic_axes


class Status(enum.IntEnum):
    """Why a solver stopped.

    Attributes:
        SPARSITY_REACHED: it selected `sparsity` atoms.
        TOLERANCE_REACHED: the residual met `tol`, or the fit is exact to rounding.
        NO_USEFUL_ATOM: no remaining atom can improve the fit.
        INVALID_INPUT: the observed data is not finite, a traced parameter is out of range, or
            outliers a million times the size of the rest swamped a solver other than `robust_omp`.
    """

    SPARSITY_REACHED = 0
    TOLERANCE_REACHED = 1
    NO_USEFUL_ATOM = 2
    INVALID_INPUT = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Solution:
    """A sparse code and what the solver learned on the way. A batch adds a leading axis.

    Attributes:
        support: the atoms in order of selection, padded with -1.
        values: their coefficients, padded with 0.
        n_selected: how many atoms were selected.
        residual: `signal - dictionary @ coef`, unweighted, and 0 where masked.
        weights: how far each entry is trusted: 1 at zero error, falling to 0, and 0 where masked.
        mask: the mask as given, broadcast to the signal's shape, or `None`.
        sigma: the final kernel width, or equation 26 for a solver without a kernel.
        residual_norms: the unweighted norm for the latest iterate with at most 0, 1, ... atoms.
            It has no derivative.
        converged: false if the last fit or the search ran into its cap on iterations.
        status: a `Status`. With `INVALID_INPUT`, every real-valued field is NaN.
        n_atoms: the size of the dictionary. It is static.
        dropped: the fields that `encode` replaced by `None` to save memory. It is static.
    """

    support: Int32[Array, "*batch sparsity"]
    values: Float[Array, "*batch sparsity"]
    n_selected: Int32[Array, "*batch"]
    residual: Float[Array, "*batch m"]
    weights: Float[Array, "*batch m"]
    mask: Bool[Array, "*batch m"] | None
    sigma: Float[Array, "*batch"]
    residual_norms: Float[Array, "*batch sparsity+1"]
    converged: Bool[Array, "*batch"]
    status: Int32[Array, "*batch"]
    n_atoms: int = dataclasses.field(metadata={"static": True})
    dropped: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})

    @property
    def coef(self) -> Float[Array, "*batch atoms"]:
        """The dense code, built on demand, in the same kind of array as `values`."""
        if isinstance(self.values, np.ndarray):
            # Padding lands in a spare last column.
            dense = np.zeros((*self.status.shape, self.n_atoms + 1), self.values.dtype)
            np.put_along_axis(dense, self.support, self.values, axis=-1)
            dense[self.status == Status.INVALID_INPUT] = np.nan
            return dense[..., :-1]
        return _dense_code(self.n_atoms, (self.support, self.values, self.status))


@partial(jax.jit, static_argnums=0)
def _dense_code(n_atoms: int, code: tuple[Array, Array, Array]) -> Array:
    def scatter(support: Array, values: Array, status: Array) -> Array:
        if support.ndim > 1:
            return jax.vmap(scatter)(support, values, status)
        # An index of -1 would wrap round to the last atom.
        places = jnp.where(support < 0, n_atoms, support)
        dense = jnp.zeros(n_atoms, values.dtype).at[places].add(values, mode="drop")
        return nan_unless(status != Status.INVALID_INPUT, dense)

    return shard_by_shard(
        lambda _, code: with_automatic_axes(scatter, *code), (), code, code[2].ndim
    )
