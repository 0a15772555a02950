"""The problems that are timed, and the products with the dictionary that solving them takes."""

import math
from typing import Any

import jax
import numpy as np
import scipy.sparse

import itl_jax as itl
from experiments.harness import inputs, patches
from itl_jax.solvers.robust import convex
from itl_jax.solvers.robust.stages import STAGES

# Unit atoms in columns, signals in rows, and the sparsity.
Job = tuple[np.ndarray, np.ndarray, int]
FACE_SHAPE = inputs.face_shape(inputs.FACE_HEIGHTS["halves"])


def make_jobs(step: int) -> dict[str, Job]:
    """Every `step`-th signal of each job. Without Yale B, photographs' patches stand in for it."""
    problem = itl.datasets.sparse_problem(jax.random.key(0), 4000, unit_norm=True)
    noise = itl.datasets.add_noise(jax.random.key(1), 0 * problem.signals, "t")
    synthetic = math.sqrt(200) * problem.signals + noise
    camera = inputs.photograph("camera")
    jobs = {
        "patches": (patches.dct_dictionary(), patches.extract_patches(camera)[::12][:20000], 8),
        "synthetic": (problem.dictionary, synthetic, 10),
    }
    if inputs.have_faces():
        job = inputs.face_job("halves", 0, fraction=0.2)
        jobs["faces"] = (job.dictionary, job.signals, 20)
    else:
        crops = np.lib.stride_tricks.sliding_window_view(camera, FACE_SHAPE)[::9, ::9]
        crops = np.random.default_rng(0).permutation(crops.reshape(-1, 2016))[:2414]
        atoms = crops[:1209] / np.linalg.norm(crops[:1209], axis=1, keepdims=True)
        jobs["face-sized crops"] = (atoms.T, crops[1209:], 20)
    return {
        name: (np.ascontiguousarray(a), np.ascontiguousarray(b[::step]), sparsity)
        for name, (a, b, sparsity) in jobs.items()
    }


def random_job(size: tuple[int, int, int, int], step: int) -> tuple[str, Job]:
    """A name, and every `step`-th signal of a job with Gaussian atoms and codes and t noise."""
    (m, n_atoms, sparsity, count), rng = size, np.random.default_rng(0)
    atoms = rng.standard_normal((m, n_atoms), "f")
    atoms /= np.linalg.norm(atoms, axis=0)
    codes = np.pad(rng.standard_normal((count, sparsity), "f"), ((0, 0), (0, n_atoms - sparsity)))
    clean = rng.permuted(codes, axis=1)[::step] @ atoms.T
    signals = np.float32(clean + 0.1 * clean.std() * rng.standard_t(3, clean.shape))
    return f"{m} × {n_atoms}, L = {sparsity}", (atoms, signals, sparsity)


def agreement(job: Job, ours: np.ndarray, theirs: Any) -> dict[str, float]:
    """The share of equal supports, and our mean residual norm over theirs."""
    theirs = theirs.toarray() if scipy.sparse.issparse(theirs) else theirs
    left = [np.linalg.norm(job[1] - x @ job[0].T, axis=1).mean() for x in (ours, theirs)]
    same = ((ours != 0) == (theirs != 0)).all(axis=1).mean()
    return {"same_support": same, "residual_ratio": left[0] / left[1]}


def robust_sweeps(sparsity: int) -> int:
    """The products with the whole dictionary that `robust_omp` takes for one signal."""
    # A pursuit sweeps once for each atom and once for the norms. Growing takes twice the atoms.
    pursuits = [stage.share for stage in STAGES] + [2] * sum(stage.refined for stage in STAGES)
    return sum(math.ceil(share * sparsity) + 1 for share in pursuits) + 2 * convex.STEPS
