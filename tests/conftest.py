"""Fixtures shared by all tests."""

import gc
import os
from pathlib import Path

import jax
import pytest

from tests.cases import LASSOS, SOLVERS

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

# Tracing makes millions of objects that live on, and Python would scan them again and again.
gc.set_threshold(100_000, 20, 100)

# `make test` repeats a test for other solvers only in these files, and elsewhere takes `omp` alone.
QUICK_SOLVERS = {
    "test_conventions": ("omp", "inok_omp", "robust_omp"),  # These use every shared part.
    "test_agreement": SOLVERS,
    "test_baselines": SOLVERS,
    "test_custom": SOLVERS,
    "test_solving": ("omp", "htp"),
}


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


@pytest.hookimpl(tryfirst=True)  # xdist reads the groups in the same hook.
def pytest_collection_modifyitems(items):
    """Leaves most solvers to `make test-slow`, and keeps a file's programs with one worker."""
    for item in items:
        solver = item.callspec.params.get("name") if hasattr(item, "callspec") else None
        if solver in (*SOLVERS, *LASSOS) and solver not in QUICK_SOLVERS.get(
            item.path.stem, ("omp",)
        ):
            item.add_marker(pytest.mark.slow)
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))
