"""One player's certified status and test."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from isdg_opt.checker.shared import COOPERATIVE, NASH, ZERO_SUM
from isdg_opt.checker.wording import JOINT_WEIGHT
from isdg_opt.estimation.wording import linear_combination, percent
from isdg_opt.inverse.certificate import Certificate, Status
from isdg_opt.model.arrays import Array
from isdg_opt.model.system import System
from isdg_opt.results.findings import Findings
from isdg_opt.results.player import PlayerResult
from isdg_opt.uncertainty.nash_test import p_text

_DIRECTIONS, _GAIN_ENTRIES, _TERMS = 3, 12, 8
"""The most unweighted directions, entries of a gain, and terms of a direction that a sentence spells out."""

_ROUND_OFF = 1e-9
"""A direction's entries below this share of its largest are left out."""

_BEST = {NASH: "the best response", COOPERATIVE: "the joint optimum", ZERO_SUM: "the saddle point"}

_LEAST_GAP = 1e-15
"""A smaller gain gap is round-off, and is reported as this."""


def verdict_sentences(findings: Findings, player: PlayerResult, level: float = 0.95) -> list[str]:
    """What was proved about the gain as it stands, and among which costs."""
    certificate = player.certificate
    if certificate is None:
        rounded = ["A cost does explain gains within the tolerance."] * bool(player.within_tolerance)
        return [f"The status could not be settled. {player.reason}", *rounded]
    gain = "this player's gains in all conditions" if len(findings.conditions) > 1 else "this gain"
    if player.play != NASH:
        gain = "all players' gains" + " in all conditions" * (len(findings.conditions) > 1)
    gain += ", moved within the tolerance," * (player.explained_gains is not None)
    if findings.voids_cost_of(player):
        return [
            f"The status is about {gain} as estimated, and says nothing of the player.",
            certificate.scope,
        ]
    if player.status == Status.INFEASIBLE:
        proved = _infeasible(findings, player, certificate, gain, level)
    else:
        proved = _explained(findings.system, player, certificate, gain)
    sentences = [*_test(findings, player, level), *proved, certificate.scope]
    if player.explains_any_gain:
        sentences.append(
            "So it would be for any other stabilising gain. Restrict the cost, as with outputs, or add "
            "conditions."
        )
    elif certificate._advice and not _is_within_errors(player, level):
        sentences.append(certificate._advice)
    return sentences


def _is_within_errors(player: PlayerResult, level: float) -> bool:
    """Whether the gain has noise or a tolerance, and some cost fits it within those."""
    return bool(player.test or player.within_tolerance) and not player.is_rejected(level)


def _test(findings: Findings, player: PlayerResult, level: float) -> list[str]:
    """A sentence on the statistical test, or none for gains without noise."""
    test = player.test
    hypothesis = {COOPERATIVE: "the players cooperate", ZERO_SUM: "this is a saddle point"}.get(
        player.play, "this player responds optimally"
    )
    if test is None:
        return []
    if not test.testable:
        return [f"Whether {hypothesis} cannot be tested: under this structure, nearby gains have costs too."]
    if findings.in_doubt:
        return [f"The test would give {p_text(test.p_value)}, which the doubts make no finding."]
    if test.rejects(1 - level):
        return [f"The data rejects that {hypothesis} ({p_text(test.p_value)})."]
    play = "an optimal response" if player.play == NASH else f"{player.play} play"
    return [f"The data is consistent with {play} ({p_text(test.p_value)})."]


def _explained(system: System, player: PlayerResult, certificate: Certificate, gain: str) -> list[str]:
    """The sentences for ``feasible`` and ``boundary``. ``gain`` is the phrase that names the gain."""
    reproduces = f"It reproduces the gain to {max(player.gain_gap or 0, _LEAST_GAP):.0e}."
    first, signals, mix = "Q", list(system.states), "a state"
    if player.has_cross_term:
        first, signals, mix = JOINT_WEIGHT, [*signals, *system.controls[player.index]], "a state and control"
    if player.status == Status.FEASIBLE:
        definite = f"a positive definite {first}" if player.has_cross_term else "positive definite Q and R"
        definite = "a definite Q" if player.play == ZERO_SUM else definite
        return [f"A cost with {definite} makes {gain} {_BEST[player.play]}.", reproduces]
    directions = [_direction(vector, signals) for vector in certificate.unweighted]
    unnamed = len(directions) - _DIRECTIONS
    ignored = f"{mix} along {', nor along '.join(directions[:_DIRECTIONS])}"
    ignored += f", nor {unnamed} more directions" * (unnamed > 0)
    unweighted = len(directions) == system.n_states and not player.has_cross_term
    return [
        f"A cost makes {gain} {_BEST[player.play]}, but within tolerance that takes a singular {first}.",
        f"It does not weigh {'the state at all' if unweighted else ignored}.",
        reproduces,
    ]


def _infeasible(
    findings: Findings, player: PlayerResult, certificate: Certificate, gain: str, level: float
) -> list[str]:
    """The sentences for ``infeasible``: whether errors explain it, what would pay, and the nearest cost."""
    system = findings.system
    sentences = [f"No admissible cost makes exactly {gain} {_BEST[player.play]}."]
    if _is_within_errors(player, level):
        source = "noise" if player.test else "tolerance"
        sentences.append(f"The shortfall is within the {source}, so it is no sign of irrational behaviour.")
    elif findings.in_doubt or (findings.is_rounded and player.within_tolerance is None):
        sentences.append("That need not hold for the true gain.")
    elif np.shape(certificate.gain_changes) == (1, *player.gain.shape) and player.gain.size <= _GAIN_ENTRIES:
        rows = zip(system.controls[player.index], certificate.gain_changes[0])
        moves = (
            f"{name} by a little of {_direction(-row, system.states)}" for name, row in rows if row.any()
        )
        sentences.append(f"Under every such cost it would pay to change {'; '.join(moves)}.")
    else:
        sentences.append("The certificate holds a change of gain that would pay under every such cost.")
    if player.nearest is None:
        return [*sentences, f"No nearest cost is given. {player.reason}"]
    sentences.append(
        f"The best response under the nearest cost found differs by {percent(player.nearest.gain_gap)}."
    )
    if findings.is_rounded and not player.within_tolerance:
        unsure = ", which does not rule out a nearer one" * (player.within_tolerance is None)
        sentences.append(f"That is {player.nearest.distance:.3g} times the tolerance{unsure}.")
    return sentences


def _direction(vector: Array, names: Sequence[str]) -> str:
    """A vector in words, as a linear combination of the named signals."""
    kept = np.flatnonzero(np.abs(vector) > _ROUND_OFF * np.abs(vector).max()).tolist()
    if len(kept) > _TERMS:
        return f"a mix of {len(kept)} states"
    return linear_combination(
        np.sign(vector[kept]) if len(kept) == 1 else vector[kept], [names[a] for a in kept]
    )
