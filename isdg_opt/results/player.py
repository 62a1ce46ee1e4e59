"""What was found about one player. Anything beyond the verdict is computed when it is first asked for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from isdg_opt.checker.shared import NASH
from isdg_opt.errors import ConvergenceError, GeometryError, InputError, warn
from isdg_opt.geometry.solution_set import SolutionSet
from isdg_opt.inverse.certificate import Certificate, Status, Verdict
from isdg_opt.inverse.observed import Observed
from isdg_opt.inverse.problem import Problem
from isdg_opt.inverse.rules import Rules, first_players_scale
from isdg_opt.inverse.search import decide
from isdg_opt.inverse.solver import OUT_OF_TIME, Solver
from isdg_opt.io.files import PathLike
from isdg_opt.model.arrays import Array, as_choice, as_integer, as_level
from isdg_opt.model.cost import Cost
from isdg_opt.model.entries import Entry, EntryLike, own_entries
from isdg_opt.printing import encodable
from isdg_opt.results.conditions import Condition, as_held, condition_names
from isdg_opt.results.error_bars import USUAL_LEVEL, ErrorBars, Resampling, including
from isdg_opt.table import Table
from isdg_opt.uncertainty.intervals import Intervals
from isdg_opt.uncertainty.metric import Metric
from isdg_opt.uncertainty.nash_test import NashTest, player_test
from isdg_opt.uncertainty.nearest import Fit, nearest_cost
from isdg_opt.uncertainty.rounded import RoundedGains
from isdg_opt.uncertainty.targets import TargetEstimate, estimate_targets


@dataclass(frozen=True, eq=False)
class Nearest:
    """The admissible cost whose best response is nearest to a gain that no cost explains.

    Attributes:
        cost: normalised like any other.
        gains: the gain that ``cost`` does explain in each condition, against the others' observed gains.
        gain_gap: the relative distance of those gains from the observed ones.
        distance: from the observed gains, in standard errors, in tolerances, or else relative.
        certificate: the proof that ``cost`` explains ``gains``.
        solution_set: every cost that explains them.
    """

    cost: Cost
    gains: list[Array]
    gain_gap: float
    distance: float
    certificate: Certificate
    solution_set: SolutionSet

    @property
    def gain(self) -> Array:
        """The first of ``gains``."""
        return self.gains[0]


class PlayerResult:
    """One player's verdict, cost and solution set.

    Attributes:
        system, index, name: whose result this is. ``index`` counts from 0.
        gain: K_i, as given or estimated, in the first condition.
        status: the certified statement about that gain. Where its exact digits cannot be decided, but it has
            a tolerance, the statement is about ``explained_gains``.
        explained_gains: None, or all players' gains in each condition, within the tolerance of those given.
        certificate: its proof, or None if the status is ``undecided``.
        solution_set: every cost that explains the gain.
        source: what proposed the verdict: ``"projection"`` for the closed form, ``"interior point"``,
            ``"clarabel"`` or ``"scs"``.
    """

    def __init__(
        self,
        verdict: Verdict,
        conditions: Sequence[Condition],
        solver: str,
        time_limit: float | None,
        given: Problem | None = None,
    ) -> None:
        """Pass ``given``, the problem at the given gains, to restore a saved verdict.

        That verdict may be about other gains within the tolerance, and is not decided again.
        """
        self._verdict, self._problem, self._conditions = verdict, given or verdict.problem, conditions
        self._solver, self._time_limit = Solver(solver), time_limit
        self._intervals: dict[tuple[tuple[Entry, ...], float | None, str], Intervals] = {}
        self.system, self.index = verdict.problem.system, verdict.problem.i
        self.name: str = conditions[0].system.players[self.index]
        self.gain: Array = conditions[0]._gains[self.index]
        self.status: Status = verdict.status
        if given is None and verdict.status == Status.UNDECIDED and verdict.reason != OUT_OF_TIME:
            self._verdict = verdict = self._decided_within_tolerance() or verdict
            self.status = verdict.status
        self.explained_gains: list[list[Array]] | None = None
        if verdict.problem is not self._problem and verdict.status in (Status.FEASIBLE, Status.BOUNDARY):
            inputs = self._problem.units.inputs
            self.explained_gains = [[K[own] for own in inputs] for K in verdict.problem.observed.gains]
        self.certificate, self.source = verdict.certificate, verdict.source
        self._exact = all(condition.exact for condition in conditions)
        self.solution_set = SolutionSet(verdict, self._solver, exact=self._exact)

    @property
    def cost(self) -> Cost | None:
        """The normalised representative, or else the cost of ``nearest``."""
        return self.nearest.cost if self.nearest else self._verdict.cost

    @property
    def gain_gap(self) -> float | None:
        """The relative distance from the gain to the best response under ``cost``."""
        return self.nearest.gain_gap if self.nearest else self._verdict.gain_gap

    @property
    def reason(self) -> str | None:
        """Why the status is ``undecided``, or why an infeasible gain has no nearest cost."""
        return self._verdict.reason or (self._fit if isinstance(self._fit, str) else None)

    @property
    def normalization(self) -> str:
        """The equation that fixes the scale of ``cost``."""
        return self._problem.rules.normalization.text

    @property
    def play(self) -> str:
        """``"nash"``, or else ``"cooperative"`` or ``"zero-sum"``, under which all players share one cost."""
        return self._problem.rules.play

    @cached_property
    def entries(self) -> list[str]:
        """The names of the cost's entries that the structure does not set to zero."""
        return [entry.label(self._problem.system) for entry in self._problem.rules.entries()]

    @property
    def has_cross_term(self) -> bool:
        """Whether the structure lets the cost have an N."""
        return self._problem.rules.crossed is not None

    @property
    def is_restricted(self) -> bool:
        """Whether the verdict is about fewer costs than all admissible ones, by its own rules."""
        rules = self._problem.rules
        patterned = rules.outputs is not None or not all(mask.all() for mask in rules.patterns)
        return bool(patterned or rules.linear or rules.custom)

    @property
    def explains_any_gain(self) -> bool:
        """Whether N and Q are both free. Every stabilising gain is then optimal, whatever the player."""
        rules = self._problem.rules
        return (
            self.has_cross_term
            and not rules.restricts_Q
            and len(self._conditions) == 1
            and (rules.outputs is None or bool(np.linalg.matrix_rank(rules.outputs) == rules.sizes[0]))
        )

    @property
    def folds_cross_weights(self) -> bool:
        """Whether any cross weight could just as well be part of Q, so that the data only bounds it above."""
        rules = self._problem.rules
        crossed = any(mask.any() for j, mask in enumerate(rules.patterns[1:]) if j != self.index)
        return self.play == NASH and crossed and not rules.restricts_Q and len(self._conditions) == 1

    @property
    def has_enough_equations(self) -> bool:
        """Whether the gains have at least as many entries as the structure has unknowns, scale aside."""
        return self._metric.equations >= self._problem.space.rule_cone.dimension - 1

    @cached_property
    def nearest(self) -> Nearest | None:
        """For an infeasible gain, or an undecided one with a tolerance: the nearest cost, and its gain."""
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
        own = player_test(self._metric, self._fit if isinstance(self._fit, Fit) else None)
        others = (one.test for one in (*self._at_extreme_delays, self._if_held) if one)
        # Optimal play is rejected only if it is under every delay and hold that the data allows.
        return max([own, *filter(None, others)], key=lambda test: test.p_value)

    @cached_property
    def within_tolerance(self) -> bool | None:
        """For gains with a tolerance, whether some gains within it have a cost.

        True rests on such a cost, and False on a dual point that rules all of them out. It is None if neither
        was found, and for gains without a tolerance.
        """
        if not self._has_tolerance:
            return None
        if self.status in (Status.FEASIBLE, Status.BOUNDARY) or self._gains_with_a_cost() is not None:
            return True
        return False if self._rounded.is_ruled_out else None

    def intervals(
        self,
        level: float = 0.95,
        entries: Sequence[EntryLike] | None = None,
        *,
        method: str = "profile",
        resamples: int = 200,
        seed: int = 0,
        workers: int | None = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> Intervals:
        """Intervals for the entries of the true normalised cost.

        For exact gains they are the solution set's bounds. With a tolerance, they enclose every cost of every
        gain within it.

        Args:
            level: under noise, the probability that each interval covers its entry.
            entries: by default all. The others are NaN.
            method: under noise, ``"profile"``, or ``"bootstrap"`` to resample the trials.
            resamples: how many the bootstrap draws.
            seed: makes them repeatable.
            workers: how many processes share them, or -1 for one a core.
            checkpoint: a folder from which an interrupted bootstrap resumes.
            progress: whether the bootstrap shows a bar. By default it does on a terminal.
        """
        level, method = as_level(level), as_choice(method, "method", ("profile", "bootstrap"))
        chosen, noisy = (
            tuple(own_entries(self.system, entries, self._problem.rules.crossed)),
            self._metric.noisy,
        )
        if not noisy:
            method = "tolerance" if self._has_tolerance else "bounds"
        key = chosen, level if noisy else None, method
        if method == "bootstrap":
            resamples = as_integer(resamples, "resamples", math.ceil(round(2 / (1 - level), 6)) - 1)
        if method == "bootstrap" or key not in self._intervals:
            options = Resampling(
                count=resamples, seed=seed, workers=workers, checkpoint=checkpoint, progress=progress
            )
            self._intervals[key] = self._found_intervals(*key, options)
        if (found := self._intervals[key]).rejected:
            cause = f"The data contradicts the structure for {self.name}"
            if found.doubtful:
                cause = f"No cost fits the estimate for {self.name}, and the doubts may be why"
            warn(f"{cause}, so the intervals cover nothing real.", stacklevel=2)
        return found

    @cached_property
    def target(self) -> dict[str, TargetEstimate]:
        """Where this player wants each state of the structure's ``target`` to be, by the state's name."""
        names = [self.system.states[a] for a in self._problem.rules.targets]
        if self._team is not self or not names:
            return self._team.target if names else {}
        if self.cost is None or not self.has_intervals:
            return dict.fromkeys(names, TargetEstimate(math.nan, "No cost explains the gain."))
        laws, cone = [condition._law for condition in self._conditions], (self.nearest or self).solution_set
        return dict(zip(names, estimate_targets(self._metric, laws, self.cost, cone, self._solver)))

    def attenuation(self, level: float = 0.95) -> Table:
        """Under zero-sum play, the level γ of each disturbance: its weight is -γ² where tr R_11 = m_1.

        For a robust controller and its worst disturbance, γ bounds the gain from the disturbance to the
        weighted states and controls.

        Args:
            level: of the intervals, as in ``intervals``.
        """
        team, rules = self._team, self._problem.rules
        if rules.signs is None or rules.custom:
            raise InputError("An attenuation level needs zero-sum play, and no constraints of your own.")
        scale = first_players_scale(rules.states, rules.inputs)
        if not np.array_equal(scale.vector, rules.normalization.vector):
            team = team._under(self._conditions, replace(rules, normalization=scale))
        entries = [Entry(1, a, a) for a in np.flatnonzero(rules.signs < 0).tolist()]
        found = team.intervals(level, entries)
        records = (
            {"disturbance": team.system.control_names[entry.row], "gamma": entry.of(found.cost) ** 0.5}
            | {"low": low**0.5, "high": high**0.5}
            for entry, (low, high) in zip(entries, found.ends[:, :2].tolist())
        )
        return Table.of(records, f"Attenuation levels. {found.caption}")

    def narrowing(self, level: float = 0.95) -> Table:
        """How the solution set shrinks as the conditions are added, one by one.

        There are no widths where the data rejects one cost for the conditions so far.

        Args:
            level: of the intervals whose widths are listed.
        """
        records, level = [], as_level(level)
        for c, name in enumerate(condition_names(self._conditions), start=1):
            player = self._under_first(c)
            record: dict[str, object] = {"added": name, "status": player.status}
            if player.status != Status.UNDECIDED:
                record["dimension"] = player.solution_set.dimension
            if player.has_intervals and not player.is_rejected(level):
                low, high = player.intervals(level, self._problem.rules.entries()).ends.T[:2]
                record |= {"mean width": np.mean(high - low), "largest width": np.max(high - low)}
            if player.test and player.test.testable:
                record["p-value"] = player.test.rounded
            records.append(record)
        widths = f"{100 * level:g}% intervals" if self._metric.noisy else "ranges"
        return Table.of(records, f"Widths of the entries' {widths}, at the scale {self.normalization}.")

    def is_rejected(self, level: float = 0.95) -> bool:
        """Whether no cost fits within the noise, or within the gains' tolerance.

        Args:
            level: one minus the chance of a false rejection under noise.
        """
        return self.within_tolerance is False or bool(self.test and self.test.rejects(1 - as_level(level)))

    @property
    def has_intervals(self) -> bool:
        """False where there is no cost, and for exact gains that no cost explains."""
        if self.status in (Status.FEASIBLE, Status.BOUNDARY):
            return True
        return not self._metric.exact and self.nearest is not None

    def __repr__(self) -> str:
        return encodable(f"PlayerResult({self.name!r}, {self.status})")

    @property
    def _team(self) -> PlayerResult:
        """The result that holds the verdict: this one or, under a shared cost, that of all players as one."""
        return self

    def _found_intervals(
        self, entries: tuple[Entry, ...], level: float | None, method: str, resampling: Resampling
    ) -> Intervals:
        """The intervals at the estimated delays, widened to hold those of ``_at_extreme_delays``."""
        if not self.has_intervals or self.cost is None:
            advice = "No cost explains these exact gains. If they are rounded, give a tolerance."
            raise GeometryError(f"There are no intervals for {self.name}. {self.reason or advice}")
        cone, explained = (self.nearest or self).solution_set, self.nearest is None
        bars = ErrorBars(
            self._conditions, self._metric, self._rounded, self._solver, self.cost, cone, explained
        )
        found = bars.intervals(entries, level, method, resampling, self.is_rejected(level or USUAL_LEVEL))
        for other in self._at_extreme_delays:
            if other.has_intervals and not other.is_rejected(level or USUAL_LEVEL):
                found = including(found, other._found_intervals(entries, level, method, resampling))
        return found

    @cached_property
    def _metric(self) -> Metric:
        return Metric(self._problem, [condition.error for condition in self._conditions])

    @cached_property
    def _rounded(self) -> RoundedGains:
        return RoundedGains(self._metric, self._solver)

    @property
    def _has_tolerance(self) -> bool:
        return not (self._metric.exact or self._metric.noisy)

    @cached_property
    def _fit(self) -> Fit | str | None:
        """The nearest cost, or why there is none. With a tolerance, undecided digits get one too."""
        if self.status != Status.INFEASIBLE and not (self.status == Status.UNDECIDED and self._has_tolerance):
            return None
        try:
            start = self._rounded.witness if self._has_tolerance else None
            solver = Solver.of(self._solver.name, self._time_limit)
            return nearest_cost(self._metric, solver, start.theta if start else None)
        except ConvergenceError as failure:
            return str(failure)

    def _gains_with_a_cost(self) -> list[Array] | None:
        """Each condition's stacked gains, within the tolerance, for which a cost was found."""
        if self._rounded.witness is not None:
            return self._rounded.witness.gains
        explained = self._fit.verdict.problem.observed.gains if isinstance(self._fit, Fit) else None
        within = explained and self._rounded.holds([K * self._problem.units.gain for K in explained])
        return explained if within else None

    def _decided_within_tolerance(self) -> Verdict | None:
        """For rounded gains that are ``undecided``, the verdict on gains within the tolerance with a cost."""
        if not self._has_tolerance or (gains := self._gains_with_a_cost()) is None:
            return None
        moved = Problem(Observed.of(self._problem.observed.systems, gains), self.index, self._problem.rules)
        verdict = decide(moved, Solver.of(self._solver.name, self._time_limit))
        if verdict.cost is None:
            return None
        vars(self).update(_fit=None)
        return verdict

    @cached_property
    def _at_extreme_delays(self) -> list[PlayerResult]:
        """This player's results under the shortest and the longest delays that the data allows."""
        timings = [c.timing.extremes() if c.timing else [] for c in self._conditions]
        return [
            self._under([replace(c, timing=timing) for c, timing in zip(self._conditions, own)])
            for own in zip(*timings)
        ]

    @cached_property
    def _if_held(self) -> PlayerResult | None:
        """This player's result in the sampled game, if the motion shows a hold that was not declared."""
        held = as_held(self._conditions)
        return self._under(held) if held else None

    def _under_first(self, count: int) -> PlayerResult:
        return self if count == len(self._conditions) else self._under(self._conditions[:count])

    def _under(self, conditions: Sequence[Condition], rules: Rules | None = None) -> PlayerResult:
        """Decide this player's status again, for other conditions or other rules."""
        observed = Observed.of(
            [c.analysed for c in conditions], [c._stacked_gains for c in conditions], self.index
        )
        rules, name = rules or self._problem.rules, self._solver.name
        problem = Problem(observed, self.index if rules.play == NASH else 0, rules)
        verdict = Verdict(problem, Status.UNDECIDED, reason="The loop is not stable.")
        if all(loop.stable for loop in observed.loops):
            verdict = decide(problem, Solver.of(name, self._time_limit))
        return PlayerResult(verdict, conditions, name, self._time_limit)
