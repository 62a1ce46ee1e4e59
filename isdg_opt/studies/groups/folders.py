"""Find a study's files, and read from their names whose they are."""

from __future__ import annotations

import os
import re
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from isdg_opt.errors import InputError
from isdg_opt.io.files import PathLike, as_path
from isdg_opt.io.recordings.readers.formats import SUFFIXES_READ
from isdg_opt.model.arrays import count

_FIELD = re.compile(r"\{(\w+)\}")
_NAMED_IN_A_NOTE = 3


class Labels(NamedTuple):
    """Whose recording this is. A study without conditions, or without groups, has None for them."""

    participant: str
    condition: str | None = None
    group: str | None = None

    def __str__(self) -> str:
        return ", ".join(filter(None, (self.participant, self.condition)))


def is_pattern(source: PathLike) -> bool:
    """Whether a path has a field such as ``{participant}`` in it, and is no file's own name."""
    return bool(_FIELD.search(os.fspath(source))) and not as_path(source).exists()


def find_files(source: PathLike) -> tuple[dict[Labels, list[Path]], list[str]]:
    """The files of each participant and condition, and notes on how the names were read.

    Args:
        source: a pattern such as ``data/{participant}_{condition}.csv``, or a folder in a usual layout.
    """
    path, notes = as_path(source), []
    if is_pattern(path):
        first = next(k for k, part in enumerate(path.parts) if _FIELD.search(part) or "*" in part)
        folder, pattern = Path(*path.parts[:first]), "/".join(path.parts[first:])
        if "{participant}" not in pattern:
            raise InputError(
                f"The pattern {source} needs {{participant}} where the participant's name stands."
            )
        names = _files_in(folder, depth=len(path.parts) - first)
    else:
        folder = path
        names = [name for name in _files_in(folder, depth=2) if _is_recording(name)]
        pattern = _usual_pattern(folder, names)
        notes.append(f"The files' names were read as {pattern}.")
    expression = _expression(pattern)
    files: dict[Labels, list[Path]] = {}
    others = []
    for name in names:
        if match := expression.fullmatch(name):
            fields = match.groupdict()
            labels = Labels(fields["participant"], fields.get("condition"), fields.get("group"))
            files.setdefault(labels, []).append(folder / name)
        elif _is_recording(name):
            others.append(name)
    if not files:
        example = f" It holds, for example, {others[0]}." if others else ""
        raise InputError(f"No file in {folder} matches {pattern}.{example}")
    if others:
        listed = ", ".join(others[:_NAMED_IN_A_NOTE]) + ", ..." * (len(others) > _NAMED_IN_A_NOTE)
        notes.append(f"Left out, as not named like {pattern}: {listed} ({count(len(others), 'file')}).")
    return files, notes


def natural_order(text: str) -> list[str | int]:
    """A key that sorts p2 before p10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", text))]


def _files_in(folder: Path, depth: int) -> list[str]:
    """Relative names, ``depth`` levels down at most, without hidden files and the lock files of Excel."""
    if not folder.is_dir():
        raise InputError(f"There is no folder {folder}. Check its name and the current folder.")
    paths = (path for level in range(depth) for path in folder.glob("*/" * level + "*") if not path.is_dir())
    names = [path.relative_to(folder) for path in paths]
    visible = (name for name in names if not any(part.startswith((".", "~$")) for part in name.parts))
    return sorted((name.as_posix() for name in visible), key=natural_order)


def _is_recording(name: str) -> bool:
    return name.lower().endswith(SUFFIXES_READ)


def _usual_pattern(folder: Path, names: list[str]) -> str:
    """``p01/calm.csv``, ``p01_calm.csv`` or ``p01.csv``, where the names leave little doubt.

    Taking trials for participants would make a study look larger than it is, so anything else is refused.
    """
    if not names:
        raise InputError(f"{folder} holds no recordings. Name their folder, or give a pattern.")
    stems = [str(PurePosixPath(name).with_suffix("")) for name in names]
    for separator in "/_":
        pairs = [stem.split(separator) for stem in stems if separator in stem]
        if 2 * len(pairs) <= len(stems):
            continue
        participants, conditions = {pair[0] for pair in pairs}, {pair[-1] for pair in pairs}
        if {len(pair) for pair in pairs} == {2}:
            if len(participants) == 1 and separator == "_" and pairs[0][0].isalpha():
                break  # subject_01.csv, subject_02.csv
            if len(participants) >= len(conditions):
                return f"{{participant}}{separator}{{condition}}.{{suffix}}"
        example = next(name for name in names if separator in name)
        guess = separator.join(["{condition}", "{participant}"]) + PurePosixPath(example).suffix
        raise InputError(
            f"Cannot tell which part of a name such as {example} is the participant. Give a pattern with "
            f"{{participant}} and any of {{condition}}, {{group}} and *, such as '{folder / guess}'."
        )
    return "{participant}.{suffix}"


def _expression(pattern: str) -> re.Pattern[str]:
    """A field or a ``*`` stands for any text within one name. A field that is repeated must agree."""
    parts, seen = [], set()
    for k, part in enumerate(_FIELD.split(pattern)):
        if k % 2 == 0:
            parts.append("[^/]*".join(map(re.escape, part.split("*"))))
        elif part == "suffix":
            parts.append(f"(?i:{'|'.join(suffix[1:] for suffix in SUFFIXES_READ)})")
        elif part in (*Labels._fields, "trial"):
            parts.append(f"(?P={part})" if part in seen else f"(?P<{part}>[^/]+?)")
            seen.add(part)
        else:
            raise InputError(
                f"A pattern knows {{participant}}, {{condition}}, {{group}}, {{trial}} and {{suffix}}, not "
                f"{{{part}}}. Write * for a part that does not matter."
            )
    return re.compile("".join(parts))
