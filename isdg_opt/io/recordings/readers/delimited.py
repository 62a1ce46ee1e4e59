"""Tables in text files: CSV, TSV and loggers' output."""

from __future__ import annotations

import contextlib
import itertools
import re

from isdg_opt.errors import InputError
from isdg_opt.io import limits
from isdg_opt.io.files import File
from isdg_opt.io.recordings.columns.request import Request, as_delimiter
from isdg_opt.io.recordings.columns.selection import Mismatch
from isdg_opt.io.recordings.raw_table import RawTable
from isdg_opt.io.recordings.readers import dspace, labview, vicon
from isdg_opt.io.recordings.readers.clean_text import read_clean
from isdg_opt.io.recordings.readers.grid import collect
from isdg_opt.io.recordings.readers.header_rows import HEAD_ROWS, Layout, head, locate
from isdg_opt.io.recordings.readers.rows import split_rows
from isdg_opt.io.recordings.readers.streams import stream_tables
from isdg_opt.io.text import decode

_DELIMITERS = ("\t", ";", ",", "|", " ")
_DECLARED = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)
_ROW_NAMES = re.compile(r'"[^"\n]*"([ \t,;])(?:"[^"\n]*"\1)*"[^"\n]*"[ \t]*\n(?="[^"\n]*"\1)')
_EXPORTS = (
    (labview.SIGNATURE, labview.labview_streams),
    (vicon.SIGNATURE, vicon.vicon_streams),
    (dspace.SIGNATURE, dspace.dspace_streams),
)
"""Programs whose files have a layout of their own. Each signature captures the delimiter."""


def read_text(file: File, wanted: Request) -> list[RawTable]:
    """The table in a text file, or the tables in a program's export."""
    source, n_lines = str(file.path), file.count_lines(limits.MAX_ROWS + limits.MAX_TITLE_LINES)
    limits.require_table(n_lines - limits.MAX_TITLE_LINES, 1, source)
    top = _top(file)
    text, guessed = decode(top or file.read(), source, wanted.encoding, fallback=True)
    for signature, read_streams in _EXPORTS:
        if match := signature.search(text):
            whole = decode(file.read(), source, wanted.encoding, fallback=True)[0]
            return stream_tables(read_streams(whole, source, match[1]), source, wanted)
    text, declared = _as_table(text, source)
    layout, delimiter = _find_layout(text, source, wanted, wanted.delimiter or declared, guessed)
    limits.require_table(n_lines - layout.start + 1, len(layout.selection.indices), source)
    table = None
    if top and wanted.decimal != ",":
        # What is wrong with the top of the file is for the careful reader to say, which sees all of it.
        with contextlib.suppress(InputError):
            first_rows = collect(split_rows(text, delimiter, source), layout, source, wanted, delimiter)
            table = read_clean(file, first_rows, layout, n_lines)
    if top and table is None:
        text = _as_table(decode(file.read(), source, wanted.encoding, fallback=True)[0], source)[0]
    table = table or collect(split_rows(text, delimiter, source), layout, source, wanted, delimiter)
    if guessed and not all(c.heading.isascii() and c.unit.isascii() for c in table.columns.values()):
        table.notes.append("The text is not Unicode, and was read as Windows-1252.")
    return [table]


def _top(file: File) -> bytes | None:
    """The lines that hold the header and some data. None for a file that is short, or not in single bytes."""
    with file.open() as stream:
        lines = list(itertools.islice(stream, 2 * HEAD_ROWS))
    top = b"".join(lines)
    return top if len(lines) == 2 * HEAD_ROWS and b"\0" not in top else None


def _as_table(text: str, source: str) -> tuple[str, str | None]:
    """The text without Excel's line ``sep=;``, and with a heading for R's row names. Also their delimiter."""
    if declared := _DECLARED.match(text):
        return text[declared.end() - 1 :], as_delimiter(declared[1])
    if quoted := _ROW_NAMES.match(text):
        (_, names), (_, first) = itertools.islice(split_rows(text, quoted[1], source), 2)
        if len(first) == len(names) + 1 and first[-1].strip():
            return f'"row"{quoted[1]}{text}', quoted[1]
    return text, None


def _find_layout(
    text: str, source: str, wanted: Request, delimiter: str | None, guessed: bool
) -> tuple[Layout, str]:
    """The delimiter is the first with which the header and the request agree."""
    failures = []
    for candidate in [delimiter] if delimiter else [mark for mark in _DELIMITERS if mark in text + " "]:
        try:
            return locate(head(split_rows(text, candidate, source), source), wanted, source), candidate
        except Mismatch as error:
            # Any sentence splits at its spaces, which is no sign of a header.
            failures.append(((error.score[0], 0 if candidate == " " else error.score[1]), error))
    advice = "The text is not Unicode: if names look wrong, give --encoding, such as cp1251." * guessed
    raise max(failures, key=lambda failure: failure[0])[1].advising(advice)
