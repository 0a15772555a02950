"""A run of experiments: its size, its saved cells, and the files that take its results."""

import argparse
import dataclasses
import hashlib
import itertools
import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from tqdm.auto import tqdm

T = TypeVar("T")
SIZES = ("tiny", "quick", "full")
OUTPUT = Path("output")


@dataclasses.dataclass(frozen=True)
class Run:
    """One of `SIZES`, and the folder that takes its results."""

    size: str
    folder: Path

    def pick(self, tiny: T, quick: T, full: T) -> T:
        """The setting for this size."""
        return (tiny, quick, full)[SIZES.index(self.size)]

    def collect(
        self,
        name: str,
        measure: Callable[..., Any],
        cells: Iterable[dict[str, Any]],
        *,
        family: str | None = None,
    ) -> pd.DataFrame:
        """Calls `measure(**cell)` for each cell, and writes settings and results to `name`.csv.

        `measure` returns a dict or a list of dicts. A finished cell is saved under a hash of all
        its settings, so an interrupted run resumes and a changed cell is measured again.
        Tables of one `family` share their cells.
        """
        rows = []
        for cell in tqdm(list(cells), desc=name, unit="cell"):
            settings = json.dumps([family or name, cell], sort_keys=True)
            path = self.folder / "cells" / f"{hashlib.sha256(settings.encode()).hexdigest()}.json"
            if not path.exists():
                result = measure(**cell)
                path.parent.mkdir(parents=True, exist_ok=True)
                # Renaming is atomic, so an interruption never leaves half a cell.
                draft = path.with_suffix(".part")
                draft.write_text(json.dumps(result, default=lambda value: value.item()))
                draft.replace(path)
            result = json.loads(path.read_text())
            rows += [cell | row for row in (result if isinstance(result, list) else [result])]
        return self.write(name, rows)

    def write(self, name: str, rows: list[dict[str, Any]]) -> pd.DataFrame:
        """Writes `name`.csv, and returns it as it reads back."""
        self.folder.mkdir(parents=True, exist_ok=True)
        pd.DataFrame(rows).to_csv(self.folder / f"{name}.csv", index=False, float_format="%.6g")
        return self.read(name)

    def read(self, name: str) -> pd.DataFrame:
        """The results that `collect` wrote."""
        return pd.read_csv(self.folder / f"{name}.csv")

    def save(self, figure: Figure, name: str) -> None:
        """Writes `name`.png."""
        path = self.folder / f"{name}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=80)
        print(f"Saved {path}")


def grid(**axes: Any) -> list[dict[str, Any]]:
    """Every combination of the settings that are lists. The others are the same in each cell."""
    lists = [value if isinstance(value, list) else [value] for value in axes.values()]
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*lists)]


def write_array(array: Any, digits: int = 3) -> str:
    """An array as the text of one CSV field."""
    return " ".join(f"{value:.{digits}g}" for value in np.asarray(array, float).ravel())


def read_array(text: str) -> np.ndarray:
    """Undoes `write_array`, but for the shape."""
    return np.array(text.split(), float)


def from_command_line(description: str | None, default: str = "quick") -> Run:
    """Reads `--size`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--size", choices=SIZES, default=default)
    size = parser.parse_args().size
    return Run(size, OUTPUT / size)
