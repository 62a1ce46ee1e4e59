"""Gather a study's recordings, one for each participant and condition, from wherever the user keeps them."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

from isdg_opt.errors import InputError
from isdg_opt.io.files import as_path
from isdg_opt.io.recordings.readers.formats import Recordings
from isdg_opt.io.recordings.trajectories import load_groups
from isdg_opt.model.arrays import is_sequence
from isdg_opt.model.system import System, as_system
from isdg_opt.model.trajectories import Trajectories
from isdg_opt.results.conditions import require_alike
from isdg_opt.studies.groups.folders import Labels, find_files, is_pattern

if TYPE_CHECKING:
    from pandas import DataFrame

Key: TypeAlias = str | tuple[str, str]
"""A participant, or a participant and a condition."""
StudySource: TypeAlias = "Recordings | Mapping[Key, Trajectories | Recordings]"
Systems: TypeAlias = System | Mapping[Key | None, System]


class Recording(NamedTuple):
    """One participant in one condition.

    Attributes:
        data: the trials, or a list of what ``load_trajectories`` reads them from, or why there are none.
    """

    labels: Labels
    system: System
    data: Trajectories | list[Path | DataFrame] | InputError


def gather(
    systems: Systems,
    source: StudySource,
    columns: Mapping[str, str],
    groups: Mapping[str, str] | None,
    reading: Mapping[str, Any],
) -> tuple[list[Recording], list[str]]:
    """The recordings, and notes on how they were found.

    Args:
        columns: the grouping column for any of ``participant``, ``condition`` and ``group``.
    """
    first, notes = _first_system(systems), list[str]()
    found: Mapping[Labels, Any]
    if columns:
        found, notes = _from_columns(source, first, columns, reading)
    elif isinstance(source, Mapping):
        found = _from_mapping(source)
    elif isinstance(source, str | os.PathLike) and not as_path(source).is_file():
        files, notes = find_files(source)
        found = {labels: _without_copies(paths) for labels, paths in files.items()}
    else:
        raise InputError(
            "Name the column that tells the participants apart, as in participant='subject' "
            "(--participant subject). Or give a folder, or a pattern such as 'data/{participant}.csv'."
        )
    if not found:
        raise InputError(f"The study has no recording. {' '.join(notes)}".strip())
    if groups is not None:
        found = _in_groups(found, groups)
    _require_one_group_each(list(found))
    _require_used(systems, list(found))
    return [Recording(labels, _system_of(systems, labels), data) for labels, data in found.items()], notes


def _from_columns(
    source: StudySource, system: System, columns: Mapping[str, str], reading: Mapping[str, Any]
) -> tuple[dict[Labels, Trajectories | InputError], list[str]]:
    """The recordings, and notes on the files and rows that belong to nobody."""
    if "participant" not in columns:
        raise InputError("Grouping columns need the participants' column too. Name it.")
    named = isinstance(source, str | os.PathLike) and (is_pattern(source) or as_path(source).is_dir())
    if named or isinstance(source, Mapping):
        raise InputError("Grouping columns are read from files or DataFrames. List those, or name no column.")

    def read(files: Recordings) -> dict[tuple[str, ...], Trajectories | InputError]:
        return load_groups(files, system, list(columns.values()), **reading)

    notes: list[str] = []
    try:
        parts = read(source)
    except InputError:
        # A file that cannot be read at all must not stop the others.
        items = list(source) if isinstance(source, list | tuple) else []
        errors = [_error_of(read, item) for item in items]
        if all(errors) or not any(errors):
            raise
        parts = read([item for item, error in zip(items, errors) if not error])
        notes = [f"Left out: {error}" for error in errors if error]
    notes += [f"Left out: {error}" for names, error in parts.items() if not all(names)]
    return {Labels(**dict(zip(columns, names))): data for names, data in parts.items() if all(names)}, notes


def _error_of(read: Callable[..., object], source: object) -> InputError | None:
    try:
        read(source)
    except InputError as error:
        return error
    return None


def _from_mapping(source: Mapping[Any, Any]) -> dict[Labels, Trajectories | list[Path | DataFrame]]:
    found: dict[Labels, Trajectories | list[Path | DataFrame]] = {}
    keys = [_names(key) for key in source]
    if {len(key) for key in keys} not in ({1}, {2}) or len(set(keys)) < len(keys):
        raise InputError("The recordings' keys must be distinct participants, or (participant, condition).")
    for key, data in zip(keys, source.values()):
        if not isinstance(data, Trajectories):
            items = data if is_sequence(data) else [data]
            data = [as_path(item) if isinstance(item, str | os.PathLike) else item for item in items]
        found[Labels(*key)] = data
    return found


def _names(key: object) -> tuple[str, ...]:
    return tuple(map(str, key)) if isinstance(key, tuple) else (str(key),)


def _without_copies(paths: list[Path]) -> list[Path] | InputError:
    """The paths, or an error if two differ only in their suffix: one recording would then count twice."""
    stems = [path.with_suffix("") for path in paths]
    if copies := [path.name for path, stem in zip(paths, stems) if stems.count(stem) > 1]:
        return InputError(f"{' and '.join(copies)} may be one recording. Give a pattern with one suffix.")
    return paths


def _in_groups(found: Mapping[Labels, Any], groups: Mapping[str, str]) -> dict[Labels, Any]:
    if not isinstance(groups, Mapping):
        raise InputError("groups must give each participant's group, as in {'p01': 'patients', ...}.")
    if any(labels.group for labels in found):
        raise InputError("The recordings already name their groups. Leave out groups.")
    known = {str(participant): str(group) for participant, group in groups.items()}
    if missing := [labels.participant for labels in found if labels.participant not in known]:
        raise InputError(f"groups does not name the participant {missing[0]!r}. Give everyone a group.")
    return {labels._replace(group=known[labels.participant]): data for labels, data in found.items()}


def _require_one_group_each(everyone: Sequence[Labels]) -> None:
    """Refuse a participant who is in two groups, since groups are compared as different people."""
    group_of: dict[str, str | None] = {}
    for participant, _, group in everyone:
        if group_of.setdefault(participant, group) != group:
            raise InputError(
                f"{participant} is in the groups {group_of[participant]} and {group}. If that is one person, "
                "make these conditions. If it is two, give them different names."
            )


def _first_system(systems: Systems) -> System:
    """One of the systems, after checking that all have the same signals."""
    if not isinstance(systems, Mapping):
        return as_system(systems)
    if not systems:
        raise InputError("The dict of systems is empty. Give one System, or one for each condition.")
    every = [as_system(system) for system in systems.values()]
    require_alike(every[0], every, "System {}")
    return every[0]


def _keys_for(labels: Labels) -> list[tuple[str, ...]]:
    """The keys that fit a recording, the most specific first. The empty one stands for everyone else."""
    pair = [] if labels.condition is None else [(labels.participant, labels.condition)]
    return [*pair, *((name,) for name in labels if name is not None), ()]


def _require_used(systems: Systems, everyone: Sequence[Labels]) -> None:
    """Refuse a key that fits no recording. A mistyped one would silently leave them with another plant."""
    fitting = {key for labels in everyone for key in _keys_for(labels)}
    for key in systems if isinstance(systems, Mapping) else ():
        if key is not None and _names(key) not in fitting:
            raise InputError(f"There is a system for {key!r}, but no such participant, condition or group.")


def _system_of(systems: Systems, labels: Labels) -> System:
    """The system under the most specific key that fits."""
    if not isinstance(systems, Mapping):
        return systems
    known = {() if key is None else _names(key): system for key, system in systems.items()}
    for key in _keys_for(labels):
        if key in known:
            return known[key]
    raise InputError(f"There is no system for {labels}. Give one for each condition, or each participant.")
