"""One cost for all players: cooperative and zero-sum play, as the problem of one player with all inputs.

That player's R is block-diagonal, with a block for each real player. Under zero-sum play the second block
counts negatively, and R holds its size, so that an admissible cost is semidefinite as any other.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from isdg_opt.checker.balancing import Floats
from isdg_opt.checker.reading import Document, GameData, index, numbers, require

NASH, COOPERATIVE, ZERO_SUM = PLAYS = ("nash", "cooperative", "zero-sum")
TEAM = "all players"


class Side(NamedTuple):
    """A player of a zero-sum game: which inputs are theirs, and 1 to minimise or -1 to maximise."""

    inputs: NDArray[np.bool_]
    sign: int


def read_sides(rules: Document, pattern: NDArray[np.bool_]) -> list[Side]:
    """None unless the play is zero-sum. ``pattern`` is that of the one R."""
    if "play" not in rules:
        return []
    sizes = [1 + index(size - 1, len(pattern), "a player's number of inputs") for size in rules["inputs"]]
    owners = np.repeat(np.arange(len(sizes)), sizes)
    require(
        rules["play"] == COOPERATIVE or (rules["play"], len(sizes)) == (ZERO_SUM, 2), "the play is unknown"
    )
    require(len(owners) == len(pattern), "the numbers of inputs are not the game's")
    require(not pattern[owners != owners[:, None]].any(), "R joins the controls of two players")
    require(not rules.get("cross_term"), "no theorem covers a cross term in a shared cost")
    return [Side(owners == 0, 1), Side(owners == 1, -1)] * (rules["play"] == ZERO_SUM)


def split_game(game: GameData, sides: Sequence[Side]) -> GameData:
    """The game of one player, with the inputs handed back to the two sides."""
    pairs = [(A, [B[0][:, side.inputs] for side in sides]) for A, B in game.pairs]
    return game._replace(pairs=pairs, gains=[game.gains[0][side.inputs] for side in sides])


def team_game(game: Document, inputs: Sequence[int]) -> Document:
    """A file's game with all inputs in one player's hands."""
    require(list(map(len, game["K"])) == list(inputs), "the numbers of inputs are not the game's")
    views = ("delay", "estimation_cost")
    require(
        not any(np.any(game.get(key, 0)) for key in views), "a shared cost needs players who see the state"
    )

    def joined(matrices: Sequence[object]) -> list[Floats]:
        pairs = zip(matrices, inputs, strict=True)
        return [np.hstack([numbers(b, (len(game["A"]), m), "an input matrix") for b, m in pairs])]

    return {key: value for key, value in game.items() if key not in views} | {
        "B": joined(game["B"]),
        "noise": [{**channel, "D": joined(channel["D"])} for channel in game.get("noise", [])],
        "K": [np.vstack(game["K"])],
        "players": [TEAM],
        "controls": [[name for names in game["controls"] for name in names]],
    }


def team_cost(cost: Document | None, rules: Document, player: int) -> Document | None:
    """A player's cost in a file, as that of the one player. The maximiser's is negated."""
    if cost is None:
        return None
    require("N" not in cost, "a shared cost has no cross term")
    signs = [1, -1] if rules["play"] == ZERO_SUM else [1] * len(rules["inputs"])
    blocks = zip(cost["R"], rules["inputs"], signs, strict=True)
    R = block_diag(*(sign * numbers(block, (m, m), "a weight of the cost") for block, m, sign in blocks))
    return {"Q": signs[player] * np.asarray(cost["Q"]), "R": [signs[player] * R]}


def play_sentence(rules: Document) -> list[str]:
    """What a best response is under this play."""
    if rules.get("play") == ZERO_SUM:
        return [
            "The first player minimises, and the second maximises, one cost x'Qx + u1'R u1 - u2'R u2, where "
            "R stands for the sizes of both weights. Each gain is compared with its own best response."
        ]
    if "play" in rules:
        return ["All players minimise one cost, so they are taken as one player with all inputs."]
    return []
