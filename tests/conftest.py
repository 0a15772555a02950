"""Fixtures shared by all tests."""

import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

# Compiling is most of the suite's time, and these flags cut it to a third. Set XLA_FLAGS, even to
# nothing, to test the fully optimised code. An unknown flag would abort, hence the version.
_OLD_EMITTERS = " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0" + _OLD_EMITTERS)

# Many tests build the same program anew, and so do the two workers and the next run.
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parent.parent / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)

# In these files `make test` takes only these solvers. The first three use every shared part.
QUICK_SOLVERS = {
    "test_conventions": ("omp", "inok_omp", "robust_omp"),
    "test_inputs": ("omp", "inok_omp", "robust_omp"),
    "test_accelerator_path": ("omp", "inok_omp", "robust_omp"),
    "test_derivatives": ("omp", "inok_omp"),
    "test_transforms": ("omp", "inok_omp"),
    "test_hidden_values": ("omp", "robust_omp"),
    "test_shares": ("omp", "ols"),
    "test_kinds": ("omp", "ols", "robust_omp"),
    "test_fast_paths": ("omp", "ols"),
    "test_solving": ("omp", "htp"),
} | dict.fromkeys(
    [
        "test_containers",
        "test_devices",
        "test_kinds_contract",
        "test_limits",
        "test_modes",
        "test_properties",
        "test_sharding",
    ],
    ("omp",),
)


@pytest.fixture(scope="session")
def yale_b_path():
    if not os.environ.get("ITL_JAX_YALEB"):
        pytest.skip("set ITL_JAX_YALEB to the path of the cropped Extended Yale B faces")
    return Path(os.environ["ITL_JAX_YALEB"])


@pytest.fixture
def x64():
    """Switches float64 on for one test."""
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


def pytest_collection_modifyitems(items):
    """Marks what `make test` leaves to `make test-slow`, to stay under ten minutes.

    That is the experiments, and for most solvers the tests that compile new programs.
    """
    for item in items:
        solver = item.callspec.params.get("name") if hasattr(item, "callspec") else None
        quick = QUICK_SOLVERS.get(item.path.stem)
        if item.path.stem == "test_scripts" or (quick and solver not in (None, *quick)):
            item.add_marker(pytest.mark.slow)
