"""Decide which signals on separate clocks belong together: in several files, channels or sparse rows."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from isdg_opt.errors import InputError
from isdg_opt.io.recordings.columns.header import Header
from isdg_opt.io.recordings.columns.request import Request
from isdg_opt.io.recordings.columns.selection import Mismatch, select
from isdg_opt.io.recordings.columns.values import present
from isdg_opt.io.recordings.raw_table import RawTable
from isdg_opt.io.recordings.time.alignment import LONGEST_BRIDGE, SIMULTANEOUS
from isdg_opt.io.recordings.time.clocks import read_columns
from isdg_opt.io.recordings.time.merging import merge
from isdg_opt.model.arrays import Array

_FEWEST_SAMPLES = 4
"""From this many values, a column's empty cells are taken to show a slower rate, and not lost samples."""

_MOST_NEIGHBOURS = 0.1
"""A signal is slower than the rows if at most this share of its samples stand in consecutive rows."""

_MOST_SHARED = 0.5
"""The rows are sparse if less than this share of the rarest signal's rows have all signals."""

_SAMPLED_ROWS = 2000
"""Enough to tell how the rows are laid out."""

_MOST_GAPS = 0.1
"""The share of an even clock's steps that may be longer, at lost rows or at the starts of trials."""


class Unjoinable(InputError):
    """The tables are not parts of one recording. More likely, one of them lacks a column."""


def join_sparse_rows(table: RawTable, wanted: Request) -> RawTable:
    """Bring the signals of a table with sparse rows to one clock. Any other table is returned as it is.

    Rows are sparse if each holds only some signals, as in a log with one row a message. The columns are then
    split into tables by the rows that they fill, and those are merged by their times.
    """
    selection = table.selection
    if wanted.dt is not None or selection.clock is None:
        return table
    timed = present(table.columns[selection.clock])
    filled = {index: present(table.columns[index]) & timed for index in selection.measured}
    any_value = np.logical_or.reduce(list(filled.values()))
    foreign = _has_foreign_rows(table, any_value, wanted)
    if not foreign and not _are_sparse([rows[timed] for rows in filled.values()]):
        return table
    if wanted.masks and not foreign and _has_one_clock(table, list(filled.values()), wanted):
        return table
    # A discrete-time game has one step, and rows that lack a signal are gaps in it.
    complete = np.logical_and.reduce(list(filled.values()))
    if wanted.system.discrete and complete.any() and not (foreign and np.array_equal(complete, any_value)):
        return table
    patterns: dict[bytes, list[int]] = {}
    for index in filled.keys() - {selection.clock}:
        patterns.setdefault(np.packbits(filled[index]).tobytes(), []).append(index)
    special = selection._replace(signals=(), condition=None)
    parts = [(special._replace(offered=tuple(found)), filled[found[0]]) for found in patterns.values()]
    for index in set(selection.indices) - {*selection.measured, *special.indices}:
        parts.append((special._replace(tested=(index,)), present(table.columns[index]) & timed))
    if not all(rows.any() for _, rows in parts):
        return table
    tables = [dataclasses.replace(table, selection=part).take(np.flatnonzero(rows)) for part, rows in parts]
    places = [{index: index for index in (*part.offered, *part.tested)} for part, _ in parts]
    return merge(tables, places, selection, table.source, wanted)


def join_parts(parts: Sequence[RawTable], wanted: Request) -> list[RawTable]:
    """Join tables that each have only some signals. Those with the same columns are successive trials."""
    kinds: dict[frozenset[str], list[RawTable]] = {}
    for part in parts:
        kinds.setdefault(frozenset(_names(part, wanted)), []).append(part)
    if len({len(kind) for kind in kinds.values()}) > 1:
        found = "; ".join(f"{len(kind)} like {kind[0].source}" for kind in [*kinds.values()][:4])
        raise Unjoinable(f"there are {found}. Give one of each kind for every trial, in the same order.")
    return [_join_set(tables, wanted) for tables in zip(*kinds.values())]


def qualify_headings(part: RawTable, wanted: Request) -> None:
    """Rename each column that the user wrote as ``file/heading``, to tell it from another file's."""
    indices = [*part.selection.offered, *part.selection.tested]
    header = Header([part.columns[index].heading for index in indices], part.source)
    for name in wanted.references:
        if (
            name.startswith(wanted.prefix)
            and (k := header.find_if_clear(name[len(wanted.prefix) :])) is not None
        ):
            column = part.columns[indices[k]]
            part.columns[indices[k]] = column._replace(heading=name, unit=column.written_unit)


def _names(part: RawTable, wanted: Request) -> set[str]:
    """Which of the columns that the user refers to this table has."""
    headings = [part.columns[k].heading for k in (*part.selection.offered, *part.selection.tested)]
    header = Header(headings, part.source)
    return {name for name in wanted.references if header.find_if_clear(name) is not None}


def _has_one_clock(table: RawTable, filled: list[Array], wanted: Request) -> bool:
    """Whether the rows are the ticks of one clock, at some of which a slower sensor has no value."""
    if any(np.array_equal(rows, np.any(filled, axis=0)) for rows in filled):
        return True
    clock = read_columns(table.take(np.arange(len(table.lines))), wanted)[1]
    assert clock is not None
    steps = np.abs(np.diff(clock[~np.isnan(clock)]).astype(float))
    return bool(steps.min() > (1 - SIMULTANEOUS) * np.quantile(steps, 1 - _MOST_GAPS))


def _has_foreign_rows(table: RawTable, any_value: Array, wanted: Request) -> bool:
    """Whether the rows without any wanted value are messages about other signals, and not lost samples.

    They are if the clock advances across them by about its usual step.
    """
    rows = np.flatnonzero(any_value)[:_SAMPLED_ROWS]
    skipped = np.diff(rows) > 1
    if skipped.sum() < _FEWEST_SAMPLES or skipped.all():
        return False
    try:
        clock = read_columns(table.take(rows), wanted)[1]
    except InputError:  # It is raised again for the whole table, if it holds there.
        return False
    assert clock is not None
    steps = np.diff(clock).astype(float)
    return bool(np.median(steps[skipped]) <= LONGEST_BRIDGE * np.median(steps[~skipped]))


def _are_sparse(filled: list[Array]) -> bool:
    """Whether a signal skips rows, or the signals seldom share one, in whatever order their messages came."""
    rarest = min(map(np.count_nonzero, filled))
    shared = np.count_nonzero(np.logical_and.reduce(filled))
    seldom = rarest >= _FEWEST_SAMPLES and shared < _MOST_SHARED * rarest
    return bool(seldom) or any(map(_skips_rows, filled))


def _skips_rows(filled: Array) -> bool:
    neighbours = np.count_nonzero(filled[1:] & filled[:-1])
    return bool(filled.sum() >= _FEWEST_SAMPLES and neighbours <= _MOST_NEIGHBOURS * filled.sum())


def _join_set(tables: Sequence[RawTable], wanted: Request) -> RawTable:
    """Merge one table of each kind into a table with all signals."""
    source = " with ".join(dict.fromkeys(table.source for table in tables))
    labelled = max(tables, key=lambda table: len(table.selection.labels)).selection
    headings = [
        wanted.clock,
        *wanted.groups[: len(labelled.groups)],
        *[wanted.trial] * (labelled.trial is not None),
    ]
    places = []
    for table in tables:
        indices = dict.fromkeys((*table.selection.offered, *table.selection.tested))
        places.append({index: len(headings) + k for k, index in enumerate(indices)})
        headings += [table.columns[index].heading for index in indices]
    mapped = {name: text for name, text in wanted.mapped.items() if name in wanted.names}
    try:
        selection = select(headings, dataclasses.replace(wanted, mapped=mapped), source)
    except Mismatch:
        raise
    except InputError:
        raise Unjoinable(
            "more than one has the same signal. Say which file to take it from, as in --column "
            "'u=motor/u' for the column u of motor.csv."
        ) from None
    if wanted.dt is not None:
        raise InputError(f"{source}: each has only some of the columns, so they need clocks, and not --dt.")
    places = [{old: new for old, new in found.items() if new in selection.indices} for found in places]
    needed = [k for k, found in enumerate(places) if found]
    return merge([tables[k] for k in needed], [places[k] for k in needed], selection, source, wanted)
