"""The answer for the game as a whole. What a doubt undermines is not stated as a finding."""

from __future__ import annotations

from collections.abc import Sequence

from isdg_opt.checker.shared import COOPERATIVE, NASH, ZERO_SUM
from isdg_opt.forward.quicker import slower_partners
from isdg_opt.inverse.certificate import Status
from isdg_opt.model.arrays import count
from isdg_opt.report.sentences.play import zero_sum_hint
from isdg_opt.results.findings import Findings
from isdg_opt.results.player import PlayerResult
from isdg_opt.uncertainty.nash_test import NashTest, p_text


def headline(findings: Findings, level: float = 0.95) -> list[str]:
    """The gravest doubt if it leaves no cost to state, and otherwise the test or the verdict."""
    players, doubts = findings.players, findings.doubts
    sentences = list(findings.options.get("unproved", ()))
    if voided := [player for player in players if findings.voids_cost_of(player)]:
        gravest = next(d for d in doubts if any(d.voids_cost_of(player.index) for player in voided))
        if gravest.kind == "stability":
            return [*sentences, "No verdict: the estimated closed loop is unstable."]
        finding = gravest.text.partition(". ")[0].rstrip(".")
        return [*sentences, f"No cost can be stated for {_names(voided)}. Doubt ({gravest.kind}): {finding}."]
    test = findings.test
    sentences += [_tested(findings, test, level)] if test else _certified(findings)
    sentences += zero_sum_hint(findings, level)
    if undecided := [p for p in players if p.status == Status.UNDECIDED and p.within_tolerance is None]:
        sentences.append(f"No verdict was reached for {_names(undecided)}.")
    if unrestricted := [player for player in players if player.explains_any_gain]:
        sentences.append(
            f"That says nothing about {_names(unrestricted)}: with a free N and a full Q every stabilising "
            "gain is optimal."
        )
    if quicker := [p for p in players if slower_partners(findings.conditions[0].analysed, p.index)]:
        sentences.append(f"This takes {_names(quicker)} to ignore that a partner is slower.")
    if left_out := [name for name in findings.system.players if name not in {p.name for p in players}]:
        sentences.append(f"This is about {_names(players)}, and says nothing of {' or '.join(left_out)}.")
    if any(condition.stabilized for condition in findings.conditions):
        sentences.append("This is about the nearest stabilising gains, as the estimated loop is unstable.")
    if findings.in_doubt:
        kinds = ", ".join(dict.fromkeys(doubt.kind for doubt in doubts))
        sentences.append(f"The recording raises {count(len(doubts), 'doubt')} ({kinds}), listed below.")
    return sentences


def _claim(findings: Findings) -> str:
    players, conditions = len(findings.players), len(findings.conditions)
    claim = "a Nash equilibrium" if players == findings.system.n_players > 1 else "optimal play"
    claim = {COOPERATIVE: "cooperative play", ZERO_SUM: "the saddle point of a zero-sum game"}.get(
        findings.play, claim
    )
    if conditions > 1:
        claim += f" with one cost{' a player' * (findings.play == NASH)} in all {conditions} conditions"
    return claim + " under the chosen structure" * any(p.is_restricted for p in findings.players)


def _tested(findings: Findings, test: NashTest, level: float) -> str:
    claim, players = _claim(findings), findings.players
    if not test.testable:
        return (
            f"Costs were found for {_names(players)}, assuming {claim}. Testing that as well would take "
            "fewer free weights, or more conditions."
        )
    if findings.in_doubt:
        outcome = "No cost fits" if test.rejects(1 - level) else "Some cost fits"
        return (
            f"There is no finding on {claim}. {outcome} the gains as estimated, but the test rests on "
            "assumptions that are in doubt."
        )
    if not test.rejects(1 - level):
        return f"The data is consistent with {claim} ({p_text(test.p_value)}), which does not prove it."
    against = _names([p for p in players if p.test and p.test.rejects((1 - level) / len(players))])
    cause = f", because of {against}" * (len(findings._owners) > 1)
    return f"The data rejects {claim} ({p_text(test.p_value)}){cause}."


def _certified(findings: Findings) -> list[str]:
    """Without a test: for exact gains, gains with a tolerance, or a player who has no cost."""
    claim, players = _claim(findings), findings.players
    given = "For the plant and the gains as they stand, the" if findings.in_doubt else "The"
    explained = [p for p in players if p.status in (Status.FEASIBLE, Status.BOUNDARY)]
    if len(explained) == len(players) and not any(p.explained_gains for p in players):
        return [f"{given} gains are {claim}: costs that explain them exist."]
    if all(player.within_tolerance for player in players):
        return [f"Within their tolerance, the gains are {claim}."]
    if failing := [player for player in players if player.within_tolerance is False]:
        return [
            f"The gains are not {claim}: no admissible cost explains any gain of {_names(failing)} within "
            "the tolerance."
        ]
    if findings.is_rounded:
        unknown = _names([player for player in players if player.within_tolerance is None])
        return [
            f"Whether the gains are {claim} within their tolerance is not known: for {unknown} no cost was "
            "found, and none could be ruled out."
        ]
    if not (failing := [player for player in players if player.status == Status.INFEASIBLE]):
        return []
    if findings.in_doubt:
        return [f"There is no finding on {claim}. No cost fits {_names(failing)}, but the doubts may be why."]
    subject = "As estimated, the gains" if findings.is_noisy else "The gains"
    return [f"{subject} are not {claim}: no admissible cost explains {_names(failing)}."]


def _names(players: Sequence[PlayerResult]) -> str:
    return " and ".join(player.name for player in players)
