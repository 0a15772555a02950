"""Blocks of rows, loops over them, and all that depends on the kind or the number of devices."""
