"""Read a time column: numbers with a unit, or timestamps."""

from __future__ import annotations

import contextlib
import datetime
import re

import numpy as np

from isdg_opt.errors import InputError
from isdg_opt.io.cells import quoted
from isdg_opt.io.recordings.columns import fold, split_unit
from isdg_opt.io.recordings.raw_table import Column, RawTable
from isdg_opt.io.recordings.values import is_missing
from isdg_opt.model.arrays import Array

_UNITS = {
    name: ratio
    for names, ratio in (
        ("s sec secs second seconds", (1, 1)),
        ("ms msec millisecond milliseconds", (1, 10**3)),
        ("us μs usec microsecond microseconds", (1, 10**6)),
        ("ns nsec nanosecond nanoseconds", (1, 10**9)),
        ("min minute minutes", (60, 1)),
        ("h hr hour hours", (3600, 1)),
        ("d day days", (86400, 1)),
    )
    for name in names.split()
}
_STAMP = re.compile(
    r"(?:(?P<date>.*?\d)(?:T|_|,? +))??"
    r"(?:(?P<h>\d{1,6}):|(?=\d+:\d\d[.,])|(?=\d+:\d\d(?!:))(?P<short>))(?P<m>\d{1,2}):(?P<s>\d\d)"
    r"(?:[.,](?P<fraction>\d+))? ?(?P<half>[AP]M)? ?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?",
    re.IGNORECASE,
)
_DATE = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{1,4}|(?:\d\d? [^\W\d]{3,9}|[^\W\d]{3,9} \d\d?,?) \d{4}")
_DATE_FORMS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d"),
    *("%d %b %Y", "%b %d %Y", "%d %B %Y", "%B %d %Y", "%d %b %y"),
)
_ISO = "Write times as seconds, or as 2024-01-31 14:05:09.250."
_SECOND = 10**9


def holds_timestamps(column: Column) -> bool:
    if not column.is_text:
        return column.cells.dtype.kind in "mM"
    first = next((cell.strip() for cell in column.cells if not is_missing(cell)), "")
    return ":" in first or bool(_DATE.fullmatch(first))


def in_seconds(table: RawTable, index: int, values: Array) -> Array:
    """A numeric clock, converted by the unit in its heading or in the units row."""
    column = table.columns[index]
    name, unit = split_unit(column.heading)
    unit = fold(unit or column.unit.strip("[](){} "))
    suffix = fold(name).rpartition("_")[2] if "_" in fold(name) else ""
    unit = unit.removeprefix("in_") or (suffix if suffix in _UNITS else "")
    if unit not in _UNITS:
        _require_plausible_seconds(table, index, values)
    times, per = _UNITS.get(unit, (1, 1))
    if times != per:
        table.notes.append(f"Time was converted from {unit} to seconds.")
    elif unit.strip("-") and unit not in _UNITS:
        table.notes.append(f"The time unit {quoted(unit)} is not known, so the times were used as they are.")
    return values * times / per


def _require_plausible_seconds(table: RawTable, index: int, values: Array) -> None:
    """Refuse the numbers that programs store dates as: Excel's and MATLAB's days, and Unix ticks."""
    known = np.flatnonzero(~np.isnan(values))
    if known.size < 2:
        return
    first, step = values[known[0]], np.median(np.diff(values[known]))
    days = (30_000 < first < 70_000 or 720_000 < first < 760_000) and 0 < step < 9e-4
    if days or first > 1e11:
        example = "d" if days else "ms" if first < 1e14 else "us" if first < 1e17 else "ns"
        raise InputError(
            f"{table.where(known[0], index)}: {first:.15g} looks like a date that is not counted in seconds. "
            f"Put its unit in the heading, as in 't [{example}]' or 't [s]', or give the step with --dt."
        )


def read_timestamps(table: RawTable, index: int) -> Array:
    """NumPy times, of which only differences mean anything. NaT marks a missing one."""
    column = table.columns[index]
    if not column.is_text:
        return column.cells
    rows, dates, nanoseconds = [], [], []
    style = None
    for row, cell in enumerate(column.cells.tolist()):
        if is_missing(cell):
            continue
        parts = _split(cell.strip())
        if parts is None:
            raise InputError(f"{table.where(row, index)}: {quoted(cell)} is not a clear time. {_ISO}")
        date, since_midnight, zoned = parts
        style = style or (bool(date), zoned)
        if style != (bool(date), zoned):
            raise InputError(
                f"{table.where(row, index)}: {quoted(cell)} is not written like the times above it. "
                "Give all of them a date and a time zone, or none."
            )
        rows.append(row)
        dates.append(date)
        nanoseconds.append(since_midnight)
    days = _days(table, index, dict(zip(reversed(dates), reversed(rows))))
    stamps = np.full(len(column.cells), "NaT", "timedelta64[ns]")
    stamps[rows] = [days[date] * 86400 * _SECOND + rest for date, rest in zip(dates, nanoseconds)]
    return stamps


def _split(text: str) -> tuple[str, int, bool] | None:
    """The date as written, the nanoseconds since its midnight, and whether a time zone is given."""
    if _DATE.fullmatch(text):
        return text, 0, False
    match = _STAMP.fullmatch(text) if len(text) < 60 else None
    if not match:
        return None
    date = match["date"] or ""
    hour, minute, second = int(match["h"] or 0), int(match["m"]), int(match["s"])
    if match["short"] is not None:
        # Alone, 12:30 may be hours and minutes, or minutes and seconds.
        if not date:
            return None
        hour, minute, second = minute, second, 0
    if minute > 59 or second > 59 or (date and hour > 23) or (match["half"] and not 1 <= hour <= 12):
        return None
    if match["half"]:
        hour = hour % 12 + (12 if match["half"].upper() == "PM" else 0)
    zone = (match["zone"] or "").replace(":", "")
    if zone.startswith(("+", "-")):
        minute -= int(zone[0] + "1") * (60 * int(zone[1:3]) + int(zone[3:] or 0))
    fraction = int((match["fraction"] or "")[:9].ljust(9, "0"))
    return date, ((hour * 60 + minute) * 60 + second) * _SECOND + fraction, bool(zone)


def _days(table: RawTable, index: int, first_rows: dict[str, int]) -> dict[str, int]:
    """Each date's distance from the first. The order of day and month matters only if the date changes."""
    dates = sorted(first_rows, key=first_rows.__getitem__)
    if len(dates) == 1 and (not dates[0] or _DATE.fullmatch(dates[0])):
        return {dates[0]: 0}
    readings = set()
    # No country writes dotted dates with the month first.
    for form in ("%d %m %Y",) if re.fullmatch(r"\d\d?\.\d\d?\.\d{4}", dates[0]) else _DATE_FORMS:
        with contextlib.suppress(ValueError):
            days = [datetime.datetime.strptime(re.sub(r"[-/., ]+", " ", d), form).toordinal() for d in dates]
            if max(days) - min(days) < 50_000:
                readings.add(tuple(day - days[0] for day in days))
    if len(readings) != 1:
        date = dates[min(1, len(dates) - 1)]
        problem = "could have the day or the month first" if readings else "or another date here is not valid"
        raise InputError(f"{table.where(first_rows[date], index)}: {quoted(date)} {problem}. {_ISO}")
    return dict(zip(dates, readings.pop()))
