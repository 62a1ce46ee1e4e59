"""What each player weighs, and how surely."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from isdg_opt.checker.shared import NASH
from isdg_opt.errors import IsdgError
from isdg_opt.estimation.wording import joined
from isdg_opt.model.arrays import count
from isdg_opt.report.selection import (
    REPORTED_ENTRIES,
    SHOWN_ENTRIES,
    diagonal_entries,
    intervals_of,
    shown_entries,
)
from isdg_opt.report.sentences.data import delay_sentences
from isdg_opt.report.sentences.play import attenuation_sentences
from isdg_opt.results.findings import Findings
from isdg_opt.results.player import PlayerResult
from isdg_opt.table import Table
from isdg_opt.uncertainty.intervals import Intervals

_PROBES, _FIXED, _RATIOS = 4, 1e-4, 8
"""A ratio is fixed if so many sampled costs share it to this precision, and its bounds confirm that. At most
so many are named."""


def weights(findings: Findings, player: PlayerResult, level: float) -> tuple[list[str], Table | None]:
    """A few sentences, and the cost's entries with their intervals where there is a cost to state."""
    sentences, table = _weights(findings, player, level)
    return [*sentences, *delay_sentences(findings, player.index)], table


def width_legend(findings: Findings) -> str:
    """What the columns that split an interval's width mean."""
    rest = "noise, which more trials reduce" if findings.is_noisy else "noise, from the gains' tolerance"
    if (plant := findings.conditions[0].plant) and plant.point.size:
        rest = "the errors of the gains and of the plant's parameters"
    return f"The last columns split high - low into ambiguity, which exact gains would leave too, and {rest}."


def _weights(findings: Findings, player: PlayerResult, level: float) -> tuple[list[str], Table | None]:
    if findings.voids_cost_of(player):
        return ["No cost can be stated: see the doubts."], None
    if player.cost is None:
        return [f"No cost was found. {player.reason or ''}"], None
    explained = player.has_intervals and not player.is_rejected(level)
    if findings.in_doubt and not explained:
        return ["No cost fits the estimated gain. The doubts may be why, so none is stated."], None
    whom = "this player" if player.play == NASH else "the gains"
    nearest = [f"No admissible cost explains {whom}. The nearest one found has no intervals."]
    if len(player.entries) > SHOWN_ENTRIES:
        where = f"The cost's {len(player.entries)} entries are in player.cost, and in the result file."
        return [*(openness(findings, player, None) if explained else nearest), where], None
    if explained:
        try:
            intervals = intervals_of(player, level, shown_entries(player))
            sentences = [*openness(findings, player, intervals), *attenuation_sentences(player, level)]
            return [*sentences, *_fixed_ratios(findings, player)], intervals.table()
        except IsdgError as error:
            nearest = [f"There are no intervals. {error}"]
    if player.is_rejected(level):
        nearest = [
            f"No admissible cost explains {whom}. This is the nearest one found, which the data rejects."
        ]
    rows = (row for row in findings.cost_table() if row.pop("player") == player.name)
    return nearest, Table.of(rows, f"At the scale {player.normalization}.")


def _fixed_ratios(findings: Findings, player: PlayerResult) -> list[str]:
    """Ratios of diagonal weights that all consistent costs share, though the weights themselves vary."""
    cone, entries = (player.nearest or player).solution_set, diagonal_entries(player)
    try:
        if cone.dimension < 2 or not cone.is_sharp:
            return []
        costs = cone.normalized("trace").sample(_PROBES, seed=0)
    except IsdgError:
        return []
    values = np.array([[entry.of(cost) for cost in costs] for entry in entries])
    # An R comes first, so that it is the denominator.
    varying = [
        k for k in np.argsort([-entry.weight for entry in entries], kind="stable") if values[k].min() > 0
    ]
    found, sentences = [], []
    while varying:
        bottom, *rest = varying
        tops = [
            k
            for k in rest
            if np.ptp(values[k] / values[bottom]) < _FIXED * np.mean(values[k] / values[bottom])
        ]
        found += [(entries[k], entries[bottom]) for k in tops]
        varying = [k for k in rest if k not in tops]
    for top, bottom in found[:_RATIOS]:
        name = f"{top.label(player.system)}/{bottom.label(player.system)}"
        with suppress(IsdgError):
            low, high = cone.ratio_bounds(top.label(player.system), bottom.label(player.system))
            if high - low < _FIXED * high:
                sentences.append(f"{name} = {(low + high) / 2:.4g}")
    if not sentences:
        return []
    if findings.is_noisy or findings.is_rounded:
        return [
            f"The gain as it stands fixes {joined(sentences)}. For an interval, normalise by the denominator."
        ]
    return [f"All those costs have {joined(sentences)}."]


def openness(findings: Findings, player: PlayerResult, intervals: Intervals | None) -> list[str]:
    """How much of the cost the gains leave open."""
    cone = (player.nearest or player).solution_set
    caveat = []
    if findings.in_doubt and intervals is None:  # Otherwise the intervals' caption says so.
        caveat.append("These weights hold only if the doubts do not matter.")
    if findings.is_rounded:
        return ["The ranges hold every cost of every gain within the tolerance."]
    if len(player.entries) > REPORTED_ENTRIES:
        return [
            *caveat,
            "It may be one of many: player.solution_set.dimension says, which is slow at this size.",
        ]
    try:
        free = cone.dimension - 1
    except IsdgError as error:
        return [*caveat, f"How much of the cost stays open is not known. {error}"]
    subject = "The explained gain" if player.nearest else "The gain"
    if not cone.is_sharp:
        return [
            *caveat,
            "Round-off in the gain decides which weights are zero, so the ranges are widened to hold every "
            "such cost.",
        ]
    if free == 0 and intervals is not None and intervals.note:
        return [*caveat, f"{subject} fixes the cost only as closely as the ranges show."]
    if free == 0:
        sentences = list(caveat)
        if not (findings.is_noisy or findings.in_doubt):
            sentences.append(f"{subject} pins the cost down, up to scale.")
        if player.nearest and not player.has_enough_equations:
            sentences.append("A slightly different gain may leave it open: go by the intervals.")
        return sentences
    sentences = [
        *caveat,
        f"{subject} leaves {count(free, 'degree')} of freedom open among the cost's {len(player.entries)} "
        "entries, apart from scale, and more trials will not close that. The cost shown is one of many.",
    ]
    if player.folds_cross_weights:
        sentences.append(
            "A weight on another player's control can be folded into Q, so it is only bounded above."
        )
    return sentences
