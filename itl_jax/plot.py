"""Pictures of codes, restorations and tuning runs. It needs the `plot` extra."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from itl_jax._conversion import on_host
from itl_jax._extras import require
from itl_jax.tuning import History

__all__ = ["code", "history", "restoration"]

_pyplot = require("matplotlib.pyplot", "plot")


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
        if len(atoms := np.flatnonzero(values)):
            ax.vlines(atoms, 0, values[atoms], color=colour, linewidth=0.8)
            ax.plot(atoms, values[atoms], marker, color=colour, fillstyle="none", label=label)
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


def history(history: History, *, ax: Any = None) -> Any:
    """Draws the loss at each step of `tune`, and the best so far. Returns the axes."""
    loss = np.where(np.isfinite(history.loss), history.loss, np.nan)
    ax = _axes(ax, (5, 3))
    ax.plot(loss, ".", color="C0", label="tried")
    ax.plot(np.fmin.accumulate(loss), color="C3", drawstyle="steps-post", label="best so far")
    ax.set(xlabel="step", ylabel="loss", yscale="log" if np.nanmin(loss) > 0 else "linear")
    ax.legend(fontsize="small")
    return ax


def _axes(ax: Any, size: tuple[float, float]) -> Any:
    return _pyplot.subplots(figsize=size, layout="constrained")[1] if ax is None else ax
