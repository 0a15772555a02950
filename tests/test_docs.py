"""The README's example runs, and the manual's tables and links are true."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import itl_jax as itl
import itl_jax.plot
import itl_jax.sklearn
from experiments import publish
from experiments.guides import examples

ROOT = Path(__file__).parent.parent
PAGES = sorted((ROOT / "docs").rglob("*.md"))


def test_the_readmes_examples_show_the_robust_solvers_ahead():
    printed = []
    exec("".join(examples(ROOT / "README.md")), {"print": lambda *x: printed.extend(x)})
    plain, robust, slopes, own = printed
    assert max(robust, own) < plain / 10
    assert slopes["p"] < 0, "once the outliers are gone, the noise is Gaussian"


def test_the_reference_has_every_public_name():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    entries = " ".join(re.findall(r"^```\{entries\} (.*)", text, re.MULTILINE))
    listed = {f"itl_jax.{name}" for name in entries.split()}
    for module in (itl, itl.datasets, itl.operators, itl.plot, itl.sklearn):
        names = (name for name in module.__all__ if callable(getattr(module, name)))
        assert {f"{module.__name__}.{name}" for name in names} - listed == set()


def test_tables_are_those_of_the_committed_results():
    for page, text in publish.updated_pages().items():
        assert page.read_text("utf-8") == text, f"{page.name}: run python -m experiments.publish"


def test_the_functions_that_the_manual_points_to_run_in_inok_omp():
    called = set()
    sys.setprofile(lambda frame, *_: called.add((frame.f_code.co_filename, frame.f_code.co_name)))
    try:
        # No other test has these counts, so nothing is cached.
        itl.inok_omp(np.eye(7, 5), np.ones(7), 2, max_reweights=31)
    finally:
        sys.setprofile(None)
    text = "".join(page.read_text("utf-8") for page in PAGES)
    named = {(str(ROOT / "itl_jax" / f), name) for f, name in re.findall(r"`(\S+)::(\w+)`", text)}
    assert len(named) > 10
    assert named - called == set()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *PAGES]:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
            target = page.parent / (name or page.name)
            assert target.exists(), (page.name, name)
            assert not anchor or anchor in anchors(target), (page.name, name, anchor)


@pytest.mark.parametrize("path", sorted(ROOT.glob("colab/*.ipynb")), ids=lambda path: path.name)
def test_a_notebook_shows_its_pictures_and_is_small(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    drawing = [cell for cell in cells if "plt.show()" in "".join(cell["source"])]
    assert drawing
    for cell in drawing:
        assert any("image/png" in output.get("data", {}) for output in cell["outputs"])
    assert path.stat().st_size < 400_000
