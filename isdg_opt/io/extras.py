"""Import an optional package at the moment that it is needed."""

from __future__ import annotations

import importlib
from types import ModuleType

from isdg_opt.errors import InputError


def require(module: str, extra: str) -> ModuleType:
    """The module, such as ``pyarrow.parquet``, or an error that says how to install its ``extra``."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        absent = isinstance(error, ModuleNotFoundError) and (error.name or "").partition(".")[0] == package
        problem = "is not installed" if absent else f"failed to load ({error})"
        raise InputError(
            f"This needs the package {package}, which {problem}. "
            f'Run pip install {package}, or pip install ".[{extra}]" in a clone of isdg-opt.'
        ) from None
