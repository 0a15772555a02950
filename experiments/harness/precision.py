"""Every solver and its gradient, in float32 on the default device against float64 on the CPU."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import itl_jax as itl

M, N_ATOMS, SPARSITY = 64, 80, 8
# Products at a GPU's reduced precision would be off by about 3e-4. In a few rows a near tie,
# between atoms or between two widths, may fall either way.
MEDIAN_ERROR, SAME_CODE, SAME_ROWS, GRADIENT_ERROR = 1e-4, 1e-2, 0.9, 1e-2


def cases() -> dict[str, tuple[Callable[..., Any], int]]:
    """Each public solver, with its number of signals."""
    public = {name: getattr(itl, name) for name in itl.__all__}
    solvers = {
        name: (function, 32)
        for name, function in public.items()
        if inspect.isfunction(function)
        and list(inspect.signature(function).parameters)[:3] == ["dictionary", "signal", "sparsity"]
    }
    return solvers | {
        "custom_omp": (partial(itl.custom_omp, weight=lambda z, _: 1 / (1 + z**2)), 32),
        # Under least squares. With `p`, float32 and float64 differ by 3e-4 even on a CPU.
        "soft_omp": (lambda *problem: itl.soft_omp(*problem), 32),
        "lasso": (partial(itl.lasso, penalty=0.02), 32),
        "nok_lasso": (partial(itl.nok_lasso, penalty=0.02), 32),
        "omp by the Gram matrix": (itl.omp, 4000),
        "omp, positive and masked": (partial(itl.omp, positive=True, mask=np.arange(M) > 5), 32),
    }


def compare(name: str) -> dict[str, Any]:
    """The errors of one case, and whether they are small enough."""
    solver, count = cases()[name]
    atoms, signals, probe = _problem(count)
    if solver is itl.lomp:
        network = itl.train_lomp(jax.random.key(0), atoms, signals, SPARSITY, steps=50)
        solver = partial(solver, network=jax.device_get(network))
    keywords = inspect.signature(solver).parameters
    params = {key: keywords[key].default for key in ("p", "sigma_scale") if key in keywords}

    @jax.jit
    @partial(jax.grad, has_aux=True)
    def gradient(inputs: Any, probe: jax.Array) -> tuple[jax.Array, jax.Array]:
        result = solver(*inputs[:2], SPARSITY, **inputs[2])
        coef = result.coef if isinstance(result, itl.Solution) else result
        return (coef * probe).sum(), coef

    def in_both_precisions(probe: np.ndarray) -> Iterator[Any]:
        for dtype, place in ((np.float32, contextlib.nullcontext), (np.float64, _exact_cpu)):
            arrays = jax.tree.map(dtype, ((atoms, signals, params), probe))
            with place():
                result = jax.device_get(gradient(*arrays))
            yield result

    ours, exact = (coef for _, coef in in_both_precisions(probe))
    errors = _relative(ours, exact, axis=1)
    same, median = errors < SAME_CODE, np.median(errors)
    # A gradient adds up its rows, so it is taken over the half in which no tie can have fallen.
    slopes = [slopes for slopes, _ in in_both_precisions(probe * (errors <= median)[:, None])]
    worst = np.max(jax.tree.leaves(jax.tree.map(_relative, *slopes)))
    agrees = median < MEDIAN_ERROR and same.mean() >= SAME_ROWS and worst < GRADIENT_ERROR
    figures = {"median error": median, "same rows": same.mean(), "gradient error": worst}
    return {"solver": name} | figures | {"agrees": bool(agrees)}


def _problem(count: int) -> tuple[np.ndarray, ...]:
    """Atoms, signals whose coefficients decay so that ties are rare, and a cotangent."""
    rng = np.random.default_rng(0)
    atoms = rng.normal(size=(M, N_ATOMS)) / M**0.5
    code = np.pad(0.8 ** np.arange(SPARSITY), (0, N_ATOMS - SPARSITY))
    codes = rng.permuted(np.tile(code, (count, 1)), axis=1)
    signals = codes @ atoms.T + 0.003 * rng.standard_t(3, (count, M))
    return tuple(np.float32(x) for x in (atoms, signals, rng.normal(size=codes.shape)))


@contextlib.contextmanager
def _exact_cpu() -> Iterator[None]:
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        yield


def _relative(ours: np.ndarray, exact: np.ndarray, axis: int | None = None) -> Any:
    error, size = (np.linalg.norm(x, axis=axis) for x in (ours - exact, exact))
    return error / np.maximum(size, 1e-30)
