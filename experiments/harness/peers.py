"""The other implementations that the benchmark times. Each returns dense codes, one in each row."""

import functools
import importlib
import importlib.util
import os
import subprocess
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from sklearn.linear_model import orthogonal_mp
from threadpoolctl import ThreadpoolController

from experiments.harness import reference
from experiments.harness.timing import seconds

# Takes unit atoms in columns, signals in rows, the sparsity and a thread count.
Peer = Callable[..., Any]

_SPAMS_PROBE = """
import time, numpy as np, spams
a = np.asfortranarray(np.random.rand(1000, 1000), np.float32)
def once():
    start = time.perf_counter(); spams.calcXtY(a, a); return time.perf_counter() - start
print(min(once() for _ in range(5)))
"""


def numpy_reading(
    atoms: np.ndarray, signals: np.ndarray, sparsity: int, threads: int, **options: float
) -> Any:
    """INOK-OMP, one signal at a time."""
    codes, norms = np.zeros((len(signals), atoms.shape[1])), np.linalg.norm(atoms, axis=0)
    for code, signal in zip(codes, signals, strict=True):
        support, values = reference.inok_omp(atoms, signal, sparsity, atom_norms=norms, **options)
        code[support] = values
    return codes


def scikit_learn(atoms: np.ndarray, signals: np.ndarray, sparsity: int, threads: int) -> Any:
    """OMP, with a Gram matrix unless there is only one signal."""
    with warnings.catch_warnings(action="ignore"):  # It warns about every exact fit.
        codes = orthogonal_mp(
            atoms, signals.T, n_nonzero_coefs=sparsity, precompute=len(signals) > 1
        )
    return np.atleast_2d(codes.T)


def spams(atoms: np.ndarray, signals: np.ndarray, sparsity: int, threads: int) -> Any:
    """Orthogonal least squares in C++. Its codes stay sparse, as ours do."""
    return load_spams().omp(signals.T, atoms, L=sparsity, eps=0.0, numThreads=threads).T


def have_spams() -> bool:
    return importlib.util.find_spec("spams") is not None


def pytorch(atoms: np.ndarray, signals: np.ndarray, sparsity: int) -> Callable[[], Any] | None:
    """A call of Lubonja, Præsius and Tran's batched OMP on JAX's kind of device, if it runs there.

    Its arrays wait on the device, as ours do.
    """
    if importlib.util.find_spec("orthogonal_matching_pursuit_gpu") is None:
        return None
    import torch
    from orthogonal_matching_pursuit_gpu import run_omp

    on_gpu = jax.default_backend() == "gpu" and torch.cuda.is_available()
    if not on_gpu and jax.default_backend() != "cpu":
        return None
    arrays = [torch.tensor(x, device="cuda" if on_gpu else "cpu") for x in (atoms, signals)]

    def call() -> Any:
        codes = run_omp(*arrays, sparsity, normalize=False, fit_intercept=False, alg="v0")
        if on_gpu:
            torch.cuda.synchronize()
        return codes

    return call


def at_its_best(
    peer: Peer, atoms: np.ndarray, signals: np.ndarray, sparsity: int, **options: float
) -> tuple[Callable[[], Any], int]:
    """A call of `peer` with the thread count that suits it, and that count."""
    if peer is spams:
        load_spams()
        atoms = np.asfortranarray(atoms)
    controller = ThreadpoolController()

    def call(rows: np.ndarray, threads: int) -> Any:
        with controller.limit(limits=threads):
            return peer(atoms, rows, sparsity, threads, **options)

    def time_with(threads: int) -> float:
        # The first signals are enough to choose by.
        trial = functools.partial(
            call, signals[: 4000 if peer is not numpy_reading else 16], threads
        )
        first = seconds(trial)
        return first if first > 1 else min(seconds(trial) for _ in range(3))

    best = min({1, os.cpu_count() or 1}, key=time_with)
    return functools.partial(call, signals, best), best


@functools.cache
def load_spams() -> Any:
    """Its bundled OpenBLAS may not know this processor, so the fastest kernel is found by trial."""

    def probe(kernel: str) -> float:
        environment = os.environ | {"OPENBLAS_CORETYPE": kernel}
        command = [sys.executable, "-c", _SPAMS_PROBE]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
        return float(done.stdout) if done.returncode == 0 else np.inf

    kernel = min(("", "Haswell", "SkylakeX"), key=probe)
    print(f"SPAMS runs with the OpenBLAS kernel {kernel or 'of its own choice'}")
    # NumPy and SciPy have loaded their own copies already, so this does not reach them.
    os.environ["OPENBLAS_CORETYPE"] = kernel
    try:
        return importlib.import_module("spams")
    finally:
        del os.environ["OPENBLAS_CORETYPE"]
