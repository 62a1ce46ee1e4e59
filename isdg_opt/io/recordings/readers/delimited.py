"""Tables in text files: CSV, TSV and loggers' output."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterator

from isdg_opt.errors import InputError
from isdg_opt.io import limits
from isdg_opt.io.recordings import grid
from isdg_opt.io.recordings.columns import Mismatch, Request
from isdg_opt.io.recordings.raw_table import RawTable
from isdg_opt.io.text import decode

_DELIMITERS = ("\t", ";", ",", "|", " ")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_DECLARED = re.compile(r'"?sep=(.)"?\n', re.IGNORECASE)
_WORD = re.compile(r'"((?:[^"]|"")*+)"|([^ \t\[(]++(?:[ \t]*+(?:\[[^\]]*+\]|\([^)]*+\)))?(?![^ \t])|[^ \t]+)')
_MOST_LINES_IN_A_CELL = 50


def as_delimiter(delimiter: object) -> str | None:
    """One character. A space stands for any run of spaces and tabs."""
    if delimiter is None:
        return None
    character = _DELIMITER_NAMES.get(str(delimiter).lower(), str(delimiter))
    if len(character) != 1 or character in '"\n\r.-+' or character.isalnum():
        raise InputError(f"The delimiter {delimiter!r} cannot be used. Give one such as , ; | tab or space.")
    return character


def read_delimited(
    content: bytes, source: str, wanted: Request, encoding: str | None, delimiter: str | None
) -> RawTable:
    """The table in a text file. The delimiter is the first with which the header and the request agree."""
    text, guessed = decode(content, source, encoding, fallback=True)
    limits.require_table(text.count("\n") - limits.MAX_TITLE_LINES, 1, source)
    if declared := _DECLARED.match(text):
        delimiter, text = delimiter or as_delimiter(declared[1]), text[declared.end() - 1 :]
    failures = []
    for candidate in [delimiter] if delimiter else _DELIMITERS:
        try:
            layout = grid.locate(grid.head(_rows(text, candidate, source), source), wanted, source)
        except Mismatch as error:
            # Any sentence splits at its spaces, which is no sign of a header.
            failures.append(((error.score[0], 0 if candidate == " " else error.score[1]), str(error)))
            continue
        timed = wanted.needs_clock and layout.selection.clock is not None
        table = grid.collect(_rows(text, candidate, source), layout, source, timed=timed, delimiter=candidate)
        if guessed and not all(c.heading.isascii() and c.unit.isascii() for c in table.columns.values()):
            table.notes.append("The text is not Unicode, and was read as Windows-1252.")
        return table
    advice = " The text is not Unicode: if names look wrong, give --encoding, such as cp1251." * guessed
    raise InputError(max(failures, key=lambda failure: failure[0])[1] + advice)


def _rows(text: str, delimiter: str, source: str) -> Iterator[grid.Row]:
    lines = _lines(text, 0, source)
    number = 0
    for line, end in lines:
        number += 1
        if delimiter == " ":
            yield number, _words(line)
        elif '"' not in line:
            yield number, line.split(delimiter)
        else:
            cells, extra = _quoted_row(line, (more for more, _ in _lines(text, end, source)), delimiter)
            yield number, cells
            number += sum(1 for _ in itertools.islice(lines, extra))


def _lines(text: str, start: int, source: str) -> Iterator[tuple[str, int]]:
    """Each line from ``start`` on, and where the next begins."""
    while start < len(text):
        end = text.find("\n", start)
        end = len(text) if end < 0 else end
        if end - start > limits.MAX_LINE_LENGTH:
            remedy = "Give one row a sample."
            limits.require_count(end - start, limits.MAX_LINE_LENGTH, "characters in a line", source, remedy)
        yield text[start:end], end + 1
        start = end + 1


def _quoted_row(line: str, following: Iterator[str], delimiter: str) -> tuple[list[str], int]:
    """The cells, and how many more lines they take. A quote that is never closed is an ordinary character."""
    # A stray quote must not swallow the rows below it, which are known by having as many delimiters.
    size = line.count(delimiter)
    inside = itertools.takewhile(
        lambda more: not (more[:1].isdigit() and more.count(delimiter) == size),
        itertools.islice(following, _MOST_LINES_IN_A_CELL),
    )
    lines = (more + "\n" for more in itertools.chain([line], inside))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=line.count('"') % 2 == 1)
    try:
        return next(reader), reader.line_num - 1
    except csv.Error:
        return line.split(delimiter), 0


def _words(line: str) -> list[str]:
    """Cells between spaces. A unit in brackets stays with its name, and a comment sign with the first."""
    line = re.sub(r"^\s*([#%]) +", r"\1", line) if "#" in line or "%" in line else line
    if '"' not in line and "[" not in line and "(" not in line:
        return line.split()
    return [inner.replace('""', '"') or word for inner, word in _WORD.findall(line)]
