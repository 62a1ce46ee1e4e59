"""One condition's recording, as the fit of the plant works through it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from isdg_opt.errors import ExcitationError, InputError
from isdg_opt.estimation.agreement import check_model
from isdg_opt.estimation.delay.timing import ALLOWED_ERRORS
from isdg_opt.estimation.estimate import GainEstimate
from isdg_opt.estimation.feedback import estimate_quietly
from isdg_opt.estimation.instruments import Instrument
from isdg_opt.estimation.plant import drift, noise
from isdg_opt.estimation.plant.drift import Design
from isdg_opt.estimation.plant.moments import Moments, merged
from isdg_opt.estimation.plant.motion import Motion
from isdg_opt.estimation.plant.stage import Equations
from isdg_opt.estimation.plant.step import Loop
from isdg_opt.estimation.plant.unknowns import PlantModel
from isdg_opt.estimation.plant.unrecorded_law import check_unrecorded
from isdg_opt.estimation.regression import Regression
from isdg_opt.estimation.stream import Stream
from isdg_opt.model.arrays import Array, count, frozen
from isdg_opt.model.parameters import Parameter
from isdg_opt.model.system import System
from isdg_opt.model.trajectories import Trajectories, require_recording, with_zero_controls

_CLUSTERS = (20, 250)
"""Neighbouring clusters are merged down to the larger number, which gives a standard error to 5%, or as far
as the smaller one where memory calls for it. Many unknowns raise the larger one."""

_SUM_ENTRIES = 4_000_000
"""The numbers in all clusters' sums: 32 MB."""

_LEAST_STEPS = 4
"""A fit needs so many steps for each state, and so many clusters."""


@dataclass(frozen=True, eq=False)
class Recording:
    """A recording, with the gains of the players who are in it.

    Attributes:
        estimate: its gains are zero for the unrecorded players.
        replicates: the jackknife factor of those gains, one row for each of ``edges``' clusters.
        hidden: the rows of the stacked gains that belong to unrecorded players.
        places: the fit's coordinates for those rows, laid out like them.
        lag: the least for an instrument of the motion.
    """

    model: PlantModel
    estimate: GainEstimate
    motion: Motion
    edges: Array
    replicates: Array
    hidden: Array
    places: Array
    lag: int

    @classmethod
    def of(
        cls, model: PlantModel, data: Trajectories, first_place: int, estimator: Mapping[str, Any]
    ) -> Recording:
        """Estimate the recorded gains. The others get the coordinates from ``first_place`` on."""
        system = model.system
        players = require_recording(system, data).unrecorded
        if _hides_a_prediction(system, players) and model.fits_noise:
            raise InputError(
                "The noise cannot be fitted while a player with a delay is unrecorded, as the errors of "
                "their prediction add to the scatter. Give the noise as exact, or record that control."
            )
        hidden = np.flatnonzero(np.repeat([u is None for u in data.u], system.n_inputs))
        data = with_zero_controls(data, system.n_inputs)
        estimate = replace(estimate_quietly(system, data, check_plant=False, **estimator), unrecorded=players)
        K, center = np.vstack(estimate.gains), estimate.center
        m, n = K.shape
        shift = np.zeros(n + m) if center is None else center.shift.copy()
        shift[n + hidden] = 0
        lag = _lag(system, estimate)
        stream = Stream(data, shift, max(lag, drift.LONGEST_LAG) + drift.LONGEST_AVERAGE + 1)
        fit = Regression(stream, center is not None and center.fitted, system.states)
        motion = Motion(fit, K, system)
        assert estimate.edges is not None and estimate.replicates is not None
        most = max(_CLUSTERS[1], 4 * (K.size + len(model.places)))
        if system.uncertain and (system.noise or system.E is not None):
            most = min(most, max(_CLUSTERS[0], _SUM_ENTRIES // noise.sums_size(n, m, len(motion.lengths))))
        cuts = merged(len(estimate.replicates), most)
        if len(cuts) <= _LEAST_STEPS or stream.size - data.n_trials < _LEAST_STEPS * fit.p:
            raise ExcitationError(
                f"There is too little data to fit the plant: {count(stream.size, 'sample')} in "
                f"{count(data.n_trials, 'trial')}. Record more, with three or more samples a trial."
            )
        places = first_place + np.arange(len(hidden) * n).reshape(-1, n)
        replicates = np.add.reduceat(estimate.replicates, cuts[:-1])
        return cls(model, estimate, motion, estimate.edges[cuts], replicates, hidden, places, lag)

    def gains(self, point: Array) -> Array:
        """The stacked gains of all players."""
        K = self.motion.K.copy()
        K[self.hidden] = point[self.places]
        return K

    def loop(self, point: Array) -> Loop:
        return self.motion.loop(self.model.matrices(point), self.gains(point))

    def equations(self, moments: Moments) -> Equations:
        return Equations(
            moments, self.loop, frozenset([*self.model.places.values(), *self.places.ravel().tolist()])
        )

    def gain_factor(self, factor: Array, rows: slice) -> Array:
        """The joint factor's columns for the stacked gains, given the coordinates' ones and its own rows."""
        columns = np.zeros((len(factor), *self.motion.K.shape))
        columns[rows] = self.replicates.reshape(-1, *self.motion.K.shape)
        columns[:, self.hidden] = factor[:, self.places]
        return columns.reshape(len(factor), -1)

    def finished(
        self, system: System, point: Array, design: Design, factor: Array, dof: float
    ) -> GainEstimate:
        """The estimate with the unrecorded gains and their errors, and with a check of the fitted plant."""
        K, old = self.gains(point), self.estimate
        instrument = Instrument(design.instrument.lag, old.average or design.instrument.average)
        agreement = check_model(system, self.motion.fit, K, instrument, self.edges, self.hidden)
        estimate = replace(old, model_agreement=agreement)
        if not len(self.hidden):
            return estimate
        if _hides_a_prediction(system, old.unrecorded):
            unchecked = replace(agreement, noise_agrees=None, noise_text="", noise_margins=())
            estimate = replace(old, model_agreement=unchecked)
        first = Instrument(self.lag, design.instrument.average)
        doubts = check_unrecorded(system, self.motion, K, first, self.hidden)
        return replace(
            estimate,
            choice=old.choice if len(self.hidden) < len(K) else "No control was recorded.",
            gain_doubts=(*old.gain_doubts, *doubts),
            gains=[frozen(gain) for gain in np.split(K, np.cumsum(system.n_inputs)[:-1])],
            covariance_factor=frozen(np.asarray(np.linalg.qr(factor, mode="r"))),
            dof=dof,
            exact=False,
            replicates=None,
            edges=None,
        )


def _hides_a_prediction(system: System, unrecorded: Sequence[int]) -> bool:
    return any(system.delay[i] for i in unrecorded)


def _lag(system: System, estimate: GainEstimate) -> int:
    """The gains' lag. Under delays it has to reach past only those of the unrecorded players."""
    if not any(system.delay):
        return estimate.lag or 1
    step, longest = 1.0 if system.discrete else estimate.step or 1.0, 0.0
    for delay in (system.delay[i] for i in estimate.unrecorded):
        stated = system.parameters[delay] if isinstance(delay, str) else Parameter(delay)
        longest = max(longest, stated.value + ALLOWED_ERRORS * stated.error)
    return 1 + round(longest / step)
