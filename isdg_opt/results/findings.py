"""Everything that one analysis found, apart from how it is shown or saved."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from isdg_opt.checker.shared import NASH, ZERO_SUM
from isdg_opt.errors import IsdgError
from isdg_opt.estimation.agreement import HOLD
from isdg_opt.estimation.doubt import Doubt, in_order
from isdg_opt.estimation.estimate import GainEstimate
from isdg_opt.estimation.feedback import Estimator
from isdg_opt.estimation.plant.fitted import ParameterEstimate, pooled_parameters
from isdg_opt.estimation.wording import joined
from isdg_opt.forward.sampling import has_views
from isdg_opt.inverse.sharing import Sharing
from isdg_opt.model.arrays import Array
from isdg_opt.model.entries import as_entry
from isdg_opt.model.structure import Structure
from isdg_opt.model.system import System
from isdg_opt.results.conditions import Condition, condition_names
from isdg_opt.results.estimates import with_estimates
from isdg_opt.results.player import PlayerResult
from isdg_opt.results.validation import Validation
from isdg_opt.table import Table
from isdg_opt.uncertainty.instability import Instability
from isdg_opt.uncertainty.nash_test import NashTest, joint_test

_IN_DOUBT = " The result has doubts, so these numbers are no findings."

_LISTED = 6
"""A doubt names at most so many of a player's weights."""


def _both_designs(player: PlayerResult) -> str:
    """The weights under a hold that was not declared, beside those that the result states."""
    if not (held := player._if_held):
        return ""
    if held.cost is None or player.cost is None:
        return f"With hold=True, {player.name} has {'no' if held.cost is None else 'a'} cost."
    entries = {name: as_entry(player.system, name) for name in player.entries}
    pairs = [
        (name, f"{entry.of(held.cost):.4g}", f"{entry.of(player.cost):.4g}")
        for name, entry in entries.items()
        if entry.row == entry.column
    ]
    listed = [f"{name} = {new} in place of {old}" for name, new, old in pairs if new != old][:_LISTED]
    nearest = "nearest " * (held.is_rejected() or not held.has_intervals)
    return f"With hold=True, the {nearest}cost of {player.name} has {joined(listed) or 'the same weights'}."


class Findings:
    """``system``, ``gains``, ``estimate`` and ``instability`` are those of the first condition.

    Attributes:
        options, versions: what is needed to repeat the run, as plain data.
    """

    def __init__(
        self,
        conditions: Sequence[Condition],
        players: Sequence[PlayerResult],
        options: dict[str, Any],
        versions: dict[str, str],
    ) -> None:
        self.conditions, self.players = list(conditions), list(players)
        self.condition_names = condition_names(conditions)
        self.options, self.versions = options, versions
        self.system: System = conditions[0].system
        self.gains: list[Array] = list(conditions[0]._gains)
        self.estimate: GainEstimate | None = conditions[0].estimate
        self.instability: Instability | None = conditions[0].instability

    @property
    def play(self) -> str:
        """``"nash"``, ``"cooperative"`` or ``"zero-sum"``."""
        return self.players[0].play

    @property
    def _owners(self) -> list[PlayerResult]:
        """One player for each cost that there is to show."""
        return self.players if self.play == NASH else self.players[:1]

    @cached_property
    def _as_zero_sum(self) -> PlayerResult | None:
        """The team under a zero-sum cost with the pattern of the first player's Q, if there can be one."""
        first = self.players[0]
        try:
            sharing, own = Sharing(self.conditions[0].analysed, ZERO_SUM), first._problem.rules
            rules = sharing.rules(Structure(), None)
            if own.crossed is None:
                rules = replace(rules, patterns=(own.patterns[0], rules.patterns[1]), outputs=own.outputs)
            return (
                first._under(self.conditions, rules)
                if not any(has_views(c.analysed) for c in self.conditions)
                else None
            )
        except IsdgError:
            return None

    @property
    def test(self) -> NashTest | None:
        """Whether the data rejects the hypothesis of ``play``. None without noise or a cost."""
        tests = [player.test for player in self.players if player.test]
        if self.play != NASH:
            return self.players[0].test
        return joint_test(tests) if len(tests) == len(self.players) else None

    @property
    def parameters(self) -> dict[str, ParameterEstimate]:
        """The parameters of the plant and the delays by name, each with its ``value`` and standard
        ``error``."""
        found = pooled_parameters([c.plant for c in self.conditions], self.condition_names)
        for condition in self.conditions:
            found |= condition.timing.parameters(self.system.discrete) if condition.timing else {}
        return found

    @property
    def doubts(self) -> list[Doubt]:
        """The reasons not to believe this result, the gravest first. It is empty if every check passes."""
        found = []
        for name, condition in zip(self.condition_names, self.conditions):
            for doubt in condition.doubts:
                shared = condition.plant is not None and doubt in condition.plant.doubts
                where = f"{name}: " * (len(self.conditions) > 1 and not shared)
                designs = (
                    " ".join(["", *map(_both_designs, self.players)]) if doubt.text.startswith(HOLD) else ""
                )
                found.append(replace(doubt, text=where + doubt.text + designs.rstrip()))
        return list(in_order([*found, *(self._validated.doubts if self._validated else ())]))

    @cached_property
    def validation(self) -> Validation | None:
        """How well the fit predicts trials that were left out, and the weights from two halves of them.

        With exogenous states, perception or coloured noise it is part of the result, and raises doubts. For
        another recording it is computed now. It is None for given gains, and for such a result from a file.
        """
        if self._validated or not any(c.data is not None for c in self.conditions):
            return self._validated
        estimator = Estimator(center=self.options["center"])
        return Validation.of(with_estimates(self.conditions, False, estimator, validating=True), self._owners)

    @cached_property
    def _validated(self) -> Validation | None:
        done = any(c.estimate and c.estimate.held_out for c in self.conditions)
        return Validation.of(self.conditions, self._owners) if done else None

    @property
    def in_doubt(self) -> bool:
        """Whether some doubt undermines the test and the intervals."""
        return any(doubt.undermines != "nothing" for doubt in self.doubts)

    @property
    def is_noisy(self) -> bool:
        """Whether some gains, or the plant, have a covariance."""
        return any(condition.error.factor is not None for condition in self.conditions)

    @property
    def is_rounded(self) -> bool:
        """Whether the only errors are the tolerances of given gains."""
        return not self.is_noisy and any(condition.tolerance is not None for condition in self.conditions)

    def voids_cost_of(self, player: PlayerResult) -> bool:
        """Whether some doubt says that this player's gain does not describe them, so that no cost follows.

        Args:
            player: one of ``players``.
        """
        concerned = [player] if self.play == NASH else self.players
        return any(doubt.voids_cost_of(one.index) for doubt in self.doubts for one in concerned)

    def verdict_table(self) -> Table:
        """One row a player."""
        records = []
        for player in self.players:
            record: dict[str, Any] = {
                "player": player.name,
                "status": player.status,
                "gain gap": player.gain_gap,
            }
            if player.status != "undecided":
                record["dimension"] = player.solution_set.dimension
            if player.test and player.test.testable:
                record["p-value"] = player.test.rounded
            records.append(record)
        return Table.of(records, _IN_DOUBT.strip() * self.in_doubt)

    def gain_table(self) -> Table:
        """One row for each entry of each gain, with its standard error where the data is noisy."""
        records = []
        for name, condition in zip(self.condition_names, self.conditions):
            system, estimate = condition.system, condition.estimate
            where = {"condition": name} if len(self.conditions) > 1 else {}
            for i, gain in enumerate(condition._gains):
                for (a, b), value in np.ndenumerate(gain):
                    names = {
                        "player": system.players[i],
                        "control": system.controls[i][a],
                        "state": system.states[b],
                    }
                    records.append({**where, **names, "gain": value})
                    if estimate and not estimate.exact:
                        records[-1]["standard error"] = estimate.standard_errors[i][a, b]
        return Table.of(records, "Gains of u = -Kx.")

    def cost_table(self, level: float | None = None) -> Table:
        """One row for each entry of each cost. With a ``level``, intervals too, unless they are rejected.

        Args:
            level: the intervals' coverage, or None for the costs alone.
        """
        records: list[dict[str, Any]] = []
        for player in self.players:
            if level is not None and player.has_intervals and not player.is_rejected(level):
                records += [{"player": player.name, **row} for row in player.intervals(level).table()]
            elif (cost := player.cost) is not None:
                records += [
                    {"player": player.name, "entry": name, "cost": as_entry(self.system, name).of(cost)}
                    for name in player.entries
                ]
        scales = dict.fromkeys(player.normalization for player in self.players)
        caption = f"At the scale {'; '.join(scales)}."
        if level is not None:
            noisy = any(player.test for player in self.players)
            caption += (
                f" low and high are {f'{100 * level:g}% intervals' if noisy else 'ranges'}, entry by entry."
            )
        nearest = [player.name for player in self.players if player.nearest]
        caption += f" The nearest cost is shown for {', '.join(nearest)}." * bool(nearest)
        return Table.of(records, caption + _IN_DOUBT * self.in_doubt)
