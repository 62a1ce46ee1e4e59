"""Two-player games of any size whose costs weigh a few outputs, with a known status for each player."""

from __future__ import annotations

import numpy as np

import isdg_opt as isdg

INPUTS, OUTPUTS = 2, 2
FLOOR = 1e-3
"""``Q = H'H + FLOOR · I``, where H has OUTPUTS rows."""

DRIFT, NOISE = -1.2, 0.3
"""As in ``random_game``."""

SLOWED = 0.7
"""Scales a boundary gain to an infeasible one."""


def realistic_game(states: int, status: str = "feasible", seed: int = 0) -> isdg.Game:
    """A random plant with one noise channel, and gains that have this status for both players.

    - ``feasible``: ``Q = H'H + 0.001 I``.
    - ``boundary``: neither Q nor the noise sees the directions that the inputs push, as where forces act on
      velocities and only positions are weighed. The gain then forces ``B_i'Q B_i`` to be singular.
    - ``infeasible``: the boundary game with its gains slowed.
    """
    rng, identity = np.random.default_rng([seed, states]), np.eye(states)
    A, C = rng.standard_normal((2, states, states)) / np.sqrt(states)
    B, D = rng.standard_normal((2, 2, states, INPUTS))
    seen = identity
    if status != "feasible":
        seen, D = identity - np.hstack(list(B)) @ np.linalg.pinv(np.hstack(list(B))), 0 * D
    system = isdg.System(A + DRIFT * identity, list(B), C=NOISE * C @ seen, D=list(NOISE * D / states**0.5))
    costs = [
        isdg.Cost(seen @ (H.T @ H + FLOOR * identity) @ seen, [(i == j) * np.eye(INPUTS) for j in range(2)])
        for i, H in enumerate(rng.standard_normal((2, OUTPUTS, states)))
    ]
    gains = isdg.solve_nash(system, costs).gains
    if status == "infeasible":
        return isdg.Game(system, None, [SLOWED * gain for gain in gains])
    return isdg.Game(system, costs, gains)
