"""The few operations that a CPU and an accelerator do best in different ways."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from itl_jax.batching.device import device
from itl_jax.batching.loops import State, any_row, choose, one_of, repeat, scan
from itl_jax.core.arithmetic import get_slot, indices, matmul, pick

# The most rows that are written out as one pass, and as one pass of a loop.
_MOST_ROWS, _MOST_TERMS = 32, 8
# Many scores are cut into equal runs, and the run with the largest is found first. That pays only
# above this many atoms, and for runs of this length.
_FEW_ATOMS, _SHORTEST_RUN = 256, 16


def unrolled() -> int:
    """The `unroll` for a short loop of small steps, which an accelerator can then fuse."""
    return 32 if device().is_accelerator else 1


def once_or_twice(step: Callable[[State], tuple[State, Array]], state: State, like: Array) -> State:
    """`step`, and a second one if the first asks for it in any row. It must do no harm."""
    if device().is_accelerator:
        return step(step(state)[0])[0]

    def body(last: tuple[Array, State, Array]) -> tuple[Array, State, Array]:
        return last[0] + 1, *step(last[1])

    start = (jnp.int32(0), state, jnp.bool(True))
    return repeat(lambda last: (last[0] < 2) & any_row(last[2]), body, start, like)[1]


def switch(index: Array, branches: Sequence[Callable[[Any], State]], operand: Any) -> State:
    """`lax.switch` for branches that cost an accelerator less than a test would."""
    if device().is_accelerator:
        return one_of(index, [branch(operand) for branch in branches])
    return lax.switch(index, branches, operand)


def until_done(
    step: Callable[[State], State], busy: Callable[[State], Array], state: State, like: Array
) -> State:
    """Repeats `step` on each row while it is `busy`. An accelerator tests that less often."""
    guarded = jax.jit(lambda state: choose(busy(state), step(state), state))

    def steps(state: State) -> State:
        for _ in range(device().steps_per_test):
            state = guarded(state)
        return state

    return repeat(lambda state: any_row(busy(state)), steps, state, like)


def on_device(cpu: Callable[[], State], accelerator: Callable[[], State]) -> State:
    """One of two ways to the same result."""
    return accelerator() if device().is_accelerator else cpu()


def subtract_rows(
    vector: Float[Array, " m"], factors: Float[Array, " k"], rows: Float[Array, "k m"]
) -> Float[Array, " m"]:
    """`vector - factors @ rows`."""
    if device().is_accelerator or len(rows) > _MOST_ROWS:
        return vector - matmul(factors, rows)
    return vector - functools.reduce(jnp.add, (factors[i] * rows[i] for i in range(len(rows))))


def subtract_first_rows(vector: Array, factors: Array, rows: Array, count: Array | None) -> Array:
    """`subtract_rows`, where the rows from a block's common `count` on are 0."""
    if count is None or device().is_accelerator:
        return vector - matmul(factors, rows)
    return subtract_terms(vector, factors, functools.partial(get_slot, rows), count)


def subtract_terms(
    start: Array, factors: Array, row_at: Callable[[Array], Array], count: Array | int
) -> Array:
    """`subtract_rows` for rows that are fetched one by one, with factors of 0 from `count` on.

    `count` must be the same for a whole block. `row_at` may be asked for a slot past the last.
    """
    slots = len(factors)
    term = jax.jit(lambda factors, j: get_slot(factors, j) * row_at(j))
    if device().is_accelerator:  # Skipping the zeros would cost more in tests.
        slot_by_slot = (start, indices(slots), factors, unrolled())
        return scan(lambda rest, j: rest - term(factors, j), *slot_by_slot)
    passes = max(-(-slots // _MOST_TERMS), 2)
    terms = -(-slots // passes)
    factors = jnp.pad(factors, [(0, passes * terms - slots)] + [(0, 0)] * (factors.ndim - 1))

    def one_pass(state: tuple[Array, Array]) -> tuple[Array, Array]:
        first, rest = state
        total = functools.reduce(jnp.add, (term(factors, first + j) for j in range(terms)))
        return first + terms, rest - total

    return repeat(lambda state: state[0] < count, one_pass, (jnp.int32(0), start), factors)[1]


def best_index(scores: Float[Array, " atoms"]) -> tuple[Array, Array]:
    """The place and the value of the first largest score, which must be finite."""
    best = jnp.max(scores)
    if len(scores) > 2**24 or device().is_accelerator:
        return jnp.argmax(scores).astype(jnp.int32), best
    # On a CPU, XLA vectorises a maximum of plain arithmetic, but neither `argmax` nor `where`.
    countdown = jnp.arange(len(scores), 0, -1, dtype=scores.dtype)
    # Without the minimum, a fused multiply-add could leave the best score a little off itself.
    first = jnp.max(countdown + jnp.floor(jnp.minimum(scores, best) - best) * len(scores))
    return len(scores) - first.astype(jnp.int32), best


def best_by_runs(scores: Array, absolute: bool = False) -> tuple[Array, Array]:
    """`best_index` of many scores, or of their `absolute` values, in one pass over most of them."""
    n_atoms, size_of = len(scores), jnp.abs if absolute else jnp.asarray
    run = max(size for size in range(1, 2 * math.isqrt(n_atoms)) if n_atoms % size == 0)
    if device().is_accelerator or n_atoms <= _FEW_ATOMS or run < _SHORTEST_RUN:
        return best_index(size_of(scores))
    runs = scores.reshape(-1, run)
    # A maximum and a minimum need no array of absolute values.
    sizes = jnp.maximum(runs.max(axis=1), -runs.min(axis=1)) if absolute else runs.max(axis=1)
    first, best = best_index(sizes)
    return first * run + best_index(size_of(pick(runs, first)))[0], best
