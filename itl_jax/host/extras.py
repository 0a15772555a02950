"""Importing optional dependencies at the moment they are needed."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Imports `module`, or raises an `ImportError` that names the pip extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which could not be imported. "
            f"It comes with itl_jax[{extra}]: run pip install '.[{extra}]' in a clone."
        ) from error
