"""The search of MMP: all paths grow by one atom, and the best survive."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32

from itl_jax.batching.loops import choose, repeat
from itl_jax.core.arithmetic import indices
from itl_jax.core.atoms import Atoms
from itl_jax.core.gram import add_gram
from itl_jax.core.method import SQUARED_LOSS, Found, Method
from itl_jax.core.problem import Row
from itl_jax.solvers.tree.paths import Path, expander, follow, root_path, take, without

# Up to this many paths, comparing all pairs is faster than sorting.
_FEW_PATHS = 256


class _State(NamedTuple):
    level: Int32[Array, ""]
    paths: Path
    done: Bool[Array, ""]


def _repeats(paths: Path) -> Bool[Array, " paths"]:
    """Marks the paths that hold the same atoms as an earlier one."""
    if len(paths.key) <= _FEW_PATHS:
        same = (paths.key[:, None] == paths.key[None]) & jnp.isfinite(paths.norm)[None]
        return jnp.tril(same, -1).any(axis=1)
    order = jnp.lexsort((jnp.isinf(paths.norm).astype(paths.key.dtype), paths.key))
    keys = paths.key[order]
    return jnp.zeros(len(keys), bool).at[order[1:]].set(keys[1:] == keys[:-1])


@functools.cache
def breadth_first(branches: int, max_paths: int, spans: int) -> Method:
    """`mmp` with these counts."""

    def search(atoms: Atoms, row: Row, sparsity: int) -> Found:
        expand = functools.partial(expander(atoms, row), branches=branches)

        def step(state: _State) -> _State:
            children, complete = jax.vmap(expand)(state.paths)
            children = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), children)
            children = without(children, _repeats(children))
            best = take(children, lax.top_k(-children.norm, max_paths)[1])
            done = complete[0] | jnp.isinf(best.norm[0])
            return _State(state.level + 1, choose(done, state.paths, best), done)

        copies = jax.tree.map(lambda x: jnp.repeat(x[None], max_paths, 0), root_path(row, sparsity))
        start = _State(jnp.int32(0), without(copies, indices(max_paths) > 0), jnp.bool(False))
        end = repeat(lambda s: ~s.done & (s.level < sparsity), step, start, row.signal)
        return follow(atoms, row, take(end.paths, 0))

    prepare = functools.partial(add_gram, paths=max_paths)
    return Method(search, SQUARED_LOSS, prepare=prepare, spans=spans, stepwise=False)
