"""Vicon's CSV export: sections such as Devices and Trajectories, each at its own rate.

A section has its title, its rate in Hz, a row of devices or markers, a row of names that begins with Frame
and Sub Frame, and a row of units.
"""

from __future__ import annotations

import itertools
import re

import numpy as np

from isdg_opt.errors import InputError
from isdg_opt.io.cells import quoted
from isdg_opt.io.recordings.columns.labels import last_known
from isdg_opt.io.recordings.columns.values import looks_numeric
from isdg_opt.io.recordings.raw_table import Column
from isdg_opt.io.recordings.readers.rows import Row, cell_at, split_rows, text_columns
from isdg_opt.io.recordings.readers.streams import Stream

SIGNATURE = re.compile(r'^"?[0-9.]+[",;\t ]*\n.*\n[" ]*Frame[" ]*([,;\t])[" ]*Sub Frame', re.MULTILINE | re.I)
_ABOVE_NAMES = 3  # rows: the title, the rate and the devices


def vicon_streams(text: str, source: str, delimiter: str) -> list[Stream]:
    """One stream a section. A heading is ``marker.name``, such as ``Subject:LASI.X``."""
    rows = list(split_rows(text, delimiter, source))
    starts = [
        k - _ABOVE_NAMES for k, (_, cells) in enumerate(rows) if cell_at(cells, 1).lower() == "sub frame"
    ]
    sections = [rows[start:stop] for start, stop in itertools.pairwise([*starts, len(rows)]) if start >= 0]
    return [stream for section in sections if (stream := _section(section, source))]


def _section(rows: list[Row], source: str) -> Stream | None:
    data = [row for row in rows[_ABOVE_NAMES + 2 :] if looks_numeric(row[1][0]) and len(row[1]) > 2]
    if not data:
        return None
    title, (line, rate), devices, names, units = rows[0][1], rows[1], *(cells for _, cells in rows[2:5])
    if not re.fullmatch(r"[0-9]*[1-9][0-9]*(?:[.,][0-9]+)?", rate[0].strip()):
        raise InputError(
            f"{source}, row {line}: {quoted(rate[0])} is not a rate in Hz. Export the file again."
        )
    lines, cells = text_columns(data, len(names), source)
    written = [cell_at(devices, k) for k in range(len(names))]
    owners = [written[k] for k in last_known(np.array(written) != "")]
    columns = [
        Column(f"{owner}.{name}" if owner and name else name, cell_at(units, k), cells[k])
        for k, (owner, name) in enumerate(zip(owners, map(str.strip, names)))
    ]
    stream = Stream(f"{source}, section {quoted(title[0])}", columns, len(columns), lines)
    frame, sub_frame = stream.numbers(0), stream.numbers(1)
    samples = (frame - 1) * (np.nanmax(sub_frame, initial=0) + 1) + sub_frame
    columns.append(Column("Frame over rate", "s", samples / float(rate[0].replace(",", "."))))
    return stream
