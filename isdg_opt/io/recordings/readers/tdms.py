"""LabVIEW's binary TDMS files, which npTDMS reads."""

from __future__ import annotations

import io
from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

from isdg_opt.io import limits
from isdg_opt.io.cells import quoted
from isdg_opt.io.extras import require
from isdg_opt.io.files import reading
from isdg_opt.io.recordings.columns.headings import TIME_UNITS, TRIALS, fold, names_a_clock
from isdg_opt.io.recordings.raw_table import Column
from isdg_opt.io.recordings.readers.streams import Stream
from isdg_opt.model.arrays import Array

if TYPE_CHECKING:
    from nptdms import TdmsChannel

_NO_DATE = np.datetime64("1905")  # LabVIEW's dates count from 1904, which a waveform without one has


def tdms_streams(content: bytes, source: str) -> list[Stream]:
    """One stream for the channels of a group that share their timing. A heading is ``group/channel``."""
    nptdms = require("nptdms", "tdms")
    streams = []
    with reading(source, "a TDMS file"), nptdms.TdmsFile.open(io.BytesIO(content)) as file:
        channels = [channel for group in file.groups() for channel in group.channels() if len(channel)]
        limits.require_unpacked(8 * sum(map(len, channels)), source)
        origin = min((start for start in map(_start, channels) if start is not None), default=None)
        together = defaultdict(list)
        for channel in channels:
            together[channel.group_name, len(channel), _timing(channel, origin)].append(channel)
        for (group, size, timing), members in together.items():
            columns = [_column(channel) for channel in members]
            if timing is not None:
                columns.append(Column("wf_increment", "s", timing[0] + timing[1] * np.arange(size)))
            clock = None if timing is None else len(members)
            streams.append(Stream(f"{source}, group {quoted(group)}", columns, clock))
    return streams


def _column(channel: TdmsChannel) -> Column:
    special = names_a_clock(channel.name) or fold(channel.name) in TRIALS
    cells: Array = channel[:]
    heading = channel.name if special else f"{channel.group_name}/{channel.name}"
    return Column(heading, str(channel.properties.get("unit_string", "")), cells)


def _start(channel: TdmsChannel) -> np.datetime64 | None:
    start = channel.properties.get("wf_start_time")
    return start if isinstance(start, np.datetime64) and start > _NO_DATE else None


def _timing(channel: TdmsChannel, origin: np.datetime64 | None) -> tuple[float, float] | None:
    """A waveform's first time, in seconds since the file's first waveform began, and its step."""
    if not channel.properties.get("wf_increment"):
        return None
    start = _start(channel)
    delay = 0.0 if start is None or origin is None else float((start - origin) / np.timedelta64(1, "s"))
    times, per = TIME_UNITS.get(fold(str(channel.properties.get("wf_xunit_string", ""))), (1, 1))
    offset, step = (float(channel.properties.get(key, 0)) for key in ("wf_start_offset", "wf_increment"))
    return delay + offset * times / per, step * times / per
