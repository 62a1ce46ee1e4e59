"""A person who moves a load and sees it blurred and late, simulated apart from the package.

The delay is in the measurement, on a state that remembers its past, and the gains solve Todorov's coupled
equations there. The package has pending controls and one number for the coupling instead.
"""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import cont2discrete

import isdg_opt as isdg
from isdg_opt.model.arrays import Array

STEP, MASS, DAMPING = 0.02, 2.0, 3.0
WEIGHTS, BLUR, MOTOR, PUSH, WANDER = (900.0, 20.0), 0.01, 1.5, 0.03, 0.005
ROBOT, SENSORS = np.array([8.0, 1.0]), (0.0005, 0.004, 0.02, 0.01)
FREQUENCIES = np.array([0.17, 0.29, 0.47, 0.71, 1.13, 1.61])

_WARM_UP = 100


class Person(NamedTuple):
    """``delay`` is in steps, and at least 1. With a ``feedforward`` share, they follow a sum of sines."""

    motor: bool = False
    delay: int = 1
    robot: bool = False
    feedforward: float | None = None
    blurred: bool = True


def _plant(person: Person) -> tuple[Array, Array, Array, Array]:
    """A, B, E and H of position, velocity and, with a reference, a target that is expected to wander."""
    F, G = cont2discrete((np.array([[0, 1], [0, -DAMPING / MASS]]), np.array([[0], [1 / MASS]]), 0, 0), STEP)[
        :2
    ]
    n = 2 if person.feedforward is None else 3
    A, B, E = np.eye(n), np.zeros(n), np.diag([0, PUSH, WANDER][:n])[:, 1:]
    A[:2, :2], B[:2] = F, G[:, 0]
    return A, B, E, np.array([1.0, 0, -1][:n])


@cache
def controller(person: Person) -> tuple[Array, Array, Array]:
    """The closed plant that the person knows, their gain, and their predictor's gain."""
    F, G, E, seen = _plant(person)
    n, size = len(F), len(F) * person.delay
    A, B, H, Q = np.eye(size, k=-n), np.zeros(size), np.zeros(size), np.zeros((size, size))
    A[:n, :n], B[:n], H[-n:] = F - person.robot * np.outer(G, np.append(ROBOT, 0)[:n]), G, seen
    Q[:n, :n] = WEIGHTS[0] * np.outer(seen, seen) + WEIGHTS[1] * np.diag(np.arange(n) == 1)
    D, W = person.motor * MOTOR * B, np.pad(E @ E.T, (0, size - n))
    Sx, Se, errors, estimates = Q, 0 * Q, W, 0 * Q
    for _ in range(3000):
        K = B @ Sx @ A / (1 + B @ Sx @ B + D @ (Sx + Se) @ D)
        L = A @ errors @ H / (H @ errors @ H + BLUR**2)
        closed, filtering = A - np.outer(B, K), A - np.outer(L, H)
        Sx, Se = Q + A.T @ Sx @ closed, A.T @ Sx @ np.outer(B, K) + filtering.T @ Se @ filtering
        estimates = closed @ estimates @ closed.T + np.outer(L, A @ errors @ H)
        errors = W + filtering @ errors @ A.T + (K @ estimates @ K) * np.outer(D, D)
        Sx, errors = (Sx + Sx.T) / 2, (errors + errors.T) / 2
    return np.column_stack([A, B, H]), K, L


def recording(
    person: Person, rng: np.random.Generator, trials: int = 30, samples: int = 300
) -> isdg.Trajectories:
    F, G, E, _ = _plant(person)
    known, K, L = controller(person)
    (A, B, H), n, t = (
        (known[:, :-2], known[:, -2], known[:, -1]),
        len(F),
        STEP * np.arange(_WARM_UP + samples),
    )
    w = 2 * np.pi * FREQUENCIES
    waves = (
        0.04 / np.sqrt(w) * np.exp(1j * (w * t[:, None, None] + rng.uniform(0, 2 * np.pi, (trials, len(w)))))
    )
    target, needed = waves.imag.sum(axis=-1), (waves * (1j * w * DAMPING - w**2 * MASS)).imag.sum(axis=-1)
    past, estimate, rows = np.zeros((trials, len(A))), np.zeros((trials, len(A))), []
    for k in range(len(t)):
        if n == 3:
            past[:, 2] = target[k]
        x = past[:, :n]
        u = -(estimate if person.blurred else past) @ K + (person.feedforward or 0) * needed[k]
        robot = -x[:, :2] @ ROBOT * person.robot
        rows.append(np.column_stack([x, u, robot]))
        surprise = (past - estimate) @ H + BLUR * rng.standard_normal(trials)
        estimate = estimate @ A.T + np.outer(u, B) + np.outer(surprise, L)
        force = u * (1 + person.motor * MOTOR * rng.standard_normal(trials)) + robot
        moved = x @ F.T + np.outer(force, G) + np.outer(rng.standard_normal(trials), E[:, 0])
        past = np.hstack([moved, past[:, :-n]])
    signals = np.swapaxes(rows[_WARM_UP:], 0, 1)
    signals = signals + np.insert(SENSORS, 2, [0] * (n - 2)) * rng.standard_normal(signals.shape)
    return isdg.Trajectories(
        np.arange(samples),
        signals[..., :n],
        [signals[..., n + j : n + j + 1] for j in range(1 + person.robot)],
    )


def system(person: Person, parameters: dict[str, Any] | None = None) -> isdg.System:
    """What a user states. By default the noises have guesses that are off, and the delay is known."""
    F, G, E, _ = _plant(person)
    players, follows = 1 + person.robot, len(F) == 3
    guesses = {"blur": {"guess": 2 * BLUR}} if person.blurred else {}
    guesses |= {"motor": {"guess": MOTOR / 2}} if person.motor else {}
    shaking = [[[f"motor*{entry:.17g}" if entry else 0] for entry in G], np.zeros((len(F), 1))]
    perception = [{"position - target" if follows else "position": "blur"}, None][:players]
    return isdg.System(
        F,
        [G[:, None]] * players,
        D=shaking[:players] if person.motor else None,
        E=E,
        time="discrete",
        states=["position", "velocity", "target"][: len(F)],
        exogenous=["target"] * follows,
        perception=perception if person.blurred else None,
        delay=[person.delay * person.blurred, 0][:players],
        parameters=parameters or guesses,
    )
