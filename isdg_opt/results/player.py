"""What was found about one player. Anything beyond the verdict is computed when it is first asked for."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from isdg_opt.errors import ConvergenceError, DataWarning, GeometryError, InputError
from isdg_opt.geometry.solution_set import SolutionSet
from isdg_opt.inverse.certificate import Certificate, Status, Verdict
from isdg_opt.inverse.observed import Observed
from isdg_opt.inverse.problem import Problem
from isdg_opt.inverse.search import decide
from isdg_opt.inverse.solver import Solver
from isdg_opt.io.files import PathLike
from isdg_opt.model.arrays import Array, as_choice, as_integer, as_level
from isdg_opt.model.cost import Cost
from isdg_opt.model.entries import Entry, as_entries
from isdg_opt.results.conditions import Condition, condition_names
from isdg_opt.table import Table
from isdg_opt.uncertainty.bootstrap import Draw, bootstrap_ends, entry_bounds
from isdg_opt.uncertainty.intervals import Intervals, Profile
from isdg_opt.uncertainty.metric import Metric
from isdg_opt.uncertainty.nash_test import NashTest, player_test
from isdg_opt.uncertainty.nearest import Fit, nearest_cost


@dataclass(frozen=True, eq=False)
class Nearest:
    """The admissible cost whose best response is nearest to a gain that no cost explains.

    Attributes:
        gains: the gain that ``cost`` does explain in each condition, against the others' observed gains.
        distance: from the observed gains, in standard errors, in tolerances, or else relative.
        certificate, solution_set: for the explained gains.
    """

    cost: Cost
    gains: list[Array]
    gain_gap: float
    distance: float
    certificate: Certificate
    solution_set: SolutionSet

    @property
    def gain(self) -> Array:
        return self.gains[0]


class PlayerResult:
    """One player's verdict, cost and solution set.

    Attributes:
        system, index, name: whose result this is. ``index`` counts from 0.
        gain: K_i, as given or estimated, in the first condition.
        status: the certified statement about that gain.
        certificate: its proof, or None if the status is ``undecided``.
        solution_set: every cost that explains the gain.
        source: ``"clarabel"``, ``"scs"``, or ``"projection"`` where a closed form was enough.
    """

    def __init__(
        self, verdict: Verdict, conditions: Sequence[Condition], solver: str, time_limit: float | None
    ) -> None:
        self._verdict, self._problem, self._conditions = verdict, verdict.problem, conditions
        self._solver, self._time_limit = Solver(solver), time_limit
        self._intervals: dict[tuple[Any, ...], Intervals] = {}
        self.system, self.index = verdict.problem.system, verdict.problem.i
        self.name: str = conditions[0].system.players[self.index]
        self.gain: Array = conditions[0].gains[self.index]
        self.status: Status = verdict.status
        self.certificate, self.source = verdict.certificate, verdict.source
        self._exact = all(condition.exact for condition in conditions)
        self.solution_set = SolutionSet(verdict, self._solver, exact=self._exact)

    @property
    def cost(self) -> Cost | None:
        """The normalised representative, or the nearest cost if the status is ``infeasible``."""
        return self.nearest.cost if self.nearest else self._verdict.cost

    @property
    def gain_gap(self) -> float | None:
        """The relative distance from the gain to the best response under ``cost``."""
        return self.nearest.gain_gap if self.nearest else self._verdict.gain_gap

    @property
    def reason(self) -> str | None:
        """Why the status is ``undecided``, or why an infeasible gain has no nearest cost."""
        return self._fit if isinstance(self._fit, str) else self._verdict.reason

    @property
    def normalization(self) -> str:
        return self._problem.rules.normalization.text

    @cached_property
    def entries(self) -> list[str]:
        """The names of the cost's entries that the structure does not set to zero."""
        return [entry.label(self._problem.system) for entry in self._problem.rules.entries()]

    @property
    def folds_cross_weights(self) -> bool:
        """Whether any cross weight could just as well be part of Q, so that the data only bounds it above."""
        rules = self._problem.rules
        crossed = any(mask.any() for j, mask in enumerate(rules.patterns[1:]) if j != self.index)
        return crossed and not rules.restricts_Q and len(self._conditions) == 1

    @property
    def has_enough_equations(self) -> bool:
        """Whether the gains have at least as many entries as the structure has unknowns, scale aside."""
        return self._metric.equations >= self._problem.space.rule_cone.dimension - 1

    @cached_property
    def nearest(self) -> Nearest | None:
        """For an infeasible gain, the nearest cost and the gain that it does explain."""
        if not isinstance(self._fit, Fit):
            return None
        verdict = self._fit.verdict
        assert verdict.cost is not None and verdict.certificate is not None
        gains = [K[self._problem.units.inputs[self.index]] for K in verdict.problem.observed.gains]
        solution_set = SolutionSet(verdict, self._solver, exact=self._exact)
        return Nearest(
            verdict.cost, gains, self._fit.gap, self._fit.distance, verdict.certificate, solution_set
        )

    @cached_property
    def test(self) -> NashTest | None:
        """Whether the data rejects that this gain is a best response. None without noise or a cost."""
        if not self._metric.noisy or self.cost is None:
            return None
        return player_test(self._metric, self._fit if isinstance(self._fit, Fit) else None)

    @property
    def within_tolerance(self) -> bool | None:
        """For gains with a tolerance, whether a cost was found that explains gains within it."""
        if self._metric.exact or self._metric.noisy or self.cost is None:
            return None
        return self.nearest is None or self.nearest.distance <= 1

    def intervals(
        self,
        level: float = 0.95,
        entries: Sequence[Any] | None = None,
        *,
        method: str = "profile",
        resamples: int = 200,
        seed: int = 0,
        workers: int | None = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> Intervals:
        """Intervals that each cover an entry of the true normalised cost with probability ``level``.

        For exact gains they are the solution set's bounds, and with a tolerance the bounds for all gains
        within it. ``method="bootstrap"`` resamples the trials instead, as the remaining arguments say.
        """
        level, metric = as_level(level), self._metric
        method = as_choice(method, "method", ("profile", "bootstrap"))
        chosen = tuple(as_entries(self._problem.system, entries))
        if method == "bootstrap" and metric.noisy:
            count = as_integer(resamples, "resamples", int(np.ceil(2 / (1 - level) - 1 - 1e-9)))
            running: dict[str, Any] = {"workers": workers, "checkpoint": checkpoint, "progress": progress}
            ambiguity, draws = self._ambiguity(chosen), [_draw(condition) for condition in self._conditions]
            ends = bootstrap_ends(metric, draws, chosen, level, self._solver, count, seed, **running)
            ends = np.column_stack([np.minimum(ends, ambiguity)[:, 0], np.maximum(ends, ambiguity)[:, 1]])
            found = self._intervals[chosen, level, method] = self._collected(
                chosen, ends, ambiguity, level, method
            )
        else:
            found = self._profile(chosen, level if metric.noisy else None)
        if found.rejected:
            message = (
                f"The data contradicts the structure for {self.name}, so the intervals cover nothing real."
            )
            warnings.warn(message, DataWarning, stacklevel=2)
        return found

    def narrowing(self, level: float = 0.95) -> Table:
        """How the solution set shrinks as the conditions are added, one by one.

        There are no widths where the data rejects one cost for the conditions so far.
        """
        records, level = [], as_level(level)
        for c, name in enumerate(condition_names(self._conditions), start=1):
            player = self._under_first(c)
            record: dict[str, Any] = {"added": name, "status": player.status}
            if player.status != Status.UNDECIDED:
                record["dimension"] = player.solution_set.dimension
            if player.has_intervals and not player.is_rejected(level):
                low, high = player.intervals(level, self._problem.rules.entries()).ends.T[:2]
                record |= {"mean width": np.mean(high - low), "largest width": np.max(high - low)}
            if player.test:
                record["p-value"] = player.test.rounded
            records.append(record)
        widths = f"{100 * level:g}% intervals" if self._metric.noisy else "ranges"
        return Table.of(records, f"Widths of the entries' {widths}, at the scale {self.normalization}.")

    def is_rejected(self, level: float = 0.95) -> bool:
        """Whether no cost fits within the noise, at ``1 - level``, or within the gains' tolerance."""
        return self.within_tolerance is False or bool(self.test and self.test.rejects(1 - as_level(level)))

    @property
    def has_intervals(self) -> bool:
        """False where there is no cost, and for exact gains that no cost explains."""
        return self.status != Status.UNDECIDED and not (
            self.status == Status.INFEASIBLE and (self._metric.exact or self.nearest is None)
        )

    def __repr__(self) -> str:
        return f"PlayerResult({self.name!r}, {self.status})"

    @cached_property
    def _metric(self) -> Metric:
        return Metric(self._problem, [condition.error for condition in self._conditions])

    @cached_property
    def _fit(self) -> Fit | str | None:
        if self.status != Status.INFEASIBLE:
            return None
        try:
            return nearest_cost(self._metric, Solver.of(self._solver.name, self._time_limit))
        except ConvergenceError as failure:
            return str(failure)

    def _under_first(self, count: int) -> PlayerResult:
        if count == len(self._conditions):
            return self
        observed, name = self._problem.observed, self._solver.name
        problem = Problem(
            Observed.of(observed.systems[:count], observed.gains[:count]), self.index, self._problem.rules
        )
        verdict = decide(problem, Solver.of(name, self._time_limit))
        return PlayerResult(verdict, self._conditions[:count], name, self._time_limit)

    def _ambiguity(self, entries: Sequence[Entry]) -> Array:
        if not self.has_intervals:
            advice = "No cost explains these exact gains. If they are rounded, give a tolerance."
            raise GeometryError(f"There are no intervals for {self.name}. {self.reason or advice}")
        return entry_bounds((self.nearest or self).solution_set, entries)

    def _profile(self, entries: tuple[Entry, ...], level: float | None) -> Intervals:
        method = "bounds" if self._metric.exact else "profile" if level else "tolerance"
        if (key := (entries, level, method)) not in self._intervals:
            ends = ambiguity = self._ambiguity(entries)
            if method != "bounds":
                assert self.cost is not None
                profile = Profile(self._metric, self.cost, self.nearest is None, level or 0.0, self._solver)
                ends = profile.ends(entries, ambiguity)
            self._intervals[key] = self._collected(entries, ends, ambiguity, level, method)
        return self._intervals[key]

    def _collected(
        self, entries: tuple[Entry, ...], ends: Array, ambiguity: Array, level: float | None, method: str
    ) -> Intervals:
        assert self.cost is not None
        rejected = self.is_rejected(level or 0.95)
        doubtful = any(c.estimate and c.estimate.warnings for c in self._conditions)
        ends = np.hstack([ends, ambiguity])
        return Intervals(
            self._problem.system,
            self.cost,
            entries,
            ends,
            level,
            method,
            self.normalization,
            rejected,
            doubtful,
        )


def _draw(condition: Condition) -> Draw:
    if condition.error.factor is None:
        if condition.tolerance is not None:
            raise InputError("A bootstrap cannot resample gains with a tolerance. Use the method 'profile'.")
        return partial(_unchanged, np.vstack(condition.gains))
    if condition.data is None or condition.estimate is None:
        raise InputError(
            "A bootstrap needs the recording, which a result file does not hold. Identify again."
        )
    return condition.estimate.resampler(condition.data).draw


def _unchanged(gains: Array, rng: np.random.Generator) -> Array:
    return gains
