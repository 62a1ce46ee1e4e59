"""What it means that a richer model fits better, and what to do about it."""

from __future__ import annotations

import numpy as np

from isdg_opt.estimation.agreement import MATERIAL, disagreement, hold_doubt
from isdg_opt.estimation.checks.shape import OFFSET_REMEDY
from isdg_opt.estimation.doubt import Doubt
from isdg_opt.estimation.likelihood.model import WANDERS, Recording, Values
from isdg_opt.estimation.likelihood.richer import LAW_CHANGES, Richer
from isdg_opt.estimation.plant.noise_check import MISSTATED, SLOWING
from isdg_opt.estimation.wording import duration, owner, percent

_LEAST_LAG = 0.1
"""A lag of less than this share of a step is the error of sampling the model."""

_FALSE_MAXIMUM = " If the model is right, the fit has ended at a false maximum: measure more states."


def explain(
    recording: Recording, model: Richer, before: Values, values: Values, size: float
) -> tuple[Doubt, bool | None]:
    """The doubt, and whether it matters in itself. None leaves that to how far it moves the estimates.

    ``values`` are the richer model's, ``before`` the poorer one's, and ``size`` is its score over its
    information.
    """
    system, step, (kind, _, place) = recording.system, recording.samples.step, model.key
    if kind == "hold":
        return hold_doubt(step), True
    if kind in WANDERS:
        return _wander(recording, model, values), None
    if kind in LAW_CHANGES:
        return _law_change(recording, kind, place, size), abs(size) > MATERIAL / 10
    value = values[model.key]
    if kind == "lag":
        text = (
            f"The controls of {system.players[place]} take effect with a lag of about "
            f"{_time(recording, value)}. Name it as a parameter in actuator_lag, to fit it. If the player "
            "allows for it, make the actuator an unmeasured state instead."
        )
        return Doubt("plant", text), value > _LEAST_LAG * step
    if kind == "delay":
        text = (
            f"The recording is explained better if {system.players[place]} acts "
            f"{duration(system, int(value), step)} late. A late control is taken for another gain, so the "
            "cost is wrong. Name a delay as a parameter with a guess, to fit it."
        ) + " A player who filters what they see also seems late: give perception." * (
            not system.perception[place]
        )
        return Doubt("delay", text, player=place), value > 0
    if kind == "entry":
        a = place // len(recording.names)
        # Parameters may move along with the entries, so it is the closed loop's change that counts.
        old, new = (recording.loop(one) for one in (before, values))
        rows = [one.plant.drift[a] @ np.vstack([np.eye(system.n_states), -one.K]) for one in (old, new)]
        misfit = float(np.linalg.norm((rows[1] - rows[0]) / [one.size for one in model.unknowns]))
        text = disagreement(system.states[a], misfit) + _FALSE_MAXIMUM * bool(system.unmeasured)
        return Doubt("plant", text), misfit > MATERIAL or None
    if kind == "offset":
        text = (
            f"The loop does not rest at the set point: {recording.names[place]} has a constant offset of "
            f"about {value:.2g}. {OFFSET_REMEDY}"
        )
        return Doubt("fit", text), None
    if kind == "more noise":
        text = (
            f"The scatter grows with the motion {np.sqrt(1 + value):.2g} times as fast as C and D say. That "
            "biases the costs. Write its size as a parameter with a guess."
        )
        return Doubt("noise", text), abs(value) > MISSTATED
    remedy = (
        'Pass D="proportional"' if place >= system.n_states else 'Add C, with "?" for the unknown entries,'
    )
    text = (
        f"The scatter grows with {recording.names[place]}, as from noise of about {np.sqrt(value):.2g} times "
        f"that signal, and the model has no such noise. Leaving it out biases the costs. {remedy} to fit it."
    )
    return Doubt("noise", text), value * recording.scattering(place) > SLOWING


def _wander(recording: Recording, model: Richer, values: Values) -> Doubt:
    (kind, _, signal), (size, time) = model.key, (values[one.key] for one in model.unknowns)
    name, system = recording.names[signal], recording.system
    extent = f"of about {np.sqrt(size):.2g}, which varies over {_time(recording, time)}"
    allowed = "The fit allows for it as a random signal."
    if kind == "force":
        where = f"like {name}" if signal >= system.n_states else f"on the change of {name}"
        text = (
            f"An outside force or a moving target acts {where}, with a size {extent}. {allowed} If it was "
            f"recorded, add it as an exogenous state. Otherwise confirm it with outside_force={name!r}."
        )
        return Doubt("plant", text)
    if kind == "target":
        text = (
            f"The players seem to follow a target for {name} that was not recorded, {extent}. {allowed} "
            "Record the target, and add it as an exogenous state."
        )
        return Doubt("fit", text)
    if kind == "control noise":
        text = (
            f"{name} departs from its law by a signal {extent}, and that moves the plant. {allowed} It may "
            "be motor noise, or the answer to a target or a state that the model lacks: add any such state."
        )
        return Doubt("fit", text, player=owner(system, signal - system.n_states))
    text = (
        f"The record of {name} has an error {extent}. {allowed} The cause may be a filter, a drifting sensor "
        f"or a moving target. Use the raw signal or, if {name} was derived from others, call it unmeasured."
    )
    return Doubt("noise", text)


def _law_change(recording: Recording, kind: str, j: int, slope: float) -> Doubt:
    name, player = recording.system.control_names[j], owner(recording.system, j)
    if kind != "bend":
        span = "each trial" if kind == "within trial" else "the recording"
        text = (
            f"The gain of {name} {'rises' if slope > 0 else 'falls'} by about {percent(abs(slope))} from the "
            f"start of {span} to its end. Analyse a steady part, with --window or --where."
        )
        return Doubt("drift", text, player=player)
    if slope < 0 and j not in recording.rails:
        text = (
            f"{name} flattens where the law demands most, as if it saturated. Declare its limit with "
            "--limit, or keep the smaller motions with --where."
        )
        return Doubt("saturation", text, player=player)
    text = (
        f"The law of {name} is curved, and {'steeper' if slope > 0 else 'flatter'} for large motions. Keep "
        "the smaller motions with --where."
    )
    return Doubt("fit", text, player=player)


def _time(recording: Recording, time: float) -> str:
    return f"{time:.2g} {'steps' if recording.system.discrete else 's'}"
