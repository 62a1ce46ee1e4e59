"""Read a table's clock. Every kind of file comes here, once its reader has found the column."""

from __future__ import annotations

import re

import numpy as np

from isdg_opt.errors import InputError
from isdg_opt.io.cells import quoted
from isdg_opt.io.recordings.columns.headings import TIME_UNITS, fold, measures_no_time, split_time_unit
from isdg_opt.io.recordings.columns.request import Request
from isdg_opt.io.recordings.columns.values import first_value, is_missing, read_numbers
from isdg_opt.io.recordings.raw_table import Column, RawTable
from isdg_opt.io.recordings.time.alignment import usual_step
from isdg_opt.io.recordings.time.timestamps import holds_timestamps, read_timestamps
from isdg_opt.io.recordings.units.spelling import has_other_dimension
from isdg_opt.model.arrays import Array

_WITH_UNIT = re.compile(r"(.*[0-9.]|NaN)\s?([^\W\d_]+)")
_ROS_CLOCK = re.compile(r"%time|rosbagTimestamp|field[\w.]*\.stamp", re.IGNORECASE)
# A ROS clock whose step is at least this counts nanoseconds: no topic is faster, and no clock in seconds
# is so slow.
_LEAST_ROS_STEP = 1e4
_SAMPLED_ROWS = 1000  # enough to tell a clock's usual step

# Days since 1900 (Excel) and since the year 0 (MATLAB), from about 1980 to 2090.
_DATES_IN_DAYS = ((30_000, 70_000), (720_000, 760_000))
_LONGEST_STEP_IN_DAYS = 9e-4  # just over a minute, and less than a clock in seconds that ticks at 1 kHz
_MOST_SECONDS = 1e11  # three thousand years
# The years 2001 to 2096, in seconds since 1970. A number is such a date in at most one of the units below.
_RECENT = (1e9, 4e9)
# Each unit, its ticks a second, and its count in 1970. .NET counts 100 ns from the year 1, Windows from 1601.
_DATES_IN_TICKS = (
    ("ms", 10**3, 0),
    ("us", 10**6, 0),
    ("ns", 10**9, 0),
    ("100ns", 10**7, 621_355_968_000_000_000),
    ("100ns", 10**7, 116_444_736_000_000_000),
)


def read_columns(table: RawTable, wanted: Request) -> tuple[dict[int, Array], Array | None]:
    """The measured columns as numbers, and the clock in seconds or as NumPy times.

    They are read together, as they share a decimal mark. With ``dt``, a clock that cannot be read is None.
    """
    index, measured = table.selection.clock, table.selection.measured
    if wanted.dt is None:
        if index is None:
            read_numbers(table, measured, wanted.decimal)  # Report cells that are no numbers first.
            raise InputError(
                f"{table.source} has no column named t or time that holds times. Say which it is with "
                "--column t=COLUMN, or give the step in seconds with --dt (columns= or dt= in Python)."
            )
        return _with_clock(table, index, measured, wanted)
    numbers = read_numbers(table, measured, wanted.decimal)
    instead = "" if index is None else f", in place of {table.label(index)}"
    table.notes.append(f"Time counts the rows of each trial in steps of {wanted.dt:g} s{instead}.")
    try:
        return numbers, None if index is None else _with_clock(table, index, [], wanted)[1]
    except InputError:
        return numbers, None


def require_increasing(
    table: RawTable, times: Array, rows: Array, trials: Array | None, *, strict: bool
) -> None:
    """Refuse ``times`` that fall back within a trial. They are those of the table's ``rows``, with no NaN."""
    stalls = times[1:] <= times[:-1] if strict else times[1:] < times[:-1]
    if trials is not None:
        stalls &= trials[1:] == trials[:-1]
    if stalls.any():
        k = int(stalls.argmax())
        remedy = (
            "Remove the repeated row or, if the clock is too coarse, give the sampling step with --dt."
            if times[k] == times[k + 1]
            else "Sort the rows by time or, if a trial begins here, label the trials (--column trial=COLUMN)."
        )
        raise InputError(
            f"{table.where(rows[k + 1], table.selection.clock or 0)}: time does not increase: "
            f"{times[k + 1]:.15g} follows {times[k]:.15g} in row {table.lines[rows[k]]}. {remedy}"
        )


def _with_clock(
    table: RawTable, index: int, others: list[int], wanted: Request
) -> tuple[dict[int, Array], Array]:
    """Read the columns ``others`` as numbers, and the column ``index`` as the clock.

    The clock's unit is the user's, or else that of the units row or the heading, or else seconds.
    """
    column = table.columns[index]
    if holds_timestamps(column):
        return read_numbers(table, others, wanted.decimal), read_timestamps(table, index)
    table.columns[index] = column = _without_units_in_cells(table, index)
    numbers = read_numbers(table, [*others, index], wanted.decimal)
    values = numbers[index]
    named = split_time_unit(column.heading)[1]
    apart = fold(column.unit.strip("[](){} ")).removeprefix("in_")
    unit = fold(wanted.units.get(wanted.clock, "")) or (apart if apart in TIME_UNITS else named or apart)
    written = column.written_unit
    if written and unit not in TIME_UNITS and (measures_no_time(written) or has_other_dimension(written)):
        raise InputError(
            f"{table.source}, {table.label(index)} is in {written}, so it is no clock. Say which is with "
            "--column t=COLUMN or, if that unit is wrong, give --unit t=s (columns= or units= in Python)."
        )
    if wanted.dt is not None or table.in_seconds:
        return numbers, values
    if not unit and _ROS_CLOCK.fullmatch(column.heading) and _first_steps(values) >= _LEAST_ROS_STEP:
        table.notes.append("Time was converted from ROS's nanoseconds, and counts from each trial's start.")
        return numbers, _nanoseconds(column, values)
    if unit not in TIME_UNITS:
        _require_plausible_seconds(table, index, values)
    times, per = TIME_UNITS.get(unit, (1, 1))
    if times != per:
        table.notes.append(f"Time was converted from {unit} to seconds.")
    elif unit.strip("-") and unit not in TIME_UNITS:
        table.notes.append(f"The time unit {quoted(unit)} is not known, so the times were used as they are.")
    if TIME_UNITS.get(unit) == TIME_UNITS["100ns"]:
        last = np.nanmax(values, initial=0)
        return numbers, _nanoseconds(column, values, 100, max(z for *_, z in _DATES_IN_TICKS if z <= last))
    return numbers, values if times == per else values * times / per


def _without_units_in_cells(table: RawTable, index: int) -> Column:
    """Move a unit from the cells to the column. MATLAB writes each time of a timetable as ``0.02 sec``."""
    column = table.columns[index]
    match = _WITH_UNIT.fullmatch(first_value(column)) if column.is_text else None
    if not match or fold(match[2]) not in TIME_UNITS:
        return column
    cells = [cell.strip() for cell in column.cells.tolist()]
    unit = match[2].removesuffix("s") if len(match[2]) > 3 else match[2]
    for row, cell in enumerate(cells):
        if not is_missing(cell) and not cell.endswith((unit, f"{unit}s")):
            raise InputError(f"{table.where(row, index)}: {quoted(cell)} is not in {match[2]}. Use one unit.")
    bare = [cell.removesuffix(f"{unit}s").removesuffix(unit).strip() for cell in cells]
    return Column(column.heading, match[2], np.array(bare, object))


def _nanoseconds(column: Column, values: Array, tick: int = 1, zero: int = 0) -> Array:
    """Convert counts of ``tick`` nanoseconds since ``zero`` to NumPy times.

    A float holds a date only to 256 ns, so whole numbers are read from the cells and not from ``values``.
    """
    known = ~np.isnan(values)
    cells = column.cells[known]
    times = np.full(len(values), "NaT", "timedelta64[ns]")
    try:
        times[known] = (cells.astype(np.int64) - zero) * tick
    except (ValueError, OverflowError):
        with np.errstate(invalid="ignore"):  # What does not fit becomes a missing time.
            times[known] = ((values[known] - zero) * tick).astype(np.int64)
    return times


def _first_steps(values: Array) -> float:
    """The usual step between the clock's first values, skipping missing ones."""
    known = values[~np.isnan(values)][:_SAMPLED_ROWS]
    return usual_step(known) if known.size > 1 else 0.0


def _require_plausible_seconds(table: RawTable, index: int, values: Array) -> None:
    """Refuse the numbers that programs store dates as: Excel's and MATLAB's days, and ticks."""
    known = ~np.isnan(values)
    if known.sum() < 2:
        return
    row = int(known.argmax())
    first = values[row]
    recent = (unit for unit, per, zero in _DATES_IN_TICKS if _RECENT[0] < (first - zero) / per < _RECENT[1])
    unit = next(recent, None)
    if (
        any(low < first < high for low, high in _DATES_IN_DAYS)
        and 0 < _first_steps(values) < _LONGEST_STEP_IN_DAYS
    ):
        unit = "d"
    if unit:
        raise InputError(
            f"{table.where(row, index)}: {first:.15g} looks like a date that is not counted in seconds. Put "
            f"its unit in the heading, as in 't [{unit}]' or 't [s]', or give --unit t={unit}."
        )
    if first > _MOST_SECONDS:
        raise InputError(
            f"{table.where(row, index)}: {first:.15g} is too large for seconds. Put the clock's unit in the "
            "heading, or give it with --unit t=UNIT, or give the sampling step with --dt."
        )
