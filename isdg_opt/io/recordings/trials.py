"""Turn a table into trials: split it, derive signals, apply the window and drop incomplete rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from isdg_opt.errors import InputError
from isdg_opt.io.cells import quoted
from isdg_opt.io.recordings.clocks import holds_timestamps, in_seconds, read_timestamps
from isdg_opt.io.recordings.raw_table import RawTable
from isdg_opt.io.recordings.values import is_missing, read_numbers
from isdg_opt.model.arrays import Array, count
from isdg_opt.model.system import System
from isdg_opt.model.trajectories import Trial


class Options(NamedTuple):
    """``window`` is (start, stop), with infinities for its open ends."""

    window: tuple[float, float]
    dt: float | None
    decimal: str | None


def read_trials(table: RawTable, system: System, options: Options) -> tuple[list[Trial], int]:
    """The table's trials and the number of rows dropped. What was assumed is added to its notes."""
    picks = table.selection.signals
    numbers, clock = _read_columns(table, options)
    complete = np.logical_and.reduce([~np.isnan(numbers[pick.column]) for pick in picks])
    groups, unlabelled = _groups(table, complete, clock)
    edges = np.cumsum(system.weight_sizes)[:-1]
    trials, dropped, spans = [], [], []
    for rows in groups:
        t = _trial_clock(table, rows, clock, options.dt)
        values = np.column_stack(
            [_rate(t, numbers[p.column][rows]) if p.derivative else numbers[p.column][rows] for p in picks]
        )
        inside = _in_window(t, options.window)
        usable = ~(np.isnan(t) | np.isnan(values).any(axis=1) | unlabelled[rows])
        dropped.append(rows[inside & ~usable])
        spans.append(t[usable][[0, -1]] if usable.any() else t[:0])
        kept = np.flatnonzero(inside & usable)
        if kept.size:
            values = values[kept]
            values -= [values[:, k].mean() if p.level is None else p.level for k, p in enumerate(picks)]
            x, *u = np.split(values, edges, axis=1)
            trials.append(Trial(t[kept], x, tuple(u), kept if kept[-1] - kept[0] >= kept.size else None))
    if not trials:
        raise _nothing_left(table, numbers, np.concatenate(spans))
    lost = np.sort(np.concatenate(dropped))
    _describe(table, numbers, lost, len(groups) - len(trials))
    return trials, len(lost)


def _read_columns(table: RawTable, options: Options) -> tuple[dict[int, Array], Array | None]:
    index = table.selection.clock
    signals = [pick.column for pick in table.selection.signals]
    if options.dt is not None:
        numbers = read_numbers(table, signals, options.decimal)
        instead = "" if index is None else f", in place of {table.label(index)}"
        table.notes.append(f"Time counts the rows of each trial in steps of {options.dt:g} s{instead}.")
        try:
            return numbers, None if index is None else _clock(table, index, [], options.decimal)[1]
        except InputError:
            return numbers, None
    if index is None:
        raise InputError(
            f"{table.source} has no column named t or time. Say which it is with --column t=COLUMN, or give "
            "the sampling step in seconds with --dt (columns= or dt= in Python)."
        )
    numbers, clock = _clock(table, index, signals, options.decimal)
    return numbers, clock if clock.dtype.kind in "mM" else in_seconds(table, index, clock)


def _clock(
    table: RawTable, index: int, others: list[int], mark: str | None
) -> tuple[dict[int, Array], Array]:
    if holds_timestamps(table.columns[index]):
        return read_numbers(table, others, mark), read_timestamps(table, index)
    numbers = read_numbers(table, [*others, index], mark)
    return numbers, numbers[index]


def _groups(table: RawTable, complete: Array, clock: Array | None) -> tuple[list[Array], Array]:
    """Each trial's rows, in order of first appearance, and which rows have no label."""
    index, size = table.selection.trial, len(table.lines)
    if index is None:
        return [np.arange(size)], np.zeros(size, bool)
    column = table.columns[index]
    labels = [str(cell).strip() for cell in column.cells.tolist()]
    known = {label: -1 if is_missing(label) else k for k, label in enumerate(dict.fromkeys(labels))}
    codes = np.fromiter(map(known.__getitem__, labels), np.int64, size)
    unlabelled = codes < 0
    before, after = _fill(codes, ~unlabelled), _fill(codes[::-1], ~unlabelled[::-1])[::-1]
    if (doubtful := np.flatnonzero(unlabelled & complete & ((before != after) | (before < 0)))).size:
        raise InputError(
            f"{table.where(doubtful[0], index)}: the row has values but no trial. Fill in every row's trial."
        )
    codes = np.where(before < 0, after, before)
    starts = np.flatnonzero(np.diff(codes, prepend=-2))
    returns = starts[codes[starts] < np.maximum.accumulate(codes[starts])]
    # Trials may take turns on one clock. Otherwise a label that returns may well be a different trial.
    if returns.size and (clock is None or np.all(np.diff(clock[~np.isnan(clock)]).astype(float) > 0)):
        raise InputError(
            f"{table.where(returns[0], index)}: trial {quoted(labels[returns[0]])} appears again after "
            "another. Give each trial its own label."
        )
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1), unlabelled


def _fill(values: Array, known: Array) -> Array:
    """Each unknown value replaced by the last known one."""
    return values[np.maximum.accumulate(np.where(known, np.arange(len(values)), 0))]


def _trial_clock(table: RawTable, rows: Array, clock: Array | None, dt: float | None) -> Array:
    t = np.arange(len(rows)) * (dt or 1.0)
    if clock is None:
        return t
    times = clock[rows]
    known = np.flatnonzero(~np.isnan(times))
    if times.dtype.kind in "mM":
        times = (times - times[known[0] if known.size else 0]) / np.timedelta64(1, "s")
    steps = np.diff(times[known])
    if (stalls := np.flatnonzero(steps < 0 if dt else steps <= 0)).size:
        earlier, later = known[stalls[0]], known[stalls[0] + 1]
        remedy = (
            "Remove the repeated row or, if the clock is too coarse, give the sampling step with --dt."
            if steps[stalls[0]] == 0
            else "Sort the rows by time or, if a trial begins here, label the trials (--column trial=COLUMN)."
        )
        raise InputError(
            f"{table.where(rows[later], table.selection.clock or 0)}: time does not increase: "
            f"{times[later]:.15g} follows {times[earlier]:.15g} in row {table.lines[rows[earlier]]}. {remedy}"
        )
    return t if dt else times


def _rate(t: Array, values: Array) -> Array:
    """The centred derivative, exact for a parabola at any spacing. NaN unless both neighbours are known."""
    rate = np.full(len(t), np.nan)
    steps = np.diff(t)
    slopes = np.diff(values) / steps
    rate[1:-1] = (slopes[:-1] * steps[1:] + slopes[1:] * steps[:-1]) / (steps[:-1] + steps[1:])
    return rate


def _in_window(t: Array, window: tuple[float, float]) -> Array:
    """Both ends count, to within round-off. A row without a time goes with the one above it."""
    t = _fill(t, ~np.isnan(t))
    t = _fill(t[::-1], ~np.isnan(t[::-1]))[::-1]
    slack = 4 * np.spacing(np.abs(t))
    return ~((t + slack < window[0]) | (t - slack > window[1]))


def _nothing_left(table: RawTable, numbers: dict[int, Array], times: Array) -> InputError:
    if times.size:
        return InputError(
            f"{table.source} has no complete row in the window: its times run from {times.min():.15g} to "
            f"{times.max():.15g} s. Choose a window within those."
        )
    index = max(numbers, key=lambda k: np.isnan(numbers[k]).sum())
    return InputError(
        f"{table.source} has no complete row: {table.label(index)} lacks "
        f"{np.isnan(numbers[index]).sum()} of {count(len(table.lines), 'value')}. Check the chosen columns. "
        "A derivative needs three complete rows in turn, and a workbook's formulas need saved results."
    )


def _describe(table: RawTable, numbers: dict[int, Array], lost: Array, empty_trials: int) -> None:
    picks, notes = table.selection.signals, table.notes
    if derived := [table.label(pick.column) for pick in picks if pick.derivative]:
        notes.append(
            f"Centred time derivatives were taken of {', '.join(derived)}. They are missing at the ends of "
            "a trial and beside a gap, and share their noise with the samples on either side."
        )
    if centred := [table.label(pick.column) for pick in picks if pick.level is None]:
        notes.append(f"Each trial's mean was subtracted from {', '.join(centred)}.")
    if lost.size:
        rows = ", ".join(map(str, table.lines[lost[:5]])) + (" and others" if lost.size > 5 else "")
        gaps = [table.label(index) for index, values in numbers.items() if np.isnan(values[lost]).any()]
        where = f", in {', '.join(gaps)}" if 0 < len(gaps) <= 3 else ""
        notes.append(f"Dropped {count(lost.size, 'row')} with missing values{where}: row {rows}.")
    if empty_trials:
        notes.append(f"Left out {count(empty_trials, 'trial')} with no complete row to use.")
