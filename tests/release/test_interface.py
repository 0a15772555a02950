"""A program written against a release keeps working."""

import importlib
import json
import re
import runpy
from pathlib import Path

import pytest

from tests.release.record import describe

ROOT = Path(__file__).parents[2]
RELEASES = {
    path.parent.name: json.loads(path.read_text())
    for path in Path(__file__).parent.glob("*/interface.json")
}


# The defaults whose change the changelog explains.
CHANGED = {
    ("denoise", "'auto'"): "False",
    ("n_nonzero_coefs", "None"): "'auto'",
    ("dtype", "float32"): "float",
}


def each(kind):
    pairs = [(release, item) for release, offered in RELEASES.items() for item in offered[kind]]
    return pytest.mark.parametrize(("release", "item"), pairs)


def assert_accepts_old_calls(new, old):
    """Old parameters keep their places and defaults, and new ones are optional keywords."""
    old = [[*p[:2], CHANGED.get((p[0], p[2]), p[2])] if p not in new else p for p in old]
    by_place = [[p for p in side if p[1] != "KEYWORD_ONLY"] for side in (new, old)]
    assert by_place[0] == by_place[1]
    assert [p for p in old if p not in new] == []
    assert [p for p in new if p not in old and p[2] == "_empty"] == []


@each("names")
def test_a_public_name_keeps_its_signature(release, item):
    module_name, name = item.split(":")
    module = importlib.import_module(module_name)
    assert name in module.__all__
    value = getattr(module, name)
    old, new = RELEASES[release]["names"][item], describe(value)
    assert old.get("members", {}).items() <= new.get("members", {}).items()
    assert old.get("items") == new.get("items")
    if "parameters" in old:
        assert getattr(importlib.import_module(old["module"]), name) is value, "pickles name it"
        assert_accepts_old_calls(new["parameters"], old["parameters"])
        assert [name for name in old["attributes"] if not hasattr(value, name)] == []
        for method, parameters in old["methods"].items():
            assert_accepts_old_calls(describe(getattr(value, method))["parameters"], parameters)


@each("targets")
def test_a_make_target_remains(release, item):
    assert re.search(rf"^{item}:", (ROOT / "Makefile").read_text(), re.MULTILINE)


@each("scripts")
def test_an_experiment_remains(release, item):
    path = ROOT / "experiments" / f"{item}.py"
    assert callable(runpy.run_path(str(path))["main"])
    assert 'if __name__ == "__main__":' in path.read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parent.glob("*/program.py")), ids=lambda path: path.parent.name
)
def test_a_program_for_a_release_still_gets_its_answers(path):
    """The assertions are the program's own."""
    runpy.run_path(str(path))
