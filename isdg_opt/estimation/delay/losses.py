"""How well a player's controls are explained at each delay d, by two rival laws.

One who *predicts* uses ``u = -K x̂``, where x̂ runs the plant forward from the state d samples back, under
the controls that were already decided. One who merely *reacts late* uses that old state as it is.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from isdg_opt.estimation.estimate import GainEstimate
from isdg_opt.estimation.regression import SINGULAR, TINY
from isdg_opt.estimation.saturation.clipped_law import regress
from isdg_opt.estimation.stream import Chunk, Stream, earlier
from isdg_opt.forward.plant import input_slices
from isdg_opt.model.arrays import Array
from isdg_opt.model.system import System
from isdg_opt.model.trajectories import Trajectories

_CLEAR_OF_RAIL = 0.9
"""Rows count if the control is within this share of the way from its median to a rail."""


class Losses(NamedTuple):
    """Each row's squared residual, less what sensor noise adds to it, with one row of the array a delay."""

    predicting: Array
    reacting: Array


class Subject:
    """One player in the excerpt of one recording.

    Args:
        system: in discrete time, at the recording's step.
        delays: each player's, in samples. This player's own is not read.
    """

    def __init__(
        self, system: System, data: Trajectories, estimate: GainEstimate, player: int, delays: Sequence[int]
    ) -> None:
        shift = np.zeros(sum(system.weight_sizes)) if estimate.center is None else estimate.center.shift
        self.excerpt: Chunk = Stream(data, shift, 0).excerpt
        self.system, self.estimate, self.player, self.delays = system, estimate, player, delays
        self.x, self.u = np.split(self.excerpt.values, [system.n_states])
        self.own = input_slices(system.n_inputs)[player]
        self.unclipped = np.ones(len(self.excerpt.age), bool)
        for saturation in estimate.saturation:
            if saturation.control in system.controls[player]:
                row = system.n_states + system.control_names.index(saturation.control)
                values = self.excerpt.values[row] + shift[row]
                middle = np.median(np.unique(values))
                for sign, rail in ((-1, saturation.low), (1, saturation.high)):
                    if rail is not None:
                        self.unclipped &= sign * (values - middle) <= _CLEAR_OF_RAIL * abs(rail - middle)

    @property
    def longest(self) -> int:
        """The longest delay that leaves half of the longest run to judge it by."""
        return int(self.excerpt.age.max()) // 2

    def predictions(self) -> Iterator[tuple[Array, Array]]:
        """For d = 0, 1, ...: x̂ in each column whose run is that old, and its derivative by the old state."""
        system, predicted, slope = self.system, self.x, np.eye(len(self.x))
        for d in range(len(self.excerpt.age)):
            yield predicted, slope
            step, driven = system.A, np.zeros_like(predicted)
            for j, (B, own) in enumerate(zip(system.B, input_slices(system.n_inputs))):
                if j == self.player or d < self.delays[j]:
                    driven += B @ self.u[own]
                else:  # A quicker partner has not decided yet, and follows their law on average.
                    step = step - B @ self.estimate.gains[j]
            predicted, slope = earlier(step @ predicted + driven, self.excerpt.age, 1), step @ slope

    def echo(self, delay: int) -> float:
        """At most how much the controls' sensor noise raises the variance of a sum of residuals.

        Each noisy control enters the next ``delay`` predictions, which together add ``K Σ AʲB`` of it.
        """
        system, sizes = self.system, np.sqrt((self.u**2).mean(axis=1)) + TINY
        effects = sum((np.linalg.matrix_power(system.A, j) for j in range(delay)), 0 * system.A)
        added = (
            self.estimate.gains[self.player] @ effects @ np.hstack(system.B) * sizes / sizes[self.own, None]
        )
        return float((1 + np.linalg.norm(added, axis=1).max()) ** 2)

    def losses(self, longest: int) -> Losses:
        """For the delays from 0 to ``longest``, all on the rows that the longest one leaves."""
        rows = np.flatnonzero((self.excerpt.age >= longest) & self.unclipped)
        noise, found = self._sensor_variances(), []
        for d, (predicted, slope) in enumerate(islice(self.predictions(), longest + 1)):
            laws = (predicted[:, rows], slope), (self.x[:, rows - d], np.eye(len(slope)))
            found.append([self._squares(rows, states, noise, passed) for states, passed in laws])
        squares, of_noise = (np.array([[law[k] for law in pair] for pair in found]) for k in (0, 1))
        # Each control counts in units of its least residual, so that the best-explained ones count most.
        weights = 1 / (
            squares.mean(axis=-1).min(axis=(0, 1)) + TINY + SINGULAR * squares.mean(axis=-1).max(axis=(0, 1))
        )
        losses = np.einsum("dlcr,c->ldr", squares - of_noise[..., None], weights)
        return Losses(*losses)

    def _squares(self, rows: Array, states: Array, noise: Array, slope: Array) -> tuple[Array, Array]:
        """The squared residuals of each control, and the part of their mean that is noise on the old state.

        That part changes with the delay, as the plant forgets, and would otherwise pull the estimate along.
        """
        offset = np.ones((int(self.estimate.center is not None), len(rows)))
        regressors, controls = np.vstack([states, offset]), self.u[self.own][:, rows]
        coefficients = np.array([regress(regressors, control) for control in controls])
        return (controls - coefficients @ regressors) ** 2, (
            coefficients[:, : len(slope)] @ slope
        ) ** 2 @ noise

    def _sensor_variances(self) -> Array:
        """Noise e on a state enters two neighbouring errors of the one-step prediction, as e and as -Ae."""
        system, age = self.system, self.excerpt.age
        errors = (self.x - earlier(system.A @ self.x + np.hstack(system.B) @ self.u, age, 1)) * (age > 0)
        errors = (errors - errors.sum(axis=1, keepdims=True) / max(1, np.count_nonzero(age))) * (age > 0)
        products = errors @ earlier(errors, age, 1).T / max(1, np.count_nonzero(age > 1))
        weights = system.A / ((errors**2).mean(axis=1, keepdims=True) + TINY)
        variances = -(weights * products).sum(axis=0) / ((weights * system.A).sum(axis=0) + TINY)
        return np.clip(variances, 0, (errors**2).mean(axis=1))
