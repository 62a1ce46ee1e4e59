"""Split a study's tables into one recording for each participant and condition."""

from __future__ import annotations

import dataclasses
import itertools

from isdg_opt.errors import InputError
from isdg_opt.io.recordings.columns.conditions import NoRowChosen
from isdg_opt.io.recordings.columns.labels import split_by_labels
from isdg_opt.io.recordings.columns.request import Request
from isdg_opt.io.recordings.columns.values import present
from isdg_opt.io.recordings.loading import gather, understand
from isdg_opt.io.recordings.raw_table import RawTable
from isdg_opt.io.recordings.units.conversion import plan_conversions
from isdg_opt.model.trajectories import Trajectories

Labels = tuple[str, ...]


def read_groups(tables: list[RawTable], wanted: Request) -> dict[Labels, Trajectories | InputError]:
    """Each group's recording or its error. All are brought into the same units, so that they compare."""
    groups: dict[Labels, list[RawTable]] = {}
    for table in tables:
        for labels, rows in split_by_labels(table, list(table.selection.groups)).items():
            part = table.take(rows)
            if all(labels) or any(present(part.columns[k]).any() for k in table.selection.measured):
                groups.setdefault(labels, []).append(part)
    faults = {labels: fault for labels, parts in groups.items() if (fault := _fault(labels, parts, wanted))}
    usable = [part for labels, parts in groups.items() if labels not in faults for part in parts]
    plan = iter(plan_conversions(usable, wanted))
    recordings: dict[Labels, Trajectories | InputError] = {}
    for labels, parts in groups.items():
        try:
            own = None if labels in faults else list(itertools.islice(plan, len(parts)))
            recordings[labels] = faults.get(labels) or gather(understand(parts, wanted, own), wanted)
        except InputError as error:
            recordings[labels] = error
    chosen = {labels: found for labels, found in recordings.items() if not isinstance(found, NoRowChosen)}
    return chosen or recordings


def _fault(labels: Labels, parts: list[RawTable], wanted: Request) -> InputError | None:
    """What is wrong with a group's labels or its own units."""
    if not all(labels):
        place = parts[0].where(0, parts[0].selection.groups[labels.index("")])
        return InputError(f"{place}: the row has values but no label. Fill in every row's label.")
    try:
        plan_conversions([dataclasses.replace(part, notes=[]) for part in parts], wanted)
    except InputError as error:
        return error
    return None
