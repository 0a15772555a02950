"""What differs between a series, a series with bursts and an image."""

from typing import NamedTuple

import numpy as np


def extent(values: np.ndarray) -> float:
    """Their range, but for the rarest: the unit of the levels below."""
    return float(np.ptp(np.quantile(values, [1e-3, 1 - 1e-3])))


class Settings(NamedTuple):
    """Lengths are in samples along one axis, and levels in units of the signal's range.

    Attributes:
        patch: the default side of a patch.
        tile: the side of the pieces that are restored one at a time.
        atom_share: the atoms in a patch's fit, as a share of its samples.
        overlap: how many patches hold a sample in a round. The last fit has twice as many.
        rounds: of predicting and judging.
        reach: the deviation of the window that gives the size of an ordinary error.
        tolerance: the width of the good samples' errors, over their mean size.
        floor: the least such width.
        doubt: a sample's weight in a fit is its chance of being good, to this power.
        bump: the side of the window in which a smooth run of errors is taken for signal.
        smooth: errors are smooth if their roughness is below this share of their size.
        runs: whether bad neighbours raise the odds of damage.
    """

    patch: int
    tile: int
    atom_share: float
    overlap: int
    rounds: int
    reach: float
    tolerance: float
    floor: float
    doubt: int
    bump: int
    smooth: float
    runs: bool = False


SERIES = Settings(
    patch=128,
    tile=1 << 16,
    atom_share=1 / 4,
    overlap=16,
    rounds=5,
    reach=5.0,
    tolerance=0.65,
    floor=5e-4,
    doubt=7,
    bump=7,
    smooth=0.45,
)
# Within a burst, many samples look good by luck, and a few look smooth.
BURSTS = SERIES._replace(rounds=3, reach=8.0, doubt=16, smooth=0.22, runs=True)
IMAGE = Settings(
    patch=8,
    tile=256,
    atom_share=3 / 16,
    overlap=4,
    rounds=4,
    reach=1.75,
    tolerance=0.8,
    floor=4e-3,
    doubt=7,
    bump=3,
    smooth=0.45,
)
