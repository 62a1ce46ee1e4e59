"""Shared costs and targets in plain words."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from isdg_opt.checker.shared import COOPERATIVE, NASH, ZERO_SUM
from isdg_opt.errors import IsdgError, collected_warnings
from isdg_opt.results.findings import Findings
from isdg_opt.results.player import PlayerResult
from isdg_opt.table import Table

_SAME = 1e-6
"""Targets from exact gains that agree to this share are equal."""


def title(player: PlayerResult) -> str:
    """Whose cost this is."""
    names = player.system.players
    if player.play == ZERO_SUM:
        return f"{names[0]} minimises, and {names[1]} maximises"
    return "All players, with one cost" if player.play == COOPERATIVE else player.name


def attenuation_sentences(player: PlayerResult, level: float) -> list[str]:
    if player.play != ZERO_SUM:
        return []
    try:
        with collected_warnings():
            levels = player.attenuation(level)
    except IsdgError:
        return []
    texts = []
    for row in levels:
        low, high = f"{row['low']:.4g}", f"{row['high']:.4g}"
        texts.append(f"{row['gamma']:.4g}{f' [{low}, {high}]' * (low != high)} for {row['disturbance']}")
    return [
        f"Where the first player's R has a mean diagonal of 1, the attenuation level is {', '.join(texts)}."
    ]


def zero_sum_hint(findings: Findings, level: float) -> list[str]:
    """Where no costs of their own explain two players, whether one zero-sum cost does.

    Under a doubt there is no hint, as the doubt is the likelier cause.
    """

    def fails(player: PlayerResult) -> bool:
        exact = player.test is None and not findings.is_rounded
        return player.status == "infeasible" and (exact or player.is_rejected(level))

    if findings.play != NASH or findings.in_doubt or not any(map(fails, findings.players)):
        return []
    if (other := findings._as_zero_sum) is None or not other.has_intervals or other.is_rejected(level):
        return []
    return [
        "That is among costs with no negative weight. One zero-sum cost does fit, which the first player "
        'minimises and the second maximises: identify with play="zero-sum", or --play zero-sum.'
    ]


def target_blocks(findings: Findings, level: float) -> list[str | Table]:
    """Each player's targets with their intervals, and whether the players want the same."""
    shown = [player for player in findings._owners if not findings.voids_cost_of(player) and player.target]
    records, sentences = [], []
    for player in shown:
        name = player.name if findings.play == NASH else "all"
        for state, found in player.target.items():
            low, high = found.interval(level)
            note = found.note or "The data leaves it open." * bool(np.isinf([low, high]).any())
            sentences += [f"The target of {name} for {state}: {note}"] * bool(note)
            if np.isfinite([low, high]).any():
                records.append(
                    {"player": name, "state": state, "target": found.value, "low": low, "high": high}
                )
    for first, second in combinations(shown, 2):
        for state in (state for state in first.target if state in second.target):
            # Two intervals at this level both cover their targets with the probability that was asked for.
            (a, b), (c, d) = (one.target[state].interval((1 + level) / 2) for one in (first, second))
            if np.isfinite([a, b, c, d]).all():
                apart = max(a, c) - min(b, d) > _SAME * np.abs([a, b, c, d]).max()
                finding = "want different values of" if apart else "are not shown to differ on"
                sentences.append(f"{first.name} and {second.name} {finding} {state}.")
    if findings.in_doubt and records:
        sentences.append("The targets hold only if the doubts do not matter.")
    kind = f"{100 * level:g}% intervals" if findings.is_noisy else "ranges"
    caption = f"Where each player wants the states to be, with {kind}. The other states' targets are "
    caption += "taken as 0, and the plant as having no constant force beyond the declared one."
    return [*([Table.of(records, caption)] if records else []), *([" ".join(sentences)] if sentences else [])]
