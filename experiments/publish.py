"""Copies full-size results into docs/results, and rewrites the manual's tables from them.

A generated table stands between `<!-- table: NAME -->` and `<!-- end -->`. Subfolders are not
copied: that is where pictures of faces go.
"""

import contextlib
import importlib
import re
import shutil
from pathlib import Path

from experiments import demo, paper
from experiments.harness.methods import footnoted
from experiments.harness.runs import OUTPUT, Run

DOCS = Path(__file__).parent.parent / "docs"
PUBLISHED = Run("full", DOCS / "results")
SOURCES = (
    "learn_parameters",
    "end_to_end",
    "learn_dictionary",
    "learned_atoms",
    "parts",
    "robustness",
    "kinds",
    "ablation",
    "restoration",
    "restore_ablation",
    "unmixing",
    "spectral_lines",
    "operators",
    "lasso",
    "benchmark",
    "accelerator",
    "launches",
)
SOURCES += paper.WITHOUT_FACES + paper.WITH_FACES
TABLE = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def updated_pages() -> dict[Path, str]:
    """Each page, with its tables generated from the published CSV files."""
    tables = {}
    for name in SOURCES:
        # A page that asks for a table without results still fails, below.
        with contextlib.suppress(FileNotFoundError):
            tables |= importlib.import_module(f"experiments.{name}").tables(PUBLISHED)
    # The manual explains the stand-ins once.
    tables = {name: table.removesuffix(footnoted("")) for name, table in tables.items()}
    return {
        page: TABLE.sub(lambda m: f"{m[1]}{tables[m[2]]}\n{m[3]}", page.read_text("utf-8"))
        for page in sorted(DOCS.rglob("*.md"))
    }


def main() -> None:
    PUBLISHED.folder.mkdir(exist_ok=True)
    for path in (OUTPUT / "full").glob("*.*"):
        shutil.copy(path, PUBLISHED.folder)
    if demo.FIGURE.exists():
        shutil.copy(demo.FIGURE, DOCS)
    for page, text in updated_pages().items():
        page.write_text(text, "utf-8")


if __name__ == "__main__":
    main()
