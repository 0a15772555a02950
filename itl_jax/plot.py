"""Pictures of atoms, codes, restorations and tuning runs. It needs the `plot` extra."""

import math
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from itl_jax.host.conversion import on_host
from itl_jax.host.extras import require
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

    Examples:
        >>> ax = atoms(np.eye(16), shape=(4, 4))
    """
    rows = np.nan_to_num(_floats("dictionary", dictionary).real.T)
    if shape is not None:
        shape = _drawable(shape)
    elif rows.ndim == 2:
        side = math.isqrt(rows.shape[1])
        shape = (side, side) if side**2 == rows.shape[1] else rows.shape[1:]
    if shape is None or rows.shape[1:] != (math.prod(shape),):
        raise ValueError(
            f"`dictionary` must hold one flattened atom of `shape` {shape} in each column, but its "
            f"shape is {rows.shape[::-1]}."
        )
    # Short of white, so that a flat atom shows between the white lines of the grid.
    rows /= 2.5 * np.abs(rows).max(axis=1, keepdims=True) + np.finfo(float).tiny
    across = math.ceil(math.sqrt(len(rows)))
    down, ax = -(-len(rows) // across), _axes(ax, (5, 5))
    if len(shape) == 1:
        for place, row in enumerate(rows):
            along = place % across + np.linspace(0, 0.9, len(row))
            ax.plot(along, 1.1 * row - place // across, color="C0", linewidth=0.7)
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
    """Draws the non-zero entries of one code as stems, over the true ones. Returns the axes.

    Of complex codes it draws the magnitudes.

    Args:
        coef: `(N,)`, one code.
        true_coef: `(N,)`, a code to compare it with.
        ax: the axes to draw on.

    Examples:
        >>> ax = code([0, 1.9, 0], [0, 2, 0])
    """
    found = _floats("coef", coef)
    truth = np.zeros_like(found) if true_coef is None else _floats("true_coef", true_coef)
    if found.ndim != 1 or truth.shape != found.shape:
        raise ValueError(
            f"`coef` must be one code, and any `true_coef` as long, but the shapes are "
            f"{found.shape} and {truth.shape}. Pass `solution.coef`, and pick one row of a batch."
        )
    if np.iscomplexobj(found) or np.iscomplexobj(truth):
        found, truth = np.abs(found), np.abs(truth)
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
    shape: tuple[int, ...] | None = None,
    ax: Any = None,
) -> list[Any]:
    """Draws a corrupted image or series, its restoration on the same scale, and the weights.

    Of complex data it draws the magnitudes. What is masked or not finite stays blank, and an alpha
    channel is left out.

    Args:
        corrupted: a grey or colour image, or a flat signal if `shape` is given.
        restored: the same, such as `signal - solution.residual`.
        weights: the same, on [0, 1]. Black is distrusted.
        shape: `(height, width)`, `(height, width, 3)`, or `(m,)` for a series.
        ax: one axes to divide among the three pictures, or three axes.

    Returns:
        The three axes.

    Examples:
        >>> axes = restoration(np.eye(4), np.zeros((4, 4)), 1 - np.eye(4))
    """
    titles = ("corrupted", "restored", "weights")
    images = list(map(_samples, titles, (corrupted, restored, weights)))
    if shape is None:
        images = [image[..., :3] if image.shape[2:] == (4,) else image for image in images]
    sides = images[0].shape if shape is None else _drawable(shape)
    if shape is not None and all(image.size == math.prod(sides) for image in images):
        images = [image.reshape(sides) for image in images]
    is_image = len(sides) > 1 and sides[2:] in ((), (3,))
    if any(image.shape != sides for image in images) or (shape is None and not is_image):
        raise ValueError(
            "Expected three grey or RGB images of one shape, but got "
            f"{[image.shape for image in images]}. For flat signals, pass the `shape` of one image "
            "or series, and pick one row of a batch."
        )
    ax = _axes(ax, (8, 3))
    if np.ndim(ax) == 0:
        ax.axis("off")
        ax = [ax.inset_axes([third / 3, 0, 0.32, 0.9]) for third in range(3)]
    # A few huge outliers must not turn everything else into one grey.
    known = images[1][~np.isnan(images[1])]
    low, high = (known.min(), known.max()) if known.size else (0, 1)
    near = images[0][np.abs(images[0] - (low + high) / 2) <= 2 * (high - low)]
    greys = (near.min(initial=low), near.max(initial=high))
    for panel, image, title, limits in zip(ax, images, titles, (greys, greys, (0, 1)), strict=True):
        _draw(panel, image, *map(float, limits))
        panel.set(title=title, xticks=[], yticks=[])
    return list(ax)


def history(
    history: History | LearningHistory | Float[ArrayLike, " steps"], *, ax: Any = None
) -> Any:
    """Draws the loss at each step of tuning or learning, and the best so far. Returns the axes.

    It also takes the losses themselves, such as an estimator's `error_`.

    Args:
        history: from `tune` or `learn_dictionary`.
        ax: the axes to draw on.

    Examples:
        >>> ax = history([3, 1, 2])
    """
    loss = _floats("history", getattr(history, "loss", history))
    ax = _axes(ax, (5, 3))
    ax.plot(loss, ".", color="C0", label="tried")
    ax.plot(np.fmin.accumulate(loss), color="C3", drawstyle="steps-post", label="best so far")
    positive = np.fmin.reduce(loss, initial=np.nan) > 0
    ax.set(xlabel="step", ylabel="loss", yscale="log" if positive else "linear")
    ax.legend(fontsize="small")
    return ax


def _floats(name: str, value: Any) -> np.ndarray:
    """Doubles, which no difference overflows, with NaN for what is masked or not finite."""
    array = on_host(name, value)
    array = np.ma.filled(array.astype(complex if array.dtype.kind == "c" else float), np.nan)
    return np.where(np.isfinite(array), array, np.nan)


def _samples(name: str, value: Any) -> np.ndarray:
    array = _floats(name, value)
    return np.abs(array) if np.iscomplexobj(array) else array


def _axes(ax: Any, size: tuple[float, float]) -> Any:
    return _pyplot.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def _drawable(shape: Any) -> tuple[int, ...]:
    sides = tuple(np.atleast_1d(shape).tolist())
    if not sides or sides[2:] not in ((), (1,), (3,)):
        raise ValueError(
            f"`shape` must be (m,), (height, width) or (height, width, 3), but it is {shape}."
        )
    return sides[:2] if sides[2:] == (1,) else sides


def _draw(ax: Any, samples: np.ndarray, low: float, high: float) -> None:
    span = high - low or 1.0
    if samples.ndim == 1:
        ax.plot(samples, color="C0", linewidth=0.7)
        ax.set_ylim(low - span / 20, high + span / 20)
    elif samples.ndim == 2:
        ax.imshow(samples, cmap="gray", vmin=low, vmax=high, interpolation="nearest")
    else:
        colours = np.nan_to_num(np.clip((samples - low) / span, 0, 1), nan=1)
        ax.imshow(colours, interpolation="nearest")
