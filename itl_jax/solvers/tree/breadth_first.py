"""The search of MMP: all paths grow by one atom, and the best survive."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from itl_jax.pursuit.atoms import Atoms
from itl_jax.pursuit.batching import choose, repeat
from itl_jax.pursuit.gram import add_gram
from itl_jax.pursuit.least_squares import SQUARED_LOSS
from itl_jax.pursuit.method import Found, Method
from itl_jax.pursuit.row import Row
from itl_jax.solvers.tree.paths import expander, follow, root_path, take, without


@functools.cache
def breadth_first(branches: int, max_paths: int) -> Method:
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
