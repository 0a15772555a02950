"""Laying results out as figures and as Markdown tables."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure


def panels(
    rows: int, columns: int, size: tuple[float, float] = (4, 3.2), used: int | None = None
) -> tuple[Figure, list]:
    """A figure and the first `used` of its axes, row by row."""
    figure = Figure(figsize=(columns * size[0], rows * size[1]), layout="constrained")
    count = rows * columns if used is None else used
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def markdown(table: pd.DataFrame, form: str = "{:.3g}") -> str:
    """`table` and its index as Markdown, with real numbers in the given format."""

    def text(value: Any) -> str:
        if pd.isna(value):
            return ""
        if not isinstance(value, float):
            return str(value).replace("*", r"\*")
        return f"{value:,.0f}" if 1e3 <= round(abs(value)) < 1e7 else form.format(value)

    table = table.reset_index()
    lines = [table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(map(text, line))} |" for line in lines)
