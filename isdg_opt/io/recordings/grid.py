"""Find the table in rows of cells: its header, its units row and its data."""

from __future__ import annotations

import itertools
import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from isdg_opt.errors import InputError
from isdg_opt.io import limits
from isdg_opt.io.cells import plain_text, quoted
from isdg_opt.io.recordings.columns import Mismatch, Request, Selection, select
from isdg_opt.io.recordings.raw_table import Column, RawTable
from isdg_opt.io.recordings.values import is_missing, looks_numeric
from isdg_opt.model.arrays import count

Row: TypeAlias = tuple[int, list[str]]
"""A row's number as the user sees it, and its cells."""

_BLOCK = 20_000
_STARTS_A_VALUE = re.compile(r"[-+−]?[.,]?\d")
_ONLY_NUMBERS = re.compile(r"(?:\d[eE]|[-+\d\s.,;|:])*+")
_COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]?\s*$)|%|//)")
_SUMMARY = re.compile(r"(?:grand )?(?:totals?|sum|mean|average|avg|median|std|stdev|sd|min|max|count):?")


class Layout(NamedTuple):
    """``start`` is the number of the first row that may hold data."""

    headings: list[str]
    units: list[str]
    selection: Selection
    start: int
    named: bool = True


def head(rows: Iterable[Row], source: str) -> list[Row]:
    """The rows among which a header is sought."""
    found = []
    for number, cells in itertools.islice(rows, limits.MAX_TITLE_LINES + 50):
        limits.require_count(len(cells), limits.MAX_COLUMNS, "columns", source, "Give one row a sample.")
        if any(map(str.strip, cells)):
            found.append((number, cells))
    return found


def locate(rows: list[Row], wanted: Request, source: str) -> Layout:
    """The header is the last row above the data that names every signal."""
    if not rows:
        raise Mismatch(f"{source} has no table in its first {limits.MAX_TITLE_LINES} rows. Check the file.")
    if wanted.by_number:
        return _locate_by_number(rows, wanted, source)
    best = Mismatch(
        f"{source} has no header in its first {limits.MAX_TITLE_LINES} rows. Add a row of names, or give "
        f"each column's number, as in --column {quoted(wanted.names[0] + '=2')} (columns= in Python)."
    )
    layout = None
    for number, cells in rows:
        if layout and _holds_data(cells, layout.selection):
            break
        if not layout and number > limits.MAX_TITLE_LINES + 1:
            break
        try:
            if not all(map(_ONLY_NUMBERS.fullmatch, cells)) or set(cells) >= set(wanted.names):
                layout = Layout(cells, [], select(cells, wanted, f"{source}, row {number}"), number + 1)
                continue
        except Mismatch as error:
            best = max(best, error, key=lambda attempt: attempt.score)
        if layout and not _is_remark(cells):
            lost = all(is_missing(cell) and cell.strip() != "-" for cell in _used(cells, layout.selection))
            if lost or number > layout.start + 3:
                break
            layout = layout._replace(units=layout.units or cells, start=number + 1)
    if layout is None:
        raise best
    return layout


def _locate_by_number(rows: list[Row], wanted: Request, source: str) -> Layout:
    numeric = [sum(map(looks_numeric, cells)) for _, cells in rows]
    usual = Counter(filter(None, numeric)).most_common(1)[0][0] if any(numeric) else 0
    first = next((k for k, found in enumerate(numeric) if found >= usual), 0)
    width = len(rows[first][1])
    layout = Layout([""] * width, [], Selection((), None, None), rows[0][0], named=False)
    for (number, cells), found in zip(rows[:first], numeric):
        if not found and 2 * sum(not is_missing(cell) for cell in cells) > max(usual, 2):
            below = layout.named and number == layout.start and len(cells) == len(layout.headings)
            layout = (
                layout._replace(units=cells, start=number + 1)
                if below
                else layout._replace(headings=cells, units=[], start=number + 1, named=True)
            )
        elif not layout.named and not _STARTS_A_VALUE.match(cells[0].strip()) and not is_missing(cells[0]):
            layout = layout._replace(start=number + 1)
    number, cells = rows[first]
    where = f"{source}, row {number}"
    if not layout.named and width > 2 and cells in ([str(k + a) for k in range(width)] for a in (0, 1)):
        raise InputError(
            f"{where} could be data or column numbers. Put a row of names in its place or above."
        )
    selection = select(layout.headings, wanted, where)
    if not any(all(map(looks_numeric, _used(row, selection._replace(clock=None)))) for _, row in rows):
        raise Mismatch(f"{where}: the chosen columns do not hold numbers. Check the column numbers.", (1, 0))
    return layout._replace(selection=selection)


def collect(
    rows: Iterable[Row], layout: Layout, source: str, *, timed: bool, delimiter: str | None
) -> RawTable:
    """Gather the chosen columns. Without a ``delimiter`` the rows are a workbook's, which cannot shift."""
    indices = layout.selection.indices
    kind: Any = np.dtypes.StringDType() if delimiter else object
    notes: list[str] = []
    lines, widths = array("q"), array("q")
    blocks: list[Any] = []
    data = _without_footer(_data_rows(rows, layout, source, timed, delimiter, notes), notes)
    while block := list(itertools.islice(data, _BLOCK)):
        lines.extend(number for number, _ in block)
        widths.extend(len(cells) for _, cells in block)
        limits.require_table(len(lines), len(indices), source)
        chosen = [[cells[k] if k < len(cells) else "" for _, cells in block] for k in indices]
        blocks.append([np.array(cells, kind) for cells in chosen])
    if not blocks:
        raise InputError(f"{source} has no data below its header. Check that it is the right file.")
    columns = {
        index: Column(_cell(layout.headings, index), _cell(layout.units, index), np.concatenate(parts))
        for index, parts in zip(indices, zip(*blocks))
    }
    table = RawTable(source, layout.selection, columns, np.array(lines), notes, delimiter)
    if delimiter:
        _empty_short_rows(table, layout, np.array(widths))
    return table


def _data_rows(
    rows: Iterable[Row], layout: Layout, source: str, timed: bool, delimiter: str | None, notes: list[str]
) -> Iterator[Row]:
    width = _filled_width(layout.headings) if layout.named else len(layout.headings)
    blank: list[Row] = []
    started = noted = False
    marked = None
    for number, cells in rows:
        if number < layout.start:
            continue
        first = cells[0].strip() if cells else ""
        if not first[-1:].isdigit() or not first[0].isdigit():
            if not any(map(str.strip, cells)):
                # Without a clock, only its row shows that a sample was lost.
                if started and not timed:
                    blank.append((number, cells))
                    limits.require_table(len(blank), 1, source)
                continue
            if _is_remark(cells) and not _holds_data(cells, layout.selection, every=True):
                # A sample that is commented out leaves a gap.
                if len(cells) >= width > 1 and any(map(looks_numeric, _used(cells, layout.selection))):
                    yield number, [""] * len(cells)
                continue
        if cells == layout.headings or cells == layout.units:
            if not timed:
                raise InputError(
                    f"{source}, row {number}: the header is repeated, as if a new recording began. "
                    "Save each as its own file, or add a trial column."
                )
            continue
        if blank:
            lost = [row for row in blank if len(row[1]) > 1 or not delimiter]
            if len(lost) < len(blank) and not noted:
                notes.append(f"Empty lines, from row {blank[0][0]}, were taken to last no time.")
                noted = True
            yield from lost
            blank = []
        if delimiter and len(cells) > width and _filled_width(cells) > len(layout.headings):
            raise InputError(
                f"{source}, row {number}, column {len(layout.headings) + 1}: the row has "
                f"{count(_filled_width(cells), 'cell')}, but the table has {len(layout.headings)} columns. "
                "Name every column, and check for decimal commas or two rows on one line."
            )
        remark = first[:1] in "#%/" and _is_remark(cells)
        if first and marked is not None and remark != marked:
            raise InputError(
                f"{source}, row {number}, column 1: some rows of values begin with a comment sign and others "
                "do not. Delete the rows that are comments, or the signs."
            )
        started, marked = True, remark if first else marked
        yield number, cells


def _without_footer(rows: Iterator[Row], notes: list[str]) -> Iterator[Row]:
    """Leave out closing remarks and totals."""
    held: list[Row] = []
    while block := list(itertools.islice(rows, _BLOCK)):
        held += block
        yield from held[:-20]
        held = held[-20:]
    footer = None
    while len(held) > 1 and _is_footer(held[-1][1], held[:-1]):
        footer = held.pop()[0]
        while len(held) > 1 and not any(map(str.strip, held[-1][1])):
            held.pop()
    if footer:
        notes.append(f"The rows from {footer} on were skipped as totals or remarks.")
    yield from held


def _is_footer(cells: list[str], above: list[Row]) -> bool:
    words = [cell.strip() for cell in cells if not is_missing(cell)]
    if not words or any(words[0] == cell.strip() for _, row in above for cell in row):
        return False
    remark = len(words) == 1 and (" " in words[0] or len(cells) == 1) and not _STARTS_A_VALUE.match(words[0])
    return remark or _SUMMARY.fullmatch(words[0].lower()) is not None


def _empty_short_rows(table: RawTable, layout: Layout, widths: Any) -> None:
    """A row with fewer cells than most was cut or has shifted, so none of its values can be trusted."""
    width = _filled_width(layout.headings) if layout.named else len(layout.headings)
    counts = np.bincount(np.minimum(widths, width))
    usual = len(counts) - 1 - int(counts[::-1].argmax())
    if widths.max() < width or (table.delimiter == " " and usual < width):
        row = int(np.argmax(widths == usual))
        raise InputError(
            f"{table.source}, row {table.lines[row]}: the row has {count(usual, 'cell')}, but the header has "
            f"{width} names, so they cannot be paired. Give each column one name, or set --delimiter."
        )
    short = np.flatnonzero(widths < usual)
    if short.size:
        for column in table.columns.values():
            column.cells[short] = ""
        table.notes.append(
            f"Rows with too few cells count as missing: {short.size}, from row {table.lines[short[0]]}."
        )


def _holds_data(cells: list[str], selection: Selection, *, every: bool = False) -> bool:
    """Whether the chosen cells hold values. The units ``1`` and ``1/s`` beside other units are not values."""
    used = [cell.strip() for cell in _used(cells, selection)]
    values = [bool(_STARTS_A_VALUE.match(cell)) for cell in used]
    if every:
        return all(value or is_missing(cell) for cell, value in zip(used, values)) and any(values)
    if any(not value and not is_missing(cell) for cell, value in zip(used, values)):
        values = [value and cell != "1" and cell[:2] != "1/" for cell, value in zip(used, values)]
    return any(values) and not (_is_remark(cells) and not _holds_data(cells, selection, every=True))


def _is_remark(cells: list[str]) -> bool:
    return bool(cells and _COMMENT.match(cells[0]))


def _used(cells: list[str], selection: Selection) -> list[str]:
    return [cells[k] if k < len(cells) else "" for k in selection.indices if k != selection.trial]


def _filled_width(cells: Sequence[str]) -> int:
    return next((k + 1 for k in reversed(range(len(cells))) if cells[k].strip()), 0)


def _cell(cells: list[str], index: int) -> str:
    return plain_text(cells[index]) if index < len(cells) else ""
