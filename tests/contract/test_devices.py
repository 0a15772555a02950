"""Solvers on several devices and processes, and lowered for accelerators."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax import export
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import itl_jax as itl
from tests.cases import (
    DICTIONARY,
    MASKS,
    MIXED_SIGNALS,
    SPARSITY,
    N,
    assert_same,
    each_solver,
    get_solver,
    row,
    solve,
)
from tests.contract import distributed_worker


@each_solver(among=("omp", "lomp", "custom_omp"))
def test_encode_runs_it_on_four_devices(name):
    """Five rows do not divide among four devices."""
    assert jax.local_device_count() == 4
    keep = ("residual", "weights", "mask")
    coded = itl.encode(get_solver(name), DICTIONARY, MIXED_SIGNALS, SPARSITY, mask=MASKS, keep=keep)
    expected = solve(name, MIXED_SIGNALS, mask=MASKS)
    assert_array_equal(coded.mask, MASKS)
    for index in range(len(MASKS)):
        assert_same(row(coded, index), row(expected, index))


@each_solver(lassos=True)
def test_it_and_its_gradient_lower_for_accelerators(name, monkeypatch):
    solver = get_solver(name)
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")

    def loss(dictionary, signals):
        return solver(dictionary, signals, SPARSITY, mask=MASKS[0]).coef.sum()

    program = jax.jit(jax.value_and_grad(loss, (0, 1)))
    exported = export.export(program, platforms=("tpu", "cuda"))(DICTIONARY, MIXED_SIGNALS[:3])
    text = exported.mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("HIGHEST, HIGHEST" in line for line in products)
    assert "callback" not in re.sub(r"#loc.*", "", text)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"])
@pytest.mark.slow
def test_sharded_signals_give_the_same_codes_labels_and_gradients(kind):
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(kind,))
    signals = MIXED_SIGNALS[:4]

    def results(signals):
        def loss(scale):
            solution = itl.omp(scale * DICTIONARY, signals, SPARSITY)
            return solution.coef.sum(), solution

        gradient, solution = jax.grad(loss, has_aux=True)(1.0)
        return gradient, solution.values, itl.classify(DICTIONARY, np.arange(N), signals, solution)

    sharded = jax.jit(results)(jax.device_put(signals, NamedSharding(mesh, PartitionSpec("rows"))))
    for ours, expected in zip(sharded, jax.jit(results)(signals), strict=True):
        assert_allclose(ours, expected, rtol=1e-4)


@pytest.mark.slow
def test_two_processes_equal_one(tmp_path):
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{listener.getsockname()[1]}"
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    workers = [
        subprocess.Popen(
            [
                sys.executable,
                "-m",
                "tests.contract.distributed_worker",
                address,
                str(rank),
                tmp_path,
            ],
            cwd=Path(__file__).parents[2],
            env=environment,
        )
        for rank in range(2)
    ]
    try:
        assert [worker.wait(timeout=200) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    parts = [np.load(tmp_path / f"{rank}.npz") for rank in range(2)]
    signals = distributed_worker.SIGNALS
    whole = itl.encode(itl.omp, DICTIONARY, signals, SPARSITY)
    assert_allclose(np.vstack([part["coef"] for part in parts]), whole.coef, atol=1e-6)
    for part in parts:
        assert_allclose(part["losses"], distributed_worker.losses(signals), rtol=1e-3)
