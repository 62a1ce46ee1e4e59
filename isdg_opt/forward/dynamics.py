"""The loop as it really runs: the plant, what else moves it, and what each player knows and does.

Simulation and the likelihood of a recording both start from a ``Loop``. Whatever it holds, it is an ordinary
linear plant under feedback on the longer state

    z = (x, wandering signals, actuators, recorded inputs, players' estimates, pending controls).
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from isdg_opt.checker.delay import Extension, extend
from isdg_opt.errors import InputError
from isdg_opt.forward.observer import Observer, Sight, observer
from isdg_opt.forward.plant import input_slices
from isdg_opt.forward.sampling import delay_steps, is_stepped, stepped
from isdg_opt.model.arrays import Array
from isdg_opt.model.matrices import Matrices
from isdg_opt.model.perception import signal_row
from isdg_opt.model.system import System


class Wander(NamedTuple):
    """An Ornstein-Uhlenbeck signal that no player sees, with the autocovariance ``size² exp(-|t| / time)``.

    Attributes:
        pushes: its effect on the state's rate, like a column of B.
        shows: its coefficient in each recorded state and control.
    """

    pushes: Array
    shows: Array
    size: float
    time: float

    @property
    def is_control(self) -> bool:
        """Whether it is a part of some control, and so is held with that."""
        return bool(self.pushes.any() and self.shows.any())


class Ordinary(NamedTuple):
    """A loop on the state z, whose decisions are ``u = -gain z``.

    Attributes:
        plant: on z and the decisions.
        signals: takes ``(z, u)`` to the states and the controls that act now, as sensors would see them.
    """

    plant: Matrices
    gain: Array
    signals: Array
    discrete: bool


@dataclass(frozen=True, eq=False)
class Loop:
    """A plant in numbers under the stacked gains K.

    Attributes:
        inputs: each player's number of controls.
        held: whether a continuous plant's controls are held for a step. With a delay they always are.
        delays: each player's, in steps.
        late: the delayed players who apply their gain to the old state. The others predict the present one,
            from the plant alone.
        lags: the time constant with which each player's controls take effect.
        sights: what each player perceives, or None for one who sees the state.
        recorded: the exogenous states that follow a recording, in straight lines from sample to sample. Their
            slopes and each control's feedforward are then inputs, which the caller sets in each sample.
    """

    plant: Matrices
    K: Array
    inputs: tuple[int, ...]
    discrete: bool
    held: bool
    delays: tuple[int, ...]
    late: tuple[int, ...]
    lags: tuple[float, ...]
    wanders: tuple[Wander, ...]
    sights: tuple[Sight | None, ...]
    recorded: tuple[int, ...] = ()
    _sampled: dict[float, Matrices] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, system: System, K: Array, step: float, values: Mapping[str, float] | None = None) -> Loop:
        """What a system describes, at these values of its parameters or at its own."""
        plant = system.matrices if values is None else system.formulas.evaluate(values)
        values = values or {name: parameter.value for name, parameter in system.parameters.items()}
        names, wanders = [*system.states, *system.control_names], []
        for kind, signal, size, time in system.slow_signals:
            if values[size] and not values[time]:
                raise InputError(f"{time} has no value. Give it one in parameters.")
            place = names.index(signal)
            shows = np.eye(len(names))[place] * (kind == "noise")
            wanders.append(Wander(push_of(plant, place), shows, values[size], values[time] or step))

        def numbers(items: Iterable[float | str]) -> tuple[float, ...]:
            return tuple(values[item] if isinstance(item, str) else item for item in items)

        sights = tuple(
            Sight(np.array([signal_row(one, system.states) for one in own]), np.array(numbers(own.values())))
            if own
            else None
            for own in system.perception
        )
        delays, held, lags = (
            tuple(delay_steps(system, step)),
            is_stepped(system),
            numbers(system.actuator_lag),
        )
        return cls(plant, K, system.n_inputs, system.discrete, held, delays, (), lags, tuple(wanders), sights)

    @property
    def in_steps(self) -> bool:
        """False if the feedback acts continuously."""
        return self.discrete or self.held or any(self.delays)

    @property
    def input_places(self) -> range:
        """The indices in z of the inputs that the caller sets, if any state follows a recording.

        They are those states' slopes, each control's feedforward and, under continuous feedback, its slope.
        """
        first = len(self.plant.drift) + len(self.wanders) + int(np.dot(np.array(self.lags) > 0, self.inputs))
        feedforward = len(self.K) * (1 if self.in_steps else 2) * bool(self.recorded)
        return range(first, first + len(self.recorded) + feedforward)

    def first_variances(self, vague: Array) -> Array:
        """Return the prior variance of each entry of z at a trial's start.

        ``vague`` has a wide variance for each state and control, which estimates, actuators and pending
        controls take too. A wandering signal has its stationary variance, and recorded inputs have none.
        """
        n = len(self.plant.drift)
        states, controls = vague[:n], np.split(vague[n:], np.cumsum(self.inputs)[:-1])
        parts: list[ArrayLike] = [
            np.where(np.isin(np.arange(n), self.recorded), 0.0, states),
            [wander.size**2 for wander in self.wanders],
            *(own for own, lag in zip(controls, self.lags) if lag),
            np.zeros(len(self.input_places)),
            *(states for sight in self.sights if sight),
            *(np.tile(own, delay) for own, delay in zip(controls, self.delays)),
        ]
        return np.concatenate(parts)

    def observers(self, step: float, discount: float = 0.0) -> dict[int, Observer]:
        """Return the Kalman filter of each player with noisy perception, by index.

        ``discount`` is the system's.
        """
        found, sampled = {}, self.in_steps and not self.discrete
        for i, (sight, own) in enumerate(zip(self.sights, input_slices(self.inputs))):
            if sight:
                sight = sight._replace(noise=sight.noise / math.sqrt(step if sampled else 1))
                rate = math.expm1(discount * step) if sampled else discount
                found[i] = observer(
                    self._known(step), self.K, own, sight, self.in_steps, self.delays[i], rate
                )
        return found

    def ordinary(self, step: float, spread: float | None = None, pairs: bool = False) -> Ordinary:
        """Return the loop as a plain linear plant under state feedback on z.

        It is in discrete time unless the feedback acts continuously. The options are those of ``stepped``.
        """
        plant, (m, n) = self._with_hidden_states(), self.K.shape
        if self.in_steps and not self.discrete:
            plant = self._held(stepped(plant, step, spread, pairs), step)
        plant, beliefs = self._with_estimates(plant, step)
        size = len(plant.drift)
        gain = np.vstack([self.K[own] @ belief for own, belief in zip(input_slices(self.inputs), beliefs)])
        acting = np.eye(m, size + m, size)
        if any(self.delays):
            plant, gain, acting = self._with_pending_controls(plant, gain, beliefs, step)
        if self.recorded:
            gain[:, self.input_places[len(self.recorded) :][:m]] = -np.eye(m)
        signals = np.vstack([np.eye(n, acting.shape[1]), acting])
        for place, wander in enumerate(self.wanders, start=n):
            signals[:, place] = wander.shows
        return Ordinary(plant, gain, signals, self.in_steps)

    def as_system(self, step: float) -> tuple[System, Array, Array]:
        """The ``ordinary`` loop as a system, its stacked gains, and the map from its state to (x, u)."""
        plant, gain, signals, discrete = self.ordinary(step)
        (A, B), *noise = self._pairs(plant)
        E = plant.additive if plant.additive.size else None
        system = System(A, B, noise=noise, E=E, time="discrete" if discrete else "continuous")
        return system, gain, signals @ np.vstack([np.eye(len(A)), -gain])

    def _known(self, step: float) -> Matrices:
        """The plant as the players know it, in the loop's kind of time."""
        if step not in self._sampled:
            self._sampled[step] = (
                stepped(self.plant, step) if self.in_steps and not self.discrete else self.plant
            )
        return self._sampled[step]

    def _with_hidden_states(self) -> Matrices:
        """The plant on (x, wandering signals, actuators, inputs), in its own kind of time."""
        plant, (m, n), inputs = self.plant, self.K.shape, self.input_places
        if (size := inputs.stop) == n:
            return plant
        unit, drift = np.eye(size + m), np.zeros((size, size + m))
        felt = np.vstack([unit[:n], unit[size:]])  # The state, and the controls as the plant gets them.
        lagging = [(j, lag) for j, lag in enumerate(np.repeat(self.lags, self.inputs).tolist()) if lag]
        for place, (j, lag) in enumerate(lagging, start=n + len(self.wanders)):
            if self.discrete:
                kept = math.exp(-1 / lag)
                drift[place] = felt[n + j] = kept * unit[place] + (1 - kept) * unit[size + j]
            else:
                drift[place], felt[n + j] = (unit[size + j] - unit[place]) / lag, unit[place]
        drift[:n] = plant.drift @ felt
        sources = np.zeros((size, len(self.wanders)))
        for k, wander in enumerate(self.wanders):
            drift[:n, n + k] = wander.pushes
            if self.discrete:
                drift[n + k, n + k], sources[n + k, k] = _wandering(wander, 1.0)
            elif not (self.in_steps and wander.is_control):
                drift[n + k, n + k], sources[n + k, k] = (
                    -1 / wander.time,
                    wander.size * math.sqrt(2 / wander.time),
                )
        rows = unit[:size, :n].copy()
        for a, slope in zip(self.recorded, inputs):
            drift[a], rows[a] = unit[slope] + self.discrete * unit[a], 0
        if self.recorded and not self.in_steps:
            drift[size - 2 * m : size - m] = unit[size - m : size]
        return Matrices(drift, rows @ plant.noise @ felt, np.hstack([rows @ plant.additive, sources]))

    def _held(self, plant: Matrices, step: float) -> Matrices:
        """Add the update from step to step of the wandering signals that are held with a control."""
        drift, sources = plant.drift.copy(), np.zeros((len(plant.drift), len(self.wanders)))
        for k, wander in enumerate(self.wanders):
            if wander.is_control:
                place = len(self.plant.drift) + k
                drift[place, place], sources[place, k] = _wandering(wander, step)
        return Matrices(drift, plant.noise, np.hstack([plant.additive, sources]))

    def _with_estimates(self, plant: Matrices, step: float) -> tuple[Matrices, list[Array]]:
        """Append the players' state estimates.

        Return that plant, and each player's map from z to what they see.
        """
        (m, n), size, observers = self.K.shape, len(plant.drift), self.observers(step)
        total = size + n * len(observers)
        unit, beliefs = np.eye(total + m), [np.eye(n, total)] * len(self.inputs)
        if not observers:
            return plant, beliefs
        # ``follows`` gives the new rows from the old ones. In steps, an estimate sees the state after the
        # step.
        old, follows = np.delete(unit, slice(size, total), axis=0), np.eye(total, size)
        drift, blurs = np.zeros((total, total + m)), []
        for place, (i, (A, L, _)) in zip(range(size, total, n), observers.items()):
            rows, own, sight = slice(place, place + n), input_slices(self.inputs)[i], self.sights[i]
            assert sight is not None
            beliefs[i], seen = unit[rows, :total], L @ sight.rows
            expected = A @ unit[rows] + self._known(step).drift[:, n:][:, own] @ unit[total:][own]
            if self.in_steps:
                drift[rows], follows[rows, :n] = expected - seen @ expected, seen
            else:
                drift[rows] = expected + seen @ (unit[:n] - unit[rows])
            sampling = math.sqrt(step) if self.in_steps and not self.discrete else 1.0
            blurs.append(beliefs[i].T @ L * sight.noise / sampling)
        additive = np.hstack([follows @ plant.additive, *blurs])
        return Matrices(drift + follows @ plant.drift @ old, follows @ plant.noise @ old, additive), beliefs

    def _with_pending_controls(
        self, plant: Matrices, gain: Array, beliefs: Sequence[Array], step: float
    ) -> tuple[Matrices, Array, Array]:
        """Append the delayed controls to a discrete-time plant.

        Returns that plant, the gain on its state, and the map from (z, u) to the controls that act now.
        """
        (m, n), size = self.K.shape, len(plant.drift)
        extension = self._extension(plant, gain)
        # The players know nothing of the hidden states.
        known = self._extension(self._known(step), self.K) if size > n else extension
        total = extension.acting.shape[1]
        predictors = [
            np.hstack([belief, 0 * rows[:, n:]] if i in self.late else [rows[:, :n] @ belief, rows[:, n:]])
            for i, (belief, rows) in enumerate(zip(beliefs, known.predictors))
        ]
        gain, acting = np.zeros((m, total)), np.eye(m, total + m, total)
        for i, own in enumerate(input_slices(self.inputs)):
            gain[own] = self.K[own] @ predictors[i]
            if self.delays[i]:
                acting[own] = extension.acting[own] @ np.eye(total, total + m)
        drift, *noise = (np.hstack([A, *B]) for A, B in extension.pairs)
        additive = np.eye(total, size) @ plant.additive
        return Matrices(drift, np.reshape(noise, (-1, *drift.shape)), additive), gain, acting

    def _extension(self, plant: Matrices, gain: Array) -> Extension:
        return extend(self._pairs(plant), [gain[own] for own in input_slices(self.inputs)], self.delays, 0.0)

    def _pairs(self, plant: Matrices) -> list[tuple[Array, Sequence[Array]]]:
        """(A, the B_j), then each noise channel's (C, the D_j)."""
        n, inputs = len(plant.drift), input_slices(self.inputs)
        return [(one[:, :n], [one[:, n:][:, own] for own in inputs]) for one in (plant.drift, *plant.noise)]


def _wandering(wander: Wander, step: float) -> tuple[float, float]:
    """Return a and σ of the exact update ``w ← a w + σ ε`` over one step."""
    return math.exp(-step / wander.time), wander.size * math.sqrt(-math.expm1(-2 * step / wander.time))


def push_of(plant: Matrices, signal: int) -> Array:
    """The direction of a force on a state's rate, or of one that acts like a control. States count first."""
    n = len(plant.drift)
    return np.eye(n)[signal] if signal < n else plant.drift[:, signal]
