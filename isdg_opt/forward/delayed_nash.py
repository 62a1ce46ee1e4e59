"""Equilibria of games with delays: each gain is the best response in its player's own extended problem."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from isdg_opt.errors import ConvergenceError
from isdg_opt.forward.delay import Extended
from isdg_opt.forward.loop import best_response, relative_gap
from isdg_opt.forward.sampling import delay_steps
from isdg_opt.model.arrays import Array
from isdg_opt.model.cost import Cost
from isdg_opt.model.system import System
from isdg_opt.tolerances import GAIN_TOLERANCE, RESOLUTION

_ROUNDS = 200
"""The most rounds of best responses. Each usually at least halves the error."""

_STALLED = GAIN_TOLERANCE / 1000
"""Moves this small that no longer shrink are round-off."""

_STAGES = (1, 4, 16)
"""Where the gains without delay do not stabilise the game with it, the delays grow in so many stages."""


def delayed_response(system: System, gains: Array, i: int, cost: Cost) -> Array:
    """Player i's best response, as a gain in n states."""
    view = Extended.of(system, gains, i)
    loop, units = view.balanced()
    if not loop.stable:
        raise ConvergenceError("The gains do not stabilise the game with its delays.")
    response = best_response(loop, i, units.balanced(cost.blocks))
    return view.own_gain(i, (response.K / units.gain)[loop.plant.inputs[i]])


def delayed_equilibrium(system: System, costs: Sequence[Cost], start: Array) -> Array:
    """Return the stacked equilibrium gains of a discrete-time ``system`` with delays.

    ``start`` is an equilibrium without the delays. If best responses fail from there, the delays grow in
    stages.
    """
    delays = np.array(delay_steps(system, 1))
    for stages in _STAGES:
        try:
            gains = start
            for stage in range(1, stages + 1):
                gains = _settled(system.replace(delay=(delays * stage // stages).tolist()), costs, gains)
        except ConvergenceError:
            continue
        if Extended.of(system, gains).balanced()[0].stable:
            return gains
    raise ConvergenceError(
        "No stabilising equilibrium was found under the delays, which does not show that none exists. With "
        "noise that grows with the state or the controls, an unstable plant can bear only so long a delay."
    )


def _settled(system: System, costs: Sequence[Cost], gains: Array) -> Array:
    """Iterate best responses in turn to a fixed point."""
    gains, last = gains.copy(), np.inf
    rows = np.split(np.arange(len(gains)), np.cumsum(system.n_inputs)[:-1])
    for _ in range(_ROUNDS):
        largest = 0.0
        for i, (own, cost) in enumerate(zip(rows, costs)):
            move = delayed_response(system, gains, i, cost) - gains[own]
            gains[own] += move
            largest = max(largest, relative_gap(move, gains[own]))
        if largest <= RESOLUTION or last <= largest <= _STALLED:  # Converged, or at round-off.
            return gains
        last = largest
    raise ConvergenceError("The best responses did not settle.")
