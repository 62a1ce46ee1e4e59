"""Check a player's entry of a result file, or a whole file, from its own contents."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from flint import ctx

from isdg_opt.checker.balls import PRECISION, Refuted, require
from isdg_opt.checker.game import ExactGame, ExactRules, read_cost
from isdg_opt.checker.proofs import (
    TOLERANCE,
    check_admissible,
    check_optimal,
    check_unweighted,
    check_witness,
)
from isdg_opt.checker.units import read_units

STATUSES = ("feasible", "boundary", "infeasible")


@dataclass(frozen=True)
class Verification:
    """True if the certificate holds.

    Attributes:
        message: what was proved, or the first claim that failed.
        gain_distance, cost_distance: rigorous bounds on the relative distance from the exactly optimal pair
            to the given gain and to the reported cost.
        eigenvalue_bound: what the witness proves. In the certificate's units, no consistent cost of unit
            trace has a least eigenvalue of R_ii (infeasible) or of Q (boundary) above this.
        subject: in a file's verification, whose status this is about.
    """

    ok: bool
    message: str
    gain_distance: float | None = None
    cost_distance: float | None = None
    eigenvalue_bound: float | None = None
    subject: str = ""

    def __bool__(self) -> bool:
        return self.ok


def verify_document(document: Any) -> list[Verification]:
    """One verification for each player's entry, and a failed one more if entries are missing or repeated."""
    games = [document["game"], *document.get("conditions", [])]
    checks = [replace(verify_player(games, p), subject=_subject(games[0], p)) for p in document["players"]]
    if all(checks):
        listed, options = [player["index"] for player in document["players"]], document.get("options")
        if listed != sorted(set(listed)) or listed != (
            options.get("players") if isinstance(options, dict) else listed
        ):
            checks.append(
                Verification(False, "Its players are not those who were analysed.", subject="The file")
            )
    return checks


def verify_player(games: list[Any], player: Any, claims: tuple[str, ...] = STATUSES) -> Verification:
    """Check one player's status, gain, cost and certificate against the games of all conditions."""
    try:
        with ctx.workprec(PRECISION):
            require(player["status"] in claims, "there is no verdict")
            verification = _verify(games, player)
            if player.get("nearest") is not None:
                _verify_nearest(games, player)
            elif player["status"] == "infeasible":
                require(player["cost"] is None, "the cost has no certificate")
            return verification
    except Refuted as refutation:
        return Verification(False, f"Not proved: {refutation}.")
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
        return Verification(False, f"Not proved: the entry is malformed ({type(error).__name__}: {error}).")


def _subject(game: Any, player: Any) -> str:
    try:
        return f"{game['players'][player['index']]}, {player['status']}"
    except (LookupError, TypeError):
        return "A malformed entry"


def _verify(games: list[Any], player: Any) -> Verification:
    i, status, certificate = player["index"], player["status"], player["certificate"]
    require(certificate is not None, "there is no certificate")
    require(status == certificate["claim"], "the status is not the one that the certificate is for")
    require(i >= 0 and np.array_equal(player["gain"], games[0]["K"][i]), "the gain is not the game's")
    require(player.get("name") in (None, games[0]["players"][i]), "the name is not the game's")
    units = read_units(certificate, games)
    exact_games, rules = [ExactGame(game, units) for game in games], ExactRules(player["rules"], units)
    caveat = ""
    if player["rules"]["custom"]:
        caveat = (
            " Your own nonlinear constraints are beyond exact checking, and were met in floating point only."
        )

    if status == "infeasible":
        bound = check_witness(exact_games, i, rules, certificate["witness"], 1 + i)
        text = "No admissible cost makes this gain a best response."
        if bound:
            known = ", or a known entry," if ">" in rules.relations else ""
            text = (
                f"Any cost of unit trace that makes this gain a best response has an eigenvalue of "
                f"R_ii{known} of at most {bound:.1e}, in the certificate's units."
            )
        if player["rules"]["custom"]:
            caveat = (
                " This assumes the last linear condition of the rules, which was derived from your own "
                "constraints in floating point and is beyond exact checking."
            ) * bool(player["rules"]["cut"])
        return Verification(True, text + caveat, eigenvalue_bound=bound)

    cost, definite_Q = read_cost(player["cost"], units), status == "feasible"
    require(0 <= player["gain_gap"] <= TOLERANCE, "the gain gap is above the tolerance")
    require(not (definite_Q and rules.forces_singular_Q), "the structure allows no definite Q")
    check_admissible(cost, i, rules, definite_Q)
    proofs = zip(exact_games, certificate["optimality"], strict=True)
    gain, distance = map(
        max, zip(*(check_optimal(game, i, cost, p, units, definite_Q) for game, p in proofs))
    )
    text = (
        f"A stabilising gain within {gain:.1e} of this one is exactly optimal for "
        f"{'an admissible' if definite_Q else 'a'} cost within {distance:.1e} of the reported one."
    )
    least = None
    if status == "boundary":
        check_unweighted(cost, i, certificate["unweighted"], units)
        if rules.forces_singular_Q:
            text += " The structure makes Q singular."
        else:
            least = check_witness(exact_games, i, rules, certificate["witness"], 0)
            text += (
                " Any cost of unit trace for exactly the given gain has an eigenvalue of Q "
                f"of at most {least:.1e}, in the certificate's units."
            )
    return Verification(True, text + caveat, gain, distance, least)


def _verify_nearest(games: list[Any], player: Any) -> None:
    """The cost reported for an infeasible gain is optimal for the gains listed as nearest."""
    i, nearest = player["index"], player["nearest"]
    require(player["status"] == "infeasible", "only an infeasible gain has a nearest one")
    moved = [
        {**game, "K": [gain if j == i else K for j, K in enumerate(game["K"])]}
        for game, gain in zip(games, nearest["gains"], strict=True)
    ]
    claim = {
        "status": "optimal",
        "gain": nearest["gains"][0],
        "gain_gap": 0.0,
        "certificate": nearest["certificate"],
    }
    _verify(moved, {**player, **claim})
    gap = max(
        np.linalg.norm(np.subtract(new["K"][i], old["K"][i])) / (np.linalg.norm(old["K"][i]) or 1.0)
        for new, old in zip(moved, games)
    )
    require(
        abs(gap - player["gain_gap"]) <= TOLERANCE * (1 + gap), "the gain gap is not that of the nearest gain"
    )
