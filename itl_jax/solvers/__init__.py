"""One file or folder for each family of solvers. The package itself exports them.

A folder keeps its public functions in `__init__.py`, because pickles name their module.
"""
