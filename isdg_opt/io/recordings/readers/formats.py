"""Choose the reader for a recording. A new kind of file is added here."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

from isdg_opt.errors import InputError
from isdg_opt.io.array_files.matrices import SUFFIXES, read_variables
from isdg_opt.io.files import File, PathLike, as_path
from isdg_opt.io.recordings.columns.request import Request
from isdg_opt.io.recordings.raw_table import RawTable
from isdg_opt.io.recordings.readers.array_tables import array_tables
from isdg_opt.io.recordings.readers.delimited import read_text
from isdg_opt.io.recordings.readers.frames import is_frame, read_frame, read_parquet
from isdg_opt.io.recordings.readers.streams import stream_tables
from isdg_opt.io.recordings.readers.tdms import tdms_streams
from isdg_opt.io.recordings.readers.workbooks import read_workbook

if TYPE_CHECKING:
    from pandas import DataFrame

Recording: TypeAlias = "PathLike | DataFrame"
Recordings: TypeAlias = "Recording | Iterable[Recording]"

Reader: TypeAlias = Callable[[Request], list[RawTable]]
"""Finds the requested columns in one file, or raises ``Mismatch``."""

_WORKBOOKS, _PARQUET = (".xlsx", ".xlsm"), (".parquet", ".pq")
SUFFIXES_READ = (".csv", ".tsv", ".txt", ".dat", ".log", ".lvm", ".tdms", *_WORKBOOKS, *_PARQUET, *SUFFIXES)
"""The usual suffixes of recordings. A file with any other is read as text, unless it is ``NOT_READ``."""

NOT_READ = (
    ".xls",
    ".xlsb",
    ".ods",
    ".json",
    ".toml",
    ".npy",
    ".pkl",
    ".pickle",
    ".h5",
    ".gz",
    ".zip",
    ".bag",
)


def open_recording(item: Recording, name: str) -> Reader:
    """The reader of a file, by its suffix and its first bytes. ``name`` is what a DataFrame is called."""
    if is_frame(item):
        return partial(read_frame, item, name)
    if not isinstance(item, str | os.PathLike):
        raise InputError(
            f"Expected the name of a file or a pandas DataFrame, not {type(item).__name__}. "
            "For arrays, use Trajectories(t, x, u)."
        )
    path = as_path(item)
    source, suffix = str(path), path.suffix.lower()
    if suffix in NOT_READ:
        raise InputError(
            f"{source}: {suffix} files are not read. Save it as CSV, xlsx, Parquet, .npz or .mat."
        )
    if suffix in SUFFIXES:
        return partial(array_tables, read_variables(path), source)
    file = File(path)
    if suffix in _WORKBOOKS or file.starts_with(b"PK\x03\x04"):
        return partial(read_workbook, file.read(), source)
    if suffix in _PARQUET or (file.starts_with(b"PAR1") and file.read().endswith(b"PAR1")):
        return partial(read_parquet, file.read(), source)
    if suffix == ".tdms" or file.starts_with(b"TDSm"):
        return partial(stream_tables, tdms_streams(file.read(), source), source)
    return partial(read_text, file)
