"""The numbers that a fit may move: where each starts, and how far it may go in one step."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, SupportsFloat

import numpy as np

from isdg_opt.estimation.likelihood.model import Key, Recording
from isdg_opt.estimation.plant.plant_model import Coordinate
from isdg_opt.forward.sampling import is_stepped
from isdg_opt.model.formulas import DRIFT
from isdg_opt.model.parameters import Parameter

_NUDGE, _VARIANCE_NUDGE = 1e-5, 1e-4
"""The relative steps of a difference quotient. A variance has a nearly linear effect, and so takes more."""

FLOOR = 1e-9
"""No sensor's variance falls below this share of its signal's mean square, where round-off would show."""

_WITHIN_STEP = 1e-3
"""The least sensor variance of a position that integrates a recorded velocity, as a share of its
``roughness``. The velocity between samples is unknown, and without this floor a simulator's integration rule
would decide the parameters."""

_FACTOR, _VARIANCE_FACTOR = 3.0, 20.0
"""In one step a positive number changes, and a variance falls, by at most these factors."""

_LOOSE = 10.0
"""A named unknown has a weak prior, which only damps the steps. This is its deviation over the size."""

_WHITE = 0.2
"""A noise with this correlation time, in steps, keeps under 1% of itself from one sample to the next."""

_FIRST_SHARE = 0.1
"""A noise of which nothing is known starts at this share of the variance that would explain all motion."""


@dataclass(frozen=True)
class Unknown:
    """One number of the model.

    Attributes:
        stated: its start, and its error if it was measured elsewhere.
        size: its order of magnitude.
        form: a ``"positive"`` number keeps its sign, and moves by factors. A ``"variance"`` may reach
            ``low``.
        name: what messages call it. It is empty for a nuisance, which need not be determined.
    """

    key: Key
    stated: Parameter
    size: float
    form: Literal["signed", "positive", "variance"] = "signed"
    low: float = -np.inf
    high: float = np.inf
    name: str = ""

    def nudge(self, value: float) -> float:
        if self.form == "variance":
            return _VARIANCE_NUDGE * value + FLOOR * self.size
        return _NUDGE * self.magnitude(value)

    def magnitude(self, value: float) -> float:
        return abs(value) if self.form == "positive" else max(abs(value), self.size)

    def reach(self, value: float) -> tuple[float, float]:
        """The least and the largest value after one step."""
        low, high = -np.inf, np.inf
        if self.form == "positive":
            low, high = sorted((value / _FACTOR, value * _FACTOR))
        elif self.form == "variance":
            low = max(value / _VARIANCE_FACTOR, FLOOR**2 * self.size)
        return min(max(low, self.low), value), max(min(high, self.high), value)

    def precision(self, value: float) -> float:
        return (self.stated.error or (_LOOSE if self.name else 1) * self.magnitude(value)) ** -2


def guess(value: SupportsFloat) -> Parameter:
    return Parameter(float(value), unknown=True)


def variance(key: Key, start: float, size: float, low: float = 0.0) -> Unknown:
    return Unknown(key, guess(max(start, low)), size, "variance", low)


def time_constant(key: Key, start: float, recording: Recording, shortest: float, name: str = "") -> Unknown:
    """At least ``shortest`` steps. One far longer than a trial is the same as a constant."""
    step = recording.samples.step
    low, high = shortest * step, _LOOSE * step * (1 + recording.samples.age.max())
    return Unknown(key, guess(np.clip(start, low, high)), start, "positive", low, high, name)


def correlation_time(key: Key, start: float, recording: Recording, of_control: bool) -> Unknown:
    """An unknown correlation time.

    It is at least one step, except in a held control, where noise may be white.
    """
    held = recording.system.discrete or is_stepped(recording.system)
    return time_constant(
        key, start or 1 / recording.scales.rate, recording, _WHITE if held and of_control else 1.0
    )


def of_parameters(coordinates: Sequence[Coordinate], recordings: Sequence[Recording]) -> Iterator[Unknown]:
    """The user's parameters. Those of a force and a lag that have no guess take one from the recording."""
    for place, one in enumerate(coordinates):
        key, value = Key("parameter", None, place), one.stated.value
        seen = next((r for r in recordings if place in r.model.places.values()), None)
        if one.stated.error or seen is None:
            form: Literal["signed", "positive"] = "positive" if one.keeps_sign and value else "signed"
            yield Unknown(key, one.stated, one.stated.error, form, one.low, name=one.name)
        elif one.role == "size":
            size = seen.force_size(seen.names.index(one.signal)) ** 2
            yield variance(key, value**2 or _FIRST_SHARE**2 * size, size)
        elif one.role == "time":
            yield correlation_time(key, value, seen, one.signal in seen.system.coloured_noise)
        elif one.role == "lag":
            yield time_constant(key, value or seen.samples.step, seen, SHORTEST_LAG, one.name)
        elif one.role == "blur":
            yield Unknown(key, guess(value), value, "positive", 0.0, name=one.name)
        elif one.squared:
            yield Unknown(key, guess(value**2), value**2 or 1.0, "variance", 0.0, name=one.name)
        else:
            # The variance is even in a noise's entries, so zero would be a saddle.
            start = value or _FIRST_SHARE**2 * (one.part != DRIFT) * (1 + place / len(coordinates))
            form = "positive" if one.keeps_sign and value else "signed"
            size = max(
                abs(value), _FIRST_SHARE * _telling_size(seen, coordinates, place) * (form == "signed")
            )
            yield Unknown(key, guess(start), size or 1.0, form, one.low, name=one.name)


def _telling_size(recording: Recording, coordinates: Sequence[Coordinate], place: int) -> float:
    """Return the change of a parameter that would drive the whole motion, or 0 if it has no effect on A or B.

    This gives a scale to a parameter whose guess is near zero.
    """
    point, (sizes, _, rate) = np.array([one.stated.value for one in coordinates]), recording.scales
    step = _NUDGE * max(abs(point[place]), _NUDGE)
    with np.errstate(all="ignore"):
        here, there = (recording.model.matrices(point + h * np.eye(len(point))[place]) for h in (0, step))
    effect = float((np.abs(there.drift - here.drift) @ sizes / sizes[: len(here.drift)]).max()) / step / rate
    return 1 / effect if effect > 0 else 0.0


SHORTEST_LAG = 0.01
"""In steps. A shorter lag is none."""


def of_gains(recording: Recording, start: Sequence[float], where: str) -> Iterator[Unknown]:
    """Every entry of the stacked gains, and the feedforward. ``where`` opens their names."""
    system, sizes = recording.system, recording.scales.sizes
    for key, value in zip(recording.gain_keys(), start):
        j, a = divmod(key.place, system.n_states)
        name = f"{where}K[{system.control_names[j]},{system.states[a]}]"
        # The gain on an exogenous state is feedforward, whose terms need not be told apart.
        name *= a in system.endogenous
        yield Unknown(key, guess(value), sizes[system.n_states + j] / sizes[a], name=name)
    for place, tap in enumerate(recording.taps):
        size = sizes[system.n_states + tap.control] / (np.std(recording.samples.inputs[:, tap.column]) or 1.0)
        yield Unknown(recording.key("feedforward", place), guess(0.0), size)


def of_noise(recording: Recording, explained: bool, offsets: bool) -> Iterator[Unknown]:
    """What every recording has, declared or not: noise in each sensor, and additive noise in each direction.

    ``explained`` says that the first gains already explain the recorded controls.
    """
    system, (sizes, roughness, rate) = recording.system, recording.scales
    for signal in recording.outputs:
        rough = explained or signal < system.n_states
        start = _FIRST_SHARE * roughness[signal] if rough else sizes[signal] ** 2
        low = FLOOR * sizes[signal] ** 2 + _WITHIN_STEP * roughness[signal] * _is_integral(recording, signal)
        yield variance(recording.key("sensor", signal), start, sizes[signal] ** 2, low)
    for signal in recording.unmodelled_pushes():
        size = recording.force_size(signal) ** 2 / rate
        yield variance(recording.key("push", signal), _FIRST_SHARE * size, size)
    if not system.discrete and (system.noise or system.E is not None):
        yield Unknown(recording.key("spread"), guess(0.0), 1.0, low=FLOOR - 1, high=1.0)
    for signal in recording.centred if offsets else ():
        start = np.nanmean(recording.samples.values[:, signal])
        yield Unknown(recording.key("offset", signal), guess(start), sizes[signal])


def _is_integral(recording: Recording, signal: int) -> bool:
    """Whether this is a state of a continuous plant that only recorded signals move, with no noise."""
    system, plant = recording.system, recording.system.matrices
    if system.discrete or signal >= system.n_states or signal not in recording.unmodelled_pushes():
        return False
    noisy = plant.noise[:, signal].any() or plant.additive[signal].any()
    return not noisy and set(np.flatnonzero(plant.drift[signal])) <= set(recording.samples.recorded)
