"""A ``Structure`` resolved for one player of one system: zero patterns and homogeneous linear conditions."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from isdg_opt.checker.reading import Document, Terms, read_rules, read_terms
from isdg_opt.errors import InputError
from isdg_opt.inverse.custom import CustomConstraints
from isdg_opt.model.arrays import Array, count, dims
from isdg_opt.model.coordinates import layout
from isdg_opt.model.entries import (
    Entry,
    EntryLike,
    Normalization,
    all_entries,
    as_entry,
    as_normalization,
    weight_names,
)
from isdg_opt.model.structure import Structure
from isdg_opt.model.system import System


class Linear(NamedTuple):
    """``vector @ coordinates`` is ``==``, ``>=`` or ``>`` zero."""

    vector: Array
    relation: str


@dataclass(frozen=True, eq=False)
class Rules:
    """Every condition here holds at any positive scale, except ``custom``, which holds at ``normalization``.

    ``patterns`` is true where an entry may be non-zero. With ``outputs`` the first is that of W in Q = H'WH.
    ``cut`` says that the last linear condition was derived from ``custom``.
    """

    sizes: tuple[int, ...]
    patterns: tuple[Array, ...]
    outputs: Array | None
    linear: tuple[Linear, ...]
    normalization: Normalization
    custom: CustomConstraints | None = None
    cut: bool = False

    @classmethod
    def of(
        cls, system: System, player: int, structure: Structure, normalization: EntryLike | None = None
    ) -> Rules:
        sizes = system.weight_sizes
        patterns = _patterns(system, player, structure)
        scale = chosen = as_normalization(system, player, "trace" if normalization is None else normalization)
        known = [(as_entry(system, spec), value) for spec, value in structure.known]
        linear = []
        anchor = next(((entry, value) for entry, value in known if value), None)
        if anchor:
            scale = Normalization(
                anchor[0].vector(sizes) / anchor[1], f"{anchor[0].label(system)} = {anchor[1]:g}"
            )
            linear.append(Linear(scale.vector, ">"))
        for entry, value in known:
            if not value and (entry.weight or structure.outputs is None):
                patterns[entry.weight][entry.row, entry.column] = False
                patterns[entry.weight][entry.column, entry.row] = False
            elif (entry, value) != anchor:
                linear.append(Linear(entry.vector(sizes) - value * scale.vector, "=="))
        for pair, value in structure.ratios:
            first, second = (as_entry(system, spec).vector(sizes) for spec in pair)
            linear.append(Linear(first - value * second, "=="))
        for spec, limits in structure.bounds:
            vector = as_entry(system, spec).vector(sizes)
            linear += [
                Linear(sign * (vector - limit * scale.vector), ">=")
                for sign, limit in zip((1, -1), limits)
                if limit is not None
            ]
        custom = None
        if structure.constraints is not None:
            if anchor and normalization is not None:
                raise InputError("With constraints and a known non-zero entry, leave normalization out.")
            custom = CustomConstraints(structure.constraints, sizes)
            linear += [
                Linear(row + offset * scale.vector, relation) for row, offset, relation in custom.affine_rows
            ]
        for mask in patterns:
            mask &= np.outer(mask.diagonal(), mask.diagonal())
        if not patterns[1 + player].diagonal().all():
            raise InputError(
                f"The structure zeroes a weight of player {player + 1} on their own control. "
                "R_ii must be positive definite, so leave its diagonal free."
            )
        return cls(
            sizes,
            tuple(patterns),
            _outputs(system, structure),
            tuple(row for row in linear if row.vector.any()),
            scale if normalization is None else chosen,
            custom if custom and custom.nonlinear else None,
        )

    @property
    def forces_singular_Q(self) -> bool:
        return bool(self.patterns[0].diagonal().sum() < self.sizes[0])

    @property
    def restricts_Q(self) -> bool:
        """Whether anything stops a cross weight from being folded into Q."""
        return bool(self.forces_singular_Q or not self.patterns[0].all() or self.linear or self.custom)

    def with_row(self, row: Linear, cut: bool = False) -> Rules:
        return replace(self, linear=(*self.linear, row), cut=cut)

    def entries(self) -> list[Entry]:
        """The entries that no pattern sets to zero."""
        return [
            entry
            for entry in all_entries(self.sizes)
            if (entry.weight == 0 and self.outputs is not None) or self.patterns[entry.weight][entry[1:]]
        ]

    def to_dict(self) -> dict[str, Any]:
        return {
            "patterns": [None if mask.all() else mask.astype(int).tolist() for mask in self.patterns],
            "outputs": None if self.outputs is None else self.outputs.tolist(),
            "linear": [{"terms": self._terms(row.vector), "relation": row.relation} for row in self.linear],
            "normalization": {
                "terms": self._terms(self.normalization.vector),
                "text": self.normalization.text,
            },
            "custom": self.custom is not None,
            "cut": self.cut,
        }

    @classmethod
    def from_dict(cls, document: Document, sizes: tuple[int, ...]) -> Rules:
        """The rules of a result file, read as the checker reads them."""

        def vector(terms: Terms) -> Array:
            return np.sum([value * Entry(*entry).vector(sizes) for entry, value in terms.items()], axis=0)

        patterns, outputs, linear, custom, cut = read_rules(document, sizes)
        scale = document["normalization"]
        return cls(
            sizes,
            tuple(patterns),
            outputs,
            tuple(Linear(vector(terms), relation) for terms, relation in linear),
            Normalization(vector(read_terms(scale["terms"], sizes)), str(scale["text"]).replace("Σ", "sum")),
            CustomConstraints(None, sizes) if custom else None,
            cut,
        )

    def _terms(self, vector: Array) -> list[list[float]]:
        """``[weight, row, column, coefficient]`` for each entry that the function reads."""
        rows, columns, scale = (np.concatenate([layout(size)[k] for size in self.sizes]) for k in range(3))
        weights = np.concatenate([np.full(len(layout(size)[0]), w) for w, size in enumerate(self.sizes)])
        used = np.flatnonzero(vector)
        return [[int(weights[k]), int(rows[k]), int(columns[k]), float(vector[k] * scale[k])] for k in used]


def _outputs(system: System, structure: Structure) -> Array | None:
    H = structure.outputs
    if H is None:
        return None
    if H.shape[1] != system.n_states:
        raise InputError(
            f"outputs is {dims(H.shape)}, but needs one column for each of the {system.n_states} states."
        )
    scaled = H
    for axis in (0, 1):
        largest = np.abs(scaled).max(axis=axis, keepdims=True)
        scaled = scaled / np.where(largest > 0, largest, 1.0)
    if np.linalg.matrix_rank(scaled) < len(H):
        raise InputError(
            "The rows of outputs are not independent. Leave out those that the others determine."
        )
    return np.asarray(H)


def _patterns(system: System, player: int, structure: Structure) -> list[Array]:
    names = list(weight_names(system))
    if structure.outputs is not None:
        names[0] = ("",) * len(structure.outputs)
    patterns = []
    for w, size in enumerate(map(len, names)):
        diagonal = structure.diagonal in (True, "R" if w else "Q")
        absent = not structure.cross_weights and w not in (0, 1 + player)
        patterns.append(
            np.eye(size, dtype=bool) & (not absent) if diagonal or absent else np.ones((size, size), bool)
        )

    grouped: dict[int, Array] = {}
    for group in structure.blocks:
        members = [_member(names, member) for member in group]
        if len({w for w, _ in members}) != 1:
            raise InputError(
                f"The block {list(group)} must hold states only, or controls of one player only."
            )
        w, index = members[0][0], [a for _, a in members]
        grouped.setdefault(w, np.eye(len(names[w]), dtype=bool))[np.ix_(index, index)] = True
    given = structure.pattern or ()
    if len(given) not in (0, 1, len(names)):
        raise InputError(
            f"pattern's R needs one matrix or None for each of the {count(system.n_players, 'player')}."
        )
    for w, mask in [*grouped.items(), *((w, mask) for w, mask in enumerate(given) if mask is not None)]:
        if mask.shape != patterns[w].shape:
            raise InputError(f"A pattern is {dims(mask.shape)}, but its weight is {dims(patterns[w].shape)}.")
        patterns[w] &= mask
    return patterns


def _member(names: list[tuple[str, ...]], member: object) -> tuple[int, int]:
    if isinstance(member, numbers.Integral) and 0 <= int(member) < len(names[0]):
        return 0, int(member)
    for w, group in enumerate(names):
        if member and member in group:
            return w, group.index(member)
    raise InputError(f"blocks names {member!r}, which is no state or control. Indices count states from 0.")
