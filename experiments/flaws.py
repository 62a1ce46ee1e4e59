"""Recordings of a person and a robot as a lab would make them, with one flaw at a time.

The motion is integrated here, apart from the package's own simulator.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import signal

import isdg_opt as isdg
from isdg_opt.model.arrays import Array

STEP, SAMPLES, SUBSTEPS = 0.01, 200, 4
MASS, DAMPING, MOTOR_NOISE = 10.0, 5.0, 0.35
START, STATE_NOISE, FORCE_NOISE = np.array([0.2, 0.3]), np.array([0.002, 0.01]), 0.3


@cache
def lab_game() -> isdg.Game:
    """The shared-control example, with a less steady hand."""
    game = isdg.example_game("shared-control")
    push = game.system.B[0]
    system = game.system.replace(D=[MOTOR_NOISE * push, 0 * push])
    return isdg.Game(system, game.costs, isdg.solve_nash(system, game.costs or []).gains)


@dataclass(frozen=True)
class Flaw:
    """What is wrong with a recording. The person has the flaws of the law.

    Attributes:
        late: the samples by which the same gain is applied late.
        limit: where the force saturates, in N.
        spread: the standard deviation of each gain entry between trials, as a share of it.
        trend: by which share the gain grows within a trial.
        cubic: the force gains this share of itself at 10 N.
        velocity: ``"measured"``, or the position's ``"centred"`` or ``"backward"`` difference.
        cutoff: of a second-order low-pass filter on the states, in Hz.
        zero_phase: whether that filter runs forward and back.
        sensor_noise: a factor on the usual noise.
    """

    late: int = 0
    limit: float = np.inf
    spread: float = 0.0
    trend: float = 0.0
    cubic: float = 0.0
    velocity: str = "measured"
    cutoff: float | None = None
    zero_phase: bool = False
    sensor_noise: float = 1.0


@cache
def delayed_game(*delays: float) -> isdg.Game:
    """The same players, who predict across these delays."""
    game = lab_game()
    system = game.system.replace(delay=delays)
    return isdg.Game(system, game.costs, isdg.solve_nash(system, game.costs or [], dt=STEP).gains)


def lab_recording(flaw: Flaw, rng: np.random.Generator, trials: int = 60) -> isdg.Trajectories:
    x, u = _motion(flaw, rng, trials)
    x += flaw.sensor_noise * STATE_NOISE * rng.standard_normal(x.shape)
    u += flaw.sensor_noise * FORCE_NOISE * rng.standard_normal(u.shape)
    if flaw.velocity == "centred":
        x[:, :, 1] = np.gradient(x[:, :, 0], STEP, axis=1)
    elif flaw.velocity == "backward":
        x[:, 1:, 1] = np.diff(x[:, :, 0], axis=1) / STEP
    if flaw.cutoff is not None:
        b, a = signal.butter(2, flaw.cutoff, fs=1 / STEP)
        forward = x[:, :1] + signal.lfilter(b, a, x - x[:, :1], axis=1)
        x = signal.filtfilt(b, a, x, axis=1) if flaw.zero_phase else forward
    x, u = x[:, 1:-1], u[:, 1:-1]
    return isdg.Trajectories(STEP * np.arange(x.shape[1]), x, [u[..., :1], u[..., 1:]])


def _motion(flaw: Flaw, rng: np.random.Generator, trials: int) -> tuple[Array, Array]:
    """Euler-Maruyama steps. Before a trial starts, a late person has seen its initial state."""
    person, robot = np.vstack(lab_game().gains or [])
    person = person * (1 + flaw.spread * rng.standard_normal((trials, 2)))
    steps, h = (SAMPLES + 2) * SUBSTEPS, STEP / SUBSTEPS
    x, u = np.empty((2, steps + 1, trials, 2))
    x[0] = START * rng.standard_normal((trials, 2))
    shakes = 1 + MOTOR_NOISE / np.sqrt(h) * rng.standard_normal((steps, trials))
    for k in range(steps):
        seen = x[max(0, k - flaw.late * SUBSTEPS)]
        force = -(1 + flaw.trend * k / steps) * np.einsum("ij,ij->i", person, seen)
        u[k, :, 0] = np.clip(force * (1 + flaw.cubic * (force / 10) ** 2), -flaw.limit, flaw.limit)
        u[k, :, 1] = -x[k] @ robot
        velocity = x[k, :, 1]
        x[k + 1, :, 1] = velocity + h / MASS * (u[k, :, 0] * shakes[k] + u[k, :, 1] - DAMPING * velocity)
        x[k + 1, :, 0] = x[k, :, 0] + h * (velocity + x[k + 1, :, 1]) / 2
    return x[:steps:SUBSTEPS].swapaxes(0, 1).copy(), u[:steps:SUBSTEPS].swapaxes(0, 1).copy()
