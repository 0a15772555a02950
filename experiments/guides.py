"""Writes the guides' sample files, runs the manual's examples on them, and keeps their pictures."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.pyplot as plt

from experiments.harness.samples import write_samples

DOCS = Path(__file__).parent.parent / "docs"
SAMPLES = DOCS / "guides" / "samples"
GUIDES = [DOCS / "start.md", *sorted((DOCS / "guides").glob("*.md"))]


def examples(page: Path) -> list[str]:
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def run_page(page: Path, folder: Path) -> dict[str, Any]:
    """Runs its examples in order, in a `folder` that gets the samples. It returns their names."""
    shutil.copytree(SAMPLES, folder, dirs_exist_ok=True)
    matplotlib.use("agg")
    names: dict[str, Any] = {}
    with contextlib.chdir(folder):
        exec(compile("\n".join(examples(page)), page.name, "exec"), names)
    plt.close("all")
    return names


def main() -> None:
    write_samples(SAMPLES)
    for page in GUIDES:
        with tempfile.TemporaryDirectory() as folder:
            run_page(page, Path(folder))
            shutil.copy(Path(folder, f"{page.stem}.png"), page.parent)


if __name__ == "__main__":
    main()
