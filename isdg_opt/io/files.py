"""Open a user's file, or say why that failed."""

from __future__ import annotations

import contextlib
import io
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

from isdg_opt.errors import InputError
from isdg_opt.io import limits

PathLike: TypeAlias = str | os.PathLike[str]


def as_path(path: Any) -> Path:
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
            while block := file.read(2**20):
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


@contextlib.contextmanager
def reading(source: str, kind: str) -> Iterator[None]:
    """Report as bad input whatever another library's reader raises: damaged files fail in any way."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{source} cannot be read as {kind} ({reason}). It may be damaged or incomplete: save it again."
        ) from None


def open_archive(content: bytes, source: str) -> zipfile.ZipFile:
    """A zip archive within the limits. ``zipfile`` reads no more of a member than its declared size."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    members = archive.infolist()
    limits.require_count(len(members), limits.MAX_VARIABLES, "parts", source, "Save only what is needed.")
    limits.require_unpacked(sum(member.file_size for member in members), source)
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise InputError(f"{source} is compressed in an unusual way. Save it again from its own program.")
    return archive
