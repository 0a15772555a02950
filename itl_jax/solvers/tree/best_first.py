"""The search of A*OMP: a pool of paths, of which the cheapest is extended."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32, UInt32

from itl_jax.batching.loops import any_row, choose, repeat
from itl_jax.core.arithmetic import indices
from itl_jax.core.atoms import Atoms
from itl_jax.core.gram import add_gram
from itl_jax.core.method import SQUARED_LOSS, Found, Method
from itl_jax.core.problem import Row
from itl_jax.solvers.tree.paths import Path, expander, follow, root_path, take, without


class _State(NamedTuple):
    n_expansions: Int32[Array, ""]
    pool: Path
    seen_keys: UInt32[Array, " keys"]
    answer: Path
    done: Bool[Array, ""]


@functools.cache
def best_first(
    initial_paths: int, branches: int, max_paths: int, max_expansions: int, spans: int
) -> Method:
    """`astar_omp` with these counts."""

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

        def step(state: _State) -> _State:
            count, pool, seen, answer, done = state
            place = jnp.argmin(costs(pool)).astype(jnp.int32)
            best = take(pool, place)
            children, complete = expand(best, branches)
            barren = jnp.isinf(children.norm).all()
            children = without(children, (children.key[:, None] == seen[None]).any(axis=1))
            seen = lax.dynamic_update_slice(seen, children.key, (count * branches,))
            pool = admit(without(pool, indices(max_paths) == place), children)
            # A finished row searches on with its block, but keeps its answer.
            finished = done | complete | barren | jnp.isinf(pool.norm).all()
            return _State(count + 1, pool, seen, choose(done, answer, best), finished)

        def keep_going(state: _State) -> Array:
            return any_row(~state.done) & (state.n_expansions < max_expansions)

        root = root_path(row, sparsity)
        first, _ = expand(root, min(initial_paths, max_paths))
        places = indices(max_paths)
        pool = without(take(first, places % len(first.norm)), places >= len(first.norm))
        seen = jnp.zeros(max_expansions * branches, jnp.uint32)
        start = _State(jnp.int32(0), pool, seen, root, jnp.isinf(first.norm).all())
        end = repeat(keep_going, step, start, row.signal)
        # At the cap, the cheapest path is merely a short one that nothing has expanded yet.
        answer = choose(end.done, end.answer, take(end.pool, jnp.argmin(end.pool.norm)))
        return follow(atoms, row, answer)._replace(converged=end.done)

    prepare = functools.partial(add_gram, paths=initial_paths * branches)
    return Method(search, SQUARED_LOSS, prepare=prepare, spans=spans, stepwise=False)
