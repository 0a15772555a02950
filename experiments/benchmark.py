"""Accuracy and speed on occluded faces, beside the NumPy reading of the paper."""

import time

import jax
import numpy as np

import itl_jax as itl
from experiments import inputs
from tests import reference


def main() -> None:
    job = inputs.face_job("halves", 0, fraction=0.2)
    for solver, rule in ((itl.omp, "l2"), (itl.inok_omp, "nok")):
        solution = solver(job.dictionary, job.signals, 20)
        labels = itl.classify(job.dictionary, job.labels, job.signals, solution, rule=rule)
        print(f"{solver.__name__}: accuracy {np.mean(labels == job.true_labels):.3f}")
    start = time.perf_counter()
    jax.block_until_ready(itl.inok_omp(job.dictionary, job.signals, 20))
    middle = time.perf_counter()
    norms = np.linalg.norm(job.dictionary, axis=0)
    for signal in job.signals[::12]:
        reference.inok_omp(job.dictionary, signal, 20, atom_norms=norms)
    ours = (middle - start) / len(job.signals)
    theirs = (time.perf_counter() - middle) / len(job.signals[::12])
    print(f"ms a face: batch {ours * 1e3:.1f}, NumPy {theirs * 1e3:.1f}, {theirs / ours:.1f}x")


if __name__ == "__main__":
    main()
