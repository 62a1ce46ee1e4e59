"""Read a clock that is written as dates and times of day."""

from __future__ import annotations

import contextlib
import datetime
import re

import numpy as np

from isdg_opt.errors import InputError
from isdg_opt.io.cells import quoted
from isdg_opt.io.recordings.columns.values import first_value, is_missing
from isdg_opt.io.recordings.raw_table import Column, RawTable
from isdg_opt.model.arrays import Array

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
_ELAPSED_DAYS = re.compile(r"([-+]?\d{1,4})\sdays?,?\s\+?(.+)")
_SECOND = 10**9
_HOUR = 3600 * _SECOND
_DAY = 24 * _HOUR
_UNIX_EPOCH = datetime.date(1970, 1, 1).toordinal()
_MOST_DAYS = 50_000  # in a column, and from 1970 to its start: 64 bits of nanoseconds hold twice that
_LONGEST_STAMP = 60  # characters


def holds_timestamps(column: Column) -> bool:
    if not column.is_text:
        return column.cells.dtype.kind in "mM"
    first = first_value(column)
    return ":" in first or bool(_DATE.fullmatch(first))


def read_timestamps(table: RawTable, index: int) -> Array:
    """NumPy times since 1970, or since midnight where there is no date. NaT marks a missing one."""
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
    stamps[rows] = [days[date] * _DAY + rest for date, rest in zip(dates, nanoseconds)]
    if not any(dates):
        stamps[rows] += _days_passed(np.array(nanoseconds))
    return stamps


def _days_passed(since_midnight: Array) -> Array:
    """A clock without a date that falls from the last hour of the day into the first has passed midnight."""
    before, after = since_midnight[:-1], since_midnight[1:]
    passed = (before >= _DAY - _HOUR) & (before < _DAY) & (after < _HOUR)
    return (np.cumsum(np.append(0, passed)) * _DAY).astype("timedelta64[ns]")


def _split(text: str) -> tuple[str, int, bool] | None:
    """The date as written, the nanoseconds since its midnight, and whether a time zone is given."""
    if _DATE.fullmatch(text):
        return text, 0, False
    # pandas and Python write a duration as "0 days 00:00:01.5".
    if len(text) < _LONGEST_STAMP and (elapsed := _ELAPSED_DAYS.fullmatch(text)):
        rest = _split(elapsed[2])
        return rest and (rest[0], int(elapsed[1]) * _DAY + rest[1], rest[2])
    match = _STAMP.fullmatch(text) if len(text) < _LONGEST_STAMP else None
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
    """Each date in days since 1970. The order of day and month matters only if the date changes."""
    dates = sorted(first_rows, key=first_rows.__getitem__)
    if not any(dates):
        return {"": 0}
    starts: dict[tuple[int, ...], int] = {}
    # No country writes dotted dates with the month first.
    for form in ("%d %m %Y",) if re.fullmatch(r"\d\d?\.\d\d?\.\d{4}", dates[0]) else _DATE_FORMS:
        with contextlib.suppress(ValueError):
            days = [datetime.datetime.strptime(re.sub(r"[-/., ]+", " ", d), form).toordinal() for d in dates]
            if max(days) - min(days) < _MOST_DAYS:
                starts.setdefault(tuple(day - days[0] for day in days), days[0] - _UNIX_EPOCH)
    if not starts and len(dates) == 1 and _DATE.fullmatch(dates[0]):
        return {dates[0]: 0}
    if len(starts) != 1:
        date = dates[min(1, len(dates) - 1)]
        problem = "could have the day or the month first" if starts else "or another date here is not valid"
        raise InputError(f"{table.where(first_rows[date], index)}: {quoted(date)} {problem}. {_ISO}")
    distances, start = starts.popitem()
    return {
        date: distance + (start if abs(start) < _MOST_DAYS else 0) for date, distance in zip(dates, distances)
    }
