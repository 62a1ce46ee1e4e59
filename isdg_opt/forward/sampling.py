"""A game with delays or a hold is played in steps. This puts its plant and its delays into steps."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import expm

from isdg_opt.checker.delay import MAX_PENDING
from isdg_opt.errors import InputError
from isdg_opt.model.arrays import as_number
from isdg_opt.model.matrices import Matrices
from isdg_opt.model.system import System

_STEPS_A_DELAY = 10
"""By default the longest delay has at least so many steps."""

SAME_STEP = 0.01
"""Two steps that differ by less than this share are one, as read from two clocks."""

_GAUSS = 0.5 - 0.5 / math.sqrt(3)
"""The first of the two nodes of Gauss's quadrature, as a share of the step."""

_KEPT = ("states", "controls", "players", "limits", "units", "estimation_cost")
"""The arguments of ``System`` that sampling leaves as they are."""


def delays_of(system: System) -> list[float]:
    """Each player's delay as a number. A parameter stands at its value or guess."""
    return [system.parameters[delay].value if isinstance(delay, str) else delay for delay in system.delay]


def has_delay(system: System) -> bool:
    return any(system.delay)


def has_views(system: System) -> bool:
    """Whether the players' problems have different plants, as under delays or an estimation cost."""
    return has_delay(system) or any(system.estimation_cost)


def is_stepped(system: System) -> bool:
    """Whether the game is solved in the steps of ``sampled``, which differ from its own matrices."""
    return bool(system.hold) or has_delay(system)


def held_step(system: System, dt: float) -> float:
    """How long each control is held in a recording with the step dt, which must be a whole multiple of it."""
    if isinstance(system.hold, bool):
        return dt
    if abs(dt / system.hold / max(round(dt / system.hold), 1) - 1) > SAME_STEP:
        raise InputError(
            f"The controls are held for {system.hold:g} s, but the samples are {dt:.4g} s apart, which is no "
            "whole multiple of that. Keep only the samples at which the controls change."
        )
    return system.hold


def default_step(system: System) -> float:
    """Return the step in which a game is solved: the hold, or 1 in discrete time or without delays.

    Otherwise it is the largest power of ten up to a tenth of the longest delay.
    """
    longest = max(delays_of(system))
    if not isinstance(system.hold, bool):
        return system.hold
    if system.hold and not longest:
        raise InputError(
            "hold=True takes its step from a recording or from dt, and there is neither. Give the step in "
            "seconds, as in hold=0.01."
        )
    if system.discrete or not longest:
        return 1.0
    return 10.0 ** math.floor(round(math.log10(longest / _STEPS_A_DELAY), 9))


def solving_step(system: System, dt: float | None) -> float:
    """The step in which a game with delays or a hold is solved, if the user asks for dt."""
    step = default_step(system) if dt is None or system.discrete else as_number(dt, "dt", positive=True)
    return held_step(system, step)


def delay_steps(system: System, step: float) -> list[int]:
    """Each player's delay, to the nearest step."""
    return [round(delay if system.discrete else delay / step) for delay in delays_of(system)]


def stepped(plant: Matrices, step: float, spread: float | None = None, pairs: bool = False) -> Matrices:
    """The discrete-time plant, if each control is held for a step h.

    ``[A B]`` becomes the top of ``exp(h [[A, B], [0, 0]])``, and the noise of a step acts at its middle. With
    a ``spread`` it acts throughout: each source becomes one for its mean over the step, and one for its
    trend within the step. The latter's variance is multiplied by ``spread``, which is 1 for white noise.
    With ``pairs``, noise also acts on the noise before it in the step, as in Milstein's scheme. That gives
    one more source for each pair.
    """
    n, width = plant.drift.shape
    generator = np.vstack([plant.drift, np.zeros((width - n, width))]) * step
    if spread is None:
        half = expm(generator / 2)
        onward = half[:n, :n] * math.sqrt(step)
        return Matrices((half @ half)[:n], onward @ plant.noise @ half, onward @ plant.additive)
    short = expm(generator * _GAUSS)
    long = short @ expm(generator * (1 - 2 * _GAUSS))
    from_early, from_late = (flow[:n, :n] * math.sqrt(step) / 2 for flow in (long, short))
    early, late, trend = from_early @ plant.noise @ short, from_late @ plant.noise @ long, math.sqrt(spread)
    additive = [(from_early + from_late) @ plant.additive, trend * (from_early - from_late) @ plant.additive]
    noise = [*(early + late), *(trend * (early - late))]
    if pairs:
        half = expm(generator / 2)
        for again in half[:n, :n] @ plant.noise[..., :n] * step / math.sqrt(2):
            noise += list(again @ plant.noise @ half)
            additive.append(again @ plant.additive)
    return Matrices((long @ short)[:n], np.reshape(noise, (-1, n, width)), np.hstack(additive))


def sampled(system: System, step: float | None = None, delays: Sequence[int] | None = None) -> System:
    """The discrete-time system in numbers, with these delays in steps, or else its own.

    The plant is ``stepped``, and the cost is summed over the samples. Both are right to second order in the
    step.
    """
    step = default_step(system) if step is None else step
    delays = delay_steps(system, step) if delays is None else list(delays)
    if (pending := int(np.dot(delays, system.n_inputs))) > MAX_PENDING:
        raise InputError(
            f"The delays come to {pending} pending controls at a step of {step:g}, and the most is "
            f"{MAX_PENDING}. Check their unit, or keep only every few samples."
        )
    drift, noise, additive = system.matrices if system.discrete else stepped(system.matrices, step)
    discount = system.discount if system.discrete else math.expm1(system.discount * step)
    if (force := system.constant_force) is not None and not system.discrete:
        force = expm(np.vstack([np.column_stack([system.A, force]), np.zeros(len(force) + 1)]) * step)[
            :-1, -1
        ]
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
        constant_force=force,
        **{name: getattr(system, name) for name in _KEPT},
    )
