"""Fit the plants of all conditions together with their gains, and find one covariance for both.

There are three stages. The errors of one-step predictions give the parameters in A and B, and the gains of
unrecorded players. Their squares give the remaining parameters in C and D, and then those in E. Each stage
takes the earlier ones' estimates as they are, so a wrong noise model cannot bias the drift, and it inherits
their errors. Every stage is jackknifed over the same clusters as the gains.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from isdg_opt.estimation.doubt import Doubt
from isdg_opt.estimation.estimate import GainEstimate
from isdg_opt.estimation.feedback import estimate_quietly
from isdg_opt.estimation.plant import drift, noise, pitfalls
from isdg_opt.estimation.plant.determined import strengths, weakness
from isdg_opt.estimation.plant.drift import Design
from isdg_opt.estimation.plant.fitted import FittedPlant
from isdg_opt.estimation.plant.moments import Moments
from isdg_opt.estimation.plant.recording import Recording
from isdg_opt.estimation.plant.stage import Solution, Stage
from isdg_opt.estimation.plant.unknowns import PlantModel, Unknown, gain_unknowns, gather
from isdg_opt.model.arrays import Array
from isdg_opt.model.formulas import ADDITIVE, DRIFT, NOISE
from isdg_opt.model.system import System
from isdg_opt.model.trajectories import Trajectories

KNOWN_DOF = 1e6
"""The degrees of freedom of a stated error, which is not estimated."""


class PlantFit(NamedTuple):
    """One condition's numeric system, the estimate of its gains if it has a recording, and the errors."""

    system: System
    estimate: GainEstimate | None
    plant: FittedPlant


def needs_fit(system: System, data: Trajectories | None) -> bool:
    """Whether the system has parameters, or the recording lacks some player's controls."""
    written = system.formulas.entries or system.formulas.proportional
    return bool(written or (isinstance(data, Trajectories) and data.unrecorded))


def fit_plants(
    systems: Sequence[System], data: Sequence[Trajectories | None], names: Sequence[str], **estimator: Any
) -> list[PlantFit]:
    """Fit each condition. ``data`` is None where the gains are given, and ``estimator`` is for the gains."""
    unknowns, models = gather(systems, [one is not None for one in data], names)
    if not unknowns and not any(isinstance(one, Trajectories) and one.unrecorded for one in data):
        return [_exact(model, one, estimator) for model, one in zip(models, data)]
    recordings: dict[int, Recording] = {}
    for c, (model, one) in enumerate(zip(models, data)):
        if one is not None:
            recordings[c] = Recording.of(model, one, len(unknowns), estimator)
            unknowns += gain_unknowns(model.system, one.unrecorded, f"{names[c]}: " * (len(systems) > 1))

    fit = _Fit(unknowns, list(recordings.values()))
    designs = fit.drift()
    fit.noise(designs)
    fit.doubts += pitfalls.conflicts(unknowns, fit.point, fit.factor)
    fit.doubts += pitfalls.curvature(models, unknowns, fit.point, fit.factor)

    plants = [fit.plant(model, with_doubts=c == 0) for c, model in enumerate(models)]
    found = [PlantFit(plant.system_at(plant.point), None, plant) for plant in plants]
    for (c, recording), design, rows in zip(recordings.items(), designs, fit.rows):
        system, plant = (
            found[c].system,
            replace(plants[c], gain_factor=recording.gain_factor(fit.factor, rows)),
        )
        estimate = recording.finished(system, fit.point, design, plant.gain_factor, plant.dof)
        found[c] = PlantFit(system, estimate, plant)
    return found


def _exact(model: PlantModel, data: Trajectories | None, estimator: dict[str, Any]) -> PlantFit:
    """For a plant whose parameters are all exact. Its factor has no rows."""
    none = np.zeros(0)
    plant = FittedPlant(model, none, none, (), none, none, (), KNOWN_DOF)
    system = plant.system_at(none)
    return PlantFit(system, None if data is None else estimate_quietly(system, data, **estimator), plant)


class _Fit:
    """The coordinates and their jackknife factor, which each stage fills in further."""

    def __init__(self, unknowns: Sequence[Unknown], recordings: Sequence[Recording]) -> None:
        self.unknowns, self.recordings = unknowns, recordings
        self.point = np.array([u.stated.value**2 if u.squared else u.stated.value for u in unknowns])
        cuts = [0, *accumulate(len(recording.replicates) for recording in recordings)]
        self.rows = [slice(*pair) for pair in pairwise(cuts)]
        self.factor = np.zeros((cuts[-1] + len(unknowns), len(unknowns)))
        self.doubts: list[Doubt] = []

    def drift(self) -> list[Design]:
        """Fit A, B and the unrecorded gains. Returns the weights and instruments that served."""
        firsts = [drift.unweighted_design(r.motion, r.edges, r.lag) for r in self.recordings]
        moments = [drift.drift_moments(design.motion, sums, None) for design, sums in firsts]
        pilot = pitfalls.started(self._stage(DRIFT, moments), self.point).point
        designs = [
            drift.weighted_design(
                drift.with_white_errors(design, r.loop(pilot)), r.loop(pilot), r.gains(pilot)
            )
            for r, (design, _) in zip(self.recordings, firsts)
        ]
        stage = self._weighted(designs, pilot)
        if not stage.free:
            return designs
        solution, limits = stage.solve(pilot), np.zeros(len(stage.free))
        if weakness(strengths(stage, solution.point, limits)):
            # Departures from the law show B apart from A. They are a last resort, as they are invalid
            # instruments under filtered sensor noise.
            designs = [drift.with_departures(design) for design in designs]
            if any(design.departures for design in designs):
                pilot = self._weighted(designs, self.point).solve(self.point).point
                stage = self._weighted(designs, pilot)
                solution = stage.solve(pilot)
        self._accept(stage, solution, limits)
        return designs

    def noise(self, designs: Sequence[Design]) -> None:
        """Fit C and D, then E."""
        for part, moments_of in ((NOISE, noise.multiplicative_moments), (ADDITIVE, noise.additive_moments)):
            if not any(unknown.part == part for unknown in self.unknowns):
                continue
            moments = [moments_of(design, r.loop(self.point)) for r, design in zip(self.recordings, designs)]
            stage = self._stage(part, moments)
            best, *others = pitfalls.minima(stage, self.point)
            self._accept(stage, best, pitfalls.curvature_limits(stage, best.point))
            self.doubts += pitfalls.rivals(
                stage, [r.model for r in self.recordings], best, others, self.factor
            )

    def plant(self, model: PlantModel, with_doubts: bool) -> FittedPlant:
        """One condition's part of the fit, as if its gains had no errors."""
        parameters = [unknown for unknown in self.unknowns if unknown.player is None]
        return FittedPlant(
            model=model,
            point=self.point[: len(parameters)],
            low=np.array([unknown.low for unknown in parameters]),
            names=tuple(unknown.name for unknown in parameters),
            factor=self.factor[:, : len(parameters)],
            gain_factor=np.zeros((len(self.factor), model.system.n_states * sum(model.system.n_inputs))),
            clusters=tuple(rows.stop - rows.start for rows in self.rows),
            dof=self._dof(),
            doubts=tuple(self.doubts) if with_doubts else (),
        )

    def _dof(self) -> float:
        """The least of the gains' degrees of freedom and Satterthwaite's for the parameters, on average."""
        clusters = self.factor[: self.rows[-1].stop if self.rows else 0]
        variances = (self.factor**2).sum(axis=0)
        shares = clusters[:, variances > 0] ** 2 / variances[variances > 0]
        spread = float((shares**2).sum(axis=0).mean()) if shares.size else 0.0
        own = max(3 / spread - 2, 1.0) if spread else KNOWN_DOF
        gains = [r.estimate.dof for r in self.recordings if not r.estimate.exact]
        return float(min(own, KNOWN_DOF, *gains, *(rows.stop - rows.start - 1 for rows in self.rows)))

    def _stage(self, part: int, moments: Sequence[Moments]) -> Stage:
        free = [j for j, unknown in enumerate(self.unknowns) if unknown.part == part]
        return Stage(self.unknowns, free, [r.equations(own) for r, own in zip(self.recordings, moments)])

    def _weighted(self, designs: Sequence[Design], pilot: Array) -> Stage:
        pairs = zip(self.recordings, designs)
        return self._stage(DRIFT, [drift.drift_moments(d.motion, d.sums(), r.loop(pilot)) for r, d in pairs])

    def _accept(self, stage: Stage, solution: Solution, limits: Array) -> None:
        self.doubts += weakness(pitfalls.accepted_strengths(stage, self.point, solution, limits))
        self.point = solution.point
        self.factor[:, stage.free] = stage.errors(self.point, self.factor, self.rows, limits)
