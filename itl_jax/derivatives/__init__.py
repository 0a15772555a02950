"""The derivatives of the solvers."""
