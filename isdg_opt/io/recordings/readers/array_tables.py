"""Recordings in MATLAB and NumPy files: one variable a column, or the arrays t, x and u."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np

from isdg_opt.errors import InputError
from isdg_opt.io import limits
from isdg_opt.io.array_files.stored import Unreadable, is_cell, is_vector, readable
from isdg_opt.io.cells import cell_text, quoted
from isdg_opt.io.recordings.columns import Mismatch, Request, fold, select
from isdg_opt.io.recordings.raw_table import Column, RawTable
from isdg_opt.model.arrays import Array, count, dims
from isdg_opt.model.system import System

_AXES = ("ksc", "kcs", "sck", "csk")
"""The orders in which an array may hold trials (k), samples (s) and columns (c)."""

_MATRIX_COLUMN = re.compile(r"([A-Za-z][\w.]*)\(:, ?([0-9]{1,5})\)")


def array_tables(variables: dict[str, Any], source: str, system: System, wanted: Request) -> list[RawTable]:
    """One table, or one a trial where the trials are in cells or in a struct array."""
    only: Any = next(iter(variables.values())) if len(variables) == 1 else None
    if is_cell(only) and only.size and all(isinstance(item, dict) for item in only.flat):
        return [
            table
            for k, item in enumerate(only.flat, start=1)
            for table in array_tables(item, f"{source}, trial {k}", system, wanted)
        ]
    variables = _with_fields(variables)
    if wanted.by_number:
        return [_lone_matrix(variables, source, wanted)]
    headings, parts = _headings(variables, source, system, wanted)
    try:
        selection = select(headings, wanted, source)
    except Mismatch as error:
        hidden = [f" {n} cannot be read. {v.remedy}" for n, v in variables.items() if type(v) is Unreadable]
        advice = " The arrays x and u1, u2, ... are read too, and y(:,2) is a column of the matrix y."
        raise InputError(f"{error}{(hidden or [advice])[0]}") from None
    chosen = {index: parts[index] for index in selection.indices}
    used = {name: readable(variables[name], f"{source}: {name}") for name, _, _ in chosen.values()}
    widths = {name: width for name, _, width in chosen.values()}
    alone = {index: name for index, (name, _, width) in chosen.items() if width == 1}
    clock, label = (None if k is None else alone.get(k) for k in (selection.clock, selection.trial))
    tables = []
    for place, values in _trials_in_cells(used, source):
        single = label is not None and np.size(values[label]) == 1
        arranged = _arrange(
            {n: v for n, v in values.items() if not (single and n == label)}, widths, clock, place
        )
        trials, samples, _ = max(array.shape for array in arranged.values())
        for k in range(trials):
            columns = {
                index: Column(headings[index], "", arranged[name][k % len(arranged[name]), :, column])
                for index, (name, column, _) in chosen.items()
                if name in arranged
            }
            picked = selection._replace(trial=None) if single else selection
            where = f"{place}, trial {k + 1}" if trials > 1 else place
            tables.append(RawTable(where, picked, columns, np.arange(1, samples + 1), numbered=False))
    return tables


def _with_fields(variables: dict[str, Any]) -> dict[str, Any]:
    """A struct's fields as ``name.field``, and the cells of ``u`` as ``u{1}``, ... if they are players."""
    flat = dict(variables)
    for name, value in variables.items():
        if isinstance(value, dict):
            flat |= {f"{name}.{field}": item for field, item in _with_fields(value).items()}
    by_trial = any(is_cell(variables.get(name)) for name in ("x", "X", "x1", "t"))
    if is_cell(variables.get("u")) and not by_trial:
        flat |= {f"u{{{i}}}": item for i, item in enumerate(flat.pop("u").flat, start=1)}
    return flat


def _headings(
    variables: dict[str, Any], source: str, system: System, wanted: Request
) -> tuple[list[str], list[tuple[str, int, int]]]:
    """The columns on offer. Each is a variable's name, a column of it, and its number of columns."""
    offered = {name: (name, 0, 1) for name in variables}
    arrays = [(["x", "X", "xout"], system.states)]
    arrays += [([f"u{i}", f"U{i}", f"u{{{i}}}"], names) for i, names in enumerate(system.controls, start=1)]
    arrays += [(["u", "U", "uout"], wanted.names[system.n_states :])]
    if f"u{{{system.n_players + 1}}}" in variables:
        raise InputError(
            f"{source}: u has more cells than the game has players. Give one a player or, if they are "
            "trials, give x in cells too."
        )
    # A variable that has a signal's name, or that the user has mapped, is that one signal.
    spoken_for = {
        *wanted.names,
        *(w for column in wanted.mapped.values() for w in re.findall(r"\w+", column)),
    }
    for keys, names in arrays:
        found = [key for key in keys if key in variables and key not in spoken_for]
        if len(found) == 1 and not {*map(fold, offered.keys() - found)} & {*map(fold, names)}:
            del offered[found[0]]
            offered |= {name: (found[0], k, len(names)) for k, name in enumerate(names)}
    for column in wanted.mapped.values():
        if (match := _MATRIX_COLUMN.search(column)) and match[1] in variables:
            shape = np.shape(readable(variables[match[1]], f"{source}: {match[1]}"))
            if len(shape) == 2 and 1 <= int(match[2]) <= shape[1]:
                offered[match[0]] = (match[1], int(match[2]) - 1, shape[1])
        elif re.fullmatch(r"(?:d/dt\s+)?[0-9]+(?:\s.*)?", column):
            raise InputError(
                f"{source} has variables, not numbered columns. Write {quoted(column)} as a variable's name, "
                "or as y(:,2) for a column of the matrix y."
            )
    return list(offered), list(offered.values())


def _lone_matrix(variables: dict[str, Any], source: str, wanted: Request) -> RawTable:
    matrices = [
        v for v in variables.values() if isinstance(v, np.ndarray) and v.ndim == 2 and not is_vector(v)
    ]
    if len(matrices) != 1 or is_cell(matrices[0]):
        raise InputError(
            f"{source} does not hold exactly one matrix, so a column number is unclear. "
            "Write y(:,2) for a column of the matrix y."
        )
    rows, width = matrices[0].shape
    limits.require_count(width, limits.MAX_COLUMNS, "columns", source, "Give one row a sample.")
    selection = select([""] * width, wanted, source)
    columns = {index: Column("", "", matrices[0][:, index]) for index in selection.indices}
    return RawTable(source, selection, columns, np.arange(1, rows + 1))


def _trials_in_cells(used: dict[str, Any], source: str) -> list[tuple[str, dict[str, Any]]]:
    """Split the variables whose cells hold whole trials. A clock may be shared by all of them."""
    split = {
        name: list(value.flat)
        for name, value in used.items()
        if is_cell(value) and any(np.size(item) > 1 for item in value.flat)
    }
    sizes = {len(items) for items in split.values()}
    if not split:
        return [(source, used)]
    shared = [name for name in used if name not in split]
    nested = any(is_cell(item) for items in split.values() for item in items)
    if len(sizes) > 1 or nested or any(name.lower() not in ("t", "time", "tout", "trial") for name in shared):
        raise InputError(
            f"{source}: the cell arrays do not all hold the same trials. Give x, u1, u2, ... as cell arrays "
            "with one matrix a trial."
        )
    trials = []
    for k in range(sizes.pop()):
        values = used | {name: items[k] for name, items in split.items()}
        values |= {name: np.zeros(1) for name in shared if name.lower() == "trial"}
        trials.append((f"{source}, trial {k + 1}", values))
    return trials


def _arrange(
    values: dict[str, Any], widths: dict[str, int], clock: str | None, source: str
) -> dict[str, Array]:
    """Each array as (trials, samples, columns), if only one reading fits them all. A clock may be shared."""
    arrays = {name: _cells(value, name, source) for name, value in values.items()}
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
        f"{name} is {dims(array.shape) or 'one value'}" for name, array in [*arrays.items()][:8]
    )
    needs = ", ".join(f"{name} with {count(widths[name], 'column')}" for name in [*arrays][:8])
    problem = "could be read in more than one way" if readings else f"do not fit {needs}"
    raise InputError(
        f"{source}: the sizes ({shapes}) {problem}. Give one row a sample in every array, with a vector t, "
        "and a vector trial if there are several."
    )


def _cells(value: Any, name: str, source: str) -> Array:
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
