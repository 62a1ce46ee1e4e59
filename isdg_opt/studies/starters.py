"""The games that ``isdg-opt init`` writes, each with a simulated recording. Their numbers are plausible."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from isdg_opt.forward.nash import solve_nash
from isdg_opt.forward.simulate import simulate
from isdg_opt.model.cost import Cost
from isdg_opt.model.game import Game
from isdg_opt.model.rates import with_control_rates
from isdg_opt.model.system import System
from isdg_opt.model.trajectories import Trajectories
from isdg_opt.studies.examples import TRUE_LOAD, example_game, shared_load

_SEED = 2
_DIAGONAL = {"structure": {"diagonal": True, "cross_weights": False}, "normalization": "control"}
_GUIDE = {
    "states": "The log's columns are found by these names. List those that it lacks under a key unmeasured.",
    "controls": "One list a player. Their columns are found by these names too.",
    "A": "Required: dx/dt = Ax + sum of B_j u_j. An entry is a number, or an expression in the parameters.",
    "B": "Required: one matrix a player, with a row a state and a column a control.",
    "noise": "Optional: noise that grows with the state (C) or a control (D). Delete motor_noise with it.",
    "E": "The additive noise that the player expects. perception needs it.",
    "parameters": "Optional: a guess is fitted, and a plain number is exact. Delete those that nothing uses.",
    "delay": "Optional: each player's reaction time, in seconds or as a parameter.",
    "exogenous": "Optional: the states that no player moves, such as a target.",
    "coloured_noise": "Optional: the controls that have slow noise, whose size and time are fitted.",
    "perception": "Optional: the signals that each player sees, with the noise on each.",
    "Q": "Optional, with R: the costs for solve and simulate. identify never reads them, so delete both.",
    "identify_options": "Optional: what is known of the costs, and their scale. Flags take precedence.",
}


class Starter(NamedTuple):
    """``game`` has guesses for its parameters, and ``truth`` says what made the recording."""

    subject: str
    game: Game
    data: Trajectories
    truth: Mapping[str, float]


def shared_control() -> Starter:
    game = example_game("shared-control")
    starts = np.array([0.2, 0.3]) * np.random.default_rng(_SEED).standard_normal((60, 2))
    data = simulate(
        game.system, game.gains or [], starts, 2.0, 0.02, seed=_SEED, sensor_noise=([0.002, 0.01], 0.3)
    )
    guessed = shared_load(_guesses(mass=8.0, damping=3.0, motor_noise=0.1))
    subject = "a person and a robot who move one load, in m, m/s and N"
    weights = {
        f"Q[{state}] of {player}": float(weight)
        for player, cost in zip(guessed.players, game.costs or [])
        for state, weight in zip(guessed.states, cost.Q.diagonal())
    }
    return Starter(
        subject, Game(guessed, game.costs, identify_options=_DIAGONAL), data, weights | dict(TRUE_LOAD)
    )


def tracking_system() -> System:
    """A target that wanders by one pixel a frame at 60 Hz, and a cursor whose speed the person chooses."""
    return System(
        A=np.zeros((2, 2)),
        B=[[[0], [1]]],
        E=[["wander"], [0]],
        states=["target", "cursor"],
        controls=[["speed"]],
        players=["Person"],
        exogenous=["target"],
        perception=[{"cursor - target": "blur"}],
        delay=["reaction"],
        coloured_noise=["speed"],
        parameters={"wander": 7.746} | _guesses(blur=2.0, reaction=0.2),
    )


def tracking() -> Starter:
    step, weight = 1 / 60, 500.0
    truth = {"blur": 1.0, "reaction": 0.2, "noise_size[speed]": 30.0, "noise_time[speed]": 0.03}
    system = tracking_system()
    true = system.replace(parameters=truth)
    gains = solve_nash(true, [Cost(weight * np.array([[1, -1], [-1, 1]]), [1])], dt=step).gains
    data = simulate(true, gains, [0, 0], 10.0, step, 16, _SEED, sensor_noise=([0, 0.1], 1.0))
    subject = "a person who follows a wandering target with a cursor, in pixels. It wanders by 1 a frame"
    return Starter(subject, Game(system, identify_options=_DIAGONAL), data, {"Q[cursor]": weight} | truth)


def disturbance() -> Starter:
    step, weights, truth = 0.02, {"Q[error]": 2000.0, "Q[stick]": 40.0}, {"blur": 0.01, "reaction": 0.16}
    system = System(
        A=[[0, 1], [0, -0.5]],
        B=[[[1], [0]]],
        E=[[0.02, 0], [0, 0.5]],
        states=["error", "disturbance"],
        controls=[["stick"]],
        players=["Person"],
        exogenous=["disturbance"],
        perception=[{"error": "blur"}],
        delay=["reaction"],
        parameters=_guesses(blur=0.02, reaction=0.2),
    )
    true = with_control_rates(system.replace(parameters=truth), 0)
    cost = Cost(np.diag([weights["Q[error]"], 0, weights["Q[stick]"]]), [1])
    gains = solve_nash(true, [cost], dt=step).gains
    run = simulate(true, gains, [0, 0, 0], 10.0, step, 16, _SEED, sensor_noise=([0.001, 0, 0.002], 0.0))
    signals, options = np.asarray(run.x), _DIAGONAL | {"control_rates": ["Person"]}
    data = Trajectories(run.t, signals[..., :2], [signals[..., 2:]])
    subject = "a person who holds an error near zero against a disturbance, and minds the stick's rate"
    return Starter(subject, Game(system, identify_options=options), data, weights | truth)


STARTERS: dict[str, Callable[[], Starter]] = {
    "shared-control": shared_control,
    "tracking": tracking,
    "disturbance": disturbance,
}


def with_guide(game: Game) -> dict[str, Any]:
    """The game's document, led by a ``meta`` that says what each key is for and whether it may go."""
    document = game.to_dict()
    return {"meta": {key: _GUIDE[key] for key in document if key in _GUIDE}} | document


def _guesses(**values: float) -> dict[str, dict[str, float]]:
    return {name: {"guess": value} for name, value in values.items()}
