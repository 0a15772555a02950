"""Searches over a tree of supports: best first (A*OMP) and breadth first (MMP)."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from itl_jax._arguments import check_count
from itl_jax.pursuit.batching import any_row, choose, repeat
from itl_jax.pursuit.driver import solve
from itl_jax.pursuit.gram import add_gram
from itl_jax.pursuit.least_squares import SQUARED_LOSS
from itl_jax.pursuit.paths import Path, expander, follow, root_path, take, without
from itl_jax.pursuit.problem import Atoms, Found, Method, Row
from itl_jax.solution import Solution


@functools.cache
def _best_first(initial_paths: int, branches: int, max_paths: int, max_expansions: int) -> Method:
    def search(atoms: Atoms, row: Row, sparsity: int) -> Found:
        expand = expander(atoms, row)

        def costs(paths: Path) -> Array:
            to_go = jnp.sum(paths.support < 0, axis=-1).astype(paths.norm.dtype)
            return jnp.log(paths.norm) + to_go * jnp.log(row.params["alpha"])

        def admit(pool: Path, children: Path) -> Path:
            def admit_one(pool: Path, child: Path) -> tuple[Path, None]:
                worst = jnp.argmax(costs(pool))
                child = choose(costs(child) < costs(pool)[worst], child, take(pool, worst))
                return jax.tree.map(lambda x, y: x.at[worst].set(y), pool, child), None

            return lax.scan(admit_one, pool, children)[0]

        def step(state: Any) -> Any:
            count, pool, seen, answer, done = state
            place = jnp.argmin(costs(pool))
            best = take(pool, place)
            children, complete = expand(best, branches)
            barren = jnp.isinf(children.norm).all()
            children = without(children, (children.key[:, None] == seen).any(axis=1))
            seen = lax.dynamic_update_slice(seen, children.key, (count * branches,))
            pool = admit(without(pool, jnp.arange(max_paths) == place), children)
            # A finished row searches on with its block, but keeps its answer.
            finished = done | complete | barren | jnp.isinf(pool.norm).all()
            return count + 1, pool, seen, choose(done, answer, best), finished

        root = root_path(row, sparsity)
        first, _ = expand(root, min(initial_paths, max_paths))
        places = jnp.arange(max_paths)
        pool = without(take(first, places % len(first.norm)), places >= len(first.norm))
        seen = jnp.zeros(max_expansions * branches, jnp.uint32)
        start = (jnp.int32(0), pool, seen, root, jnp.isinf(first.norm).all())
        end = repeat(lambda s: any_row(~s[4]) & (s[0] < max_expansions), step, start, row.signal)
        _, pool, _, answer, done = end
        # At the cap, the cheapest path is merely a short one that nothing has expanded yet.
        answer = choose(done, answer, take(pool, jnp.argmin(pool.norm)))
        return follow(atoms, row, answer)._replace(converged=done)

    return Method(
        search, SQUARED_LOSS, functools.partial(add_gram, paths=initial_paths * branches), spans=2
    )


@functools.cache
def _breadth_first(branches: int, max_paths: int) -> Method:
    def search(atoms: Atoms, row: Row, sparsity: int) -> Found:
        expand = functools.partial(expander(atoms, row), branches=branches)

        def step(state: Any) -> Any:
            level, paths, _ = state
            children, complete = jax.vmap(expand)(paths)
            children = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), children)
            same = (children.key[:, None] == children.key) & jnp.isfinite(children.norm)
            children = without(children, jnp.tril(same, -1).any(axis=1))
            best = take(children, lax.top_k(-children.norm, max_paths)[1])
            done = complete[0] | jnp.isinf(best.norm[0])
            return level + 1, choose(done, paths, best), done

        copies = jax.tree.map(lambda x: jnp.repeat(x[None], max_paths, 0), root_path(row, sparsity))
        start = (jnp.int32(0), without(copies, jnp.arange(max_paths) > 0), jnp.bool(False))
        end = repeat(lambda s: ~s[2] & (s[0] < sparsity), step, start, row.signal)
        return follow(atoms, row, take(end[1], 0))

    return Method(
        search, SQUARED_LOSS, functools.partial(add_gram, paths=max_paths), spans=max_paths
    )


def astar_omp(
    dictionary: Float[ArrayLike, "m atoms"],
    signal: Float[ArrayLike, "*batch m"],
    sparsity: int,
    *,
    tol: ArrayLike = 0.0,
    mask: Bool[ArrayLike, "*#batch m"] | None = None,
    initial_paths: int = 3,
    branches: int = 2,
    max_paths: int = 200,
    alpha: ArrayLike = 0.8,
    max_expansions: int = 500,
) -> Solution:
    """A*OMP: always extend the cheapest path, until the cheapest is complete.

    It stands in for the paper's NR-A*OMP, whose refinement has no open description. With one path
    and one branch it is `omp`, which describes the first five arguments.

    Args:
        initial_paths: how many atoms start a path.
        branches: how many atoms each extend a path. Paths with equal atoms are merged.
        max_paths: the most paths kept. The dearest are dropped.
        alpha: a path of l atoms and residual norm R costs R · alpha^(`sparsity` - l). A larger one
            favours long paths, and so searches less.
        max_expansions: after so many, OMP completes the path that fits best, and `converged` is
            false.

    References:
        Karahanoglu and Erdogan, 2012.
    """
    method = _best_first(
        check_count("initial_paths", initial_paths),
        check_count("branches", branches),
        check_count("max_paths", max_paths),
        check_count("max_expansions", max_expansions),
    )
    return solve(method, dictionary, signal, sparsity, mask, tol=tol, alpha=alpha)


def mmp(
    dictionary: Float[ArrayLike, "m atoms"],
    signal: Float[ArrayLike, "*batch m"],
    sparsity: int,
    *,
    tol: ArrayLike = 0.0,
    mask: Bool[ArrayLike, "*#batch m"] | None = None,
    branches: int = 2,
    max_paths: int = 50,
) -> Solution:
    """Multipath matching pursuit: extend all paths by one atom, and keep those that fit best.

    It stands in for the paper's Acc-MMP, whose refinement has no open description. With one branch
    it is `omp`, which describes the first five arguments.

    Args:
        branches: how many atoms each extend a path. Paths with equal atoms are merged.
        max_paths: how many paths survive each level.

    References:
        Kwon, Wang and Shim, 2014.
    """
    method = _breadth_first(check_count("branches", branches), check_count("max_paths", max_paths))
    return solve(method, dictionary, signal, sparsity, mask, tol=tol)
