"""A digital regulator on a plant that is given as continuous: is its hold named, and no false one?"""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, solve_continuous_are, solve_discrete_are
from scipy.signal import cont2discrete

import isdg_opt as isdg
from experiments.common import DIAGONAL, Run, options, quietly
from isdg_opt.model.arrays import Array

STEP, SUBSTEPS, SAMPLES, TRIALS = 0.01, 10, 200, 30


class Machine(NamedTuple):
    """The states are two positions and then their rates. ``starts`` are their standard deviations."""

    A: Array
    B: Array
    Q: Array
    starts: list[float]


def _mechanism(mass: list[list[float]], stiffness: Array, damping: Array, inputs: int) -> tuple[Array, Array]:
    rates = np.hstack([np.zeros((2, 2)), np.eye(2)])
    accelerations = np.linalg.solve(mass, np.hstack([-stiffness, -damping, np.eye(2, inputs)]))
    return np.vstack([rates, accelerations[:, :4]]), np.vstack([np.zeros((2, inputs)), accelerations[:, 4:]])


MACHINES = {
    "cart and pole": Machine(
        *_mechanism([[1.2, 0.1], [0.1, 0.05]], np.diag([0, -0.981]), np.diag([0.1, 0]), 1),
        np.diag([100.0, 1000, 10, 10]),
        [0.3, 0.08, 0.2, 0.2],
    ),
    "arm": Machine(
        *_mechanism([[0.25, 0.08], [0.08, 0.06]], np.zeros((2, 2)), 0.025 * (1 + np.eye(2)), 2),
        np.diag([50, 30, 1, 0.5]),
        [0.3, 0.3, 0.5, 0.5],
    ),
}


def record(machine: Machine, held: bool, sensors: float, rng: np.random.Generator) -> isdg.Trajectories:
    """Under SciPy's regulator for R = I. ``sensors`` is their noise, as a share of each signal's size."""
    A, B, Q, starts = machine
    R, h = np.eye(B.shape[1]), STEP / SUBSTEPS
    if held:
        F, G = cont2discrete((A, B, np.eye(4), 0 * B), STEP)[:2]
        P = solve_discrete_are(F, G, Q, R)
        K = np.linalg.solve(R + G.T @ P @ G, G.T @ P @ F)
        F, G = cont2discrete((A, B, np.eye(4), 0 * B), h)[:2]
    else:
        K = B.T @ solve_continuous_are(A, B, Q, R)
        F, G = expm((A - B @ K) * h), 0 * B
    x, states = np.array(starts) * rng.standard_normal((TRIALS, 4)), np.zeros((TRIALS, SAMPLES, 4))
    for k in range(SAMPLES):
        states[:, k], u = x, -x @ K.T
        for _ in range(SUBSTEPS):
            x = x @ F.T + u @ G.T + [0, 0, 0.1, 0.1] * rng.normal(0, h**0.5, x.shape)
    controls = -states @ K.T
    states += sensors * np.array(starts) * rng.standard_normal(states.shape)
    controls += sensors * controls.std() * rng.standard_normal(controls.shape)
    return isdg.Trajectories(STEP * np.arange(SAMPLES), states, [controls])


def analyse(case: tuple[str, bool, float], rng: np.random.Generator) -> list[bool]:
    """Whether a doubt names the hold, whether there is any doubt, and whether optimal play is rejected."""
    machine = MACHINES[case[0]]
    with quietly():
        system, data = isdg.System(machine.A, [machine.B]), record(machine, *case[1:], rng)
        result = isdg.identify(system, data, structure=DIAGONAL, normalization="control")
    named = any("hold=True" in doubt.text for doubt in result.doubts)
    return [named, bool(result.doubts), bool(result.players[0].is_rejected())]


def holds(run: Run) -> None:
    kinds = run.size([*product(MACHINES, (True, False), (0.01, 0.05))], [("arm", True, 0.01)])
    runs = run.size(50, 1)
    found = run.tasks(analyse, [kind for kind in kinds for _ in range(runs)], "Holds")
    rows = [
        dict(zip(("plant", "held", "sensor noise", "hold named", "any doubt", "rejected"), (*kind, *shares)))
        for kind, shares in zip(kinds, np.reshape(found, (len(kinds), runs, -1)).mean(axis=1).tolist())
    ]
    caption = f"Shares of {runs} recordings, each of {TRIALS} trials of 2 s at 100 Hz. No hold is declared."
    run.table("digital", rows, caption)


if __name__ == "__main__":
    holds(options(__doc__))
