"""Files that hold several tables, each with a clock of its own: groups, segments, rasters or structs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from isdg_opt.errors import InputError
from isdg_opt.io import limits
from isdg_opt.io.recordings.columns.request import Request
from isdg_opt.io.recordings.columns.selection import Mismatch, Selection, select
from isdg_opt.io.recordings.columns.values import read_numbers
from isdg_opt.io.recordings.raw_table import Column, RawTable
from isdg_opt.model.arrays import Array


class Stream(NamedTuple):
    """Columns of equal length. The format says that ``clock`` is their time, unless one is named as such.

    ``lines`` numbers the rows of a text file, and ``decimal`` is the decimal mark that it declares.
    """

    source: str
    columns: list[Column]
    clock: int | None = None
    lines: Array | None = None
    decimal: str | None = None

    def table(self, selection: Selection) -> RawTable:
        size = len(self.columns[0].cells)
        limits.require_table(size, len(selection.indices), self.source)
        columns = {index: self.columns[index] for index in selection.indices}
        lines = np.arange(1, size + 1) if self.lines is None else self.lines
        return RawTable(
            self.source, selection, columns, lines, numbered=self.lines is not None, decimal=self.decimal
        )

    def numbers(self, index: int) -> Array:
        """One column as floats."""
        return read_numbers(self.table(Selection(offered=(index,))), [index], None)[index]


def stream_tables(streams: Sequence[Stream], source: str, wanted: Request) -> list[RawTable]:
    """The streams that have the requested columns. Where several do, each is a trial."""
    tables, failures, layouts = [], [], set()
    for stream in streams:
        headings = [column.heading for column in stream.columns]
        try:
            selection = select(headings, wanted, stream.source)
        except Mismatch as error:
            failures.append(error)
            continue
        if selection.clock is None and stream.clock not in selection.measured:
            selection = selection._replace(clock=stream.clock)
        tables.append(stream.table(selection))
        layouts.add(tuple(headings))
    if not tables:
        raise _lacks(streams, source, wanted, failures)
    if wanted.by_number and len(layouts) > 1:
        raise InputError(
            f"{source} holds several tables, so a column number is unclear. Give the column's name."
        )
    for table in tables if len(tables) > 1 and not wanted.partial else ():
        table.notes.append(
            f"{len(tables)} parts of the file have all the columns, and each was read as a trial."
        )
    return tables


def _lacks(streams: Sequence[Stream], source: str, wanted: Request, failures: list[Mismatch]) -> Mismatch:
    """What no stream has, with all their headings. Otherwise, what the best one lacks."""
    headings = list(dict.fromkeys(column.heading for stream in streams for column in stream.columns))
    try:
        select(headings, wanted, source)
    except Mismatch as error:
        return error
    except InputError:
        pass
    return max(failures, key=lambda error: error.score)
