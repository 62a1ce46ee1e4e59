"""Read a long table of plain numbers with NumPy's parser, straight from the disk.

This is only a short cut. Whatever the careful reader in ``grid`` would treat specially, such as a comment, an
empty cell or a row of totals, makes it give up, so both give the same table.
"""

from __future__ import annotations

import os

import numpy as np

from isdg_opt.io.files import BLOCK_BYTES, File
from isdg_opt.io.recordings.raw_table import RawTable
from isdg_opt.io.recordings.readers.grid import is_footer
from isdg_opt.io.recordings.readers.header_rows import Layout
from isdg_opt.io.recordings.readers.rows import split_rows

_SPECIAL = (b'"', b"#", b"%", b"//", b"\0", b"[", b"(", b"\x0b", b"\x0c", b"\x1a")
_SPARE_CHARACTERS = 7  # by which a text cell may outgrow those at the top of the file
_EXACT_DIGITS = 15  # of a whole number that a float holds; ROS's clock has more
_TAIL_BYTES = 2**16  # within which the last line is sought


def read_clean(file: File, top: RawTable, layout: Layout, n_lines: int) -> RawTable | None:
    """The whole table, given the careful reading of its ``top`` rows and the file's number of lines."""
    assert top.delimiter is not None
    first, types = int(top.lines[0]), _types(top, len(layout.headings))
    if file.on_disk is None or types is None or top.notes or first != layout.start:
        return None
    blank = _closing_blank_lines(file, first, top.delimiter)
    if blank is None:
        return None
    try:
        delimiter = None if top.delimiter == " " else top.delimiter
        dtype = [(str(k), kind) for k, kind in enumerate(types)]
        rows = np.loadtxt(
            file.on_disk, dtype, None, delimiter, skiprows=first - 1, encoding="latin-1", ndmin=1
        )
    except (ValueError, OSError):
        return None
    if len(rows) != n_lines - blank - (first - 1):
        return None
    only_labels = set(top.selection.labels) - set(top.selection._replace(trial=None, groups=()).indices)
    columns = {}
    for index, column in top.columns.items():
        cells = rows[str(index)]
        if cells.dtype.kind == "S" and np.strings.str_len(cells).max() == cells.itemsize:
            return None
        as_text = cells.dtype.kind == "S" and index not in only_labels
        columns[index] = column._replace(cells=cells.astype(np.dtypes.StringDType()) if as_text else cells)
    lines = np.arange(first, first + len(rows), dtype=np.int32)
    return RawTable(top.source, top.selection, columns, lines, [], top.delimiter)


def _types(top: RawTable, width: int) -> list[str] | None:
    """Floats for the measured columns and a numeric clock, and bytes for labels and for tested columns."""
    selection = top.selection
    types = ["S1"] * width
    for index, column in top.columns.items():
        cells = column.cells.tolist()
        longest = max(map(len, cells))
        numeric = index in (*selection.measured, selection.clock) and all(map(_is_float, cells))
        if index in selection.measured and not numeric:
            return None
        if not numeric or index in selection.labels:
            types[index] = f"S{longest + _SPARE_CHARACTERS}"
        else:
            whole = index == selection.clock and longest > _EXACT_DIGITS and all(map(str.isdigit, cells))
            types[index] = "i8" if whole else "f8"
    # Between semicolons, 1.234 may be over a thousand, unless other cells show the decimal point.
    points = any(
        "." in c and len(c.rpartition(".")[2].strip()) != 3
        for k in selection.measured
        for c in top.columns[k].cells
    )
    return types if top.delimiter != ";" or points else None


def _is_float(cell: str) -> bool:
    try:
        float(cell)
    except ValueError:
        return False
    return True


def _closing_blank_lines(file: File, first: int, delimiter: str) -> int | None:
    """How many empty lines end the file. None if anything from line ``first`` on needs the careful reader."""
    with file.open() as stream:
        for _ in range(first - 1):
            stream.readline()
        while block := stream.read(BLOCK_BYTES):
            if not block.isascii() or any(sign[:1] in block and sign in block for sign in _SPECIAL):
                return None
        stream.seek(-min(_TAIL_BYTES, stream.tell()), os.SEEK_END)
        tail = stream.read().decode("latin-1")
    filled = tail.rstrip("\r\n")
    last = filled.rpartition("\n")[2]
    if last == filled or any(is_footer(cells, []) for _, cells in split_rows(last, delimiter, "")):
        return None
    return max(tail.count("\n", len(filled)) - 1, 0)
