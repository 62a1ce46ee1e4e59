"""Tell from the shapes of arrays which axis counts the trials, which the samples and which the columns."""

from __future__ import annotations

import math

import numpy as np

from isdg_opt.errors import InputError
from isdg_opt.io.array_files.stored import Variable, is_cell, is_vector, readable
from isdg_opt.io.cells import cell_text
from isdg_opt.model.arrays import Array, count, dims

_AXES = ("ksc", "kcs", "sck", "csk")
"""The orders in which an array may hold trials (k), samples (s) and columns (c)."""

_SHOWN_ARRAYS = 8


def arrange(
    values: dict[str, Variable], widths: dict[str, int], clock: str | None, source: str
) -> dict[str, Array]:
    """Each array as (trials, samples, columns), if only one reading fits them all. A clock may be shared."""
    arrays = {name: as_cells(value, name, source) for name, value in values.items()}
    sizes = {array.size // widths[name] for name, array in arrays.items() if name != clock}
    lengths = {length for name, array in arrays.items() for length in array.shape if length > 1}
    readings: list[dict[str, Array]] = []
    for samples in sorted(lengths) if len(sizes) == 1 else ():
        trials = max(sizes) // samples
        fits = {
            name: _fits(array, 1 if name == clock and is_vector(array) else trials, samples, widths[name])
            for name, array in arrays.items()
        }
        shared = [order for order in _AXES if all(order in found for found in fits.values())]
        readings += [{name: found[order] for name, found in fits.items()} for order in shared]
        if not shared and trials == 1 and all(fits.values()):
            readings += [{name: [*found.values()][end] for name, found in fits.items()} for end in (0, -1)]
    if readings and all(_same(readings[0][name], other[name]) for other in readings for name in arrays):
        return readings[0]
    shapes = ", ".join(
        f"{name} is {dims(array.shape) or 'one value'}" for name, array in [*arrays.items()][:_SHOWN_ARRAYS]
    )
    needs = ", ".join(f"{name} with {count(widths[name], 'column')}" for name in [*arrays][:_SHOWN_ARRAYS])
    problem = "could be read in more than one way" if readings else f"do not fit {needs}"
    raise InputError(
        f"{source}: the sizes ({shapes}) {problem}. Give one row a sample in every array, with a vector t, "
        "and a vector trial if there are several."
    )


def as_cells(value: Variable, name: str, source: str) -> Array:
    """An array as a table holds it: numbers as they are, and a cell array as text."""
    value = readable(value, f"{source}: {name}")
    if not isinstance(value, np.ndarray) or not value.size:
        raise InputError(
            f"{source}: {name} is not an array with one value a sample. Choose another variable."
        )
    if not is_cell(value):
        return value
    items = [item.item() if np.ndim(item) and np.size(item) == 1 else item for item in value.flat]
    texts = np.empty(len(items), object)
    texts[:] = [cell_text(item) if np.size(item) else "" for item in items]
    return texts.reshape(value.shape)


def _fits(array: Array, trials: int, samples: int, width: int) -> dict[str, Array]:
    """The array as (trials, samples, columns) under each order that fits. Axes of length 1 may be absent."""
    size = {"k": trials, "s": samples, "c": width}
    found = {}
    for order in _AXES:
        shape = [size[axis] for axis in order]
        if math.prod(shape) == array.size and [n for n in shape if n > 1] == [
            n for n in array.shape if n > 1
        ]:
            found[order] = array.reshape(shape).transpose([order.index(axis) for axis in "ksc"])
    return found


def _same(first: Array, second: Array) -> bool:
    return np.array_equal(first, second, equal_nan=first.dtype.kind == "f")
