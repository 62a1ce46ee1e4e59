"""A result in plain words. Each sentence is made here once, for the terminal and the page alike."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

import numpy as np

from isdg_opt.errors import IsdgError
from isdg_opt.inverse.certificate import Status
from isdg_opt.model.arrays import Array, as_level, count
from isdg_opt.model.system import System
from isdg_opt.results.conditions import Condition
from isdg_opt.results.findings import Findings
from isdg_opt.results.player import PlayerResult
from isdg_opt.table import Table, printable
from isdg_opt.uncertainty.intervals import Intervals

SHOWN_ENTRIES = 40
"""Ranges and intervals take programs for each entry, so a cost with more gets them only on request."""

_SHOWN_STATES = 10
_WIDTH = 100


def summary(findings: Findings, level: float) -> str:
    level, system = as_level(level), findings.system
    parts = [_paragraph(headline(findings, level))]
    for name, condition in zip(findings.condition_names, findings.conditions):
        title = f"{name}: " if len(findings.conditions) > 1 else ""
        parts.append(_paragraph([title + " ".join(data_sentences(condition))]))
    for player in findings.players:
        blocks = [_paragraph(verdict_sentences(findings, player, level), "  ")]
        tables = (
            [gain_matrix(system, player, findings.conditions[0])] if system.n_states <= _SHOWN_STATES else []
        )
        if len(player.entries) > SHOWN_ENTRIES and player.cost:
            note = f"The cost's {len(player.entries)} entries are in player.cost, and in the result file."
            blocks.append(_paragraph([note], "  "))
        elif intervals := _shown_intervals(player, level):
            tables.append(intervals.table())
        elif player.cost:
            rows = (row for row in findings.cost_table() if row.pop("player") == player.name)
            tables.append(Table.of(rows, f"At the scale {player.normalization}."))
        if len(findings.conditions) > 1 and len(player.entries) <= SHOWN_ENTRIES and player.cost:
            tables.append(player.narrowing(level))
        blocks += [textwrap.indent(repr(table), "  ") for table in tables]
        parts.append(f"{printable(player.name)}: {player.status}\n" + "\n\n".join(blocks))
    return "\n\n".join(parts)


def _shown_intervals(player: PlayerResult, level: float) -> Intervals | None:
    """The intervals of all entries, unless they are rejected or cannot be found."""
    try:
        return None if player.is_rejected(level) else player.intervals(level)
    except IsdgError:
        return None


def headline(findings: Findings, level: float = 0.95) -> list[str]:
    """The answer for the game as a whole. With noisy data, the test comes first."""
    players, test = findings.players, findings.test
    whole = len(players) == findings.system.n_players
    claim = "a Nash equilibrium" if whole and len(players) > 1 else "optimal play"
    claim += f" with one cost a player in all {len(findings.conditions)} conditions" * (
        len(findings.conditions) > 1
    )
    claim += " under the chosen structure" * any(findings.options["structure"])
    if any(c.instability and not c.stabilized for c in findings.conditions):
        return ["No verdict: the estimated closed loop is unstable."]
    sentences = []
    if test and test.rejects(1 - level):
        against = _names([p for p in players if p.test and p.test.rejects((1 - level) / len(players))])
        against = f", because of {against}" * (len(players) > 1)
        sentences.append(f"The data rejects {claim} ({p_text(test.p_value)}){against}.")
    elif test:
        sentences.append(
            f"The data is consistent with {claim} ({p_text(test.p_value)}), which does not prove it."
        )
    elif all(player.status in (Status.FEASIBLE, Status.BOUNDARY) for player in players):
        sentences.append(f"The gains are {claim}: costs that explain them exist.")
    elif all(player.within_tolerance for player in players):
        sentences.append(f"Within their tolerance, the gains are {claim}.")
    elif failing := [p for p in players if p.status == Status.INFEASIBLE and not p.within_tolerance]:
        noisy = any(c.error.factor is not None for c in findings.conditions)
        subject = "As estimated, the gains" if noisy else "The gains"
        sentences.append(f"{subject} are not {claim}: no admissible cost explains {_names(failing)}.")
    if undecided := [player for player in players if player.status == Status.UNDECIDED]:
        sentences.append(f"No verdict was reached for {_names(undecided)}.")
    if any(c.stabilized for c in findings.conditions):
        sentences.append("This is about the nearest stabilising gains, as the estimated loop is unstable.")
    if any(c.estimate and c.estimate.warnings for c in findings.conditions):
        sentences.append("The data gives reason to doubt this: see the warnings.")
    return sentences


def data_sentences(condition: Condition) -> list[str]:
    """Where the gains came from, and how far they can be trusted."""
    estimate, system = condition.estimate, condition.system
    if estimate is None:
        if condition.tolerance is None:
            return ["The gains were given, and are taken as exact."]
        return [
            f"The gains were given, with a tolerance of up to {np.vstack(condition.tolerance).max():.2g}."
        ]
    sentences = [
        f"The gains come from {count(estimate.n_samples, 'sample')} in {count(estimate.n_trials, 'trial')}.",
        estimate.choice,
    ]
    if not estimate.exact:
        fits = list(
            zip((name for names in system.controls for name in names), np.concatenate(estimate.r_squared))
        )
        shares = ", ".join(f"{_share(value)} for {name}" for name, value in fits)
        sentences.append(
            f"R² is {shares}." if len(fits) <= 8 else f"The least R² is {_share(min(v for _, v in fits))}."
        )
    if estimate.model_agreement.text not in estimate.warnings:
        sentences.append(estimate.model_agreement.text)
    sentences += [*estimate.notes, *(f"Warning: {message}" for message in estimate.warnings)]
    return sentences + ([instability_text(condition)] if condition.instability else [])


def instability_text(condition: Condition) -> str:
    found = condition.instability
    assert found is not None
    text = f"The estimated closed loop is unstable: second moments grow at the rate {found.growth:.3g}."
    if found.nearest_gains is None:
        return text + " No stabilising gains were found at all. Check A, B and the noise."
    if found.p_value is None:
        text += " The data is free of noise, so check A, B, the noise terms and the sign convention u = -Kx."
    else:
        text += (
            f" That is {'within' if found.within_noise else 'beyond'} the noise ({p_text(found.p_value)})."
        )
    if condition.stabilized:
        return text + " As asked, the nearest stabilising gains are analysed in their place."
    return text + " To analyse the nearest stabilising gains instead, pass stabilize=True or --stabilize."


def verdict_sentences(findings: Findings, player: PlayerResult, level: float = 0.95) -> list[str]:
    """One player's verdict, and how much of the cost stays open."""
    system, certificate = findings.system, player.certificate
    if certificate is None:
        return [f"The status could not be settled. {player.reason}"]
    gain = "this player's gains in all conditions" if len(findings.conditions) > 1 else "this gain"
    sentences = []
    if player.test and player.test.rejects(1 - level):
        sentences.append(
            f"The data rejects that this player responds optimally ({p_text(player.test.p_value)})."
        )
    elif player.test:
        sentences.append(f"The data is consistent with an optimal response ({p_text(player.test.p_value)}).")
    if player.status == Status.INFEASIBLE:
        return sentences + _infeasible(system, player, gain, level)
    if player.status == Status.FEASIBLE:
        sentences.append(f"A cost with positive definite Q and R makes {gain} the best response.")
    else:
        sentences.append(
            f"A cost makes {gain} the best response, but within tolerance that takes a singular Q."
        )
        directions = [combination(v, system.states) for v in certificate.unweighted]
        if len(directions) == system.n_states:
            sentences.append("It does not weigh the state at all.")
        else:
            more = f", nor {len(directions) - 3} more directions" * (len(directions) > 3)
            sentences.append(f"It does not weigh a state along {', nor along '.join(directions[:3])}{more}.")
    return [
        *sentences,
        f"It reproduces the gain to {max(player.gain_gap or 0, 1e-15):.0e}.",
        *openness(player),
    ]


def _infeasible(system: System, player: PlayerResult, gain: str, level: float) -> list[str]:
    assert player.certificate is not None
    sentences = [f"No admissible cost makes exactly {gain} the best response."]
    excused = (player.test or player.within_tolerance) and not player.is_rejected(level)
    if excused:
        source = "noise" if player.test else "tolerance"
        sentences.append(f"The shortfall is within the {source}, so it is no sign of irrational behaviour.")
    elif len(player.certificate.gain_changes) == 1 and player.gain.size <= 12:
        rows = zip(system.controls[player.index], player.certificate.gain_changes[0])
        moves = "; ".join(
            f"{name} by a little of {combination(-row, system.states)}" for name, row in rows if row.any()
        )
        sentences.append(f"Under every such cost it would pay to change {moves}.")
    else:
        sentences.append("The certificate holds a change of gain that would pay under every such cost.")
    if player.nearest is None:
        return [*sentences, f"No nearest cost is given. {player.reason}"]
    percent = f"{float(f'{100 * player.nearest.gain_gap:.2g}'):g}"
    sentences.append(f"The cost shown is the nearest found. Its best response differs by {percent}%.")
    if player.within_tolerance is False:
        sentences.append(f"That is {player.nearest.distance:.3g} times the tolerance.")
    return sentences + (openness(player) if excused else [])


def openness(player: PlayerResult) -> list[str]:
    """How much of the cost the gains leave open."""
    cone = (player.nearest or player).solution_set
    try:
        free = cone.dimension - 1
    except IsdgError as error:
        return [f"How much of the cost stays open is not known. {error}"]
    subject = "The explained gain" if player.nearest else "The gain"
    if not cone.is_sharp:
        return [
            f"Up to {count(free, 'degree')} of freedom may stay open. The set is so nearly singular that "
            "round-off in the gain moves it visibly, so its ranges are approximate."
        ]
    if free == 0:
        sentences = [f"{subject} pins the cost down, up to scale."]
        if player.nearest and not player.has_enough_equations:
            sentences.append("A slightly different gain may leave it open: go by the intervals.")
        return sentences
    sentences = [
        f"{subject} leaves {count(free, 'degree')} of freedom open among the cost's {len(player.entries)} "
        "entries, apart from scale, and more trials will not close that. The cost shown is one of many."
    ]
    if player.folds_cross_weights:
        sentences.append(
            "A weight on another player's control can be folded into Q, so it is only bounded above."
        )
    return sentences


def gain_matrix(system: System, player: PlayerResult, condition: Condition) -> Table:
    """One row a control, then its standard errors and the gain that the nearest cost explains."""
    rows = []
    for a, name in enumerate(system.controls[player.index]):
        rows.append((name, *player.gain[a].tolist()))
        if condition.estimate and not condition.estimate.exact:
            rows.append(("  standard error", *condition.estimate.standard_errors[player.index][a].tolist()))
        if player.nearest:
            rows.append(("  nearest explained", *player.nearest.gain[a].tolist()))
    return Table(("gain (u = -Kx)", *system.states), tuple(rows), digits=5)


def combination(vector: Array, names: Sequence[str]) -> str:
    """Such as ``0.6·angle - 0.8·rate``."""
    terms = [(value, name) for value, name in zip(vector, names) if abs(value) > 1e-9 * np.abs(vector).max()]
    if len(terms) == 1:
        return "-" * int(terms[0][0] < 0) + terms[0][1]
    if len(terms) > 8:
        return f"a mix of {len(terms)} states"
    return " + ".join(f"{value:.3g}·{name}" for value, name in terms).replace(" + -", " - ")


def p_text(p_value: float) -> str:
    """The tail of an approximate distribution supports no figure below this one."""
    return "p < 0.0001" if p_value < 1e-4 else f"p = {p_value:.2g}"


def _share(value: float) -> str:
    return "above 0.999" if value > 0.999 else f"{value:.3g}"


def _names(players: Sequence[PlayerResult]) -> str:
    return " and ".join(player.name for player in players)


def _paragraph(sentences: Sequence[str], indent: str = "") -> str:
    text = printable(" ".join(sentences))
    return textwrap.fill(
        text, _WIDTH, initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False
    )
