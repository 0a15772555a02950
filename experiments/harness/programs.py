"""Keeps a long run's compiled programs within the memory maps that Linux allows a process."""

from pathlib import Path

import jax

MAPS = Path("/proc/self/maps")
# A program takes up to 700 maps, and XLA crashes at Linux's default limit of 65,530.
MOST_MAPS = 30_000


def drop_programs_if_many() -> None:
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > MOST_MAPS:
        jax.clear_caches()
