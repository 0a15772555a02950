"""The progress bar of work that runs on the host."""

import sys

from tqdm import tqdm


def progress_bar(total: int, unit: str, shown: bool | None, *, delay: float = 0.0) -> tqdm:
    """By default it shows on a terminal and in a notebook, after `delay` seconds."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    hidden = not (watched if shown is None else shown)
    return tqdm(total=total, unit=f" {unit}", disable=hidden, delay=0 if shown else delay)
