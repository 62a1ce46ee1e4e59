"""The units in which tolerances are measured. The game determines them, so a file cannot choose its own."""

from __future__ import annotations

from typing import Any

import numpy as np

from isdg_opt.checker.balancing import Feedback, balancing_exponents
from isdg_opt.checker.balls import require


def read_units(certificate: Any, games: list[Any]) -> list[Any]:
    conditions = []
    for game in games:
        A, B, K = np.array(game["A"], float), np.hstack(game["B"]), np.vstack(game["K"])
        A = A - (game["time"] == "discrete") * np.eye(len(A)) - game.get("discount", 0) / 2 * np.eye(len(A))
        D = np.array([np.hstack(c["D"]) for c in game.get("noise", [])]).reshape(-1, *B.shape)
        conditions.append(Feedback(A - B @ K, B, D, K))
    state, inputs = balancing_exponents(conditions)
    given = [np.array(powers) for powers in certificate["units"]]
    require(
        np.abs(np.concatenate(given) - np.append(state, inputs)).max() < 20,
        "the units do not balance the game",
    )
    return given
