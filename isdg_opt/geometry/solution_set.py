"""Every cost that explains one player's gain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from isdg_opt.checker.proofs import TOLERANCE
from isdg_opt.errors import GeometryError, InputError
from isdg_opt.geometry import extreme, representatives
from isdg_opt.geometry.ball import largest_ball
from isdg_opt.geometry.face import Face, minimal_face
from isdg_opt.geometry.membership import is_member
from isdg_opt.geometry.ranges import Range, lowest, value_range
from isdg_opt.geometry.sampling import hit_and_run
from isdg_opt.geometry.section import Section
from isdg_opt.inverse.certificate import Status, Verdict
from isdg_opt.inverse.frame import Frame
from isdg_opt.inverse.solver import Solver
from isdg_opt.model.arrays import Array, as_choice, as_integer, as_number
from isdg_opt.model.coordinates import join, split
from isdg_opt.model.cost import Cost, Weights, require_shape
from isdg_opt.model.entries import Entry, as_entries, as_function, as_normalization, entrywise
from isdg_opt.parallel import map_in_threads
from isdg_opt.table import Table

REPRESENTATIVES = ("margin", "conditioned", "analytic", "nearest")
_WORTH_THREADS = 15
"""From this dimension on, Clarabel, which releases the interpreter's lock, takes most of a bound's time."""


class ExtremePoint(Cost):
    """An extreme point of the closure. It is ``admissible`` if Q ≻ 0 and R_ii ≻ 0."""

    admissible: bool

    @property
    def cost(self) -> Cost:
        return Cost._trusted(self.blocks)


@dataclass(frozen=True, eq=False)
class ChebyshevCenter:
    """The ball of ``radius`` around ``cost`` fits in the set, and none above ``upper_bound`` does."""

    cost: Cost
    radius: float
    upper_bound: float
    exact: bool


@dataclass(frozen=True, eq=False)
class MinimaxCenter:
    """The middle of the entry-wise bounds, which need not be a member, and its largest possible errors."""

    cost: Weights
    error: float
    errors: Weights


class SolutionSet:
    """The cone of costs for which a player's gain is the best response. docs/geometry.md has the methods.

    ``dimension`` and ``contains`` describe the cone. The rest describes its normalised section. Where the
    gains have errors, ``caveat`` says that the set leaves them out.
    """

    def __init__(
        self, verdict: Verdict, solver: Solver, normalization: Any = None, exact: bool = True
    ) -> None:
        self.caveat = "" if exact else "This takes the gains as exact. For error bars, use the intervals."
        self._verdict, self._problem, self._solver = verdict, verdict.problem, solver
        self._system = self._problem.system
        self._normalization = self._problem.rules.normalization
        if normalization is not None:
            self._normalization = as_normalization(self._system, self._problem.i, normalization)
        self._ranges: dict[Entry, Range] = {}

    def normalized(self, normalization: Any) -> SolutionSet:
        """The same cone under ``"trace"``, ``"control"`` (tr R_ii = m_i), or an entry that is to be 1."""
        if self._problem.rules.custom:
            raise InputError("Your own constraints hold at one scale. Pass normalization to identify.")
        return SolutionSet(self._verdict, self._solver, normalization, not self.caveat)

    @property
    def normalization(self) -> str:
        return self._normalization.text

    @property
    def is_empty(self) -> bool:
        if self._verdict.status == Status.UNDECIDED:
            raise GeometryError(f"The solution set is not known. {self._verdict.reason}")
        return self._verdict.status == Status.INFEASIBLE

    @property
    def dimension(self) -> int:
        """Of the cone, counting scale: 1 for a single ray, and 0 where it is empty."""
        return 0 if self.is_empty else self._face.cone.dimension

    @property
    def is_sharp(self) -> bool:
        """False where round-off in the gains moves a singular set visibly. The set described is then a thin
        one around it: the bounds are approximate, and ``dimension`` is an upper bound."""
        return self.is_empty or self._face.exact

    @property
    def is_bounded(self) -> bool:
        return self.is_empty or self._section.bounded

    @property
    def is_polytope(self) -> bool:
        return self.is_empty or (self.is_bounded and self._facets is not None)

    def contains(self, cost: Weights, tolerance: float = TOLERANCE) -> bool:
        """Whether a cost, at any scale, obeys the structure and reproduces the gain to ``tolerance``.

        Q may be singular. R_ii may not.
        """
        blocks = require_shape(self._system, cost, "cost").blocks
        return is_member(self._problem, blocks, as_number(tolerance, "tolerance"))

    def representative(self, kind: str = "margin", prior: Weights | None = None) -> Cost:
        """The member with the largest ``"margin"``, the best ``"conditioned"``, the ``"analytic"`` centre,
        or the ``"nearest"`` to ``prior`` once that is normalised."""
        kind, section = as_choice(kind, "representative", REPRESENTATIVES), self._section
        if (kind == "nearest") != (prior is not None):
            raise InputError("The representative 'nearest' needs a prior, and no other takes one.")
        if prior is not None:
            target = join(require_shape(self._system, prior, "prior").blocks)
            if not self._normalization.vector @ target > 0:
                raise InputError(f"The prior cannot be scaled so that {self.normalization}.")
            target = target / (self._normalization.vector @ target)
        if section.dimension == 0:
            return self._cost(section.frame, section.center)
        if kind == "nearest":
            point = representatives.nearest_to(section, target)
        elif kind == "analytic":
            point = representatives.analytic_center(self._compact("analytic centre"))
        elif kind == "margin":
            point = representatives.largest_margin(section)
        else:
            point = representatives.best_conditioned(section)
        # In awkward units the optimum can be too near singular to reproduce the gain in floating point.
        costs = [self._cost(section.frame, point + depth * section.center) for depth in (0, 1e-7, 1e-5, 1e-3)]
        return next(filter(self.contains, costs), costs[0])

    def chebyshev_center(self) -> ChebyshevCenter:
        """The largest Frobenius ball in the normalised set, within its affine hull. Exact for a polytope."""
        section = self._compact("Chebyshev centre")
        point, radius, bound = largest_ball(section, self._facets)
        return ChebyshevCenter(self._cost(section.frame, point), radius, bound, bound <= radius * (1 + 1e-6))

    def minimax_center(self) -> MinimaxCenter:
        """The weights whose largest entry-wise error, over all members, is least."""
        self._compact("minimax centre")
        pairs = list(zip(*(weights.blocks for weights in self.bounds())))
        errors = Weights._trusted([(high - low) / 2 for low, high in pairs])
        center = Weights._trusted([(high + low) / 2 for low, high in pairs])
        return MinimaxCenter(center, max(float(block.max()) for block in errors.blocks), errors)

    def extreme_point(self, direction: Any) -> ExtremePoint:
        """An extreme point that maximises a linear function: an entry, a dict of entries, or ``Weights``."""
        function = self._section.function(as_function(self._system, direction))
        return self._extreme(*extreme.extreme_point(self._section, function))

    def vertices(self) -> list[ExtremePoint]:
        """All extreme points of a polytope. There are none if the set is empty."""
        if self.is_empty:
            return []
        section = self._compact("finite list of vertices")
        if self._facets is None:
            cause = "your own constraints" if section.custom else "the semidefiniteness of a full weight"
            raise GeometryError(
                f"The set is not found to be a polytope: its boundary is shaped by {cause}, so its extreme "
                "points cannot be listed. Use extreme_point or sample, or a diagonal structure."
            )
        points = [self._extreme(section.frame, point) for point in extreme.vertices(section, self._facets)]
        return sorted(points, key=lambda point: tuple(-join(point.blocks).round(9)))

    def bounds(self, entries: Sequence[Any] | None = None) -> tuple[Weights, Weights]:
        """The least and the largest value of each entry. Entries that were not asked for are NaN."""
        chosen = as_entries(self._system, entries)
        section = self._section
        self._entry_range(chosen[0])  # This compiles what the threads share.
        plain = (
            section.bounded and not section.custom and self._solver.first(section.frame.sizes) == "clarabel"
        )
        threaded = plain and section.dimension >= _WORTH_THREADS
        lows, highs = zip(*(map_in_threads if threaded else map)(self._entry_range, chosen))
        return entrywise(self._problem.sizes, chosen, lows), entrywise(self._problem.sizes, chosen, highs)

    def function_bounds(self, function: Any) -> Range:
        """The range of an entry, of ``{entry: coefficient}``, or of the inner product with ``Weights``."""
        return value_range(self._section, self._section.function(as_function(self._system, function)))

    def ratio_bounds(self, numerator: Any, denominator: Any) -> Range:
        """The range of one linear function over another, which does not depend on the normalisation."""
        top, bottom = (as_function(self._system, part) for part in (numerator, denominator))
        if self._problem.rules.custom:
            return self._constrained_ratio(top, bottom)
        parts = [
            value_range(section, section.function(sign * top))
            for sign in (1, -1)
            if (section := self._scaled_by(sign * bottom))
        ]
        if not parts:
            raise GeometryError("The denominator is zero for every cost of the set.")
        return Range(min(r.low for r in parts), max(r.high for r in parts), max(r.gap for r in parts))

    def identifiability(self, entries: Sequence[Any] | None = None) -> Table:
        """Each entry's range, and whether it is ``fixed``, ``bounded`` or ``free``.

        An entry is free if a bound is infinite, or if it takes every value that unit trace allows.
        """
        records = []
        for entry in self._problem.rules.entries() if entries is None else as_entries(self._system, entries):
            low, high = self._entry_range(entry)
            free = high - low > 1 - 1e-6 if self._normalization.is_trace else np.isinf(high - low)
            kind = "fixed" if low == high else "free" if free else "bounded"
            records.append({"entry": entry.label(self._system), "low": low, "high": high, "identified": kind})
        return Table.of(records, f"At the scale {self.normalization}. {self.caveat}".strip())

    def sample(self, count: int, seed: int | None = None, thin: int | None = None) -> list[Cost]:
        """Members drawn by hit-and-run, uniform in the limit. A chain keeps every ``thin``-th step."""
        section = self._compact("uniform distribution")
        rng = np.random.default_rng(None if seed is None else as_integer(seed, "seed", 0))
        start = representatives.analytic_center(section)
        thin = None if thin is None else as_integer(thin, "thin")
        points = hit_and_run(section, start, as_integer(count, "count"), rng, thin)
        return [self._cost(section.frame, point) for point in points]

    def __repr__(self) -> str:
        return f"SolutionSet({self._system.players[self._problem.i]!r}, {self._verdict.status})"

    @cached_property
    def _face(self) -> Face:
        if self.is_empty:
            raise GeometryError(
                "The solution set is empty: no admissible cost explains this gain. "
                "The player's nearest.solution_set describes the nearest gain that has one."
            )
        assert self._verdict.cost is not None
        theta = self._problem.theta_of(self._verdict.cost)
        return minimal_face(self._problem, theta, self._solver, self._verdict.status == Status.FEASIBLE)

    @cached_property
    def _base(self) -> Section:
        """The section at unit trace in balanced units, which is bounded and well scaled."""
        trace = join([np.eye(size) for size in self._problem.sizes]) * self._problem.stretch
        return Section(self._problem, self._face.cone, trace, True, self._solver, constrained=False)

    def _scaled_by(self, function: Array) -> Section | None:
        """The section where a function is 1, or None if it is never positive."""
        if all((np.linalg.eigvalsh(block) > 0).all() for block in split(function, self._problem.sizes)):
            return Section(self._problem, self._face.cone, function, True, self._solver)
        pulled = self._base.function(function)
        low, high = value_range(self._base, pulled)
        if high <= 1e-7 * abs(low) + 1e-9 * np.abs(function / self._problem.stretch).max():
            return None
        return Section(self._problem, self._base.cone, function, low > 1e-7 * high, self._solver)

    @cached_property
    def _section(self) -> Section:
        section = self._scaled_by(self._normalization.vector)
        if section is None:
            raise GeometryError(f"No cost of the set can be scaled so that {self.normalization}.")
        return section

    def _compact(self, feature: str) -> Section:
        if not self._section.bounded:
            raise GeometryError(
                f"At the scale {self.normalization} the set is unbounded, so it has no {feature}. "
                "Use normalized('trace'), or give bounds in the structure."
            )
        return self._section

    @cached_property
    def _facets(self) -> Array | None:
        return extreme.facets(self._section)

    def _entry_range(self, entry: Entry) -> Range:
        if entry not in self._ranges:
            section = self._section
            found = value_range(section, section.function(entry.vector(self._problem.sizes)))
            if entry.row == entry.column:
                low = max(found.low, 0.0) if found.low > 1e-7 * found.high or np.isinf(found.high) else 0.0
                found = replace(found, low=low, high=max(found.high, 0.0))
            self._ranges[entry] = found
        return self._ranges[entry]

    def _constrained_ratio(self, top: Array, bottom: Array) -> Range:
        """Dinkelbach's iteration, since the user's constraints do not survive a change of scale."""
        section = self._compact("ratio bounds under your own constraints")
        f, g = section.function(top), section.function(bottom)
        low, high = value_range(section, g)
        if low <= 1e-7 * high and high >= 1e-7 * low:
            return Range(-np.inf, np.inf, dual=False)
        start, ends = representatives.analytic_center(section), []
        for sign in np.sign(high) * np.array([1, -1]):
            ratio = f @ start / (g @ start)
            for _ in range(30):
                point = lowest(section, sign * (f - ratio * g)).point
                if point is None:
                    return Range(-np.inf, np.inf, dual=False)
                previous, ratio = ratio, f @ point / (g @ point)
                if abs(ratio - previous) <= 1e-7 * abs(ratio) + 1e-12:
                    break
            ends.append(float(ratio))
        return Range(ends[0], ends[1], dual=False)

    def _cost(self, frame: Frame, point: Array) -> Cost:
        return self._problem.cost(self._problem.admissible(frame.push(point)), self._normalization.vector)

    def _extreme(self, frame: Frame, point: Array) -> ExtremePoint:
        """Eigenvalues at round-off level become zero. The rest decide whether the point is admissible."""
        spectra = frame.spectra(point)
        floor = (1e-6 if self._problem.rules.custom else 1e-9) * max(values[-1] for values, _ in spectra)
        point = join([vectors * (values * (values > floor)) @ vectors.T for values, vectors in spectra])
        ranks = np.zeros(len(frame.outer))
        for piece, (values, _) in zip(frame.pieces, spectra):
            ranks[piece.weight] += (values > floor).sum()
        found = ExtremePoint._trusted(self._cost(frame, point).blocks)
        vars(found).update(admissible=all(ranks[w] == frame.outer[w] for w in {0} | self._problem.positive))
        return found
