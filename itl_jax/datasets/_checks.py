"""Checks of the counts and sizes that several data functions take."""

import operator
from typing import Any


def check_count(name: str, value: Any, *, least: int = 0) -> int:
    """Returns `value` as a Python integer of at least `least`."""
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(
            f"`{name}` must be an integer (static under jit), but it is {value!r}."
        ) from None
    if count < least:
        raise ValueError(f"`{name}` must be at least {least}, but it is {count}.")
    return count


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
