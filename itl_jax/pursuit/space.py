"""The problem that one run of the greedy loop solves."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int32

from itl_jax._arithmetic import norm
from itl_jax.pursuit.atoms import Atoms, gather
from itl_jax.pursuit.least_squares import Direction, Span, split_atom
from itl_jax.pursuit.row import Row
from itl_jax.pursuit.stopping import effective_entries


class Space(NamedTuple):
    """Where the loop does its Gram-Schmidt.

    Attributes:
        start: the signal.
        size: its norm.
        split: what the atom with this index, or nothing for -1, would add to a span.
        n_atoms: how many there are to choose from.
        entries: how many entries count, if the loop is to keep only atoms that beat the noise.
        positive: whether no coefficient may be negative.
        share: the signal's weight among those that share its support, if any do.
    """

    start: Float[Array, " k"]
    size: Float[Array, ""]
    split: Callable[[Span, Int32[Array, ""]], Direction]
    n_atoms: int
    entries: Float[Array, ""] | None
    positive: bool
    share: Float[Array, ""] | None


def signal_space(atoms: Atoms, row: Row, gain: Float[Array, " m"] | float = 1.0) -> Space:
    """The usual space. `gain` multiplies the entries, which makes the problem a weighted one."""
    start, entries = gain * row.signal, None
    if row.auto:
        entries = effective_entries(row.observed(gain**2 * jnp.ones_like(start.real)))

    def split(span: Span, index: Array) -> Direction:
        return split_atom(span, gain * gather(atoms, row, index))

    return Space(start, norm(start), split, len(atoms.lengths), entries, row.positive, row.share)
