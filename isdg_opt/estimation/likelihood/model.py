"""The model of one recording: the loop, its sensors, and the numbers that they depend on.

Every number has a ``Key``. Those that are absent from the ``Values`` are zero, so a richer model is the same
one with more values.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from isdg_opt.estimation.likelihood.feedforward import Tap, recorded_exogenous
from isdg_opt.estimation.likelihood.samples import Samples
from isdg_opt.estimation.likelihood.scales import Scales
from isdg_opt.estimation.plant.plant_model import PlantModel
from isdg_opt.forward.dynamics import Loop, Ordinary, Wander, push_of
from isdg_opt.forward.output_feedback import ties_of
from isdg_opt.forward.plant import input_slices
from isdg_opt.forward.sampling import stepped
from isdg_opt.model.arrays import Array
from isdg_opt.model.formulas import ADDITIVE
from isdg_opt.model.matrices import Matrices, distinct_columns
from isdg_opt.model.system import System

VAGUE = 50.0
"""The diffuse prior: at a restart, an unknown state has this many times its mean square as its variance."""

_OUTSIDE_LOOP = ("sensor", "offset", "feedforward", "vaguer")

_MODELS = 32
"""So many loops are remembered."""

_Step: TypeAlias = tuple[Matrices, Array, Array]

WANDERS = ("force", "control noise", "target", "sensor drift")
"""The kinds of Ornstein-Uhlenbeck signal that a model may have, each with a variance and a ``"<kind> time"``.

- force: moves the plant, and is not recorded.
- control noise: is added to a control, so it moves the plant and is recorded.
- target: an unrecorded set point of one state, which all controls follow.
- sensor drift: is recorded, and moves nothing.
"""


class Key(NamedTuple):
    """One number of the model. Signals count the states first, and then the controls.

    ======================  ==================================================================
    ``kind``                ``place``
    ======================  ==================================================================
    parameter               Its coordinate in every ``PlantModel``
    gain, entry             Its place in the flattened stacked gains, or an addition to [A, B]
    sensor, offset          The signal whose sensor has this variance, or which is zero here
    push                    The signal like which white noise of this intensity pushes
    multiplier              The signal that has noise in proportion to itself, of this variance
    more noise              The share by which C and D understate the variance
    spread                  As in ``stepped``, less 1
    delay, late, lag        The player, as in ``Loop``
    feedforward             Its place among the ``taps``
    hold                    Not zero if the controls are held
    vaguer                  The share by which the variances at a restart are raised
    any of ``WANDERS``      The signal
    ======================  ==================================================================
    """

    kind: str
    condition: int | None
    place: int = 0


Values: TypeAlias = Mapping[Key, float]


class StateSpace(NamedTuple):
    """The filter's model at one set of values: one lane of ``kernel.Lanes``, which describes the fields.

    ``maps`` has F and each G_k for each length of step, and ``signals`` takes z to all states and controls.
    """

    maps: Array
    additive: Array
    outputs: Array
    offsets: Array
    sensors: Array
    initial: Array
    demands: Array
    rails: Array
    signals: Array
    driven: Array
    mix: Array
    centres: Array


@dataclass(frozen=True, eq=False)
class Recording:
    """One condition's samples, and what is known of how they came about.

    Attributes:
        condition: its index among all conditions.
        rails: the low and the high rail of each control that has any, from the set point.
        exact: the controls that are an exact function of the recorded states. They tell nothing more about
            the state, but say exactly what drove the plant.
        taps: the terms of the feedforward.
    """

    condition: int
    model: PlantModel
    samples: Samples
    scales: Scales
    rails: Mapping[int, tuple[float, float]]
    exact: tuple[int, ...]
    taps: Sequence[Tap] = ()

    @property
    def system(self) -> System:
        return self.model.system

    @cached_property
    def outputs(self) -> Array:
        """The signals whose likelihood is taken."""
        given = [*self.exogenous, *(self.system.n_states + j for j in self.exact)]
        return np.setdiff1d(self.samples.recorded, np.array(given, int))

    @property
    def centred(self) -> list[int]:
        """The signals that may have an offset."""
        return [signal for signal in self.samples.recorded.tolist() if signal not in self.exogenous]

    @cached_property
    def exogenous(self) -> tuple[int, ...]:
        """The states that are taken as they were recorded."""
        return recorded_exogenous(self.system)

    @cached_property
    def special(self) -> list[int]:
        """The controls that can differ from what the law demands."""
        return sorted({*self.rails, *self.exact})

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Of all signals."""
        return (*self.system.states, *self.system.control_names)

    @cached_property
    def directions(self) -> list[int]:
        """One signal for each direction in which noise can enter: the distinct columns of ``[I, B]``."""
        n = self.system.n_states
        found = distinct_columns(np.hstack([np.eye(n), self.system.matrices.drift[:, n:]]))
        return [signal for signal in found if signal not in self.exogenous]

    @cached_property
    def noise_turns(self) -> bool:
        """Whether the direction of some multiplicative noise may depend on the state.

        Its second-order terms then move the state where nothing else does, which precise sensors show. Noise
        of a fixed direction, such as motor noise, does not need them.
        """
        return any(
            one.any(axis=0).sum() > 1 and one.any(axis=1).sum() > 1 for one in self.system.matrices.noise
        )

    @cached_property
    def ties(self) -> dict[int, Array]:
        return ties_of(self.system)

    def key(self, kind: str, place: int = 0) -> Key:
        return Key(kind, self.condition, int(place))

    def gain_keys(self, states: Sequence[int] = ()) -> list[Key]:
        """Of the stacked gains' columns for these states, or for all."""
        n, m = self.system.n_states, sum(self.system.n_inputs)
        return [self.key("gain", j * n + a) for j in range(m) for a in states or range(n)]

    def force_size(self, signal: int) -> float:
        """The size of a force that would drive the whole motion, on a state's rate or added to a control."""
        return float(self.scales.sizes[signal] * (self.scales.rate if signal < self.system.n_states else 1))

    def scattering(self, signal: int) -> float:
        """The largest share of a state's decay rate that multiplicative noise ``signal · dW`` would cancel.

        The noise enters in that signal's direction, as in ``push_of``.
        """
        sizes, plant = self.scales.sizes, self.system.matrices
        moves = push_of(plant, signal) * sizes[signal] / sizes[: len(plant.drift)]
        return float((moves**2).max() / (2 * self.scales.rate))

    def unmodelled_pushes(self) -> list[int]:
        """The ``directions`` that get additive noise of a fitted size, since no fitted entry of E has
        them."""
        system = self.system
        entries = [e for e in system.formulas.entries if set(e.names) & set(self.model.places)]
        fitted = [entry.place.position[0] for entry in entries if entry.place.part == ADDITIVE]
        return [signal for signal in self.directions if not push_of(system.matrices, signal)[fitted].any()]

    def offsets(self, values: Values) -> Array:
        """Of all signals."""
        return self._of_kind("offset", values)

    def loop(self, values: Values) -> Loop:
        system, n = self.system, self.system.n_states
        point = {place: values[Key("parameter", None, place)] for place in self.model.places.values()}
        K = np.reshape([values[key] for key in self.gain_keys()], (-1, n))
        for i, tie in self.ties.items():
            K[input_slices(system.n_inputs)[i]] @= tie
        loop = Loop.of(system, K, self.samples.step, self.model.values(point))
        players = range(system.n_players)
        return replace(
            loop,
            plant=self._richer_plant(loop.plant, values),
            held=loop.held or bool(values.get(self.key("hold"))),
            delays=tuple(int(values.get(self.key("delay", i), loop.delays[i])) for i in players),
            late=tuple(i for i in players if values.get(self.key("late", i))),
            lags=tuple(values.get(self.key("lag", i), loop.lags[i]) for i in players),
            wanders=(*loop.wanders, *self._wanders(loop, values)),
            recorded=self.exogenous,
        )

    def state_space(self, values: Values) -> StateSpace:
        loop, steps = self._motion(
            tuple(item for item in values.items() if item[0].kind not in _OUTSIDE_LOOP)
        )
        plants, (_, signals, demands) = [one[0] for one in steps], steps[0]
        offsets, sensors = self.offsets(values), self._of_kind("sensor", values)
        n, vague = self.system.n_states, VAGUE * (1 + values.get(self.key("vaguer"), 0.0))
        initial = loop.first_variances(vague * self.scales.sizes**2)
        return StateSpace(
            maps=np.array([[plant.drift, *plant.noise] for plant in plants]),
            additive=np.array([plant.additive @ plant.additive.T for plant in plants]),
            outputs=signals[self.outputs],
            offsets=offsets[self.outputs],
            sensors=sensors[self.outputs],
            initial=np.pad(initial, (0, signals.shape[1] - len(initial))),
            demands=demands,
            rails=np.reshape(
                [(*self.rails.get(j, (-np.inf, np.inf)), offsets[n + j]) for j in self.special], (-1, 3)
            ),
            signals=signals,
            driven=np.array([*self.exogenous, *loop.input_places], int),
            mix=self._mix(loop, values),
            centres=self._centres(loop, signals.shape[1]),
        )

    @cached_property
    def _motion(self) -> Callable[[tuple[tuple[Key, float], ...]], tuple[Loop, list[_Step]]]:
        """The loop and its steps under some values. Most of a pass's models differ only outside the loop."""

        @lru_cache(_MODELS)
        def motion(items: tuple[tuple[Key, float], ...]) -> tuple[Loop, list[_Step]]:
            values = dict(items)
            loop, spread = self.loop(values), 1 + values.get(self.key("spread"), 0.0)
            return loop, [
                self._step(loop.ordinary(h, spread, self.noise_turns), h, spread)
                for h in self.samples.lengths
            ]

        return motion

    def _step(self, ordinary: Ordinary, length: float, spread: float) -> _Step:
        """The closed loop's step, its signals and its demands, on z with the entries for special controls.

        Such a control is ``u = -Kx + w``. Where the feedback is continuous, w has a rate within the step.
        """
        plant, gain, signals, discrete = ordinary
        (m, size), extra = gain.shape, len(self.special)
        total = size + extra * (1 if discrete else 2)
        rows = np.eye(total, size)
        closing = np.vstack([rows.T, np.eye(m)[:, self.special] @ np.eye(extra, total, size) - gain @ rows.T])
        closed = Matrices(rows @ plant.drift @ closing, rows @ plant.noise @ closing, rows @ plant.additive)
        demands = -gain[self.special] @ rows.T
        if not discrete:
            closed.drift[size : size + extra, size + extra :] = np.eye(extra)
            demands = np.vstack([demands, demands @ closed.drift])
            closed = stepped(closed, length, spread, self.noise_turns)
        return closed, signals @ closing, demands

    def _mix(self, loop: Loop, values: Values) -> Array:
        """The matrix from a row of ``Samples.inputs`` to the exogenous states and ``Loop.input_places``."""
        known, half = len(self.exogenous), self.samples.inputs.shape[1] // 2
        feedforward = np.zeros((len(loop.K) * bool(known), 2 * half))
        for place, tap in enumerate(self.taps):
            feedforward[tap.control, tap.column] = values.get(self.key("feedforward", place), 0.0)
        slopes = [] if loop.in_steps else [np.roll(feedforward, half, axis=1)]
        own = np.eye(2 * half)[:half][list(self.exogenous)]
        return np.vstack([own, np.roll(own, half, axis=1), feedforward, *slopes])

    def _centres(self, loop: Loop, size: int) -> Array:
        """The matrix from a row of ``Samples.inputs`` to the prior mean of z at a restart.

        With a reference, the states and the players' estimates may begin far from zero, so they are centred
        on the recorded states.
        """
        centres, n = np.zeros((size, self.samples.inputs.shape[1])), self.system.n_states
        estimates = range(loop.input_places.stop, size, n)[: sum(map(bool, loop.sights))]
        for first in (0, *estimates) if self.exogenous else ():
            centres[first : first + n, :n] = np.eye(n)
        return centres

    def _richer_plant(self, plant: Matrices, values: Values) -> Matrices:
        (n, width), drift = plant.drift.shape, plant.drift.copy()
        noise = list(plant.noise * np.sqrt(1 + values.get(self.key("more noise"), 0.0)))
        additive = [plant.additive]
        for place, value in self._items("entry", values):
            drift.flat[place] += value
        for signal, variance in self._items("multiplier", values):
            noise.append(np.sqrt(variance) * np.outer(push_of(plant, signal), np.eye(width)[signal]))
        for signal, intensity in self._items("push", values):
            additive.append(np.sqrt(intensity) * push_of(plant, signal)[:, None])
        return Matrices(drift, np.reshape(noise, (-1, n, width)), np.hstack(additive))

    def _wanders(self, loop: Loop, values: Values) -> Iterator[Wander]:
        n = self.system.n_states
        for kind in WANDERS:
            for signal, variance in self._items(kind, values):
                shows, pushes = np.eye(len(self.names))[signal], push_of(loop.plant, signal)
                if kind == "target":
                    shows = np.append(np.zeros(n), loop.K[:, signal])
                    pushes = loop.plant.drift @ shows
                pushes, shows = pushes * (kind != "sensor drift"), shows * (kind != "force")
                yield Wander(pushes, shows, np.sqrt(variance), values[self.key(f"{kind} time", signal)])

    def _items(self, kind: str, values: Values) -> list[tuple[int, float]]:
        return [(k.place, v) for k, v in values.items() if k.kind == kind and k.condition == self.condition]

    def _of_kind(self, kind: str, values: Values) -> Array:
        return np.array([values.get(self.key(kind, signal), 0.0) for signal in range(len(self.names))])
