"""Counts the kernels that an H100 would launch, with no GPU at hand. It times nothing.

It needs XLA's compiler for CUDA, which runs on any Linux machine. In an environment of its own:
`pip install jax-cuda12-pjrt==VERSION nvidia-cuda-nvcc-cu12`, with the version of jaxlib.
"""

import os
from functools import partial
from typing import Any

import jax
from jax.experimental import topologies

import itl_jax as itl
from experiments.harness.accelerator import count_launches
from experiments.harness.jobs import make_jobs, random_job
from experiments.harness.reports import markdown
from experiments.harness.runs import Run, from_command_line

# NVIDIA's figures for the card, under the names of XLA's GpuDeviceInfoProto.
_CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 1 << 16,
    "registers_per_core_limit": 1 << 16,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 227 << 10,
    "shared_memory_per_core": 228 << 10,
    "l2_cache_size": 50 << 20,
    "device_memory_size": 80 << 30,
    "memory_bandwidth": 3352 * 10**9,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 feature_extension: ACCELERATED_FEATURES }",
}


def absent_h100() -> jax.Device:
    card = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    versions = "runtime_version { major: 12 minor: 8 } dnn_version_info { major: 9 minor: 10 }"
    target = f'platform_name: "CUDA" gpu_device_info {{ {card} }} {versions}'
    jax.devices()  # Finds the compiler.
    return topologies.get_topology_desc("", "cuda", target_config=target, topology="1x1x1").devices[
        0
    ]


def with_penalty(solver: Any, atoms: Any, signals: Any, sparsity: int) -> itl.Solution:
    """A penalty that suits the synthetic job's noise takes the place of `sparsity`."""
    return solver(atoms, signals, penalty=3.0)


def tables(run: Run) -> dict[str, str]:
    counts = run.read("launches").set_index(["solver", "job"])
    return {"launches": markdown(counts.astype(float), "{:.0f}")}


def main(run: Run) -> None:
    step, device = run.pick(100, 10, 1), absent_h100()
    jobs = make_jobs(step)
    jobs["synthetic"] = (*(x[:1000] for x in jobs["synthetic"][:2]), 10)
    large, jobs[large] = random_job((256, 1024, 32, 100_000), step)
    faces = list(jobs)[2]
    solvers = {name: getattr(itl, name) for name in ("omp", "inok_omp", "robust_omp")}
    solvers |= {name: partial(with_penalty, getattr(itl, name)) for name in ("lasso", "nok_lasso")}
    calls = [("omp", large), ("inok_omp", "synthetic"), ("inok_omp", faces)]
    rows = []
    for solver, name in calls + [(solver, "synthetic") for solver in list(solvers)[2:]]:
        *arrays, sparsity = jobs[name]
        counts = count_launches(partial(solvers[solver], sparsity=sparsity), arrays, device)
        rows.append({"solver": solver, "job": name, "signals": len(arrays[1])} | counts)
        run.write("launches", rows)
    print(tables(run)["launches"])


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    os.environ["XLA_FLAGS"] = "--xla_gpu_autotune_level=0"  # Tuning would need the card.
    main(from_command_line(__doc__, "full"))
