"""Tables in Excel workbooks. A formula is never run: its saved result is read."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator
from typing import Any

from isdg_opt.errors import InputError
from isdg_opt.io import limits
from isdg_opt.io.cells import cell_text, listed, quoted
from isdg_opt.io.extras import require
from isdg_opt.io.files import open_archive, reading
from isdg_opt.io.recordings import grid
from isdg_opt.io.recordings.columns import Mismatch, Request
from isdg_opt.io.recordings.raw_table import RawTable

_ROWS_IN_A_SHEET = 2**20


def read_workbook(content: bytes, source: str, wanted: Request, sheet: str | int | None) -> RawTable:
    """The table in ``sheet`` or, by default, in the only sheet that has the wanted columns."""
    openpyxl = require("openpyxl", "excel")
    with reading(source, "an Excel workbook"), warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it would lose on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        open_archive(content, source)
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
        found, failures = [], []
        for page in _chosen(book.worksheets, sheet, source):
            place = f"{source}, sheet {quoted(page.title)}"
            try:
                found.append((page, place, grid.locate(grid.head(_rows(page, place), place), wanted, place)))
            except Mismatch as error:
                failures.append(error)
        if not found:
            raise InputError(str(max(failures, key=lambda error: error.score)))
        if len(found) > 1:
            raise InputError(
                f"{source}: the sheets {listed([page.title for page, _, _ in found])} all have the columns. "
                "Choose one with --sheet (sheet= in Python)."
            )
        page, place, layout = found[0]
        timed = wanted.needs_clock and layout.selection.clock is not None
        table = grid.collect(_rows(page, place), layout, place, timed=timed, delimiter=None)
    if others := [error for error in failures if error.score[0]]:
        table.notes.append(f"Other sheets have only some of the columns, and were not read: {len(others)}.")
    return table


def _chosen(pages: list[Any], sheet: str | int | None, source: str) -> list[Any]:
    if sheet is None:
        return pages
    name = str(sheet).strip().casefold()
    named = [page for page in pages if isinstance(sheet, str) and page.title.strip().casefold() == name]
    numbered = [page for number, page in enumerate(pages, start=1) if str(number) == name]
    if not named and not numbered:
        raise InputError(
            f"{source} has no sheet {sheet!r}. Give one of {listed([page.title for page in pages])}, "
            "or its number from 1."
        )
    return named or numbered


def _rows(page: Any, source: str) -> Iterator[grid.Row]:
    # Some programs declare a wrong size, which would cut the table short.
    page.reset_dimensions()
    cells = 0
    for number, row in enumerate(page.iter_rows(values_only=True), start=1):
        cells += len(row)
        limits.require_count(number, _ROWS_IN_A_SHEET, "rows", source, "Save it again from Excel.")
        limits.require_count(cells, limits.MAX_VALUES, "cells", source, "Delete the unused columns.")
        yield number, [cell_text(value) for value in row]
