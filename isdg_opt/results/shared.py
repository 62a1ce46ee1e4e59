"""A cost that all players share, as each of them has it. The work is done once, for the team."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from isdg_opt.errors import collected_warnings
from isdg_opt.geometry.ball import ChebyshevCenter
from isdg_opt.geometry.extreme import ExtremePoint
from isdg_opt.geometry.ranges import Range
from isdg_opt.geometry.solution_set import MinimaxCenter, SolutionSet
from isdg_opt.inverse.rules import Rules
from isdg_opt.inverse.sharing import Sharing
from isdg_opt.model.arrays import Array
from isdg_opt.model.cost import Cost, Weights, require_shape
from isdg_opt.model.entries import Entry, EntryLike, FunctionLike, entrywise, own_entries
from isdg_opt.results.conditions import Condition
from isdg_opt.results.error_bars import Resampling
from isdg_opt.results.player import Nearest, PlayerResult
from isdg_opt.table import Table
from isdg_opt.tolerances import GAIN_TOLERANCE
from isdg_opt.uncertainty.intervals import Intervals
from isdg_opt.uncertainty.nash_test import NashTest


class SharedSet(SolutionSet):
    """The team's solution set, with the shapes and signs of one player's cost."""

    def __init__(self, team: SolutionSet, sharing: Sharing) -> None:
        self._team, self._sharing, self.caveat, self._verdict = team, sharing, team.caveat, team._verdict

    def normalized(self, normalization: EntryLike) -> SolutionSet:
        return SharedSet(self._team.normalized(self._sharing.scale(normalization)), self._sharing)  # type: ignore[arg-type]

    @property
    def normalization(self) -> str:
        return self._sharing.scale_text(self._team._normalization)

    def __getattr__(self, name: str) -> Any:
        if name in ("_team", "__setstate__"):  # While it is being unpickled.
            raise AttributeError(name)
        return getattr(self._team, name)

    _cones, _section, _bounds, _facets = (  # type: ignore[assignment]
        property(lambda self, name=name: getattr(self._team, name))  # type: ignore[misc]
        for name in ("_cones", "_section", "_bounds", "_facets")
    )

    def contains(self, cost: Weights, tolerance: float = GAIN_TOLERANCE) -> bool:
        N = require_shape(self._sharing.system, cost, "cost").N
        return (N is None or not N.any()) and self._team.contains(self._sharing.inward(cost), tolerance)

    def representative(self, kind: str = "margin", prior: Weights | None = None) -> Cost:
        prior = prior and self._sharing.inward(require_shape(self._sharing.system, prior, "prior"))
        return self._sharing.outward(self._team.representative(kind, prior))

    def chebyshev_center(self) -> ChebyshevCenter:
        ball = self._team.chebyshev_center()
        return replace(ball, cost=self._sharing.outward(ball.cost))

    def minimax_center(self) -> MinimaxCenter:
        center = self._team.minimax_center()
        errors = Weights._trusted(list(map(np.abs, self._sharing.outward(center.errors).blocks)))
        return replace(center, cost=self._sharing.outward(center.cost), errors=errors)

    def extreme_point(self, direction: FunctionLike) -> ExtremePoint:
        return self._sharing.outward(self._team.extreme_point(self._sharing.function(direction)))

    def vertices(self) -> list[ExtremePoint]:
        return list(map(self._sharing.outward, self._team.vertices()))

    def bounds(self, entries: Sequence[EntryLike] | None = None) -> tuple[Weights, Weights]:
        system = self._sharing.system
        chosen = own_entries(system, entries, None)
        ranges = self._team._bounds.of_entries([self._sharing.entry(entry)[0] for entry in chosen])
        low, high = self._sharing.ends(chosen, np.array(list(map(tuple, ranges)))).T
        return entrywise(system, None, chosen, low), entrywise(system, None, chosen, high)

    def function_bounds(self, function: FunctionLike) -> Range:
        return self._team.function_bounds(self._sharing.function(function))

    def ratio_bounds(self, numerator: FunctionLike, denominator: FunctionLike) -> Range:
        return self._team.ratio_bounds(*map(self._sharing.function, (numerator, denominator)))

    def identifiability(self, entries: Sequence[EntryLike] | None = None) -> Table:
        system = self._sharing.system
        chosen = (
            None
            if entries is None
            else [self._sharing.entry(e)[0] for e in own_entries(system, entries, None)]
        )
        table = self._team.identifiability(chosen)
        ends = self._sharing.ends(table["entry"], np.transpose([table["low"], table["high"]])).tolist()
        records = ({**row, "low": low, "high": high} for row, (low, high) in zip(table, ends))
        return Table.of(records, table.caption.replace(self._team.normalization, self.normalization))

    def sample(self, count: int, seed: int | None = None, thin: int | None = None) -> list[Cost]:
        return list(map(self._sharing.outward, self._team.sample(count, seed, thin)))


class SharedResult(PlayerResult):
    """One player under cooperative or zero-sum play. All have the team's status, test and certificate."""

    def __init__(self, team: PlayerResult, sharing: Sharing) -> None:
        vars(self).update(vars(team))
        self._of_team, self._sharing, self._intervals = team, sharing, {}
        self.system, self.index = sharing.system, sharing.player
        self.name, self.gain = self.system.players[self.index], self._conditions[0]._gains[self.index]
        self.solution_set = SharedSet(team.solution_set, sharing)
        self.explained_gains = team.explained_gains and [
            [K[own] for own in sharing.inputs] for (K,) in team.explained_gains
        ]
        for name in ("nearest", "entries", "target", "_if_held"):
            vars(self).pop(name, None)

    @classmethod
    def of(cls, team: PlayerResult) -> list[PlayerResult]:
        """One for each player."""
        system = team._conditions[0].analysed
        return [cls(team, Sharing(system, team.play, i)) for i in range(system.n_players)]

    @property
    def _team(self) -> PlayerResult:
        return self._of_team

    @property
    def cost(self) -> Cost | None:
        return self._team.cost and self._sharing.outward(self._team.cost)

    @property
    def normalization(self) -> str:
        return self._sharing.scale_text(self._problem.rules.normalization)

    @property
    def is_restricted(self) -> bool:
        rules = self._problem.rules
        blocks = [rules.patterns[0], *(rules.patterns[1][own, own] for own in self._sharing.inputs)]
        return bool(rules.outputs is not None or not all(map(np.all, blocks)) or rules.stated or rules.custom)

    @cached_property
    def nearest(self) -> Nearest | None:
        if (found := self._team.nearest) is None:
            return None
        gains: list[Array] = [K[self._sharing.inputs[self.index]] for K in found.gains]
        cone = SharedSet(found.solution_set, self._sharing)
        return replace(found, cost=self._sharing.outward(found.cost), gains=gains, solution_set=cone)

    @cached_property
    def test(self) -> NashTest | None:
        return self._team.test

    @cached_property
    def within_tolerance(self) -> bool | None:
        return self._team.within_tolerance

    @property
    def reason(self) -> str | None:
        return self._team.reason

    def narrowing(self, level: float = 0.95) -> Table:
        table = self._team.narrowing(level)
        return Table.of(table, table.caption.replace(self._team.normalization, self.normalization))

    def _found_intervals(
        self, entries: tuple[Entry, ...], level: float | None, method: str, resampling: Resampling
    ) -> Intervals:
        chosen = tuple(self._sharing.entry(entry)[0] for entry in entries)
        key = chosen, level, method
        if method == "bootstrap" or key not in self._team._intervals:
            with collected_warnings():
                self._team._intervals[key] = self._team._found_intervals(*key, resampling)
        found = self._team._intervals[key]
        return replace(
            found,
            system=self.system,
            cost=self._sharing.outward(found.cost),
            entries=entries,
            ends=self._sharing.ends(entries, found.ends),
            normalization=self.normalization,
        )

    def _under(self, conditions: Sequence[Condition], rules: Rules | None = None) -> PlayerResult:
        return SharedResult(self._team._under(conditions, rules), self._sharing)
