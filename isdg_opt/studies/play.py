"""Do the players each pursue a cost of their own, or do they share one?"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Unpack

from isdg_opt.checker.shared import COOPERATIVE, NASH
from isdg_opt.errors import InputError
from isdg_opt.inverse.certificate import Status
from isdg_opt.inverse.observed import Observed
from isdg_opt.inverse.problem import Problem
from isdg_opt.inverse.search import decide
from isdg_opt.model.arrays import MatricesLike, as_level, is_sequence
from isdg_opt.model.entries import EntryLike
from isdg_opt.model.structure import Structure
from isdg_opt.model.system import System
from isdg_opt.model.trajectories import Trajectories
from isdg_opt.pipeline import IdentifyOptions, identify, identify_pooled, with_own_costs
from isdg_opt.presentation import Result
from isdg_opt.printing import Text, encodable
from isdg_opt.results.conditions import Condition
from isdg_opt.table import Table

_NAMES = {NASH: "Nash play", COOPERATIVE: "cooperation"}


@dataclass(frozen=True, eq=False, repr=False)
class PlayComparison:
    """Two hypotheses about the same gains.

    Attributes:
        nash, cooperative: what ``identify`` finds under each, with its ``test``.
        nested: whether the cooperative gains that fit best are also a Nash equilibrium under the structure.
            Data can then speak against cooperation, but never for it against Nash play.
    """

    nash: Result
    cooperative: Result
    nested: bool

    def finding(self, play: str, level: float = 0.95) -> str:
        """``"rejected"``, ``"not rejected"``, ``"cannot be tested"`` or ``"no finding"``.

        Args:
            play: ``"nash"`` or ``"cooperative"``.
            level: one minus the chance of rejecting a true hypothesis.
        """
        if play not in _NAMES:
            raise InputError(f"play must be {NASH!r} or {COOPERATIVE!r}, not {play!r}.")
        result, level = self.nash if play == NASH else self.cooperative, as_level(level)
        if result.in_doubt:
            return "no finding"
        if test := result.test:
            if not test.testable:
                return "cannot be tested"
            return "rejected" if test.rejects(1 - level) else "not rejected"
        if result.is_noisy:
            return "no finding"
        # For each player, whether a cost fits the given gain, or None if that is not known.
        if result.is_rounded:
            fits = [player.within_tolerance for player in result.players]
        else:
            known = {Status.FEASIBLE: True, Status.BOUNDARY: True, Status.INFEASIBLE: False}
            fits = [known.get(player.status) for player in result.players]
        if False in fits:
            return "rejected"
        return "no finding" if None in fits else "not rejected"

    def table(self, level: float = 0.95) -> Table:
        """One row a hypothesis.

        Args:
            level: one minus the chance of rejecting a true hypothesis.
        """
        records = []
        for play, result in ((NASH, self.nash), (COOPERATIVE, self.cooperative)):
            records.append({"play": play, "finding": self.finding(play, level)})
            if (test := result.test) and test.testable:
                records[-1] |= {"p-value": test.rounded, "statistic": test.statistic, "dof": test.dof}  # type: ignore[dict-item]
        return Table.of(records)

    def conclusion(self, level: float = 0.95) -> str:
        """What the two findings say together.

        Args:
            level: one minus the chance of rejecting a true hypothesis.
        """
        found = {play: self.finding(play, level) for play in _NAMES}
        if "no finding" in found.values():
            cause = "The recording raises doubts" if self.nash.in_doubt else "A verdict or a cost is missing"
            return f"There is no finding. {cause}: see each result's summary."
        rejected = [play for play in found if found[play] == "rejected"]
        if len(rejected) == len(found):
            return "The data rejects both Nash play and cooperation under this structure."
        if rejected:
            (other,) = set(found) - set(rejected)
            rest = (
                "cannot be tested under this structure"
                if found[other] != "not rejected"
                else "is not rejected, which does not prove it"
            )
            return f"The data rejects {_NAMES[rejected[0]]}. {_NAMES[other].capitalize()} {rest}."
        if self.nested or "cannot be tested" in found.values():
            cause = (
                "gains that cooperate are a Nash equilibrium too"
                if self.nested
                else "one of them has nothing to reject"
            )
            return (
                f"Neither is rejected, and this structure cannot tell them apart: {cause}. More trials could "
                f"still reject a hypothesis that can be tested. To separate the two, {_remedies(self.nash)}."
            )
        return "Neither is rejected. The structure can tell them apart, but this data does not: record more."

    def summary(self, level: float = 0.95) -> str:
        """The conclusion and the table.

        Args:
            level: one minus the chance of rejecting a true hypothesis.
        """
        return Text(f"{self.conclusion(level)}\n\n{self.table(level)}")

    def __repr__(self) -> str:
        return encodable(self.summary())


def _remedies(nash: Result) -> str:
    """The ways to leave fewer weights free that the structure has not used yet."""
    rules = [(player.index, player._problem.rules) for player in nash.players]
    crossed = any(entry.weight not in (0, 1 + i) for i, own in rules for entry in own.entries())
    full = any(own.outputs is None and own.sizes[0] > 1 and own.patterns[0].all() for _, own in rules)
    unused = ["rule out cross weights"] * crossed + ["restrict Q"] * full
    return ", ".join([*(unused or ["give a known ratio of two weights"]), "or pool conditions"])


class PlayOptions(IdentifyOptions, total=False):
    """The keywords of ``compare_play``."""

    structure: Structure | None
    normalization: EntryLike | None
    gains: MatricesLike | None
    tolerance: MatricesLike | None
    offsets: MatricesLike | None


def compare_play(
    system: System | Sequence[Condition], data: Trajectories | None = None, **options: Unpack[PlayOptions]
) -> PlayComparison:
    """Test whether the players are in a Nash equilibrium, and whether they cooperate on one cost.

    Args:
        system: the plant, or a list of conditions as for ``identify_pooled``.
        data: a recording.
        **options: further arguments of ``identify``, with one ``structure`` for all. Its ``cross_weights``
            concerns Nash play alone. If those are allowed, cooperation is a special case of Nash play.
    """
    if fixed := {"play", "players"} & set(options):
        raise InputError(f"Both kinds of play are tested, for all players. Leave out {min(fixed)}.")
    if is_sequence(system) and data is not None:
        raise InputError("Conditions hold their own recordings. Leave out data.")
    arguments: Any = (system,) if is_sequence(system) else (system, data)
    run: Any = identify_pooled if is_sequence(system) else identify
    cooperative = run(*arguments, **options, play=COOPERATIVE)
    nash = with_own_costs(cooperative, options.get("structure"), options.get("normalization"))
    # The hypotheses are nested if each player has a cost of their own for the best cooperative gains.
    team = cooperative.players[0]._team
    explained = (team.nearest or team).solution_set._verdict.problem.observed.gains
    observed = Observed.of([condition.analysed for condition in nash.conditions], explained)
    verdicts = (decide(Problem(observed, p.index, p._problem.rules), p._solver) for p in nash.players)
    return PlayComparison(
        nash, cooperative, team.cost is not None and all(v.cost is not None for v in verdicts)
    )
