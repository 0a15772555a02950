"""Pictures of atoms, codes, restorations and tuning runs. It needs the `plot` extra."""

import math
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from itl_jax._conversion import on_host
from itl_jax._extras import require
from itl_jax.learning import LearningHistory
from itl_jax.tuning import History

__all__ = ["atoms", "code", "history", "restoration"]

_pyplot = require("matplotlib.pyplot", "plot")


def atoms(
    dictionary: Float[ArrayLike, "m atoms"], *, shape: tuple[int, ...] | None = None, ax: Any = None
) -> Any:
    """Draws the atoms in a grid, each at its own scale. Returns the axes.

    Args:
        dictionary: atoms in columns. Of complex ones it draws the real part.
        shape: of an atom: `(m,)` for curves, `(height, width)` or `(height, width, 3)` for tiles.
            By default a square if m is one, and else curves.
        ax: the axes to draw on.
    """
    rows = on_host("dictionary", dictionary).real.T.astype(float)
    if shape is None and rows.ndim == 2:
        side = math.isqrt(rows.shape[1])
        shape = (side, side) if side**2 == rows.shape[1] else rows.shape[1:]
    if shape is None or rows.shape[1:] != (math.prod(shape),) or shape[2:] not in ((), (3,)):
        raise ValueError(
            f"`dictionary` must hold one flattened atom of `shape` {shape} in each column, but its "
            f"shape is {rows.shape[::-1]}."
        )
    rows /= 2 * np.abs(rows).max(axis=1, keepdims=True) + np.finfo(float).tiny
    across = math.ceil(math.sqrt(len(rows)))
    down, ax = -(-len(rows) // across), _axes(ax, (5, 5))
    if len(shape) == 1:
        for place, row in enumerate(rows):
            along = place % across + np.linspace(0, 0.9, len(row))
            ax.plot(along, 0.9 * row - place // across, color="C0", linewidth=0.7)
    else:
        tiles = np.ones((down * across, shape[0] + 1, shape[1] + 1, *shape[2:]))
        tiles[: len(rows), :-1, :-1] = rows.reshape(-1, *shape) + 0.5
        grid = tiles.reshape(down, across, *tiles.shape[1:]).swapaxes(1, 2)
        picture = grid.reshape(down * (shape[0] + 1), -1, *shape[2:])
        ax.imshow(picture[:-1, :-1], cmap="gray", vmin=0, vmax=1, interpolation="nearest")
    ax.axis("off")
    return ax


def code(
    coef: Float[ArrayLike, " atoms"],
    true_coef: Float[ArrayLike, " atoms"] | None = None,
    *,
    ax: Any = None,
) -> Any:
    """Draws the non-zero entries of one code as stems, over the true ones. Returns the axes."""
    found = on_host("coef", coef)
    truth = np.zeros_like(found) if true_coef is None else on_host("true_coef", true_coef)
    if found.ndim != 1 or truth.shape != found.shape:
        raise ValueError(
            f"`coef` must be one code, and any `true_coef` as long, but the shapes are "
            f"{found.shape} and {truth.shape}. Pass `solution.coef`, and pick one row of a batch."
        )
    ax = _axes(ax, (6, 2.5))
    ax.axhline(0, color="grey", linewidth=0.5)
    for values, label, colour, marker in ((truth, "true", "C0", "o"), (found, "found", "C3", "x")):
        if len(used := np.flatnonzero(values)):
            ax.vlines(used, 0, values[used], color=colour, linewidth=0.8)
            ax.plot(used, values[used], marker, color=colour, fillstyle="none", label=label)
    ax.set(xlim=(-1, len(found)), xlabel="atom", ylabel="coefficient")
    if truth.any():
        ax.legend(fontsize="x-small")
    return ax


def restoration(
    corrupted: ArrayLike,
    restored: ArrayLike,
    weights: ArrayLike,
    *,
    shape: tuple[int, int] | None = None,
    ax: Any = None,
) -> list[Any]:
    """Draws a corrupted grey image, its restoration on the same grey scale, and the weights.

    Args:
        corrupted: an image, or a flat signal if `shape` is given.
        restored: the same, such as `signal - solution.residual`.
        weights: the same, on [0, 1]. Black is distrusted.
        shape: the image's height and width.
        ax: one axes to divide among the three pictures, or three axes.

    Returns:
        The three axes.
    """
    titles = ("corrupted", "restored", "weights")
    images = list(map(on_host, titles, (corrupted, restored, weights)))
    if shape is not None and all(image.size == np.prod(shape) for image in images):
        images = [image.reshape(shape) for image in images]
    if any(image.ndim != 2 or image.shape != (shape or images[0].shape) for image in images):
        raise ValueError(
            f"Expected three images of one shape, but got {[image.shape for image in images]}. For "
            "flat signals, pass the `shape` of one image, and pick one row of a batch."
        )
    ax = _axes(ax, (8, 3))
    if np.ndim(ax) == 0:
        ax.axis("off")
        ax = [ax.inset_axes([third / 3, 0, 0.32, 0.9]) for third in range(3)]
    # A few huge outliers must not turn everything else into one grey.
    low, high = np.nanpercentile(images[1], [0, 100])
    near = images[0][np.abs(images[0] - (low + high) / 2) <= 2 * (high - low)]
    greys = (near.min(initial=low), near.max(initial=high))
    for panel, image, title, limits in zip(ax, images, titles, (greys, greys, (0, 1)), strict=True):
        panel.imshow(image, cmap="gray", vmin=limits[0], vmax=limits[1], interpolation="nearest")
        panel.set(title=title, xticks=[], yticks=[])
    return list(ax)


def history(history: History | LearningHistory, *, ax: Any = None) -> Any:
    """Draws the loss at each step of tuning or learning, and the best so far. Returns the axes."""
    loss = np.where(np.isfinite(history.loss), history.loss, np.nan)
    ax = _axes(ax, (5, 3))
    ax.plot(loss, ".", color="C0", label="tried")
    ax.plot(np.fmin.accumulate(loss), color="C3", drawstyle="steps-post", label="best so far")
    ax.set(xlabel="step", ylabel="loss", yscale="log" if np.nanmin(loss) > 0 else "linear")
    ax.legend(fontsize="small")
    return ax


def _axes(ax: Any, size: tuple[float, float]) -> Any:
    return _pyplot.subplots(figsize=size, layout="constrained")[1] if ax is None else ax
