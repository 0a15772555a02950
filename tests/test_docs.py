"""The examples in the README and the manual run, and their tables and links are true."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import itl_jax as itl
from experiments import publish

ROOT = Path(__file__).parent.parent
PAGES = sorted((ROOT / "docs").glob("*.md"))


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def test_readme_example_shows_the_robust_solver_ahead(capsys):
    exec(examples(ROOT / "README.md")[0], {})
    errors = [float(line.split()[1]) for line in capsys.readouterr().out.splitlines()]
    assert errors[-1] < errors[0] / 10


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_the_examples_of_a_page_run_in_order(page, tmp_path, monkeypatch, request):
    code = "\n".join(examples(page))
    if "ITL_JAX_YALEB" in code:
        monkeypatch.setenv("ITL_JAX_YALEB", str(request.getfixturevalue("yale_b_path").resolve()))
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile(code, page.name, "exec"), names)
    assert {"itl", "datasets"} & set(names), "a page's examples import what they use"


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
