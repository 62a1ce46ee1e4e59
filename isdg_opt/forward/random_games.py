"""Seeded random games, for studies, benchmarks and tests."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from isdg_opt.forward.nash import solve_nash
from isdg_opt.model.arrays import Array, as_choice, as_integer, as_number
from isdg_opt.model.cost import Cost
from isdg_opt.model.game import Game
from isdg_opt.model.system import System


def random_game(
    states: int,
    inputs: Sequence[int] = (1, 1),
    *,
    seed: int = 0,
    noise: float = 0.3,
    channels: int = 1,
    drift: float = -1.2,
    diagonal: bool = False,
    cross_weights: bool = True,
    time: str = "continuous",
) -> Game:
    """A random system with costs and their equilibrium gains.

    A has its eigenvalues roughly in the unit disc around ``drift``; discrete time samples it with a step
    of 0.3. Each C_k and D_kj has entries of size ``noise / sqrt(states)``. Weights have random eigenvectors
    unless ``diagonal``, and eigenvalues from 0.5 to 2, or a fifth of that for cross weights.

    Args:
        states: n.
        inputs: each player's number of controls.
        seed: selects the game.
        noise: the size of the multiplicative noise. 0 gives none.
        channels: the number of noise channels.
        drift: the centre of A's eigenvalues.
        diagonal: whether the weights are diagonal.
        cross_weights: whether the players weigh each other's controls.
        time: ``"continuous"`` or ``"discrete"``.
    """
    n, rng = as_integer(states, "states"), np.random.default_rng(seed)
    sizes = [as_integer(m, "Each of inputs") for m in inputs]
    noise = as_number(noise, "noise")

    def matrix(columns: int) -> Array:
        return rng.standard_normal((n, columns)) / np.sqrt(n)

    def weight(size: int) -> Array:
        basis = np.eye(size) if diagonal else np.linalg.qr(rng.standard_normal((size, size)))[0]
        return basis * rng.uniform(0.5, 2, size) @ basis.T

    A, B = matrix(n) + drift * np.eye(n), [np.sqrt(n) * matrix(m) for m in sizes]
    if as_choice(time, "time", ("continuous", "discrete")) == "discrete":
        A, B, noise = np.eye(n) + 0.3 * A, [0.3 * b for b in B], np.sqrt(0.3) * noise
    noises = [
        (noise * matrix(n), [noise * matrix(m) for m in sizes]) for _ in range(channels if noise else 0)
    ]
    system = System(A, B, noise=noises, time=time)
    costs = [
        Cost(weight(n), [weight(m) * (1 if i == j else 0.2 * cross_weights) for j, m in enumerate(sizes)])
        for i in range(len(sizes))
    ]
    return Game(system, costs, solve_nash(system, costs).gains)
