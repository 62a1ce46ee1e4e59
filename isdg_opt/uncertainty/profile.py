"""Intervals under noise, from the profile of the weighted residual. This is where noise widens an interval.

An interval is the range of an entry over the admissible normalised costs θ with

    |W(θ) M_i θ|² ≤ least² + chance,

where W(θ) whitens the residual that the gains' errors cause, ``least`` is the best fit's norm, and
``chance`` is the quantile that the level asks for.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from isdg_opt.geometry.bounds import LONG_WORK
from isdg_opt.geometry.face import VISIBLE
from isdg_opt.geometry.ranges import ACCURACY
from isdg_opt.inverse.fit import Question, ResidualProgram, lowest_within
from isdg_opt.inverse.solver import Solver, SolverFailure
from isdg_opt.model.arrays import Array
from isdg_opt.model.cost import Cost
from isdg_opt.model.entries import Entry
from isdg_opt.parallel import one_thread, progress_bar
from isdg_opt.tolerances import RESOLUTION
from isdg_opt.uncertainty.intervals import natural_limits
from isdg_opt.uncertainty.metric import Metric
from isdg_opt.uncertainty.nash_test import unabsorbed
from isdg_opt.uncertainty.nearest import CENTERING_FLOOR, active_ranks

_MARGIN = 1.1
"""Intervals are at least this many times the normal width, for what a first-order theory leaves out."""

_SETTLED = 0.03
"""An end is final once new weights move it by less than this share of its distance from the ambiguity."""

_REWEIGHTINGS, _RUNAWAY = 8, 4
"""An end that has not settled after so many steps, and moved outward in so many of the last, is infinite."""

_BLEND = 1e-3
"""This share of the best fit keeps R_ii definite in the cost whose weights are used."""

_BATCH_ENTRIES = 400_000
"""Ends are found together while their programs hold about this many numbers."""


@dataclass
class _End:
    """The search for one end of an interval, as the minimum of ``function``.

    ``start`` is that minimum for exact gains, and ``values`` has the one found after each reweighting.
    """

    function: Array
    start: float
    values: list[float] = field(default_factory=list)

    @property
    def is_settled(self) -> bool:
        allowed = _SETTLED * abs(self.start - self.values[-1]) + ACCURACY * np.linalg.norm(self.function)
        return len(self.values) > 1 and bool(abs(self.values[-1] - self.values[-2]) <= allowed)

    @property
    def lowest(self) -> float:
        """The end to report: the lower of the last two values if settled, and -∞ if still falling."""
        if np.isinf(self.values[-1]) or self.is_settled:
            value = min(self.values[-2:])
            return self.start if self.start - value <= RESOLUTION * abs(self.start) else value
        return -np.inf if (np.diff(self.values[-_RUNAWAY:]) < 0).all() else min(self.start, *self.values)


class Profile:
    """The costs whose weighted residual exceeds the least one by no more than chance allows.

    The weights depend on the cost, so each end is found again with the weights of the cost that attains it.
    """

    def __init__(self, metric: Metric, cost: Cost, explained: bool, level: float, solver: Solver) -> None:
        """``cost`` fits best, and ``explained`` says that its residual is zero."""
        self.metric, self.problem, self.solver, self.level = metric, metric.problem, solver, level
        self.space, self.theta = self.problem.space, self.problem.space.theta_of(cost)
        self.cone = self.space.rule_cone.centered(self.space.point(self.theta), CENTERING_FLOOR)
        self.scale = self._function(self.problem.rules.normalization.vector)
        self.rows = self.cone.embedding.adjoint(self.problem.rows)
        self._counts: dict[tuple[int, ...], int] = {}
        self.surplus = self._unabsorbed(self.theta)
        whitener, compliance = metric.linearize(None, self.theta)
        residual = whitener @ compliance @ self.problem.rows @ self.theta
        self.least = 0.0 if explained else float(np.linalg.norm(residual, metric.norm))
        self.first = self._program(self.theta)

    def ends(self, entries: Sequence[Entry], ambiguity: Array) -> Array:
        """Return the intervals, shaped (entries, 2).

        They always contain ``ambiguity``, the ends for exact gains.
        """
        signs = np.array([1, -1])
        limits, starts = signs * natural_limits(self.metric, entries), signs * ambiguity
        functions = [self._function(entry.vector(self.problem.sizes)) for entry in entries]
        places = np.argwhere(starts > limits)
        ends = [_End(signs[side] * functions[k], starts[k, side]) for k, side in places]
        size, long = (
            max(1, _BATCH_ENTRIES // self.first[0].A.size),
            len(ends) * self.rows.size > LONG_WORK / 4,
        )
        with one_thread(), progress_bar("Intervals", len(ends), None if long else False) as advance:
            for batch in (ends[start : start + size] for start in range(0, len(ends), size)):
                self._search(batch)
                advance(len(batch))
        for (k, side), end in zip(places, ends):
            limits[k, side] = max(limits[k, side], end.lowest)
        for entry, row in zip(entries, found := signs * limits + 0.0):
            if entry.row == entry.column and row[0] < VISIBLE * row[1] < np.inf:
                row[0] = 0  # Only the solver's error keeps it above.
        return found

    def _search(self, ends: list[_End]) -> None:
        """Minimise and reweight until each end settles, appending to its ``values``. A failure appends -∞."""
        waiting = [(end, Question(self.first[0], end.function, self.first[1])) for end in ends]
        while waiting:
            answers = zip(waiting, lowest_within(self.solver, [question for _, question in waiting]))
            waiting = []
            for (end, _), answer in answers:
                end.values.append(-np.inf if answer is None else answer[1])
                if answer is None or end.is_settled or len(end.values) == _REWEIGHTINGS:
                    continue
                try:
                    program, radius = self._program(self.cone.embedding.apply(answer[0]))
                    waiting.append((end, Question(program, end.function, radius)))
                except (SolverFailure, np.linalg.LinAlgError):
                    end.values.append(-np.inf)

    def _function(self, vector: Array) -> Array:
        return self.cone.embedding.adjoint(self.space.function(vector))

    def _unabsorbed(self, theta: Array) -> int:
        """``unabsorbed``, cached by the blocks' ranks, on which alone it depends for a generic cost."""
        if (ranks := tuple(active_ranks(self.problem, self.space.point(theta)))) not in self._counts:
            self._counts[ranks] = unabsorbed(self.problem, theta)
        return self._counts[ranks]

    def _program(self, theta: Array) -> tuple[ResidualProgram, float]:
        """The program with the weights of ``theta``, and the largest residual that it admits."""
        metric, nu = self.metric, self.metric.dof
        whitener, compliance = metric.linearize(None, (1 - _BLEND) * theta + _BLEND * self.theta)
        rows = whitener @ compliance @ self.rows
        program = ResidualProgram(self.problem, self.cone, self.scale, rows, np.zeros(len(rows)), metric.norm)
        # Frozen weights can flatter a far-off cost, so the least residual is never below the best fit's.
        least = self.least and max(self.least, program.size(program.fit(self.solver)))
        if metric.norm != 2:
            box = -special.stdtrit(nu, (1 - self.level) / 2 / metric.equations) if metric.noisy else 1.0
            return program, float(box if least < box else box + least)
        # Estimated weights add variance where there are more equations than unknowns. A weight that is
        # zero here, and not at the best fit, may truly be zero: it then adds a degree of freedom.
        q = 1 + max(0, self._unabsorbed(theta) - self.surplus)
        return program, float(
            np.sqrt(least**2 + chance_allowance(q, nu - self.surplus, nu, least**2, self.level))
        )


def chance_allowance(q: int, spare: float, dof: float, least: float, level: float) -> float:
    """How far q quantities may raise the ``least`` squared residual by chance.

    ``dof`` is that of the covariance, and ``spare`` the same less the equations that no cost absorbs.
    """
    chance = q * special.fdtri(q, spare - q + 1, level) * (dof + least) / (spare - q + 1)
    return float(max(chance, (_MARGIN * special.ndtri((1 - level) / 2)) ** 2))
