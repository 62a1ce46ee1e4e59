"""Say how recordings were understood, before any analysis."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from isdg_opt.errors import InputError
from isdg_opt.io.array_files.matrices import SUFFIXES, read_variables
from isdg_opt.io.array_files.stored import Record, Unreadable, Variable, is_cell
from isdg_opt.io.cells import quoted
from isdg_opt.io.files import as_path
from isdg_opt.io.recordings.columns.headings import names_a_clock, names_trials, split_time_unit, split_unit
from isdg_opt.io.recordings.columns.request import Reading, Request, request
from isdg_opt.io.recordings.columns.selection import Mismatch
from isdg_opt.io.recordings.loading import Account, gather, read_tables, understand
from isdg_opt.io.recordings.readers.formats import open_recording
from isdg_opt.io.recordings.units.conversion import is_unit
from isdg_opt.model.arrays import count
from isdg_opt.model.system import System
from isdg_opt.table import Table

_MOST_TABLES = 5  # that are shown in full. The totals and the notes cover all
_MOST_NAMES = 200  # columns or variables that are listed
_MOST_CELLS = 20  # of one cell array or struct array that are listed


def describe_recording(paths: Sequence[str], system: System, options: Reading) -> str:
    """Each table's columns, units, clock, trials and dropped rows, and then the totals and the notes."""
    wanted = request(system, options)
    accounts = understand(read_tables(list(paths), wanted), wanted)
    data = gather(accounts, wanted)
    parts = [_describe(account, wanted) for account in accounts[:_MOST_TABLES]]
    if len(accounts) > _MOST_TABLES:
        parts.append(f"... and {count(len(accounts) - _MOST_TABLES, 'more table')}.")
    if len(accounts) > 1:
        totals = [(data.n_trials, "trial"), (data.n_samples, "sample"), (data.dropped_rows, "dropped row")]
        parts.append(f"Together: {', '.join(count(*total) for total in totals)}.")
    prefix = f"{accounts[0].table.source}: " if len(accounts) == 1 else ""
    if data.notes:
        parts.append("\n".join(["Notes:", *(f"- {note.removeprefix(prefix)}" for note in data.notes)]))
    return "\n\n".join(parts)


def list_contents(path: str, options: Reading) -> str:
    """A file's columns or variables, which is all that can be told without a game."""
    if as_path(path).suffix.lower() in SUFFIXES:
        variables = read_variables(as_path(path))
        rows = [row for name, value in variables.items() for row in _variables(name, value)]
        return _listing(path, "variable", ("variable", "holds"), rows)
    # The error for a column that no file has carries the headings.
    wanted = request(System(0, 1, states=["\N{REPLACEMENT CHARACTER}"]), options)
    try:
        open_recording(path, path)(wanted)
    except Mismatch as error:
        if error.headings:
            columns = [(k, heading, *_meaning(heading)) for k, heading in enumerate(error.headings, start=1)]
            return _listing(path, "column", ("column", "heading", "unit in it", "role"), columns)
    raise InputError(f"{path} has no header. Give the game first, and each column's number with --column.")


def _describe(account: Account, wanted: Request) -> str:
    table, samples = account.table, account.samples
    selection = table.selection
    rows = []
    for name, formula, conversion, values in zip(
        wanted.names, selection.signals, account.conversions, samples.signals.T
    ):
        origin = wanted.mapped[name] if formula.plain is None else table.label(formula.plain)
        written = ", ".join(filter(None, dict.fromkeys(conversion.written)))
        basis = (
            f" (--unit {wanted.units[name]})" if name in wanted.units else " (assumed)" * conversion.assumed
        )
        unit = conversion.unit and conversion.unit + basis
        rows.append((name, origin, written, unit, np.nanmin(values), np.nanmax(values)))
    headings = ("signal", "from", "unit in the file", "read in", "least", "greatest")
    shortest, longest = samples.lengths.min(), samples.lengths.max()
    length = count(shortest, "sample") if shortest == longest else f"{shortest} to {longest} samples"
    labels = "" if selection.trial is None else f", by {table.label(selection.trial)}"
    left_out = account.n_rows - len(samples.t) - samples.dropped
    return "\n".join(
        [
            table.source,
            str(Table(headings, tuple(rows))),
            f"Clock:  {_clock(account, wanted)}",
            f"Trials: {len(samples.lengths)} of {length}{labels}",
            f"Rows:   {len(samples.t)} of {account.n_rows} kept, {samples.dropped} dropped for missing values"
            + f", {left_out} left out by --where or --window" * (left_out > 0),
        ]
    )


def _clock(account: Account, wanted: Request) -> str:
    t, index = account.samples.t, account.table.selection.clock
    origin = "--dt" if wanted.dt is not None or index is None else account.table.label(index)
    text = f"{'joined' if account.table.in_seconds else origin}, from {t.min():.10g} to {t.max():.10g} s"
    steps = np.delete(np.diff(t), np.cumsum(account.samples.lengths)[:-1] - 1)
    with contextlib.suppress(ValueError):
        least, greatest = f"{steps.min():.4g}", f"{steps.max():.4g}"
        text += f", every {np.median(steps):.4g} s"
        if least != greatest:
            text += f" (between {least} and {greatest})"
    return text


def _meaning(heading: str) -> tuple[str, str]:
    if names_a_clock(heading):
        return split_time_unit(heading)[1], "clock"
    unit = split_unit(heading)[1]
    return unit if is_unit(unit) else "", "trials" if names_trials(heading) else ""


def _variables(address: str, value: Variable, unit: str = "") -> Iterator[tuple[str, str]]:
    """What is in a variable, under the addresses that ``--column`` takes."""
    if isinstance(value, dict):
        for name, item in value.items():
            unit = value.units.get(name, "") if isinstance(value, Record) else ""
            yield from _variables(f"{address}.{name}", item, unit)
    elif is_cell(value) and any(np.size(item) > 1 or isinstance(item, dict) for item in value.flat):
        for k, item in enumerate(value.ravel("F")[:_MOST_CELLS], start=1):
            yield from _variables(f"{address}({k})" if isinstance(item, dict) else f"{address}{{{k}}}", item)
    elif isinstance(value, Unreadable):
        yield address, f"Cannot be read. {value.remedy}"
    elif isinstance(value, str):
        yield address, quoted(value)
    elif value.size:
        kind = "cells" if is_cell(value) else "times" if value.dtype.kind in "mM" else "numbers"
        yield address, f"{'x'.join(map(str, value.shape)) or 1} {kind}" + f" in {unit}" * bool(unit)


def _listing(path: str, noun: str, headings: tuple[str, ...], rows: Sequence[tuple]) -> str:
    more = f", of which these are the first {_MOST_NAMES}" * (len(rows) > _MOST_NAMES)
    return f"{path} has {count(len(rows), noun)}{more}:\n{Table(headings, tuple(rows[:_MOST_NAMES]))}"
