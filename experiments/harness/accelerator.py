"""Running the solvers' accelerator path on any device, and counting where it waits for the host."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
from jax import lax

import itl_jax as itl
from experiments.harness.reports import markdown
from experiments.harness.runs import Run
from itl_jax.pursuit.control import any_row, choose


@contextlib.contextmanager
def accelerator_path() -> Iterator[None]:
    """Makes the library trace what it would for a GPU. JAX's caches cannot see that, so they go."""
    jax.clear_caches()
    try:
        with mock.patch.object(jax, "default_backend", lambda: "gpu"):
            yield
    finally:
        jax.clear_caches()


def count_conditions(call: Callable[[], Any]) -> int:
    """How often `call` tests the condition of a loop or a `cond` on the accelerator path."""
    tests, while_loop, cond = [], lax.while_loop, lax.cond

    def counted(flag: Any) -> Any:
        jax.debug.callback(tests.append, flag)
        return flag

    def counted_loop(keep_going: Any, body: Any, state: Any) -> Any:
        # This is what `vmap` makes of a loop: it goes on while any row does.
        return while_loop(
            lambda old: counted(any_row(keep_going(old))),
            lambda old: choose(keep_going(old), body(old), old),
            state,
        )

    def counted_cond(flag: Any, *rest: Any) -> Any:
        counted(any_row(flag))
        return cond(flag, *rest)

    with accelerator_path(), mock.patch.multiple(lax, while_loop=counted_loop, cond=counted_cond):
        jax.block_until_ready(call())
        jax.effects_barrier()
    return len(tests)


def measure(run: Run, atoms: Any, signals: Any, sparsity: int) -> None:
    """The conditions of one block of these signals."""
    calls = {
        "omp": lambda: itl.omp(atoms, signals, sparsity),
        "omp with a mask": lambda: itl.omp(atoms, signals, sparsity, mask=signals < 3),
        "inok_omp": lambda: itl.inok_omp(atoms, signals, sparsity),
        "inok_omp at p = 1": lambda: itl.inok_omp(atoms, signals, sparsity, p=1.0),
        "robust_omp": lambda: itl.robust_omp(atoms, signals, sparsity),
    }
    names = list(calls)[: run.pick(1, None, None)]
    rows = [{"call": name, "conditions": count_conditions(calls[name])} for name in names]
    run.write("conditions", rows)


def tables(run: Run) -> dict[str, str]:
    return {"conditions": markdown(run.read("conditions").set_index("call"))}
