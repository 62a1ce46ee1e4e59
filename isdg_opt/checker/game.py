"""A game and a structure from a result file, as exact matrices in the certificate's units."""

from __future__ import annotations

from typing import Any

import numpy as np
from flint import arb, arb_mat

from isdg_opt.checker.balls import (
    congruence,
    exact,
    exact_symmetric,
    identity,
    numbers,
    require,
    twice_symmetric,
)

_KEYS = {"format", "time", "players", "states", "controls", "A", "B", "noise", "E", "discount", "K", "meta"}
_KEYS |= {"limits", "units"}


class ExactGame:
    """The drift (A, B) and the noise channels (C, D), with discount and discrete time reduced to them."""

    def __init__(self, game: Any, units: list[Any]) -> None:
        require(set(game) <= _KEYS, "the game has a key that the checker would not read")
        require(
            all(set(channel) == {"C", "D"} for channel in game.get("noise", [])),
            "a noise channel is malformed",
        )
        x, *u = units

        def pair(A: Any, B: Any) -> tuple[arb_mat, list[arb_mat]]:
            inputs = [exact(b, -x, powers, "an input matrix") for b, powers in zip(B, u, strict=True)]
            return exact(A, -x, x, "a state matrix"), inputs

        self.drift = pair(game["A"], game["B"])
        self.noise = [pair(channel["C"], channel["D"]) for channel in game.get("noise", [])]
        self.gains = [exact(K, -powers, x, "a gain") for K, powers in zip(game["K"], u, strict=True)]
        rate = arb(float(numbers(game.get("discount", 0.0), (), "the discount")))
        require(
            game["time"] in ("continuous", "discrete") and rate >= 0, "the time or the discount is not valid"
        )
        if game["time"] == "discrete":
            self.noise.append(self.drift)
            self.drift = identity(len(x)) / -2, [0 * B for B in self.drift[1]]
        self.drift = self.drift[0] - identity(len(x)) * rate / 2, self.drift[1]


class ExactLoop:
    """``F = A - Σ B_j K_j`` and ``G_k = C_k - Σ D_kj K_j``."""

    def __init__(self, game: ExactGame, gains: list[arb_mat]) -> None:
        self.F, *self.G = (
            A - sum((b * K for b, K in zip(B[1:], gains[1:])), B[0] * gains[0])
            for A, B in (game.drift, *game.noise)
        )

    def operator(self, P: arb_mat) -> arb_mat:
        """``F'P + PF + Σ G'PG``."""
        return sum((congruence(G, P) for G in self.G), twice_symmetric(P * self.F))

    def adjoint(self, X: arb_mat) -> arb_mat:
        """``FX + XF' + Σ GXG'``."""
        return sum((congruence(G.transpose(), X) for G in self.G), twice_symmetric(self.F * X))


class ExactRules:
    """Zero patterns, outputs H with ``Q = H'WH``, and homogeneous linear conditions."""

    def __init__(self, rules: Any, units: list[Any]) -> None:
        self.units, self.pattern_units, self.H = units, list(units), None
        if rules["outputs"] is not None:
            largest = np.abs(np.ldexp(np.asarray(rules["outputs"], dtype=float), units[0])).max(axis=1)
            self.pattern_units[0] = np.frexp(largest)[1]
            self.H = exact(rules["outputs"], -self.pattern_units[0], units[0], "the outputs")
        self.patterns = [
            np.ones((len(p), len(p)), bool)
            if mask is None
            else numbers(mask, (len(p), len(p)), "a pattern") != 0
            for mask, p in zip(rules["patterns"], self.pattern_units, strict=True)
        ]
        require(all((mask == mask.T).all() for mask in self.patterns), "a pattern is not symmetric")
        self.relations = [row["relation"] for row in rules["linear"]]
        require(set(self.relations) <= {"==", ">=", ">"}, "a linear condition has an unknown relation")
        self.rows = [self._row(row["terms"]) for row in rules["linear"]]
        self.forces_singular_Q = self.patterns[0].diagonal().sum() < len(units[0])

    def _row(self, terms: Any) -> list[arb_mat]:
        """The matrices whose inner product with the cost is ``Σ coefficient × entry``."""
        blocks = [np.zeros((len(p), len(p))) for p in self.units]
        for weight, row, column, coefficient in terms:
            blocks[weight][row, column] = coefficient
        return [
            twice_symmetric(exact(b, -p, -p, "a linear condition")) / 2 for b, p in zip(blocks, self.units)
        ]


def read_cost(cost: Any, units: list[Any]) -> list[arb_mat]:
    blocks = zip((cost["Q"], *cost["R"]), units, strict=True)
    return [exact_symmetric(block, powers, "a weight of the cost") for block, powers in blocks]
