"""Imports point down the map in docs/code.md."""

import ast
import re
from pathlib import Path

import pytest

import itl_jax

ROOT = Path(__file__).parent.parent
PURE = ("core", "pursuit", "convex", "derivatives", "batching")
LAYERS = [
    {"sklearn", "plot"},
    {"__init__"},
    {"datasets"},
    {"restoration"},
    {"learning", "tuning", "objectives"},
    {"encoding", "classifier", "path", "reconstruction", "patches", "correlation", "measures"},
    {"solvers"},
    {"host", "keywords", "operators", "solution", *PURE},
]
DEPTHS = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}


def each_file(folder):
    paths = sorted(path.relative_to(ROOT) for path in (ROOT / folder).rglob("*.py"))
    return pytest.mark.parametrize("path", paths, ids=Path.as_posix)


def imports(path, package):
    """The dotted names that the file imports from `package`, without that first part."""
    names = []
    for node in ast.walk(ast.parse((ROOT / path).read_text("utf-8"))):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "relative imports would escape these tests"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return [name.split(".")[1:] for name in names if name.split(".")[0] == package]


@each_file("itl_jax")
def test_the_library_imports_only_downwards(path):
    depth = DEPTHS[path.with_suffix("").parts[1]]
    assert [name for name in imports(path, "itl_jax") if DEPTHS[name[0]] < depth] == []
    assert imports(path, "experiments") == imports(path, "tests") == []


@each_file("itl_jax/solvers")
def test_a_family_takes_only_public_functions_from_another(path):
    family = path.with_suffix("").parts[2]
    others = [n for n in imports(path, "itl_jax") if n[0] == "solvers" and n[1] != family]
    assert [name for name in others if name[-1] not in itl_jax.__all__] == []


@pytest.mark.parametrize("folder", PURE)
def test_the_pure_folders_never_reach_the_host(folder):
    paths = (ROOT / "itl_jax" / folder).glob("*.py")
    assert {name[0] for path in paths for name in imports(path, "itl_jax")} <= {*PURE, "solution"}


def test_only_batching_and_the_host_know_of_devices():
    words = re.compile(r"\bdevice\(\)|\.platform|\.sharding\b(?! import)|PartitionSpec|shard_map\(")
    paths = (ROOT / "itl_jax").rglob("*.py")
    knowing = {path.parent.name for path in paths if words.search(path.read_text("utf-8"))}
    assert knowing == {"batching", "host"}


@each_file("experiments")
def test_experiments_import_no_tests_and_the_harness_no_script(path):
    assert imports(path, "tests") == []
    is_script = "__main__" in (ROOT / path).read_text("utf-8")
    if "harness" in path.parts:
        assert not is_script
        assert {name[0] for name in imports(path, "experiments")} <= {"harness"}
    else:
        assert is_script or path.stem == "__init__"
