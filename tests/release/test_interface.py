"""A program written against a release keeps working."""

import importlib
import json
import runpy
from pathlib import Path

import pytest

from tests.release.record import describe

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


def assert_accepts_old_calls(new, old):
    """Old parameters keep their places and defaults, and new ones are optional keywords."""
    old = [[*p[:2], CHANGED.get((p[0], p[2]), p[2])] if p not in new else p for p in old]
    # No old call breaks if a required parameter gains a default, or if further keywords are taken.
    required = {p[0] for p in old if p[2] == "_empty"}
    new = [[*p[:2], "_empty"] if p[0] in required else p for p in new]
    new = [p for p in new if p in old or p[1] != "VAR_KEYWORD"]
    by_place = [[p for p in side if p[1] != "KEYWORD_ONLY"] for side in (new, old)]
    assert by_place[0] == by_place[1]
    assert [p for p in old if p not in new] == []
    assert [p for p in new if p not in old and p[2] == "_empty"] == []


@pytest.mark.parametrize(
    ("release", "item"), [(release, item) for release in RELEASES for item in RELEASES[release]]
)
def test_a_public_name_keeps_its_signature(release, item):
    module_name, name = item.split(":")
    module = importlib.import_module(module_name)
    assert name in module.__all__
    value = getattr(module, name)
    old, new = RELEASES[release][item], describe(value)
    assert old.get("members", {}).items() <= new.get("members", {}).items()
    assert old.get("items") == new.get("items")
    if "parameters" in old:
        assert_accepts_old_calls(new["parameters"], old["parameters"])
        assert [name for name in old["attributes"] if not hasattr(value, name)] == []
        for method, parameters in old["methods"].items():
            assert_accepts_old_calls(describe(getattr(value, method))["parameters"], parameters)


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parent.glob("*/program.py")), ids=lambda path: path.parent.name
)
def test_a_program_for_a_release_still_gets_its_answers(path):
    """The assertions are the program's own."""
    runpy.run_path(str(path))
