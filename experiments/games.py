"""The games of the studies on noisy data, with what the analysis is told about their costs."""

from __future__ import annotations

from functools import cache

import isdg_opt as isdg
from experiments.common import DIAGONAL

POINT_IDENTIFIED = ("diagonal, 2 states", "diagonal, 3 states", "diagonal, discrete")
SET_IDENTIFIED = ("paper", "full, 2 states", "cross weights truly zero")


@cache
def study_game(name: str) -> tuple[isdg.Game, isdg.Structure]:
    """Where cross weights are truly zero, the truth is a vertex of the set: the hardest place to cover."""
    if name == "paper":
        return isdg.example_game("paper"), isdg.Structure()
    if name == "full, 2 states":
        return isdg.random_game(2, (1, 1), seed=0), isdg.Structure()
    if name == "cross weights truly zero":
        return isdg.random_game(2, (1, 1), seed=1, diagonal=True, cross_weights=False), isdg.Structure(
            diagonal=True
        )
    states, time = (3 if "3" in name else 2), ("discrete" if "discrete" in name else "continuous")
    seed = POINT_IDENTIFIED.index(name)
    return isdg.random_game(
        states, (2, 2), seed=seed, diagonal=True, cross_weights=False, time=time
    ), DIAGONAL
