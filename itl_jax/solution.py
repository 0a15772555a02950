"""What every solver returns."""

import dataclasses
import enum
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int32

from itl_jax.core.arithmetic import dense_code, nan_unless
from itl_jax.host.conversion import is_known
from itl_jax.host.placement import is_in_host_memory, put_beside, rows_of
from itl_jax.host.programs import compiled_by_rows

# On a CPU, a dense code of up to this many numbers takes less time than compiling for it would.
_MOST_IN_NUMPY = 1 << 22


class Status(enum.IntEnum):
    """Why a solver stopped.

    Attributes:
        SPARSITY_REACHED: it selected `sparsity` atoms.
        TOLERANCE_REACHED: the residual met `tol`, or the fit is exact to rounding.
        NO_USEFUL_ATOM: no remaining atom can improve the fit. A lasso usually ends so.
        INVALID_INPUT: the observed data is not finite, a traced parameter is out of range, or
            outliers a million times the size of the rest swamped the solver.
    """

    SPARSITY_REACHED = 0
    TOLERANCE_REACHED = 1
    NO_USEFUL_ATOM = 2
    INVALID_INPUT = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Solution:
    """A sparse code and what the solver learned on the way. A batch adds a leading axis.

    `solution[i]` and `solution[a:b]` give those rows of a batch, as do NumPy's other indices.

    Attributes:
        support: the atoms in order of selection, padded with -1.
        values: their coefficients, padded with 0.
        n_selected: how many atoms were selected.
        residual: `signal - dictionary @ coef`, unweighted, and 0 where masked.
        weights: how far each entry is trusted: 1 at zero error, falling to 0, and 0 where masked.
            Any `weights` that the solver was given are multiplied in.
        mask: the mask as given, less any entries of weight 0, in the signal's shape. Or `None`.
        sigma: the final kernel width, or ‖residual‖/√(2m) for a solver without a kernel.
        residual_norms: the unweighted norm for the latest iterate with at most 0, 1, ... atoms.
            Like `sigma`, it is of errors times the roots of given `weights`. Only the first and the
            final norm have derivatives. Those of the norms between come out as infinite or NaN.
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
        code = (self.support, self.values, self.status)
        if isinstance(self.values, np.ndarray):
            return _dense_in_numpy(self.n_atoms, *code)
        if self.status.size * self.n_atoms <= _MOST_IN_NUMPY and is_in_host_memory(code):
            return put_beside(_dense_in_numpy(self.n_atoms, *map(np.asarray, code)), code)
        return _dense_code(self.status.ndim, self.n_atoms, (), code)

    def __getitem__(self, index: Any) -> "Solution":
        parts = index if isinstance(index, tuple) else (index,)
        parts = tuple(np.array(x, None if x else int) if isinstance(x, list) else x for x in parts)
        if is_known(parts):
            # JAX would take the last row for one that is out of range.
            np.broadcast_to(False, self.status.shape)[jax.device_get(parts)]

        whole = (slice(None),)
        return jax.tree.map(lambda x: rows_of(x, parts + whole * (x.ndim - self.status.ndim)), self)

    def __iter__(self) -> Iterator["Solution"]:
        if not self.status.ndim:
            raise TypeError("This `Solution` is for one signal, so it has no rows to iterate over.")
        return (self[i] for i in range(len(self.status)))

    def __repr__(self) -> str:
        arrays = (self.support, self.values, self.status, self.n_selected)
        if not all(hasattr(x, "dtype") for x in arrays):  # Such as a tree of axes.
            return f"Solution(support={self.support!r}, values={self.values!r}, ...)"
        head = f"Solution(values={self.values.dtype}{list(self.values.shape)}, "
        head += f"n_atoms={self.n_atoms}"
        known = all(isinstance(x, np.ndarray | jax.Array) for x in arrays) and is_known(arrays)
        if not known or self.status.dtype.kind != "i" or not self.status.size:
            return head + ")"
        support, values, status, counts = jax.device_get(arrays)
        names = {int(one): one.name for one in Status}
        if status.ndim:
            kinds = zip(*np.unique(status, return_counts=True), strict=True)
            tally = ", ".join(f"{n} {names.get(kind, kind)}" for kind, n in kinds)
            return f"{head},\n  n_selected: {counts.min()} to {counts.max()}; status: {tally})"
        brief = partial(np.array2string, precision=4, threshold=10, max_line_width=1000)
        return (
            f"{head}, status={names.get(int(status), status)},\n"
            f"  support={brief(support)},\n  values={brief(values)})"
        )


def _dense_in_numpy(n_atoms: int, support: Any, values: Any, status: Any) -> Any:
    # Padding lands in a spare last column.
    dense = np.zeros((*status.shape, n_atoms + 1), values.dtype)
    np.put_along_axis(dense, support, values, axis=-1)
    dense[status == Status.INVALID_INPUT] = np.nan
    return dense[..., :-1]


@compiled_by_rows(1, light=True)
def _dense_code(n_atoms: int, _: Any, code: tuple[Array, Array, Array]) -> Array:
    support, values, status = code
    dense = jax.vmap(partial(dense_code, n_atoms))(support, values)
    return nan_unless(status[:, None] != Status.INVALID_INPUT, dense)
