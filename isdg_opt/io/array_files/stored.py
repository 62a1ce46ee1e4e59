"""The values that MATLAB and NumPy files are read into.

A variable is a numeric array, a ``str``, a cell array (an array of objects, in MATLAB's shape), a struct
(a ``dict``; a struct array is a cell array of them), or ``Unreadable``.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from isdg_opt.errors import InputError
from isdg_opt.io import limits
from isdg_opt.model.arrays import Array

OBJECT_REMEDY = (
    "MATLAB's tables, strings, datetimes and models are objects. Save plain arrays: use writetable or "
    "table2struct(T, 'ToScalar', true), cellstr(names), seconds(t - t(1)) or sys.A."
)


class Unreadable(NamedTuple):
    """A variable that is an error only if it is needed."""

    remedy: str


class Budget:
    """Counts a file's arrays and bytes against the limits, before they are read."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.arrays = 0
        self.size = 0

    def take(self, *, arrays: int = 0, size: int = 0) -> None:
        self.arrays += arrays
        self.size += size
        remedy = "Save only the variables that are needed."
        limits.require_count(self.arrays, limits.MAX_VARIABLES, "arrays", self.source, remedy)
        limits.require_unpacked(self.size, self.source)

    def take_numbers(self, shape: Iterable[int], width: int = 8) -> None:
        """Every number ends up as a double, however it is stored."""
        self.take(size=max(width, 8) * math.prod(max(int(length), 1) for length in shape))


def cell_array(items: Sequence[Any], shape: tuple[int, ...] | None = None) -> Array:
    """``items`` as a cell array, filled row by row."""
    cells = np.empty(len(items), object)
    for k, item in enumerate(items):
        cells[k] = item
    return cells.reshape(shape or (1, len(items)))


def text_rows(rows: Sequence[str]) -> Any:
    """A character matrix: one string, or a cell array of its rows."""
    return "".join(rows) if len(rows) < 2 else cell_array([row.rstrip() for row in rows])


def is_cell(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def is_vector(value: Array) -> bool:
    return sum(length > 1 for length in value.shape) <= 1


def readable(value: Any, name: str) -> Any:
    """``value`` itself, unless it is ``Unreadable``."""
    if isinstance(value, Unreadable):
        raise InputError(f"{name} cannot be read. {value.remedy}")
    return value
