"""Compressive sampling matching pursuit."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from itl_jax.batching.loops import choose, repeat
from itl_jax.core.arithmetic import count_of, indices, matmul, project, rounding
from itl_jax.core.atoms import Atoms
from itl_jax.core.linear_algebra import invert_positive
from itl_jax.core.method import SQUARED_LOSS, Found, Method, nothing_found
from itl_jax.core.problem import Row
from itl_jax.host.arguments import check_count
from itl_jax.host.call import check_problem, run, takes_keywords
from itl_jax.pursuit.pursue import pursue
from itl_jax.pursuit.selection import correlation_score, on_residual, set_scores
from itl_jax.solution import Solution, Status


class _State(NamedTuple):
    found: Found
    n_steps: Array
    falling: Array


def _merge_and_prune(atoms: Atoms, row: Row, found: Found, correlations: Array) -> Found:
    sparsity = len(found.support)
    correlations = set_scores(correlations, found.support, 0)
    ranked = set_scores(correlations, found.support, jnp.inf)
    scores, merged = lax.top_k(ranked, min(3 * sparsity, len(ranked)))
    room = jnp.minimum(count_of(found.support) + 2 * sparsity, jnp.int32(row.n_observed()))
    merged = jnp.where((scores > 0) & (indices(len(merged)) < room), merged, -1)

    chosen = atoms.gather(merged)
    gram = matmul(chosen.conj(), chosen.T)
    values = matmul(invert_positive(gram), project(chosen, row.signal))
    sizes = jnp.abs(values) * jnp.sqrt(jnp.diagonal(gram).real)
    # Other atoms come last, and only fill places that copies in the merged set would leave empty.
    # So does a merged atom that is too like the others for the Gram matrix to tell them apart.
    least = rounding(sizes) ** 2
    priorities = set_scores(least * correlations, merged, sizes + least * jnp.max(sizes))
    return pursue(atoms, row, sparsity, on_residual(lambda _: priorities))[0]


@functools.cache
def _method(max_steps: int) -> Method:
    def search(atoms: Atoms, row: Row, sparsity: int) -> Found:
        score = correlation_score(atoms, row)

        def step(state: _State) -> _State:
            old = state.found
            residual = row.signal - matmul(old.values, atoms.gather(old.support))
            new = _merge_and_prune(atoms, row, old, score(residual))
            done = new.status == Status.TOLERANCE_REACHED
            # The same atoms in another order differ by rounding, which is no fall.
            fell = new.residual_norms[-1] < old.residual_norms[-1] * (1 - 16 * rounding(residual))
            better = fell | done | (state.n_steps == 0)
            return _State(choose(better, new, old), state.n_steps + 1, better & ~done)

        start = _State(nothing_found(row, sparsity), jnp.int32(0), jnp.bool(True))
        end = repeat(lambda s: s.falling & (s.n_steps < max_steps), step, start, row.signal)
        return end.found._replace(converged=~end.falling)

    return Method(search, SQUARED_LOSS, spans=4, stepwise=False)


@takes_keywords
def cosamp(
    dictionary: Float[ArrayLike, "m atoms"],
    signal: Float[ArrayLike, "*batch m"],
    sparsity: int,
    *,
    tol: ArrayLike = 0.0,
    mask: Bool[ArrayLike, "*#batch m"] | None = None,
    max_steps: int = 50,
    **keywords: Any,
) -> Solution:
    """CoSaMP: merge the best 2L atoms with the support, fit, and prune to the L largest.

    The pruned support is refitted. It stops when the residual no longer falls, or after `max_steps`
    with `converged` false. It works best when 3L ≤ m, and merges no more than m atoms. `support` is
    not in order of selection. `omp` describes the other arguments.

    Args:
        max_steps: the most rounds. It is static.

    Examples:
        >>> print(cosamp([[1, 0], [0, 1], [0, 0]], [1, 3, 0], 1).coef.round())
        [0. 3.]

    References:
        Needell and Tropp, 2009.
    """
    method = _method(check_count("max_steps", max_steps))
    problem = check_problem(dictionary, signal, mask, keywords)
    return run(method, problem, sparsity, tol=tol)
