"""The games of the studies on noisy data, with what the analysis is told about their costs."""

from __future__ import annotations

from functools import cache

import numpy as np

import isdg_opt as isdg
from experiments.common import DIAGONAL

POINT_IDENTIFIED = ("diagonal, 2 states", "diagonal, 3 states", "discrete", "discrete, near deadbeat")
SET_IDENTIFIED = ("paper", "full, 2 states", "cross weights truly zero")


@cache
def study_game(name: str) -> tuple[isdg.Game, isdg.Structure]:
    """Two are hard on purpose. Where cross weights are truly zero, the truth is a vertex of the set. Near
    deadbeat control, one sample hardly predicts the next, so the instruments are weak."""
    if name == "paper":
        return isdg.example_game("paper"), isdg.Structure()
    if name == "full, 2 states":
        return isdg.random_game(2, (1, 1), seed=0), isdg.Structure()
    if name == "cross weights truly zero":
        return _diagonal(2, (1, 1), 1), isdg.Structure(diagonal=True)
    if name == "discrete, near deadbeat":
        return _diagonal(2, (2, 2), 2, "discrete"), DIAGONAL
    if name == "discrete":
        return _sampled(_diagonal(2, (2, 2), 2), 0.05), DIAGONAL
    return (_diagonal(3, (2, 2), 1) if name == "diagonal, 3 states" else _diagonal(2, (2, 2), 0)), DIAGONAL


def _diagonal(states: int, inputs: tuple[int, ...], seed: int, time: str = "continuous") -> isdg.Game:
    return isdg.random_game(states, inputs, seed=seed, diagonal=True, cross_weights=False, time=time)


def _sampled(game: isdg.Game, h: float) -> isdg.Game:
    old, root = game.system, np.sqrt(h)
    noise = [(root * C, [root * d for d in D]) for C, D in old.noise]
    system = isdg.System(
        np.eye(old.n_states) + h * old.A, [h * B for B in old.B], noise=noise, time="discrete"
    )
    return isdg.Game(system, game.costs, isdg.solve_nash(system, game.costs or []).gains)
