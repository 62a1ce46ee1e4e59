"""Read the columns that say which trial, participant or condition a row belongs to."""

from __future__ import annotations

import numpy as np

from isdg_opt.errors import InputError
from isdg_opt.io.cells import Exact, quoted
from isdg_opt.io.recordings.columns.values import is_missing
from isdg_opt.io.recordings.raw_table import Column, RawTable
from isdg_opt.model.arrays import Array

UNLABELLED = -1
_POSSIBLE_NAMES = ("none", "null")
"""Words for a missing value that people also give to a trial, such as the one with no assistance."""


def label_codes(column: Column, *, keep_words: bool = False) -> tuple[Array, list[str]]:
    """Each row's index into the labels, which are in order of first appearance. ``UNLABELLED`` has none."""
    cells = column.cells
    starts = np.flatnonzero(np.concatenate([[True], cells[1:] != cells[:-1]]))
    texts = [_label(cell) for cell in cells[starts].tolist()]
    labels = [
        text
        for text in dict.fromkeys(texts)
        if not is_missing(text) or (keep_words and text.lower() in _POSSIBLE_NAMES)
    ]
    known = {label: k for k, label in enumerate(labels)}
    codes = np.array([known.get(text, UNLABELLED) for text in texts], np.int32)
    return np.repeat(codes, np.diff(starts, append=len(cells))), labels


def trial_codes(table: RawTable, complete: Array, clock: Array | None, kept: Array) -> tuple[Array, Array]:
    """Each row's trial, counted from 0 in order of first appearance, and which rows have no label.

    A row without a label goes with its neighbours. Only the ``kept`` rows have to make sense.
    """
    index, size = table.selection.trial, len(table.lines)
    if index is None:
        return np.zeros(size, np.int8), np.zeros(size, bool)
    codes, labels = label_codes(table.columns[index])
    if (stray := _stray_rows(codes, complete)).size:
        codes, named = label_codes(table.columns[index], keep_words=True)
        words = [label for label in named if label not in labels]
        stray = _stray_rows(codes, complete)
        if stray.size:
            raise InputError(
                f"{table.where(stray[0], index)}: the row has values but no trial. Fill in every row's trial."
            )
        table.notes.append(f"The rows whose trial is {quoted(words[0])} were read as a trial of that name.")
        labels = named
    unlabelled = codes == UNLABELLED
    if unlabelled.any():
        before, after = _neighbours(codes)
        codes = np.maximum(np.where(before == UNLABELLED, after, before), 0)
    if not (codes[1:] >= codes[:-1]).all():
        _require_turns(table, index, codes, labels, clock, np.flatnonzero(kept))
    return codes, unlabelled


def split_by_labels(table: RawTable, indices: list[int]) -> dict[tuple[str, ...], Array]:
    """The rows of each combination of labels, in order of first appearance. A missing label is empty."""
    found = [label_codes(table.columns[index], keep_words=True) for index in indices]
    codes = np.array([codes for codes, _ in found])
    order = np.lexsort(codes)
    parts = np.split(order, np.flatnonzero(np.diff(codes[:, order]).any(axis=0)) + 1)
    return {
        tuple("" if codes[rows[0]] == UNLABELLED else labels[codes[rows[0]]] for codes, labels in found): rows
        for rows in sorted(parts, key=lambda rows: rows[0])
    }


def last_known(known: Array) -> Array:
    """For each row, the last one up to it that is ``known``, or else the first row."""
    return np.maximum.accumulate(np.where(known, np.arange(len(known)), 0))


def _label(cell: object) -> str:
    """A whole number reads the same whether it was stored as text, as an integer or as a float."""
    if isinstance(cell, bytes):
        return cell.decode("ascii").strip()
    return str(cell).removesuffix(".0") if isinstance(cell, float | Exact) else str(cell).strip()


def _neighbours(codes: Array) -> tuple[Array, Array]:
    known = codes != UNLABELLED
    return codes[last_known(known)], codes[::-1][last_known(known[::-1])][::-1]


def _stray_rows(codes: Array, complete: Array) -> Array:
    """The rows with values whose trial is not shown by the labels on both sides of them."""
    stray = (codes == UNLABELLED) & complete
    if stray.any():
        before, after = _neighbours(codes)
        stray &= (before != after) | (before == UNLABELLED)
    return np.flatnonzero(stray)


def _require_turns(
    table: RawTable, index: int, codes: Array, labels: list[str], clock: Array | None, rows: Array
) -> None:
    """Trials may take turns on one clock. Otherwise a label that returns may well be a different trial."""
    starts = rows[np.flatnonzero(np.diff(codes[rows], prepend=UNLABELLED))]
    returns = np.delete(starts, np.unique(codes[starts], return_index=True)[1])
    times = None if clock is None else clock[rows][~np.isnan(clock[rows])]
    if returns.size and (times is None or np.all(times[1:] > times[:-1])):
        raise InputError(
            f"{table.where(returns[0], index)}: trial {quoted(labels[codes[returns[0]]])} appears again "
            "after another. Give each trial its own label."
        )
