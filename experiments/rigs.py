"""Three plants that a person and a machine share, and the features that a study of them may have."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

import isdg_opt as isdg
from experiments.loops import Play, Rig, record

PARAMETERS, NOISE, DELAY, LIMIT, UNRECORDED = "parameters", "noise", "delay", "limit", "unrecorded"
POOLED, UNMEASURED, HOLD, FORCE, LAG = "pooled", "unmeasured", "hold", "force", "lag"
FEATURES = (PARAMETERS, NOISE, DELAY, LIMIT, UNRECORDED, POOLED, UNMEASURED, HOLD, FORCE, LAG)

REACTION, ACTUATOR, FORCE_TIME = 0.12, 0.04, 0.5
"""In seconds: the person's delay, the lag of their control, and the time over which a force varies."""

WEAKER = 0.4
"""In a second condition, the machine's control has this share of its effect."""

MEASURED = 0.02
"""The relative error of parameters that were measured, as an unrecorded gain could stand in for them."""


@dataclass(frozen=True, eq=False)
class Bench:
    """A plant with expressions for its entries, and how it is recorded.

    Attributes:
        A, B, E: as in ``System``. The machine's column of B is multiplied by the parameter ``share``.
        truth: of the parameters that may be fitted. The others are written as numbers.
        motor: the size of the person's motor noise, where there is any.
        weights: the diagonal of each player's Q. Their own control has the weight 1.
        limit, force: the person's limit, and the size of an outside force that acts like their control.
    """

    states: tuple[str, ...]
    A: list[list[Any]]
    B: list[list[Any]]
    E: list[list[float]]
    truth: dict[str, float]
    motor: float
    weights: list[list[float]]
    rig: Rig
    limit: float
    force: float


BENCHES = {
    "steering wheel": Bench(
        ("angle", "rate"),
        [[0, 1], ["-2/inertia", "-damping/inertia"]],
        [[0, "1/inertia"], [0, "share/inertia"]],
        [[0], [0.5]],
        {"inertia": 0.1, "damping": 0.5},
        0.1,
        [[40, 0.5], [20, 1]],
        Rig(0.01, 200, [0.3, 1.0], [0.002, 0.02, 0.03, 0.03]),
        limit=0.8,
        force=0.2,
    ),
    "load": Bench(
        ("position", "velocity"),
        [[0, 1], [0, "-damping/mass"]],
        [[0, "1/mass"], [0, "share/mass"]],
        [[0], [0.05]],
        {"mass": 10.0, "damping": 5.0},
        0.35,
        [[3600, 400], [1600, 900]],
        Rig(0.02, 100, [0.2, 0.3], [0.002, 0.01, 0.3, 0.3]),
        limit=6.0,
        force=1.5,
    ),
    "DC motor": Bench(
        ("angle", "speed", "current"),
        [[0, 1, 0], [0, "-friction/inertia", "0.5/inertia"], [0, "-0.5/inductance", "-2/inductance"]],
        [[0, "1/inertia", 0], [0, 0, "share/inductance"]],
        [[0, 0], [0.4, 0], [0, 0.5]],
        {"inertia": 0.2, "friction": 0.4, "inductance": 0.3},
        0.12,
        [[16, 1, 0.5], [150, 8, 2]],
        Rig(0.02, 100, [0.3, 1.0, 1.0], [0.002, 0.02, 0.02, 0.03, 0.05]),
        limit=0.7,
        force=0.2,
    ),
}


@cache
def true_game(name: str, features: frozenset[str], share: float = 1.0) -> isdg.Game:
    """The game that is played. The players know nothing of limits, lags and outside forces."""
    bench = BENCHES[name]
    person, machine = ([[entry] for entry in column] for column in bench.B)
    shaking = [[entry and f"motor*{entry}"] for (entry,) in person]
    system = isdg.System(
        bench.A,
        [person, machine],
        D=[shaking, np.zeros((len(person), 1))] if NOISE in features else None,
        E=bench.E,
        states=bench.states,
        controls=[["person"], ["machine"]],
        parameters=bench.truth | {"share": share} | ({"motor": bench.motor} if NOISE in features else {}),
        delay=[REACTION * (DELAY in features), 0],
        hold=HOLD in features,
    )
    costs = [isdg.Cost(np.diag(weights), own) for weights, own in zip(bench.weights, ([1, 0], [0, 1]))]
    return isdg.Game(system, costs, isdg.solve_nash(system, costs, dt=bench.rig.step).gains)


def play_of(name: str, features: Collection[str]) -> Play:
    bench = BENCHES[name]
    return Play(
        held=HOLD in features or DELAY in features,
        delay=round(REACTION / bench.rig.step) * (DELAY in features),
        limit=bench.limit if LIMIT in features else np.inf,
        lag=ACTUATOR * (LAG in features),
        force=bench.force * (FORCE in features),
        force_time=FORCE_TIME,
    )


def true_values(name: str) -> dict[str, float]:
    """Of all that may be fitted."""
    bench = BENCHES[name]
    force = {"force_size[person]": bench.force, "force_time[person]": FORCE_TIME}
    return bench.truth | force | {"motor": bench.motor, "reaction": REACTION, "lag": ACTUATOR}


def study(
    name: str,
    features: Collection[str],
    trials: int,
    rng: np.random.Generator,
    play: Play | None = None,
    off: float = 1.5,
) -> list[isdg.Condition]:
    """Recordings, and what the user states of them. Each guess is ``off`` times too large or too small.

    ``play`` is how the loop really runs, if that differs from what the features say.
    """
    bench, truth = BENCHES[name], true_values(name)
    guessed = [*bench.truth] * (PARAMETERS in features)
    named = {NOISE: "motor", DELAY: "reaction", LAG: "lag"}
    guessed += [parameter for feature, parameter in named.items() if feature in features]
    parameters: dict[str, Any] = {
        key: {"guess": truth[key] * off ** rng.choice([-1.0, 1.0])} for key in guessed
    }
    if PARAMETERS in features and UNRECORDED in features:
        for key, value in bench.truth.items():
            parameters[key] = {"value": rng.normal(value, MEASURED * value), "error": MEASURED * value}
    stated: dict[str, Any] = {
        DELAY: {"delay": ["reaction", 0]},
        LIMIT: {"limits": {"person": bench.limit}},
        UNMEASURED: {"unmeasured": [bench.states[1]]},
        FORCE: {"outside_force": ["person"]},
        LAG: {"actuator_lag": ["lag", 0]},
    }
    changes = {key: value for feature in features for key, value in stated.get(feature, {}).items()}
    shares, conditions = (1.0, WEAKER) if POOLED in features else (1.0,), []
    for share in shares:
        game = true_game(name, frozenset(features) & {NOISE, DELAY, HOLD}, share)
        t, x, u = record(game, bench.rig, play or play_of(name, features), trials // len(shares), rng)
        x = np.delete(x, 1, axis=-1) if UNMEASURED in features else x
        data = isdg.Trajectories(t, x, [None if UNRECORDED in features else u[..., :1], u[..., 1:]])
        conditions.append(isdg.Condition(game.system.replace(parameters=parameters, **changes), data))
    return conditions
