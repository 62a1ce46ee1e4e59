"""Outer bounds on linear functions of the cost over a solution set, with an allowance for round-off."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import astuple, replace
from functools import cached_property, partial

import numpy as np

from isdg_opt.errors import GeometryError
from isdg_opt.geometry.face import SMALL_PERTURBATION, VISIBLE, Face, minimal_face
from isdg_opt.geometry.ranges import NEGLIGIBLE, Range, section_at, value_ranges
from isdg_opt.geometry.relaxation import Relaxation
from isdg_opt.geometry.section import Section
from isdg_opt.geometry.shifted import ShiftedSet
from isdg_opt.inverse.problem import Problem
from isdg_opt.inverse.solver import Solver
from isdg_opt.model.arrays import Array
from isdg_opt.model.coordinates import split
from isdg_opt.model.cost import Cost
from isdg_opt.model.entries import Entry
from isdg_opt.parallel import one_thread, progress_bar
from isdg_opt.tolerances import ROUND_OFF

_LAST_DIGITS = 100 * ROUND_OFF
"""An entry counts as fixed if its range is narrower than this share of the central cost's largest entry."""

_NAMED = 4
"""A note names this many entries, and counts the rest."""

_BATCH_ENTRIES = 25_000
"""Entries are bounded in batches of about this many coordinates, between two moves of the progress bar."""

LONG_WORK = 2e6
"""From this product of entries, equations and coordinates, bounds take seconds and show their progress."""


class Cones:
    """An inner and an outer description of one player's solution set, which must contain ``cost``.

    The inner one is ``face``, whose points are members. The outer one is ``relaxation``, which contains every
    cost that reproduces the gain up to round-off. ``known`` is ``cost`` as a point of the problem's
    embedding.
    """

    def __init__(self, problem: Problem, cost: Cost, solver: Solver) -> None:
        self.problem, self.solver = problem, solver
        self.known = problem.space.point(problem.space.theta_of(cost))
        self.relaxation, self._start = Relaxation.for_round_off(problem).around(problem.embedding, self.known)

    @cached_property
    def face(self) -> Face:
        return minimal_face(self.problem, self.relaxation, self._start, self.known)

    def inner(self, normalization: Array) -> Section | None:
        """The section of ``face`` on which ``normalization @ cost = 1``, or None if it is empty."""
        return section_at(self.problem, self.face.cone, normalization, self.solver)

    def outer(self, normalization: Array) -> Section | None:
        """The section of the relaxed cone on which ``normalization @ cost = 1``, or None if it is empty."""
        return section_at(self.problem, self.relaxation.cone(self._start), normalization, self.solver)

    def ratio(self, top: Array, bottom: Array) -> Range:
        """Return the range of ``(top @ cost) / (bottom @ cost)`` over the cone.

        As in the Charnes-Cooper transformation, that is the range of ``±top`` on the sections where
        ``±bottom`` is 1.
        """
        sections = {sign: section for sign in (1, -1) if (section := self.inner(sign * bottom))}
        parts = [
            Bounds(self, sign * bottom, partial(sections.__getitem__, sign)).of_functions(sign * top[None])[0]
            for sign in sections
        ]
        if not parts:
            raise GeometryError("The denominator is zero for every cost of the set.")
        if len(parts) == 1 and np.isinf(parts[0].round_off) and self.outer(-min(sections) * bottom):
            return Range(-np.inf, np.inf, round_off=np.inf)  # Round-off can change the denominator's sign.
        low, high, gap, dual, round_off = zip(*map(astuple, parts))
        return Range(min(low), max(high), max(gap), all(dual), max(round_off))


class Bounds:
    """Outer bounds over the costs of ``cones`` with ``normalization @ cost = 1``.

    ``inner`` returns ``cones.inner(normalization)``. It is a function because large sets do without it.
    """

    def __init__(self, cones: Cones, normalization: Array, inner: Callable[[], Section]) -> None:
        self._cones, self._find_inner, self._problem = cones, inner, cones.problem
        self._entries: dict[Entry, Range] = {}
        parts = cones.problem, cones.relaxation, cones.known, normalization
        self._shifted = (
            ShiftedSet(*parts) if cones.solver.name == "auto" and ShiftedSet.suits(*parts) else None
        )

    def of_functions(self, vectors: Array) -> list[Range]:
        """Return the range of each row of ``vectors``, a linear function of the user's cost.

        The ranges allow for round-off in the gain, in the first of these ways that applies:

        1. A large set of nearly singular costs is bounded by ``ShiftedSet``, if that proves every end.
        2. Where round-off moves the set by less than ``SMALL_PERTURBATION`` of its width, the exact set is
           bounded, and each end is moved outward by the first-order effect that its multipliers give.
        3. Otherwise both the exact and the relaxed set are bounded, and the wider ends are returned.
        """
        if self._shifted:
            found = self._shifted.ranges(vectors)
            if all(np.isfinite(one.gap) for one in found):
                return found
        if self._perturbation is not None:
            return value_ranges(self._inner, vectors, self._perturbation)
        found = []
        for outer, inner in zip(value_ranges(self._outer, vectors), value_ranges(self._inner, vectors)):
            low, high = min(outer.low, inner.low), max(outer.high, inner.high)
            round_off = sum(a - b for a, b in ((inner.low, low), (high, inner.high)) if a != b)
            found.append(replace(outer, low=low, high=high, round_off=round_off))
        return found

    def of_entries(self, entries: Sequence[Entry]) -> list[Range]:
        """Return each entry's range. Each is computed once."""
        waiting = [entry for entry in dict.fromkeys(entries) if entry not in self._entries]
        self._entries.update(
            zip(waiting, _in_batches(self._problem, self._center, waiting, self.of_functions))
        )
        return [self._entries[entry] for entry in entries]

    def kind(self, found: Range, at_unit_trace: bool) -> str:
        """Classify an entry by its range, as ``undetermined``, ``fixed``, ``free`` or ``bounded``.

        At unit trace no range is wider than 1, so one of that width counts as free.
        """
        width = found.high - found.low
        if self._is_undetermined(found):
            return "undetermined"
        if width <= _LAST_DIGITS * self._size:
            return "fixed"
        return "free" if width == np.inf or (at_unit_trace and width > 1 - VISIBLE) else "bounded"

    def note(self, entries: Sequence[Entry]) -> str:
        """Sentences that name the entries whose ranges round-off has visibly widened, if there are any."""
        system, undetermined, widened = self._problem.system, list[str](), list[str]()
        for entry, found in zip(entries, self.of_entries(entries)):
            if found.round_off > VISIBLE * self._size:
                (undetermined if self._is_undetermined(found) else widened).append(entry.label(system))
        sentences = [f"The gain hardly depends on {_some(undetermined)}, which it leaves undetermined."]
        sentences.append(f"The ranges are widened for round-off in the gain at {_some(widened)}.")
        return " ".join(text for text, names in zip(sentences, (undetermined, widened)) if names)

    def _is_undetermined(self, found: Range) -> bool:
        """Whether round-off alone accounts for half of the entry's largest magnitude."""
        return found.round_off > VISIBLE * self._size and 2 * found.round_off >= max(-found.low, found.high)

    @property
    def _inner(self) -> Section:
        return self._find_inner()

    @cached_property
    def _center(self) -> Array:
        return self._shifted.center if self._shifted else self._inner.coordinates(self._inner.center)

    @cached_property
    def _size(self) -> float:
        return float(np.abs(self._center).max())

    @cached_property
    def _perturbation(self) -> Array | None:
        """``Relaxation.perturbation`` for this section, or None unless a first-order bound is accurate.

        That needs a bounded section with definite members, and a perturbation that is small beside it.
        """
        if not self._inner.bounded or self._inner.sizes != self._inner.problem.embedding.sizes:
            return None
        perturbation = self._cones.relaxation.perturbation(self._inner.cone)
        return perturbation if np.linalg.norm(perturbation, axis=0).sum() < SMALL_PERTURBATION else None

    @cached_property
    def _outer(self) -> Section:
        section = self._cones.outer(self._inner.normalization)
        if section is None:
            raise GeometryError("The normalising entry is too near zero to bound the others. Choose another.")
        return section


def entry_ranges(
    section: Section, entries: Sequence[Entry], ranges: Callable[[Array], list[Range]]
) -> list[Range]:
    """Return the range of each entry on a section. ``ranges`` bounds the rows of a matrix of functions."""
    return _in_batches(section.problem, section.coordinates(section.center), entries, ranges)


def _in_batches(
    problem: Problem, center: Array, entries: Sequence[Entry], ranges: Callable[[Array], list[Range]]
) -> list[Range]:
    """Apply ``ranges`` to the entries in batches, with a progress bar. One BLAS thread is fastest here."""
    width = problem.embedding.dimension
    size, work = max(1, _BATCH_ENTRIES // width), len(entries) * len(problem.rows) * width
    found: list[Range] = []
    with one_thread(), progress_bar("Bounds", len(entries), None if work > LONG_WORK else False) as advance:
        for start in range(0, len(entries), size):
            batch = entries[start : start + size]
            found += ranges(np.array([entry.vector(problem.sizes) for entry in batch]))
            advance(len(batch))
    blocks = split(center, problem.sizes)
    return [_tidied(blocks[entry.weight], entry, one) for entry, one in zip(entries, found)]


def _tidied(center: Array, entry: Entry, found: Range) -> Range:
    """Remove the solver's error from an entry's range. ``center`` is that weight at the central cost.

    Ends that agree within ``NEGLIGIBLE`` of the entry's size are merged, and a diagonal entry's ends are at
    least 0.
    """
    low, high = found
    size = np.sqrt(abs(center[entry.row, entry.row] * center[entry.column, entry.column]))
    if high - low <= NEGLIGIBLE * size:
        low = high = 0.0 if max(-low, high) <= NEGLIGIBLE * size else (low + high) / 2
    if entry.row == entry.column:
        low, high = low if low > NEGLIGIBLE * min(high, size) else 0.0, max(high, 0.0)
    return replace(found, low=low, high=high)


def _some(names: list[str]) -> str:
    return ", ".join(names[:_NAMED]) + f" and {len(names) - _NAMED} more" * (len(names) > _NAMED)
