"""The passes of `robust_omp` and their constants. `docs/robust_omp.md` has the reasons."""

import enum
from typing import Any, NamedTuple


class Kind(enum.IntEnum):
    """How a pass weighs the errors of the fit before it."""

    PLAIN = 0  # Not at all, and it selects as `omp` does.
    WIDE = 1  # An entry is an outlier only if it costs more than an atom gains.
    NARROW = 2  # Only the entries that fit best are trusted.
    MEDIUM = 3  # The median error sets the width.
    WINNER = 4  # As the fit before it did.


class Then(enum.IntEnum):
    """What becomes of the fit of a pass."""

    GO_ON = 0  # The next pass starts from it.
    SET_ASIDE = 1  # It waits for a rival, and the next pass starts from no fit.
    JUDGE = 2  # The better of it and the waiting fit starts the next pass, and waits too.


class Pass(NamedTuple):
    """A pursuit with a `share` of the atoms, and then so many `refits`."""

    kind: Any
    share: Any
    refits: Any
    then: Any = Then.GO_ON


class Style(NamedTuple):
    """The widths of one kind of pass: for an entry and for a region, in units of their scales."""

    entry: Any
    region: Any


SCHEDULE = (
    Pass(Kind.PLAIN, 1.0, 1),
    Pass(Kind.WIDE, 1.0, 0),
    Pass(Kind.WIDE, 1.0, 0),
    Pass(Kind.WIDE, 1.0, 0, Then.SET_ASIDE),
    # Short pursuits cannot fit the outliers, so they find them.
    Pass(Kind.NARROW, 0.2, 2),
    Pass(Kind.NARROW, 0.6, 2),
    Pass(Kind.NARROW, 1.0, 2),
    Pass(Kind.NARROW, 1.0, 2, Then.JUDGE),
    Pass(Kind.MEDIUM, 1.0, 3, Then.JUDGE),
    Pass(Kind.WINNER, 1.0, 5),
)
STYLES = {
    Kind.PLAIN: Style(entry=5.0, region=0.8),
    Kind.WIDE: Style(entry=5.0, region=0.8),
    Kind.NARROW: Style(entry=3.0, region=0.36),
    Kind.MEDIUM: Style(entry=7.0, region=3.0),
}
