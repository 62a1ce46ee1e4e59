"""What a report says, as sentences and tables."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Sequence
from functools import wraps
from typing import ParamSpec

import numpy as np

from isdg_opt.errors import IsdgError
from isdg_opt.inverse.certificate import Certificate, Status
from isdg_opt.model.arrays import Array, count
from isdg_opt.model.cost import Cost
from isdg_opt.model.system import System
from isdg_opt.report.selection import REPORTED_ENTRIES, SHOWN_ENTRIES, intervals_of, shown_entries
from isdg_opt.report.sentences.data import data_sentences, gain_table
from isdg_opt.report.sentences.people import feedforward_table
from isdg_opt.report.sentences.weights import weights
from isdg_opt.results.conditions import Condition
from isdg_opt.results.findings import Findings
from isdg_opt.results.player import PlayerResult
from isdg_opt.table import Table

Block = str | Table
_P = ParamSpec("_P")

_ROUND_OFF = 1e-9
"""An entry this small beside its diagonal entries reads as 0."""


def _optional(section: Callable[_P, Iterator[Block]]) -> Callable[_P, list[Block]]:
    """Keep what a section had to say before it failed, and say why it ends there."""

    @wraps(section)
    def collect(*arguments: _P.args, **options: _P.kwargs) -> list[Block]:
        blocks: list[Block] = []
        try:
            for block in section(*arguments, **options):
                blocks.append(block)
        except IsdgError as error:
            blocks.append(f"This part could not be computed. {error}")
        return blocks

    return collect


def game_sentence(findings: Findings) -> str:
    system = findings.system
    parts = [count(system.n_players, "player"), count(system.n_states, "state"), f"{system.time} time"]
    if len(findings.conditions) > 1:
        return ", ".join([*parts, count(len(findings.conditions), "condition")]) + "."
    return ", ".join([*parts, *_features(system)]) + "."


def badge(findings: Findings, player: PlayerResult, level: float) -> tuple[str, str]:
    """A style and a few words. A gain that is infeasible by less than its noise is no cause for alarm."""
    if findings.in_doubt:
        return Status.UNDECIDED, "in doubt"
    if player.nearest and (player.test or player.within_tolerance) and not player.is_rejected(level):
        return Status.BOUNDARY, f"infeasible, but within the {'noise' if player.test else 'tolerance'}"
    return player.status, player.status + " as estimated" * bool(player.test)


@_optional
def lead(findings: Findings, player: PlayerResult, level: float) -> Iterator[Block]:
    """What the player weighs, and how surely. A cost with too many entries for one table gets its
    matrices."""
    sentences, table = weights(findings, player, level)
    yield from [] if table is None else [table]
    yield from [" ".join(sentences)] * bool(sentences)
    stated = not (findings.voids_cost_of(player) or (findings.in_doubt and player.is_rejected(level)))
    if player.cost is None or len(player.entries) <= SHOWN_ENTRIES or not stated:
        return
    if len(player.entries) > REPORTED_ENTRIES:
        yield "At this size each entry's range takes seconds to minutes. Call player.intervals(entries=...)."
    elif player.has_intervals and not player.is_rejected(level):
        yield intervals_of(player, level, entries := shown_entries(player)).table()
        yield f"Only {len(entries)} diagonal ones have ranges. For more, call player.intervals(entries=...)."
    yield from _matrices(findings.system, player, player.cost)


def _matrices(system: System, player: PlayerResult, cost: Cost) -> Iterator[Block]:
    yield f"At the scale {player.normalization}:"
    yield _matrix("Q", system.states, cost.Q)
    if cost.N is not None:
        sizes = (np.abs(weight.diagonal()) for weight in (cost.Q, cost.R[player.index]))
        yield _table("N", system.states, system.controls[player.index], cost.N, np.outer(*sizes))
    for j, (names, weight) in enumerate(zip(system.controls, cost.R)):
        if weight.any():
            yield _matrix("Own R" if j == player.index else f"R on {system.players[j]}", names, weight)


@_optional
def narrowing(player: PlayerResult, level: float) -> Iterator[Block]:
    """What each condition adds. There are no widths where the data rejects one cost for the conditions."""
    if len(player.entries) > SHOWN_ENTRIES:
        yield "To see what each condition adds, call player.narrowing(). It is slow at this size."
    elif player.cost is not None:
        yield "As the conditions are added: dimension 1 leaves only the scale open, and 0 means no exact fit."
        yield player.narrowing(level)


@_optional
def diagnostics(findings: Findings, condition: Condition) -> Iterator[Block]:
    """Where the gains came from, and the gains."""
    pooled = [f"The model has {', '.join(_features(condition.system))}."] * (len(findings.conditions) > 1)
    yield " ".join(pooled + data_sentences(condition))
    yield gain_table(findings, condition, range(condition.system.n_players))
    if feedforward := feedforward_table(condition):
        yield feedforward
    if findings._validated and condition is findings.conditions[-1]:
        yield from filter(len, (findings._validated.table(), findings._validated.halves))


def certificates(player: PlayerResult) -> list[tuple[str, bool | None, str]]:
    """For each claim: what it is, whether its proof holds, and what was proved."""

    def checked(claim: str, certificate: Certificate) -> tuple[str, bool, str]:
        verification = certificate.verify()
        return claim, verification.ok, verification.message

    if player.certificate is None:
        return [("No claim is made.", None, player.reason or "")]
    nearest = [checked("The nearest cost.", player.nearest.certificate)] if player.nearest else []
    return [checked(f"The status “{player.status}”.", player.certificate), *nearest]


def settings(findings: Findings, level: float) -> dict[str, str]:
    """The options, as JSON."""
    options = findings.options | {"level": level}
    return {name: json.dumps(value, ensure_ascii=False) for name, value in options.items()}


def _features(system: System) -> list[str]:
    noise = [count(len(system.noise), "noise channel")] * bool(system.noise)
    noise += ["additive noise"] * (system.E is not None)
    discount = [f"the discount rate {system.discount:g}"] if system.discount else []
    return (noise or ["no process noise"]) + discount


def _matrix(title: str, names: Sequence[str], matrix: Array) -> Table:
    return _table(title, names, names, matrix, np.abs(np.outer(matrix.diagonal(), matrix.diagonal())))


def _table(title: str, rows: Sequence[str], columns: Sequence[str], matrix: Array, squares: Array) -> Table:
    """``squares`` has the product of the two diagonal weights that bound each entry."""
    shown = np.where(np.abs(matrix) > _ROUND_OFF * np.sqrt(squares), matrix, 0.0)
    return Table((title, *columns), tuple((name, *row) for name, row in zip(rows, shown.tolist())))
