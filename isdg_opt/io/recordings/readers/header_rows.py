"""Find the header and the units row among the first rows of a text file or a sheet."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from isdg_opt.errors import InputError
from isdg_opt.io import limits
from isdg_opt.io.cells import quoted
from isdg_opt.io.recordings.columns.headings import fold, is_usual_unit, split_unit
from isdg_opt.io.recordings.columns.request import Request
from isdg_opt.io.recordings.columns.selection import Mismatch, Selection, select
from isdg_opt.io.recordings.columns.values import is_list, is_missing, looks_numeric
from isdg_opt.io.recordings.readers.rows import Row, cell_at

HEAD_ROWS = limits.MAX_TITLE_LINES + 50
"""How many rows are looked at: the titles, and enough below the last possible header to recognise data."""

_MOST_ROWS_OF_UNITS = 3
"""So many rows may lie between the header and the data, with units, types or the sensors' names."""

_FEWEST_RECURRENCES = 3
"""From this many rows with a signal's name beside a value, a file is taken to have one row a value.
Fewer may be settings above a table."""

STARTS_A_VALUE = re.compile(r"[-+−]?[.,]?\d")
_ONLY_NUMBERS = re.compile(r"(?:\d[eE]|[-+\d\s.,;|:])*+")
_COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]?\s*$)|%|//)")
_TYPE = re.compile(r"(?i:u?int|float|double|single|real|long|number|numeric|str|string|bool|[fiu](?=\d))\d*")
_LABELLED_VALUE = re.compile(r'([^\W\d]\w{0,60}+)"? ?[:=] ?[-+]?\.?\d')
_IN_DEGREES = re.compile(r"^inDegrees ?= ?(yes|no)\b", re.IGNORECASE | re.MULTILINE)
_UNIT_IN_A_TITLE = re.compile(r"\b(?:[mc]m|inch(?:es)?|deg(?:rees?)?|(?:milli|centi)met(?:er|re)s?)\b", re.I)


class Layout(NamedTuple):
    """Where a table's data begins, and what its columns are.

    ``start`` is the number of the first row that may hold data, and ``named`` says whether there is a header.
    ``angle_unit`` is the unit that the lines above the table declare for all angles, if any.
    """

    headings: list[str]
    units: list[str]
    selection: Selection
    start: int
    named: bool = True
    angle_unit: str = ""


def head(rows: Iterable[Row], source: str) -> list[Row]:
    """The rows among which a header is sought."""
    found = []
    for number, cells in itertools.islice(rows, HEAD_ROWS):
        limits.require_count(len(cells), limits.MAX_COLUMNS, "columns", source, "Give one row a sample.")
        if any(map(str.strip, cells)):
            found.append((number, cells))
    return found


def locate(rows: list[Row], wanted: Request, source: str) -> Layout:
    """Find the table's layout. The header is the last row above the data that names every signal."""
    if not rows:
        raise Mismatch(f"{source} has no table in its first {limits.MAX_TITLE_LINES} rows. Check the file.")
    if wanted.by_number:
        layout = _locate_by_number(rows, wanted, source)
    else:
        _require_one_row_a_sample(rows, wanted, source)
        layout = _locate_by_name(rows, wanted, source)
    above = [cells for number, cells in rows if number < layout.start]
    title = "\n".join(" ".join(cells) for cells in above if cells not in (layout.headings, layout.units))
    if declared := _IN_DEGREES.search(title):
        return layout._replace(angle_unit="deg" if declared[1].lower() == "yes" else "rad")
    stated = [
        cell_at(layout.units, k) or split_unit(cell_at(layout.headings, k))[1]
        for k in layout.selection.measured
    ]
    if (mention := _UNIT_IN_A_TITLE.search(title)) and not all(stated):
        note = (
            f"The lines above the table mention {quoted(mention[0])}, which was not taken for a unit. "
            "If it is one, give it with --unit NAME=UNIT (units= in Python)."
        )
        return layout._replace(selection=layout.selection._replace(notes=(*layout.selection.notes, note)))
    return layout


def _require_one_row_a_sample(rows: list[Row], wanted: Request, source: str) -> None:
    """Refuse a table in which a signal's name recurs beside its values, and heads no column."""
    names = set(map(fold, wanted.signal_references))
    beside, within = [], []
    for number, cells in rows:
        if names.isdisjoint(fold(split_unit(cell.strip())[0]) for cell in cells if not looks_numeric(cell)):
            if not names.isdisjoint(map(fold, _LABELLED_VALUE.findall(" ".join(cells)))):
                within.append(number)
        elif any(map(looks_numeric, cells)):
            beside.append(number)
        else:
            return
    for found, form in ((beside, "in a cell beside it"), (within, "before it, as in name:value")):
        if len(found) >= _FEWEST_RECURRENCES:
            raise Mismatch(
                f"{source}, row {found[0]}: each value has its signal's name {form}. Give one column a "
                "signal and one row a sample, with the names once, at the top.",
                (len(wanted.names), len(found)),
            )


def _locate_by_name(rows: list[Row], wanted: Request, source: str) -> Layout:
    """Find the header by the signals' names, and the rows of units below it.

    Raises the ``Mismatch`` of the row that came nearest, if no row names them all.
    """
    best = Mismatch(
        f"{source} has no header in its first {limits.MAX_TITLE_LINES} rows. Add a row of names, or give "
        f"each column's number, as in --column {quoted(wanted.names[0] + '=2')} (columns= in Python)."
    )
    layout, below_header = None, 0
    for number, cells in rows:
        if layout and holds_data(cells, layout.selection):
            break
        if not layout and number > limits.MAX_TITLE_LINES + 1:
            break
        try:
            if not all(map(_ONLY_NUMBERS.fullmatch, cells)) or set(cells) >= set(wanted.names):
                layout = Layout(cells, [], select(cells, wanted, f"{source}, row {number}"), number + 1)
                below_header = number + 1
                continue
        except Mismatch as error:
            best = max(best, error, key=lambda attempt: attempt.score)
        if layout and not is_remark(cells):
            lost = all(
                is_missing(cell) and cell.strip() != "-" for cell in used_cells(cells, layout.selection)
            )
            if lost or number > layout.start + _MOST_ROWS_OF_UNITS:
                break
            layout = _with_units(layout, number, cells)
    else:
        # Rows that no data follows are no units. Reading them as values tells what is wrong with them.
        if layout and layout.start > below_header + 1:
            return layout._replace(units=[], start=below_header)
    if layout is None:
        raise best
    return layout


def _with_units(layout: Layout, number: int, cells: list[str]) -> Layout:
    """Add a row below the header to the layout, and take it for the units if it is the best so far.

    The best row has the most units that we know. A row of types, such as ``float64``, is not one of units.
    """

    def usual(row: list[str]) -> int:
        return sum(is_usual_unit(cell.strip("[](){} ")) for cell in row)

    are_types = any(_TYPE.fullmatch(cell.strip()) for cell in cells)
    better = usual(cells) > usual(layout.units) or not (layout.units or are_types)
    return layout._replace(units=cells if better else layout.units, start=number + 1)


def _locate_by_number(rows: list[Row], wanted: Request, source: str) -> Layout:
    """Find the layout where the user gave every column by its number, so that a header is optional.

    The data begins at the first row with as many numbers as is usual in the file. A row above it that is
    mostly text is the header or, directly below that, its units.
    """
    numeric = [sum(map(looks_numeric, cells)) for _, cells in rows]
    usual = Counter(filter(None, numeric)).most_common(1)[0][0] if any(numeric) else 0
    first = next((k for k, found in enumerate(numeric) if found >= usual), 0)
    width = len(rows[first][1])
    layout = Layout([""] * width, [], Selection(), rows[0][0], named=False)
    for (number, cells), found in zip(rows[:first], numeric):
        if not found and 2 * sum(not is_missing(cell) for cell in cells) > max(usual, 2):
            below = layout.named and number == layout.start and len(cells) == len(layout.headings)
            layout = (
                _with_units(layout, number, cells)
                if below
                else layout._replace(headings=cells, units=[], start=number + 1, named=True)
            )
        elif not layout.named and not STARTS_A_VALUE.match(cells[0].strip()) and not is_missing(cells[0]):
            layout = layout._replace(start=number + 1)
    number, cells = rows[first]
    where = f"{source}, row {number}"
    if not layout.named and width > 2 and cells in ([str(k + a) for k in range(width)] for a in (0, 1)):
        raise InputError(
            f"{where} could be data or column numbers. Put a row of names in its place or above."
        )
    selection = select(layout.headings, wanted, where)
    if not any(all(map(looks_numeric, used_cells(row, selection._replace(clock=None)))) for _, row in rows):
        raise Mismatch(f"{where}: the chosen columns do not hold numbers. Check the column numbers.", (1, 0))
    return layout._replace(selection=selection)


def holds_data(cells: list[str], selection: Selection, *, every: bool = False) -> bool:
    """Whether the chosen cells hold values. The units ``1`` and ``1/s`` beside other units are not values."""
    used = [cell.strip() for cell in used_cells(cells, selection)]
    values = [bool(STARTS_A_VALUE.match(cell)) or is_list(cell) for cell in used]
    if every:
        return all(value or is_missing(cell) for cell, value in zip(used, values)) and any(values)
    if any(not value and not is_missing(cell) for cell, value in zip(used, values)):
        values = [value and cell != "1" and cell[:2] != "1/" for cell, value in zip(used, values)]
    return any(values) and not (is_remark(cells) and not holds_data(cells, selection, every=True))


def is_remark(cells: list[str]) -> bool:
    """Whether a row begins with a comment sign."""
    return bool(cells and _COMMENT.match(cells[0]))


def used_cells(cells: list[str], selection: Selection) -> list[str]:
    """The cells of the measured columns and of the clock."""
    indices = {*selection.measured, *([] if selection.clock is None else [selection.clock])}
    return [cells[k] if k < len(cells) else "" for k in sorted(indices)]
