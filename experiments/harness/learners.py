"""The atom recovery problem, and the dictionary learners of scikit-learn and SPAMS."""

import contextlib
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.decomposition import MiniBatchDictionaryLearning

from experiments.harness import peers

M, N_ATOMS, SPARSITY = 64, 96, 4
DAMAGES = ("clean", "10% outliers", "30% missing")


def recovery_problem(
    damage: str, count: int, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Gaussian atoms, signals with noise of 0.1, and any mask. Missing entries hold 0."""
    rng = np.random.default_rng(seed)
    atoms = rng.normal(size=(M, N_ATOMS))
    values = rng.uniform(1, 2, (count, SPARSITY)) * rng.choice([-1, 1], (count, SPARSITY))
    codes = rng.permuted(np.pad(values, ((0, 0), (0, N_ATOMS - SPARSITY))), axis=1)
    signals = np.float32(codes @ atoms.T + 0.1 * rng.normal(size=(count, M)))
    luck = rng.random(signals.shape)
    if damage == "10% outliers":
        signals += (luck < 0.1) * rng.uniform(-20, 20, signals.shape)
    mask = luck >= 0.3 if damage == "30% missing" else None
    return atoms, signals if mask is None else signals * mask, mask


def recovered(true: np.ndarray, learned: Any) -> float:
    """The share of true atoms that have a learned one at a cosine above 0.99. Both in columns."""
    true, learned = (x / (np.linalg.norm(x, axis=0) + 1e-30) for x in (true, np.asarray(learned)))
    return float(np.mean(np.abs(true.T @ learned).max(axis=1) > 0.99))


def scikit_learn(
    signals: np.ndarray,
    watch: Callable[[float, np.ndarray], bool],
    *,
    alpha: float,
    algorithm: str,
    batch_size: int,
    epochs: int,
    seed: int,
) -> np.ndarray:
    """Its online learner's atoms. `watch(seconds, atoms)` is off the clock, and may end the run."""
    clock = {"start": time.perf_counter()}

    def callback(state: dict[str, Any]) -> None:
        now = time.perf_counter()
        clock["atoms"] = state["dictionary"].T.copy()
        if watch(now - clock["start"], clock["atoms"]):
            raise TimeoutError
        clock["start"] += time.perf_counter() - now

    options = {"alpha": alpha, "fit_algorithm": algorithm, "max_iter": epochs, "tol": 0.0}
    options |= {"callback": callback, "random_state": seed}
    model = MiniBatchDictionaryLearning(
        N_ATOMS, batch_size=batch_size, max_no_improvement=None, **options
    )
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(TimeoutError):
        return model.fit(signals).components_.T
    return clock["atoms"]


def spams(signals: np.ndarray, alpha: float | None, batches: int) -> np.ndarray:
    """Its online learner on batches of 512, under an l1 penalty, or with `None` by its OMP."""
    penalty = {"mode": 3, "lambda1": SPARSITY} if alpha is None else {"mode": 2, "lambda1": alpha}
    columns = np.asfortranarray(signals.T)
    return peers.load_spams().trainDL(
        columns, K=N_ATOMS, iter=batches, batchsize=512, verbose=False, **penalty
    )
