"""Name single entries of a cost, linear functions of it, and normalisations."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from isdg_opt.errors import InputError
from isdg_opt.model.arrays import Array, as_array, depth
from isdg_opt.model.coordinates import join, layout, spans
from isdg_opt.model.cost import Weights, require_shape
from isdg_opt.model.system import System

_TRACE = "tr Q + sum tr R = 1"

EntryLike: TypeAlias = str | tuple[str | int, ...]
"""``"Q[x1,x2]"``, ``"Q[x1]"``, ``"R[u1,u1]"``, ``("Q", a, b)`` or ``("R", j, a, b)``."""


class Entry(NamedTuple):
    """An entry on or above the diagonal of Q (``weight`` 0) or of the R on player j (``weight`` 1 + j)."""

    weight: int
    row: int
    column: int

    def of(self, weights: Weights) -> float:
        return float(weights.blocks[self.weight][self.row, self.column])

    def label(self, system: System) -> str:
        """``Q[x1,x2]`` or ``R[u1,u1]``, with the system's names."""
        names = weight_names(system)[self.weight]
        return f"{'R' if self.weight else 'Q'}[{names[self.row]},{names[self.column]}]"

    def vector(self, sizes: tuple[int, ...]) -> Array:
        """The linear function that reads this entry from a cost's coordinates."""
        _, _, weight, position = layout(sizes[self.weight])
        place = position[self.row, self.column]
        vector = np.zeros(spans(sizes)[-1].stop)
        vector[spans(sizes)[self.weight].start + place] = 1 / weight[place]
        return vector


def weight_names(system: System) -> tuple[tuple[str, ...], ...]:
    """The names of the rows of Q and of each R."""
    return (system.states, *system.controls)


def all_entries(sizes: tuple[int, ...]) -> list[Entry]:
    """Every entry, in the order of a cost's coordinates."""
    return [Entry(w, a, b) for w, size in enumerate(sizes) for a in range(size) for b in range(a, size)]


def as_entry(system: System, spec: object) -> Entry:
    """Read ``"Q[x1,x2]"``, ``"Q[x1]"``, ``"R[u1,u1]"``, ``("Q", a, b)`` or ``("R", j, a, b)``."""
    if isinstance(spec, Entry):
        return spec
    entry = _named(system, spec.strip()) if isinstance(spec, str) else _indexed(system, spec)
    if entry is None:
        state, control = system.states[0], system.controls[0][0]
        raise InputError(
            f"{spec!r} is not an entry of this game's costs. Write Q[{state},{state}] or "
            f"R[{control},{control}] with the names of states or of one player's controls, or in Python "
            "('Q', a, b) or ('R', j, a, b), counting from 0."
        )
    return Entry(entry.weight, *sorted(entry[1:]))


def as_entries(system: System, specs: Any) -> list[Entry]:
    """The entries in a list, a single entry, or all of them for None."""
    if specs is None:
        return all_entries(system.weight_sizes)
    single = isinstance(specs, str | Entry) or (isinstance(specs, tuple) and specs[:1] in (("Q",), ("R",)))
    entries = [as_entry(system, spec) for spec in ([specs] if single else specs)]
    if not entries:
        raise InputError("entries is empty. Name at least one, or leave it out for all.")
    return entries


def entrywise(sizes: tuple[int, ...], entries: Sequence[Entry], values: Any) -> Weights:
    """Weights with these values at these entries, and NaN elsewhere."""
    blocks = [np.full((size, size), np.nan) for size in sizes]
    for (weight, row, column), value in zip(entries, values):
        blocks[weight][row, column] = blocks[weight][column, row] = value
    return Weights._trusted(blocks)


def as_function(system: System, spec: Any) -> Array:
    """A linear function of a cost's coordinates.

    ``spec`` is an entry, a mapping from entries to coefficients, ``Weights`` W (or their Q and R) for
    ``<W, cost>``, or a flat list with one coefficient for each entry on or above the diagonals, row by row.
    """
    sizes = system.weight_sizes
    if isinstance(spec, Mapping) and set(spec) == {"Q", "R"}:
        spec = Weights(**spec)
    elif isinstance(spec, list | tuple) and len(spec) == 2 and depth(spec) > 1:
        spec = Weights(*spec)
    if isinstance(spec, Weights):
        return join(require_shape(system, spec, "The direction").blocks)
    if isinstance(spec, Mapping) and spec:
        coefficients = as_array(list(spec.values()), "The coefficients").ravel()
        return coefficients @ np.array([as_entry(system, entry).vector(sizes) for entry in spec])
    if isinstance(spec, str | Entry) or (isinstance(spec, tuple) and spec and isinstance(spec[0], str)):
        return as_entry(system, spec).vector(sizes)
    weight = np.concatenate([layout(size)[2] for size in sizes])
    vector = as_array(spec, "The direction")
    if vector.shape != weight.shape:
        raise InputError(
            "A direction is an entry, a dict of entries, Weights(Q, R), "
            f"or a flat list of {len(weight)} numbers."
        )
    return vector / weight


class Normalization(NamedTuple):
    """The costs with ``vector @ coordinates == 1``."""

    vector: Array
    text: str

    @property
    def is_trace(self) -> bool:
        return self.text == _TRACE


def as_normalization(system: System, player: int, spec: object) -> Normalization:
    """``"trace"`` for tr Q + Σ tr R = 1, ``"control"`` for tr R_ii = m_i, or the entry that is 1."""
    sizes = system.weight_sizes
    if isinstance(spec, str) and spec == "trace":
        return Normalization(join([np.eye(size) for size in sizes]), _TRACE)
    if isinstance(spec, str) and spec == "control":
        blocks = [np.eye(size) / size * (w == 1 + player) for w, size in enumerate(sizes)]
        return Normalization(join(blocks), f"tr R = {sizes[1 + player]} on the player's own controls")
    if isinstance(spec, str) and "[" not in spec:
        raise InputError(
            f"Unknown normalization {spec!r}. Choose trace, control, or an entry that is to be 1."
        )
    entry = as_entry(system, spec)
    return Normalization(entry.vector(sizes), f"{entry.label(system)} = 1")


def _named(system: System, text: str) -> Entry | None:
    if text[1:2] != "[" or not text.endswith("]"):
        return None
    inside = text[2:-1]
    pairs = [(inside, inside)] + [
        (inside[:k], inside[k + 1 :]) for k, mark in enumerate(inside) if mark == ","
    ]
    for w, names in enumerate(weight_names(system)):
        for row, column in pairs:
            if text[0] == "QR"[w > 0] and row.strip() in names and column.strip() in names:
                return Entry(w, names.index(row.strip()), names.index(column.strip()))
    return None


def _indexed(system: System, spec: Any) -> Entry | None:
    match spec:
        case ("Q", row, column):
            player = -1
        case ("R", player, row, column) if isinstance(player, numbers.Integral) and int(player) >= 0:
            pass
        case _:
            return None
    weight = int(player) + 1
    if weight > system.n_players:
        return None
    inside = all(
        isinstance(k, numbers.Integral) and 0 <= int(k) < system.weight_sizes[weight] for k in (row, column)
    )
    return Entry(weight, int(row), int(column)) if inside else None
