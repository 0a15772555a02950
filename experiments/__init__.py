"""Experiments. Run each from the top of the repository, as `python -m experiments.NAME`."""
