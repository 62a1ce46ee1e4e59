"""LabVIEW's text format, ``.lvm``: a file header, and then segments that may each have a header.

The package lvm_read is not used, as it passes a header's values to ``eval``.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from isdg_opt.errors import InputError
from isdg_opt.io.cells import quoted
from isdg_opt.io.recordings.columns.values import is_missing, looks_numeric
from isdg_opt.io.recordings.raw_table import Column
from isdg_opt.io.recordings.readers.rows import Row, split_rows, text_columns
from isdg_opt.io.recordings.readers.streams import Stream
from isdg_opt.model.arrays import Array

SIGNATURE = re.compile(r"\ALabVIEW Measurement\b(?s:.*?)^Separator([\t,])", re.MULTILINE)
_X = "X_Value"
_SPECIAL = ("***Start_Special***", "***End_Special***")
_TAGS = ("Date", "Time", "X0", "Delta_X", "Y_Unit_Label", "Decimal_Separator")
_LONGEST_PAUSE = 1.5
"""A segment that begins within this many steps of the last one's end continues the same trial."""


class _Segment(NamedTuple):
    """A block of data rows. ``tags`` has the rows of all headers so far, by their first cell."""

    tags: dict[str, list[str]]
    headings: list[str]
    rows: list[Row]

    def tag(self, name: str, column: int) -> str:
        """The header row ``name``'s cell above a column, or an empty text."""
        cells = self.tags.get(name, [])
        return cells[column].strip() if column < len(cells) else ""


def labview_streams(text: str, source: str, delimiter: str) -> list[Stream]:
    """One stream for each trial and each group of channels that share a clock.

    A segment begins a new trial if its time starts again, or if its units differ.
    """
    runs: dict[tuple[str, ...], list[list[tuple[Stream, float]]]] = {}
    for segment in _segments(_without_special(split_rows(text, delimiter, source), source)):
        for stream in _by_clock(segment, source):
            earlier = runs.setdefault(tuple(column.heading for column in stream.columns), [])
            start = _start(segment)
            if earlier and (continued := _continued(earlier[-1][0], earlier[-1][-1][0], stream, start)):
                earlier[-1].append((continued, start))
            else:
                earlier.append([(stream, start)])
    if not runs:
        raise InputError(f"{source} has no data below a row that begins with {_X}. Check the file.")
    return [_concatenated([stream for stream, _ in run]) for found in runs.values() for run in found]


def _without_special(rows: Iterator[Row], source: str) -> Iterator[Row]:
    """The rows outside LabVIEW's blocks of special data."""
    for number, cells in rows:
        if not cells[0].startswith(_SPECIAL[0]):
            yield number, cells
        elif not any(inner[0].startswith(_SPECIAL[1]) for _, inner in rows):
            raise InputError(f"{source}, row {number}: {_SPECIAL[0]} is never ended. Save the file again.")


def _segments(rows: Iterator[Row]) -> Iterator[_Segment]:
    segment = _Segment({}, [], [])
    for number, cells in rows:
        first = cells[0].strip()
        if segment.headings and (looks_numeric(first) or is_missing(first)):
            if any(map(str.strip, cells)):
                segment.rows.append((number, cells))
            continue
        if segment.rows:
            yield segment
            segment = _Segment(dict(segment.tags), segment.headings, [])
        if first == _X:
            segment = segment._replace(headings=[cell.strip() for cell in cells])
        elif first in _TAGS:
            segment.tags[first] = cells
    if segment.rows:
        yield segment


def _by_clock(segment: _Segment, source: str) -> list[Stream]:
    """Split a segment's channels into streams that each have one clock.

    An X column times the channel after it, and the further channels with the same ``Delta_X``. Any other
    channel's times follow from its own ``X0`` and ``Delta_X``.
    """
    headings = segment.headings
    lines, cells = text_columns(segment.rows, len(headings), source)
    columns = [Column(name, segment.tag("Y_Unit_Label", k), cells[k]) for k, name in enumerate(headings)]
    whole = Stream(source, columns, None, lines, segment.tag("Decimal_Separator", 1) or None)
    streams: dict[bytes, Stream] = {}
    x = 0
    for k, heading in enumerate(headings):
        if heading == _X:
            x = k
            continue
        if heading in ("Comment", "") and streams:
            continue
        step, first_step = (_number(segment, "Delta_X", column, source) for column in (k, x + 1))
        t = whole.numbers(x)
        if np.isnan(t).all() or (step != first_step and (cells[k] != "").any()):
            t = (_number(segment, "X0", k, source) or 0.0) + np.arange(len(lines)) * (step or np.nan)
        empty = whole._replace(columns=[Column(_X, "s", t)], clock=0)
        streams.setdefault(t.tobytes(), empty).columns.append(columns[k])
    return list(streams.values())


def _number(segment: _Segment, tag: str, column: int, source: str) -> float | None:
    text = segment.tag(tag, column)
    try:
        return float(text.replace(",", ".")) if text else None
    except ValueError:
        raise InputError(f"{source}: {tag} is {quoted(text)}, which is not a number. Correct it.") from None


def _start(segment: _Segment) -> float:
    """When the segment began, in seconds. NaN if its header does not say."""
    try:
        day = datetime.datetime.strptime(segment.tag("Date", 1), "%Y/%m/%d").toordinal()
        hour, minute, second = map(float, segment.tag("Time", 1).replace(",", ".").split(":"))
    except ValueError:
        return np.nan
    return ((day - datetime.date(2000, 1, 1).toordinal()) * 24 + hour) * 3600 + minute * 60 + second


def _continued(first: tuple[Stream, float], last: Stream, stream: Stream, start: float) -> Stream | None:
    """Return ``stream`` on its trial's clock if it continues that trial, and otherwise None.

    It continues the trial if its X values go on from those of ``last``, or if its header says that it began
    just after. ``first`` is the trial's first stream with its ``_start``, and ``start`` is this one's.
    """
    if [column.unit for column in last.columns] != [column.unit for column in stream.columns]:
        return None
    before, t = last.columns[0].cells, stream.columns[0].cells
    if t[0] > np.nanmax(before, initial=-np.inf):
        return stream
    shifted = t - t[0] + first[0].columns[0].cells[0] + start - first[1]
    pause = shifted[0] - before[-1]
    if pause > 0 and (len(t) == 1 or pause <= _LONGEST_PAUSE * (t[1] - t[0])):
        return stream._replace(columns=[Column(_X, "s", shifted), *stream.columns[1:]])
    return None


def _concatenated(streams: list[Stream]) -> Stream:
    lines: list[Array] = [stream.lines for stream in streams if stream.lines is not None]
    columns = [
        parts[0]._replace(cells=np.concatenate([part.cells for part in parts]))
        for parts in zip(*(stream.columns for stream in streams))
    ]
    return streams[0]._replace(columns=columns, lines=np.concatenate(lines))
