"""Load and save recordings."""

from __future__ import annotations

import csv
import io
import math
import numbers
import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from isdg_opt.errors import InputError
from isdg_opt.io import limits
from isdg_opt.io.array_files.matrices import SUFFIXES, read_variables, save_matrices
from isdg_opt.io.atomic import write_atomic
from isdg_opt.io.cells import spreadsheet_text
from isdg_opt.io.files import PathLike, as_path, read_bytes
from isdg_opt.io.recordings.columns import Request, request
from isdg_opt.io.recordings.raw_table import RawTable
from isdg_opt.io.recordings.readers.array_tables import array_tables
from isdg_opt.io.recordings.readers.delimited import as_delimiter, read_delimited
from isdg_opt.io.recordings.readers.frames import is_frame, read_frame, read_parquet
from isdg_opt.io.recordings.readers.workbooks import read_workbook
from isdg_opt.io.recordings.trials import Options, read_trials
from isdg_opt.model.arrays import Array, as_number, is_sequence
from isdg_opt.model.system import System, as_system
from isdg_opt.model.trajectories import Trajectories, Trial, require_recording

_NOT_READ = (".xls", ".xlsb", ".ods", ".json", ".toml", ".npy", ".pkl", ".pickle", ".h5", ".gz", ".zip")
_DECIMAL_MARKS = {None: None, ".": ".", ",": ",", "point": ".", "comma": ","}


def load_trajectories(
    source: Any,
    system: System,
    *,
    columns: Mapping[str, str | int] | None = None,
    sheet: str | int | None = None,
    window: tuple[float | None, float | None] | None = None,
    dt: float | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
) -> Trajectories:
    """Read a recording with one row a sample, matching its columns to the system's names.

    Rows with missing values are dropped, counted in ``dropped_rows`` and described in ``notes``.

    Args:
        source: a file (text, xlsx, Parquet, .npz or .mat), a pandas DataFrame, or a list of them.
            Each is one trial, unless it has a ``trial`` column.
        columns: the file's column, by name or by number from 1, for any of the game's names, ``t`` and
            ``trial``. ``"d/dt NAME"`` is a centred derivative, and ``"NAME - mean"`` or ``"NAME - 8.5"``
            a deviation from each trial's mean or from a set point.
        sheet: a workbook's sheet, by name or by number from 1.
        window: (start, stop) in seconds, both included. Either may be None. Timestamps and ``dt`` count
            from each trial's first row.
        dt: the sampling step in seconds, where there is no usable clock.
        encoding, decimal, delimiter: of a text file, where they cannot be told from it.
    """
    system = as_system(system)
    if not isinstance(decimal, str | None) or decimal not in _DECIMAL_MARKS:
        raise InputError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    step = None if dt is None else as_number(dt, "dt", positive=True)
    options = Options(_as_window(window), step, _DECIMAL_MARKS[decimal])
    wanted = request(system, columns, needs_clock=dt is None)
    delimiter = as_delimiter(delimiter)
    sources = list(source) if is_sequence(source) or isinstance(source, Iterator) else [source]
    if not sources:
        raise InputError("The list of recordings is empty. Give at least one file or DataFrame.")
    trials: list[Trial] = []
    notes: dict[str, list[str]] = {}
    dropped = rows = 0
    for k, item in enumerate(sources, start=1):
        name = f"DataFrame {k}" if len(sources) > 1 else "The DataFrame"
        for table in _tables(item, name, system, wanted, sheet, encoding, delimiter):
            rows += len(table.lines)
            limits.require_table(rows, len(wanted.names), "The recording")
            found, lost = read_trials(table, system, options)
            trials += found
            dropped += lost
            for note in table.notes:
                notes.setdefault(note, []).append(table.source)
    files = Counter(os.path.realpath(as_path(item)) for item in sources if not is_frame(item))
    if repeated := [name for name, uses in files.items() if uses > 1]:
        notes["The file is given more than once, which makes the estimates look surer than they are."] = (
            repeated
        )
    described = [
        f"{places[0]}{f' and {len(places) - 1} more' if len(places) > 1 else ''}: {note}"
        for note, places in notes.items()
    ]
    return Trajectories.from_trials(trials, dropped_rows=dropped, notes=described)


def trajectories_to_csv(data: Trajectories, system: System) -> str:
    """The table ``trial, t, states, controls``, with every digit. A missing sample has empty cells."""
    return _text(data, system, ",")


def save_trajectories(data: Trajectories, system: System, path: PathLike) -> None:
    """Write a file that ``load_trajectories`` reads back exactly.

    It is CSV unless the suffix is ``.tsv``, ``.npz`` or ``.mat``. The last two get the variables ``trial``,
    ``t``, ``x`` and ``u1``, ``u2``, ..., each with one row a sample.
    """
    path = as_path(path)
    suffix = path.suffix.lower()
    if suffix in (*_NOT_READ, ".xlsx", ".xlsm", ".parquet", ".pq"):
        raise InputError(f"Cannot write a recording as {suffix}. End the name with .csv, .tsv, .npz or .mat.")
    if suffix not in SUFFIXES:
        write_atomic(path, _text(data, system, "\t" if suffix == ".tsv" else ","))
        return
    names, table = _flatten(data, system)
    keys = [*names[:2], "x", *(f"u{i + 1}" for i in range(system.n_players))]
    arrays = dict(zip(keys, np.split(table, np.cumsum([1, 1, *system.weight_sizes[:-1]]), axis=1)))
    # The reader takes a variable that has a signal's name for that signal.
    clash = any(
        key in names[2:] and (group != (key,))
        for key, group in zip(keys[2:], (system.states, *system.controls))
    )
    save_matrices(path, dict(zip(names, table.T[:, :, None])) if clash else arrays)


def _text(data: Trajectories, system: System, delimiter: str) -> str:
    names, table = _flatten(data, system)
    header = io.StringIO()
    # A name is quoted whole, so that no spreadsheet splits it at its own delimiter and finds a formula.
    quoting: Any = csv.QUOTE_ALL if re.search(r"[;,\t|\r]", "".join(names)) else csv.QUOTE_MINIMAL
    writer = csv.writer(header, delimiter=delimiter, lineterminator="\n", quoting=quoting)
    writer.writerow(map(spreadsheet_text, names))
    rows = (delimiter.join([f"{row[0]:.0f}", *map(repr, row[1:])]) for row in map(np.ndarray.tolist, table))
    return header.getvalue() + "\n".join(rows).replace("nan", "") + "\n"


def _tables(
    item: Any,
    name: str,
    system: System,
    wanted: Request,
    sheet: str | int | None,
    encoding: str | None,
    delimiter: str | None,
) -> list[RawTable]:
    if is_frame(item):
        return [read_frame(item, name, wanted)]
    if not isinstance(item, str | os.PathLike):
        raise InputError(
            f"Expected the name of a file or a pandas DataFrame, not {type(item).__name__}. "
            "For arrays, use Trajectories(t, x, u)."
        )
    path = as_path(item)
    source, suffix = str(path), path.suffix.lower()
    if suffix in _NOT_READ:
        raise InputError(
            f"{source}: {suffix} files are not read. Save it as CSV, xlsx, Parquet, .npz or .mat."
        )
    if suffix in SUFFIXES:
        return array_tables(read_variables(path), source, system, wanted)
    content = read_bytes(path, limits.MAX_FILE_BYTES)
    if suffix in (".xlsx", ".xlsm") or content.startswith(b"PK\x03\x04"):
        return [read_workbook(content, source, wanted, sheet)]
    if suffix in (".parquet", ".pq") or content[:4] == content[-4:] == b"PAR1":
        return [read_parquet(content, source, wanted)]
    return [read_delimited(content, source, wanted, encoding, delimiter)]


def _flatten(data: Trajectories, system: System) -> tuple[list[str], Array]:
    """The headings and the rows of a recording, with NaN for the samples that are missing."""
    data = require_recording(as_system(system), data)
    wanted = request(system)
    blocks = []
    for k in range(data.n_trials):
        t, x, u, rows = data.trial(k)
        rows = np.arange(len(t)) if rows is None else rows - rows[0]
        limits.require_table(int(rows[-1]) + 1, len(wanted.names), "The recording")
        block = np.full((rows[-1] + 1, len(wanted.names) + 2), np.nan)
        block[:, 0] = k + 1
        block[rows, 1:] = np.column_stack([t, x, *u])
        blocks.append(block)
    return [wanted.trial, wanted.clock, *wanted.names], np.concatenate(blocks)


def _as_window(window: Any) -> tuple[float, float]:
    ends: Any = (None, None) if window is None else window
    pair = (is_sequence(ends) or np.ndim(ends) == 1) and len(ends) == 2
    if pair and all(isinstance(end, numbers.Real | None) for end in ends):
        start = -math.inf if ends[0] is None else float(ends[0])
        stop = math.inf if ends[1] is None else float(ends[1])
        if start < stop:
            return start, stop
    raise InputError(f"The window must be (start, stop) in seconds, with start before stop, not {window!r}.")
