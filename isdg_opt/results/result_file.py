"""Result files. docs/file-formats.md describes the format."""

from __future__ import annotations

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from isdg_opt.checker.reading import Document
from isdg_opt.checker.shared import team_cost
from isdg_opt.checker.verify import MALFORMED, Verification, verify_document
from isdg_opt.errors import ConvergenceError, GeometryError, InputError
from isdg_opt.estimation.estimate import GainEstimate
from isdg_opt.estimation.plant.fitted import FittedPlant
from isdg_opt.estimation.reactions import Timing
from isdg_opt.inverse.certificate import Certificate, Status, Verdict
from isdg_opt.inverse.observed import Observed
from isdg_opt.inverse.problem import Problem
from isdg_opt.inverse.rules import Rules
from isdg_opt.inverse.sharing import Sharing
from isdg_opt.inverse.solver import Solver
from isdg_opt.io.documents import read_json
from isdg_opt.io.files import PathLike
from isdg_opt.io.games.game_file import game_from_dict
from isdg_opt.model.arrays import plain
from isdg_opt.model.coordinates import join
from isdg_opt.model.cost import Cost, owned_by, require_shape
from isdg_opt.model.game import Game
from isdg_opt.model.system import as_player
from isdg_opt.results.conditions import Condition, require_alike
from isdg_opt.results.consistency import require_consistent
from isdg_opt.results.findings import Findings
from isdg_opt.results.format_1 import upgraded
from isdg_opt.results.player import PlayerResult
from isdg_opt.results.shared import SharedResult
from isdg_opt.tolerances import GAIN_TOLERANCE
from isdg_opt.uncertainty.instability import Instability
from isdg_opt.uncertainty.intervals import Intervals
from isdg_opt.uncertainty.nash_test import NashTest
from isdg_opt.uncertainty.nearest import Fit

RESULT_FORMAT = 2


def result_json(findings: Findings) -> str:
    """Strict JSON, with one key of the file or of a player a line."""

    def lines(mapping: dict[str, Any], indent: str) -> str:
        return ",\n".join(
            f"{indent}{json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in mapping.items()
        )

    document = result_document(findings)
    players = ",\n".join(f"  {{\n{lines(player, '   ')}\n  }}" for player in document.pop("players"))
    return f'{{\n{lines(document, " ")},\n "players": [\n{players}\n ]\n}}\n'


def result_document(findings: Findings) -> dict[str, Any]:
    first, *others = (Game(c.analysed, gains=c.gains).to_dict() for c in findings.conditions)
    return {
        "format": 1 if "unproved" in findings.options else RESULT_FORMAT,  # So that it opens again.
        "versions": findings.versions,
        "options": findings.options,
        "game": first,
        "conditions": others,
        "observations": [
            {
                "name": c.name,
                "tolerance": plain(c.tolerance),
                "estimate": c.estimate and c.estimate.to_dict(),
                "instability": c.instability and c.instability.to_dict(),
                "plant": c.plant and c.plant.to_dict(),
                "timing": c.timing and c.timing.to_dict(c.system),
            }
            | ({} if c.offsets is None else {"offsets": plain(c.offsets)})
            for c in findings.conditions
        ],
        "test": findings.test and asdict(findings.test),
        "doubts": [doubt.to_dict() for doubt in findings.doubts],
        "players": [_player_document(player) for player in findings.players],
    }


def _player_document(player: PlayerResult) -> dict[str, Any]:
    dimension, nearest = None, player._team.nearest
    with suppress(GeometryError, ConvergenceError, InputError):
        dimension = player.solution_set.dimension
    return {
        "index": player.index,
        "name": player.name,
        "status": str(player.status),
        "reason": player.reason,
        "source": player.source,
        "gain": player.gain.tolist(),
        "cost": player.cost and player.cost.to_dict(),
        "gain_gap": player.gain_gap,
        "dimension": dimension,
        "test": player.test and asdict(player.test),
        "intervals": [intervals.to_dict() for intervals in player._intervals.values()],
        "rules": player._problem.rules.to_dict(),
        "certificate": player.certificate and player.certificate.to_dict(),
        "nearest": nearest
        and {
            "gains": plain(nearest.gains),
            "distance": nearest.distance,
            "singular": nearest.solution_set._verdict.status == Status.BOUNDARY,
            "certificate": nearest.certificate.to_dict(),
        },
    } | ({} if player.explained_gains is None else {"explained_gains": plain(player.explained_gains)})


def read_document(path: PathLike) -> Document:
    """The contents of a result file, with its outline checked and its proofs in the present format."""
    document = read_json(path)
    if not isinstance(document, dict) or not isinstance(document.get("game"), dict):
        raise InputError(f"{path} is not a result file. Write one with isdg-opt identify GAME --json FILE.")
    if document.get("format") not in (1, RESULT_FORMAT):
        raise InputError(
            f"{path} has the result format {repr(document.get('format'))[:20]}, but this release reads "
            f"formats 1 and {RESULT_FORMAT}. Upgrade isdg-opt."
        )
    players, conditions = document.get("players"), document.get("conditions", [])
    if not (isinstance(players, list) and players and isinstance(conditions, list)):
        raise InputError(f"{path} lists no players, so it is damaged. Identify again.")
    return upgraded(document) if document["format"] == 1 else document


Parts: TypeAlias = tuple[list[Condition], list[PlayerResult], dict[str, Any], dict[str, str]]
"""The arguments of ``Findings``."""


def findings_from(document: Document, source: str) -> Parts:
    """What the file holds, if its proofs hold and the rest agrees with them."""
    try:
        unproved = _unproved(document, verify_document(document))
        conditions, players, options, versions = _parts(document, source)
    except MALFORMED as error:
        raise InputError(f"{source} is a damaged result file: {_cause(error)}. Identify again.") from None
    return conditions, players, options | ({"unproved": unproved} if unproved else {}), versions


def verify_whole(document: Document) -> list[Verification]:
    """The checker's verifications, and a failed one more if the rest of the file contradicts its proofs."""
    checks = verify_document(document)
    if not _failed(document, checks):
        try:
            _parts(document, "The file")
        except MALFORMED as error:
            checks.append(Verification(False, f"It is damaged: {_cause(error)}.", subject="The file"))
    return checks


def _cause(error: Exception) -> str:
    return f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")


def _parts(document: Document, source: str) -> Parts:
    games = [game_from_dict(game, source) for game in (document["game"], *document["conditions"])]
    conditions = [_condition(*pair) for pair in zip(games, document["observations"], strict=True)]
    systems, options = [game.system for game in games], dict(document["options"])
    require_alike(systems[0], systems, "Condition {}")
    Solver.of(options["solver"], options["time_limit"])
    if not isinstance(options["structure"], list):
        raise TypeError("the structure among its options is not a list")
    options.pop("unproved", None)
    observed = Observed.of(systems, [c._stacked_gains for c in conditions])
    players = [_player(entry, observed, conditions, options) for entry in document["players"]]
    if any(player.play != players[0].play for player in players):
        raise ValueError("its players differ in their play")
    return conditions, players, options, dict(document["versions"])


def _condition(game: Game, seen: Document) -> Condition:
    """With delays, the file's game is the sampled one."""
    timing, system = (
        Timing.from_dict(seen["timing"], game.system) if seen.get("timing") else (None, game.system)
    )
    condition = Condition(
        system,
        gains=game.gains,
        tolerance=seen["tolerance"],
        offsets=seen.get("offsets"),
        name=seen["name"],
        estimate=_optional(GainEstimate.from_dict, seen["estimate"]),
        instability=_optional(Instability.from_dict, seen["instability"]),
        plant=_optional(partial(FittedPlant.from_dict, system=system), seen.get("plant")),
        timing=timing,
    )
    require_consistent(condition)
    return condition


def _failed(document: Document, checks: list[Verification]) -> list[Verification]:
    """An undecided player claims nothing, so that failure is left out."""
    claims = [not isinstance(e, dict) or e.get("status") != Status.UNDECIDED for e in document["players"]]
    return [check for check, claimed in zip(checks, [*claims, True]) if claimed and not check]


def _unproved(document: Document, checks: list[Verification]) -> list[str]:
    """A sentence for each verdict that fails its check. Only a file of format 1 may hold one."""
    failed = _failed(document, checks)
    for check in checks[len(document["players"]) :] + (failed if document["format"] != 1 else []):
        raise ValueError(f"{check.subject}. {check.message}")
    return [
        f"{check.subject}: this verdict, saved by an earlier release, does not hold and may be false. "
        f"{check.message} Run identify again."
        for check in failed
    ]


def _test(saved: Document) -> NashTest:
    return NashTest(
        float(saved["p_value"]), float(saved["statistic"]), int(saved["dof"]), str(saved["method"])
    )


def _optional(read: Callable[[Any], Any], value: Any) -> Any:
    return None if value is None else read(value)


def _player(
    entry: Document, observed: Observed, conditions: list[Condition], options: dict[str, Any]
) -> PlayerResult:
    system, status = observed.systems[0], Status(entry["status"])
    i = as_player(system, entry["index"])
    observed = observed.seen_by(i)
    sharing, saved_cost = None, entry["cost"]
    if "play" in entry["rules"]:
        sharing = Sharing(system, entry["rules"]["play"], i)
        system, i, saved_cost = sharing.team, 0, team_cost(saved_cost, entry["rules"], i)
    problem = Problem(observed, i, Rules.from_dict(entry["rules"], system, i))
    cost, gap = _optional(lambda weights: owned_by(Cost(**weights), i), saved_cost), entry["gain_gap"]
    if status in (Status.FEASIBLE, Status.BOUNDARY):
        scale = problem.rules.normalization.vector @ join(require_shape(system, cost, "The cost").blocks)
        if abs(scale - 1) > GAIN_TOLERANCE:
            raise ValueError("a cost is not at the stated scale")
    own = (cost, gap) if status in (Status.FEASIBLE, Status.BOUNDARY) else (None, None)
    certificate, decided = None, problem
    if (explained := entry.get("explained_gains")) is not None:
        decided = Problem(Observed.of(observed.systems, list(map(np.vstack, explained))), i, problem.rules)
    if status != Status.UNDECIDED:
        certificate = Certificate(decided, entry["certificate"], own[0])
    verdict = Verdict(decided, status, own[0], own[1], certificate, entry["source"], entry["reason"])
    player = PlayerResult(verdict, conditions, options["solver"], options["time_limit"], problem)

    fit = entry["reason"] if status == Status.INFEASIBLE else None
    if nearest := entry["nearest"]:
        moved = Problem(problem.observed.with_gains(i, nearest["gains"]), i, problem.rules)
        kind = Status.BOUNDARY if nearest["singular"] else Status.FEASIBLE
        proof = Certificate(moved, nearest["certificate"], cost)
        if status == Status.UNDECIDED and not proof.verify():  # No status vouches for this cost.
            raise ValueError(proof.verify().message)
        fit = Fit(Verdict(moved, kind, cost, 0.0, proof), float(gap), float(nearest["distance"]))
    vars(player).update(_fit=fit, test=_optional(_test, entry["test"]))
    if sharing:
        player, cost = SharedResult(player, sharing), cost and sharing.outward(cost)
    for saved in entry["intervals"]:
        intervals = Intervals.from_dict(saved, player.system, cost, player.normalization)
        player._intervals[intervals.entries, intervals.level, intervals.method] = intervals
    return player
