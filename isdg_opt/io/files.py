"""Open a user's file, or say why that failed."""

from __future__ import annotations

import contextlib
import io
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, TypeAlias

import numpy as np

from isdg_opt.errors import InputError
from isdg_opt.io import limits

PathLike: TypeAlias = str | os.PathLike[str]

BLOCK_BYTES = 2**18
"""How much is read at a time: little enough to stay in the processor's cache."""

_LONGEST_REASON = 200  # characters of another library's message


def as_path(path: object) -> Path:
    """A path, with ``~`` for the home folder."""
    name = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(name, str):
        raise InputError(f"Expected the name of a file, not {type(path).__name__}.")
    if not name or "\0" in name:
        raise InputError(f"{name!r} is not the name of a file. Give a path such as 'data/run1.csv'.")
    return Path(os.path.expanduser(name))


def read_bytes(path: Path, limit: int) -> bytes:
    """The contents of a file or a pipe, which must be non-empty and at most ``limit`` bytes long."""
    too_large = InputError(
        f"{path} is larger than {limits.megabytes(limit)}, which is the limit for this kind of file. "
        "Check that it is the right file, and leave out what is not needed."
    )
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name the files in it.")
        if path.stat().st_size > limit:
            raise too_large
        content = io.BytesIO()
        with path.open("rb") as file:
            while block := file.read(BLOCK_BYTES):
                content.write(block)
                if content.tell() > limit:
                    raise too_large
    except FileNotFoundError:
        raise InputError(f"There is no file {path}. Check its name and the current folder.") from None
    except OSError as error:
        raise InputError(
            f"Cannot read {path}: {error.strerror or error}. Check its name and permissions."
        ) from None
    if not content.tell():
        raise InputError(f"{path} is empty. Save it again.")
    return content.getvalue()


class File:
    """A recording that can be read in pieces, and more than once. A pipe is kept in memory."""

    def __init__(self, path: Path) -> None:
        self.path = path
        usable = (
            os.path.isfile(path)
            and os.access(path, os.R_OK)
            and 0 < path.stat().st_size <= limits.MAX_FILE_BYTES
        )
        self.on_disk = os.path.abspath(path) if usable else None
        self._content = b"" if usable else read_bytes(path, limits.MAX_FILE_BYTES)

    def open(self) -> BinaryIO:
        return self.path.open("rb") if self.on_disk else io.BytesIO(self._content)

    def read(self) -> bytes:
        return read_bytes(self.path, limits.MAX_FILE_BYTES) if self.on_disk else self._content

    def starts_with(self, signature: bytes) -> bool:
        with self.open() as stream:
            return stream.read(len(signature)) == signature

    def count_lines(self, most: int) -> int:
        """The number of lines, counting no further than just past ``most``."""
        lines, last, end = 0, b"", b""
        with self.open() as stream:
            while lines <= most and (block := stream.read(BLOCK_BYTES)):
                end = end or (b"\r" if b"\r" in block and b"\n" not in block else b"\n")
                lines += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord(end)))
                last = block
        return lines + (not last.rstrip(b"\0").endswith(end))


@contextlib.contextmanager
def reading(source: str, kind: str) -> Iterator[None]:
    """Report as bad input whatever another library's reader raises: damaged files fail in any way."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{source} cannot be read as {kind} ({reason(error)}). "
            "It may be damaged or incomplete: save it again."
        ) from None


def reason(error: Exception) -> str:
    """Another library's message, on one short line."""
    return " ".join(str(error).split())[:_LONGEST_REASON] or type(error).__name__


def open_archive(content: bytes, source: str) -> zipfile.ZipFile:
    """A zip archive within the limits. ``zipfile`` reads no more of a member than its declared size."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    members = archive.infolist()
    limits.require_count(len(members), limits.MAX_VARIABLES, "parts", source, "Save only what is needed.")
    limits.require_unpacked(sum(member.file_size for member in members), source)
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise InputError(f"{source} is compressed in an unusual way. Save it again from its own program.")
    return archive
