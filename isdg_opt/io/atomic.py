"""Write a file whole or not at all."""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import os
import secrets
import shutil
import stat
from collections.abc import Iterator
from pathlib import Path

from isdg_opt.errors import InputError
from isdg_opt.io.files import PathLike, as_path

_MAT_TITLE_BYTES = 116  # which hold the time of saving, and no data


def require_writable(path: PathLike) -> None:
    """Raise now the error that writing ``path`` would raise after long work. Nothing is written."""
    path = as_path(path)
    try:
        target = Path(os.path.realpath(path))
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give the name of a file.")
        if not _is_stream(path):
            if not target.parent.is_dir():
                raise InputError(f"Cannot write {path}: there is no folder {target.parent}. Create it first.")
            if not os.access(target.parent, os.W_OK | os.X_OK):
                raise InputError(f"Cannot write {path}: its folder is read-only. Choose another folder.")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"Cannot write {path}: it is read-only. Choose another name.")
    except OSError as error:
        raise _unwritable(path, error) from None


def write_atomic(path: PathLike, content: str | bytes) -> None:
    """Replace ``path`` in one step, so that a failure or Ctrl-C leaves what was there.

    Text is written as UTF-8, with its line endings as they are. An existing file keeps its permissions, and
    a symbolic link stays a link. A pipe or a device is written to directly.
    """
    path = as_path(path)
    require_writable(path)
    data = content.encode("utf-8", "backslashreplace") if isinstance(content, str) else content
    try:
        if _is_stream(path):
            path.write_bytes(data)
        else:
            _replace(Path(os.path.realpath(path)), data)
    except OSError as error:
        raise _unwritable(path, error) from None


@contextlib.contextmanager
def keeping_old(path: PathLike) -> Iterator[list[Path]]:
    """Keep what ``path`` holds as ``NAME.bak1``, ``NAME.bak2``, ..., if the block changes it.

    Afterwards, the list has the copy if one was kept.
    """
    path = as_path(path)
    kept: list[Path] = []
    if not path.is_file() or not path.stat().st_size:
        yield kept
        return
    names = (path.with_name(f"{path.name}.bak{k}") for k in itertools.count(1))
    copy = next(name for name in names if not os.path.lexists(name))
    try:
        shutil.copy2(path, copy)
    except OSError as error:
        copy.unlink(missing_ok=True)
        raise _unwritable(copy, error) from None
    try:
        yield kept
    finally:
        if _digest(path) == _digest(copy):
            copy.unlink()
        else:
            kept.append(copy)


def _digest(path: Path) -> bytes:
    with path.open("rb") as file:
        file.seek(_MAT_TITLE_BYTES if file.read(6) == b"MATLAB" else 0)
        return hashlib.file_digest(file, "sha256").digest()


def _replace(target: Path, data: bytes) -> None:
    scratch = target.with_name(f".isdg-{secrets.token_hex(8)}.tmp")
    try:
        with open(scratch, "xb") as file:
            # Some file systems have no permissions, and a new file has none to keep.
            with contextlib.suppress(OSError):
                scratch.chmod(stat.S_IMODE(target.stat().st_mode))
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def _is_stream(path: Path) -> bool:
    return path.exists() and not path.is_file()


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(
        f"Cannot write {path}: {error.strerror or error}. "
        "Close any program that has it open, or choose another place."
    )
