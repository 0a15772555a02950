"""Checks of the sizes that several data functions take."""

import operator
from typing import Any


def check_pair(name: str, value: Any, *, least: int = 1) -> tuple[int, int]:
    """Returns `value` as (rows, columns), both Python integers of at least `least`."""
    message = (
        f"`{name}` must be two integers (rows, columns) of at least {least}, but it is {value!r}."
    )
    try:
        rows, columns = map(operator.index, value)
    except (TypeError, ValueError):
        raise ValueError(message) from None
    if min(rows, columns) < least:
        raise ValueError(message)
    return rows, columns
