"""Runs of flagged samples."""

import numpy as np


def runs_of(flags: np.ndarray) -> np.ndarray:
    """The start and the stop of each run of true flags, in rows."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)
