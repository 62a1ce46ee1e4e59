"""A game with delays is played in steps. This puts a continuous-time plant, and the delays, into steps."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import expm

from isdg_opt.checker.delay import MAX_PENDING
from isdg_opt.errors import InputError
from isdg_opt.model.system import System

_STEPS_A_DELAY = 10
"""By default the longest delay has at least so many steps."""


def delays_of(system: System) -> list[float]:
    """Each player's delay as a number. A parameter stands at its value or guess."""
    return [system.parameters[delay].value if isinstance(delay, str) else delay for delay in system.delay]


def has_delay(system: System) -> bool:
    return any(system.delay)


def default_step(system: System) -> float:
    """1 in discrete time. Otherwise the largest power of ten that is at most a tenth of the longest delay."""
    longest = max(delays_of(system))
    if system.discrete or not longest:
        return 1.0
    return 10.0 ** math.floor(round(math.log10(longest / _STEPS_A_DELAY), 9))


def delay_steps(system: System, step: float) -> list[int]:
    """Each player's delay, to the nearest step."""
    return [round(delay if system.discrete else delay / step) for delay in delays_of(system)]


def sampled(system: System, step: float | None = None, delays: Sequence[int] | None = None) -> System:
    """The discrete-time system in numbers, with these delays in steps, or else its own.

    Each control is held for a step h, so ``[A B]`` becomes the top of ``exp(h [[A, B], [0, 0]])``. The noise
    of a step acts at its middle, and the cost is summed over the samples. Both are right to second order in
    h.
    """
    step = default_step(system) if step is None else step
    delays = delay_steps(system, step) if delays is None else list(delays)
    if (pending := int(np.dot(delays, system.n_inputs))) > MAX_PENDING:
        raise InputError(
            f"The delays come to {pending} pending controls at a step of {step:g}, and the most is "
            f"{MAX_PENDING}. Check their unit, or keep only every few samples."
        )
    n, (drift, noise, additive), discount = system.n_states, system.matrices, system.discount
    if not system.discrete:
        half = expm(np.vstack([drift, np.zeros((drift.shape[1] - n, drift.shape[1]))]) * step / 2)
        onward = half[:n, :n] * math.sqrt(step)
        drift, noise, additive = (half @ half)[:n], onward @ noise @ half, onward @ additive
        discount = math.expm1(discount * step)
    cuts = np.cumsum(system.weight_sizes)[:-1]
    (A, *B), *channels = (np.split(matrix, cuts, axis=1) for matrix in (drift, *noise))
    return System(
        A,
        B,
        noise=[(C, D) for C, *D in channels],
        E=additive if additive.size else None,
        time="discrete",
        discount=discount,
        delay=delays,
        **{name: getattr(system, name) for name in ("states", "controls", "players", "limits", "units")},
    )
