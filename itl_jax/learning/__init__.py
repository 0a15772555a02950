"""Learning a dictionary from signals that may be damaged."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int32, PRNGKeyArray

from itl_jax.host.arguments import check_count, check_key
from itl_jax.host.batches import Source, read_batch, source_of
from itl_jax.host.checks import check_sparsity
from itl_jax.host.given_solver import without
from itl_jax.host.placement import put_beside
from itl_jax.host.progress import progress_bar
from itl_jax.learning.rule import Rule, checked_rule
from itl_jax.learning.start import checked_start, start_from
from itl_jax.learning.step import Learner, learn_step
from itl_jax.solution import Solution
from itl_jax.solvers.robust import robust_omp

# The share of the steps, at the end, in which no atom is replaced.
_SETTLING = 0.15


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class LearningHistory:
    """What each step of `learn_dictionary` found, before it changed the atoms.

    Attributes:
        loss: the root mean square of the errors, under the solver's weights.
        n_invalid: how many of its rows were left out, for having no observed entry, or because
            the solver found them invalid.
    """

    loss: Float[np.ndarray, " steps"]
    n_invalid: Int32[np.ndarray, " steps"]


def learn_dictionary(
    key: PRNGKeyArray,
    signals: Any,
    n_atoms: int,
    sparsity: int,
    *,
    solver: Callable[..., Solution] = robust_omp,
    mask: Any = None,
    start: Inexact[ArrayLike, "m atoms"] | None = None,
    steps: int = 30,
    batch_size: int | None = None,
    progress: bool | None = None,
    positive_atoms: bool = False,
    **options: Any,
) -> tuple[Inexact[Array, "m atoms"], LearningHistory]:
    """Alternates `solver` with a fit of the atoms to the entries that it trusts.

    Atoms that are hardly used, or twins of others, are replaced by what the worst fits leave. The
    host drives the steps, and arrays that are on a device stay there. It compiles once. On a CPU,
    the same key and data give the same result.

    Args:
        key: for the start and the batches.
        signals: `(n, m)`, anything that can be sliced, such as a `np.memmap`.
        n_atoms: how many to learn, at most n.
        sparsity: the most atoms in a code. Too many blur the atoms, so begin with few.
        solver: `omp` is much faster, if the data has no outliers.
        mask: `(m,)` or `(n, m)`, true at the observed entries. NaN and infinity count as missing.
        start: `(m, n_atoms)`. By default random signals, with their largest entries clipped.
        steps: how many times to code and fit.
        batch_size: the rows to read in a step. By default all.
        progress: whether to show a bar. By default it shows on a terminal and in a notebook.
        positive_atoms: allow no negative entry in an atom. For parts that only add up, pass the
            solver's `positive=True` too.
        **options: for the solver.

    Returns:
        Unit atoms in columns, and a history with `loss` and `n_invalid` for each step.

    Examples:
        >>> from itl_jax import omp
        >>> signals = np.kron([[1], [-2], [3]], [[3, 4, 0], [0, 0, 1]])
        >>> atoms, _ = learn_dictionary(jax.random.key(0), signals, 2, 1, solver=omp)
        >>> print(np.sort(np.abs(atoms).max(axis=0)).round(2))
        [0.8 1. ]
    """
    check_key(key)
    n_atoms = check_count("n_atoms", n_atoms)
    solver, own_mask = without(solver, "mask")
    rule = checked_rule(solver, check_sparsity(sparsity, n_atoms), positive_atoms, options)
    rng, source = generator_of(key), source_of(signals, mask, own_mask)
    learner, history = learn(rng, rule, source, n_atoms, start, steps, batch_size, progress)
    return learner.atoms.T, history


def generator_of(key: PRNGKeyArray) -> np.random.Generator:
    """The host's random numbers for this key."""
    return np.random.default_rng(jax.device_get(jax.random.key_data(key)))


def learn(
    rng: np.random.Generator,
    rule: Rule,
    source: Source,
    n_atoms: int,
    start: Any,
    steps: int,
    batch_size: int | None,
    progress: bool | None,
) -> tuple[Learner, LearningHistory]:
    """`learn_dictionary`, with all that further steps need."""
    n, steps = _count_signals(source, n_atoms), check_count("steps", steps, minimum=0)
    size = n if batch_size is None else min(check_count("batch_size", batch_size), n)
    sample = read_batch(source, rng, min(4 * n_atoms, n))
    if start is None:
        atoms = start_from(rng, *sample, n_atoms, rule)
    else:
        atoms = checked_start(start, sample[0], n_atoms, rule)
    learner = Learner.of(atoms)
    whole = put_beside(read_batch(source, rng, n), atoms) if size == n else None
    history = LearningHistory(loss=np.zeros(steps), n_invalid=np.zeros(steps, np.int32))
    with progress_bar(steps, "steps", progress) as bar:
        for step in range(steps):
            batch, replaces = (
                whole or read_batch(source, rng, size),
                step + 1 < (1 - _SETTLING) * steps,
            )
            learner, report = learn_step(
                rule, learner, batch, step, remembers=not whole, replaces=replaces
            )
            history.loss[step], history.n_invalid[step] = jax.device_get(report)
            bar.update()
            no_new_rows = whole or step + 1 == steps
            if no_new_rows and (history.n_invalid[: step + 1] == size).all():
                raise ValueError(
                    "No row of `signals` has a usable entry. Check that `mask` is true where they "
                    "are good, and that they are not all NaN."
                )
    return learner, history


def _count_signals(source: Source, n_atoms: int) -> int:
    if len(source.shape) != 2 or not source.shape[1]:
        raise ValueError(
            f"`signals` must be (n, m), but its shape is {source.shape}. Flatten each."
        )
    if source.shape[0] < n_atoms:
        raise ValueError(
            f"`n_atoms` is {n_atoms}, but there are only {source.shape[0]} `signals`. Lower it, or "
            "check that the signals are in rows."
        )
    return source.shape[0]
