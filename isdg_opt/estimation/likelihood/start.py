"""Prepare one condition's recording for the likelihood, with the regression's gains where there are any."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from isdg_opt.errors import ExcitationError, InputError
from isdg_opt.estimation.center import as_center
from isdg_opt.estimation.clusters import choose_block_length, cluster_edges, merged
from isdg_opt.estimation.estimate import GainEstimate
from isdg_opt.estimation.feedback import Estimator, estimate_quietly
from isdg_opt.estimation.held_out import needs_validation
from isdg_opt.estimation.likelihood.feedforward import with_inputs
from isdg_opt.estimation.likelihood.model import Key, Recording
from isdg_opt.estimation.likelihood.samples import Samples
from isdg_opt.estimation.likelihood.scales import scales_of
from isdg_opt.estimation.likelihood.unknowns import Unknown, of_gains, of_noise
from isdg_opt.estimation.plant.plant_model import PlantModel
from isdg_opt.estimation.saturation.description import REFUTED
from isdg_opt.estimation.stream import Stream
from isdg_opt.estimation.wording import owner
from isdg_opt.model.arrays import Array, count
from isdg_opt.model.system import System
from isdg_opt.model.trajectories import Trajectories, with_zero_controls

_MOST_CLUSTERS = 250
"""This many clusters give a standard error to 5%. A model with many gains gets more."""

_LEAST = 5
"""A fit needs so many clusters, and so many steps for each state."""

_EXACT = 1e-5
"""A control of which the regression leaves less than this share was computed from the recorded states."""

Regressed: TypeAlias = dict[Key, tuple[float, Array]]
"""Some of the regression's gains, each with its jackknife over the recording's clusters."""


@dataclass(frozen=True, eq=False)
class Start:
    """A recording before the fit.

    Attributes:
        regression: of the recorded controls on the states, or None where some values are missing.
        shift: what was subtracted from each state and control.
        edges: where the clusters begin and end among the samples.
    """

    recording: Recording
    data: Trajectories
    estimator: Estimator
    regression: GainEstimate | None
    shift: Array
    edges: Array
    block_length: int | None

    @classmethod
    def of(cls, condition: int, model: PlantModel, data: Trajectories, estimator: Estimator) -> Start:
        system, regression = model.system, None
        filled = with_zero_controls(data, system.n_inputs)
        if data.complete and not (system.unmeasured or needs_validation(system)):
            regression = estimate_quietly(system, filled, **estimator._asdict(), check_plant=False)
            edges, block_length = np.asarray(regression.edges), regression.block_length
        elif estimator.is_chosen:
            raise InputError(
                "method, lag and average choose a regression, which needs every state in every sample, and a "
                "plain law. Leave them out: this recording is fitted by its likelihood."
            )
        else:
            stream = Stream(filled, np.zeros(1), 1)
            edges = cluster_edges(stream, block_length := choose_block_length(stream, 1))
        edges = edges[merged(len(edges) - 1, max(_MOST_CLUSTERS, 4 * system.n_states * sum(system.n_inputs)))]
        if len(edges) <= _LEAST or data.n_samples - data.n_trials < _LEAST * system.n_states:
            raise ExcitationError(
                f"There is too little data to fit the plant: {count(data.n_samples, 'sample')} in "
                f"{count(data.n_trials, 'trial')}. Record more, with three or more samples a trial."
            )
        center = as_center(system, estimator.center)
        samples, shift = Samples.of(system, data, edges), center.shift
        if all(map(samples.is_constant, samples.recorded)):
            raise ExcitationError(
                "Nothing moves in the recording: every column is constant. Check the columns."
            )
        if center.fitted:
            shift[samples.recorded] = np.nanmean(samples.values[:, samples.recorded], axis=0)
        samples = replace(samples, values=samples.values - shift)
        rails = dict(_rails(system, regression, shift[system.n_states :]))
        shares = np.concatenate(regression.r_squared) if regression else np.zeros(0)
        exact = np.flatnonzero(shares > 1 - _EXACT).tolist()
        exact = [j for j in exact if _follows_now(system, data, owner(system, j))]
        scales = scales_of(system, samples)
        samples, taps = with_inputs(system, samples, scales.rate)
        recording = Recording(condition, model, samples, scales, rails, tuple(exact), taps)
        return cls(recording, data, estimator, regression, shift, edges, block_length)

    @property
    def recorded_controls(self) -> list[int]:
        controls = self.recording.samples.recorded - self.recording.system.n_states
        return list(controls[controls >= 0].tolist())

    @property
    def checked(self) -> list[int]:
        """The players whose laws the regression has checked."""
        system = self.recording.system
        return [i for i in range(system.n_players) if self.regression and _follows_now(system, self.data, i)]

    def unknowns(self, where: str) -> list[Unknown]:
        """The gains and the nuisances. ``where`` opens the gains' names."""
        recording, regression = self.recording, self.regression
        gains = np.vstack(regression.gains).ravel() if regression else _least_squares(recording).ravel()
        offsets = as_center(recording.system, self.estimator.center).fitted
        return [*of_gains(recording, gains.tolist(), where), *of_noise(recording, bool(regression), offsets)]

    def beyond(self, delay: int) -> Start:
        """With the regression's instruments older than this many samples, unless the user chose their lag."""
        if self.regression is None or self.estimator.lag or (self.regression.lag or delay + 1) == delay + 1:
            return self
        system = self.recording.system
        options = self.estimator._replace(lag=delay + 1)._asdict()
        filled = with_zero_controls(self.data, system.n_inputs)
        regression = estimate_quietly(system, filled, **options, check_plant=False)
        return replace(self, regression=regression)

    def regressed(self, controls: Collection[int]) -> Regressed:
        if self.regression is None:
            return {}
        gains, n = np.vstack(self.regression.gains).ravel(), self.recording.system.n_states
        within = np.searchsorted(self.edges, np.asarray(self.regression.edges)[:-1], side="right") - 1
        replicates = np.zeros((len(self.edges) - 1, len(gains)))
        np.add.at(replicates, within, np.asarray(self.regression.replicates))
        keys = [key for key in self.recording.gain_keys() if key.place // n in controls]
        return {key: (float(gains[key.place]), replicates[:, key.place]) for key in keys}


def _least_squares(recording: Recording) -> Array:
    """Of the recorded controls on the states, where all those are measured. Otherwise zero."""
    system, values, n = recording.system, recording.samples.values, recording.system.n_states
    K = np.zeros((sum(system.n_inputs), n))
    for j in range(len(K)):
        if (rows := ~np.isnan(values[:, [*range(n), n + j]]).any(axis=1)).any():
            K[j] = -np.linalg.lstsq(values[rows, :n], values[rows, n + j])[0]
    return K


def _follows_now(system: System, data: Trajectories, player: int) -> bool:
    return player not in data.unrecorded and not system.delay[player]


def _rails(
    system: System, regression: GainEstimate | None, shift: Array
) -> Iterator[tuple[int, tuple[float, float]]]:
    """Each control's rails: those that the regression found, and else the declared ones unless refuted."""
    found = {one.control: (one.low, one.high) for one in regression.saturation} if regression else {}
    for j, name in enumerate(system.control_names):
        refuted = regression and any(text.startswith(f"{name} {REFUTED}") for text in regression.warnings)
        declared = (None, None) if refuted else system.limits.get(name, (None, None))
        low, high = (given if end is None else end for end, given in zip(found.get(name, declared), declared))
        if (low, high) != (None, None):
            yield j, (-np.inf if low is None else low - shift[j], np.inf if high is None else high - shift[j])
