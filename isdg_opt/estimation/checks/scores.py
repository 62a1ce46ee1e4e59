"""Score tests of the residual ``r = u - β'[1, x]``, in one pass over the recording.

If the law is right, r is sensor noise, and uncorrelated with any *feature* g of earlier samples. So
``Σ g r`` is zero within its standard error ``√Σ (g r)²``, whatever the size of the noise in each sample.
Each feature is first cleared of what a change of β would do to that sum.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy.special import ndtri

from isdg_opt.estimation.regression import TINY, Regression, WhiteChunk
from isdg_opt.estimation.stream import earlier
from isdg_opt.model.arrays import Array


class Feature(IntEnum):
    """v is the control that the law forecasts from an earlier state."""

    OFFSET = 0
    """1"""
    ASYMMETRY = 1
    """|v|"""
    BEND = 2
    """v |v|"""
    FRICTION = 3
    """sign v"""
    WITHIN_TRIAL = 4
    """v times the share of the trial that has passed"""
    OVER_RECORDING = 5
    """v times the share of the recording that has passed"""
    LAST_RESIDUAL = 6
    SECOND_LAST_RESIDUAL = 7
    NEXT_DEMAND = 8
    """The change of ``β'[1, x]`` from the sample before to the sample after"""


_PROPORTIONAL = (Feature.WITHIN_TRIAL, Feature.OVER_RECORDING, Feature.NEXT_DEMAND)

_SINGLE, _SINGULAR = np.float32, 1e-5
"""A test needs three digits, and every number here is near 1, so single precision serves at half the time.
A singular value below a hundred times its round-off counts as zero."""


@dataclass(frozen=True, eq=False)
class Scores:
    """Sums over the samples, for one control.

    Attributes:
        score, variance, size: ``Σ g r``, ``Σ (g r)²`` and ``Σ g²``, one item a ``Feature``.
        by_cluster: ``Σ v r``, ``Σ (v r)²`` and ``Σ v β'[1, x]``, one column a cluster.
        residual, demand: ``Σ r²`` and ``Σ (β'[1, x])²``.
    """

    score: Array
    variance: Array
    size: Array
    by_cluster: Array
    residual: float
    demand: float

    @property
    def t(self) -> Array:
        """Each score in standard errors, if the residuals are white."""
        return self.score / np.sqrt(self.variance + TINY)

    @property
    def explained(self) -> Array:
        """The part of ``Σ r²`` that each feature accounts for."""
        return self.score**2 / (self.size + TINY)


def threshold(level: float) -> float:
    """The standard errors that a score exceeds, with either sign, by this chance."""
    return float(-ndtri(level / 2))


def score_residuals(fit: Regression, coefficients: Array, lag: int, edges: Array) -> list[Scores]:
    """One item for each control of ``fit``. The features use the state ``lag`` samples back, or now."""
    controls, factor, p = len(fit.controls), fit.whitening.factor, fit.p
    # From whitened coordinates to r and the demand, both in units of the residual's size.
    law = factor[:, :p] @ coefficients
    unit = np.hypot.reduce(factor[:, p:] - law, axis=0) + TINY
    to_residual, to_demand = ((factor[:, p:] - law) / unit).T, (law[:p] / unit).T
    sizes = np.linalg.norm(to_demand, axis=1) + TINY
    sums, totals = np.zeros((controls, 3, len(Feature))), np.zeros((controls, 2))
    by_cluster = np.zeros((controls, 3, len(edges) - 1))
    for piece in fit.pieces:
        samples = _Samples(fit, piece, lag, to_demand / sizes[:, None])
        residuals = (to_residual @ piece.white).astype(_SINGLE)
        cuts = edges - piece.chunk.start - piece.chunk.core.start
        for j, residual in enumerate(residuals):
            g, r = samples.features(j, residual), residual[piece.chunk.core] * samples.used
            sums[j, 2] += np.vecdot(g, g)
            g *= r
            sums[j, :2] += g @ samples.used, np.vecdot(g, g)
            totals[j] += r @ r, samples.demand[j] @ samples.demand[j]
            _add_by_cluster(
                by_cluster[j], cuts, samples.forecast[j] * r, samples.forecast[j] * samples.demand[j]
            )
    # The demand had unit size so far. Every feature that is proportional to it is scaled back.
    scales = np.where(np.isin(np.arange(len(Feature)), _PROPORTIONAL), sizes[:, None], 1.0)
    sums *= np.stack([scales, scales**2, scales**2], axis=1)
    by_cluster *= np.stack([sizes, sizes**2, sizes**2], axis=1)[..., None]
    return [
        Scores(sums[j, 0], sums[j, 1], sums[j, 2], by_cluster[j], totals[j, 0], totals[j, 1] * sizes[j] ** 2)
        for j in range(controls)
    ]


class _Samples:
    """What the features of all controls share in one chunk.

    Attributes:
        used: 1 for each of the chunk's own samples that has an equation and an earlier state, and else 0.
        x, z: their whitened regressors, and those ``lag`` samples back.
        demand, forecast: ``β'[1, x]`` and its forecast v from z, one row a control.
    """

    def __init__(self, fit: Regression, piece: WhiteChunk, lag: int, to_demand: Array) -> None:
        chunk, regressors = piece.chunk, piece.regressors.astype(_SINGLE)
        core, age, offsets = chunk.core, chunk.age, fit.stream.offsets
        self.core, self.age, to_demand = core, age, to_demand.astype(_SINGLE)
        self.used = (age >= lag if piece.kept is None else piece.kept & (age >= lag))[core].astype(_SINGLE)
        self.x = x = piece.white[: fit.p, core].astype(_SINGLE) * self.used
        self.z = z = earlier(regressors, age, lag)[:, core] * self.used
        zx = z @ x.T
        self.inverse = np.linalg.pinv(zx, _SINGULAR)
        self.demand, self.every_demand = to_demand @ x, to_demand @ regressors
        self.forecast = to_demand @ zx.T @ np.linalg.pinv(z @ z.T, _SINGULAR) @ z
        start, stop = chunk.start + core.start, chunk.start + core.stop
        first, last = np.searchsorted(offsets, [start, stop - 1], side="right")
        bounds, place = offsets[first - 1 : last + 1], np.arange(start, stop)
        lengths = np.diff(np.clip(bounds, start, stop))
        into_trial = (place - np.repeat(bounds[:-1], lengths)) / np.repeat(np.diff(bounds), lengths)
        self.into_trial, self.into_recording = (
            into_trial.astype(_SINGLE),
            (place / offsets[-1]).astype(_SINGLE),
        )
        self.constant = self.used * (not fit.offset)  # A fitted offset leaves none to find.

    def features(self, j: int, residual: Array) -> Array:
        """One row a ``Feature`` of control j, less what a change of β would absorb of it."""
        v, core, age = self.forecast[j], self.core, self.age
        g = np.empty((len(Feature), len(v)), _SINGLE)
        g[Feature.OFFSET] = self.constant
        np.abs(v, out=g[Feature.ASYMMETRY])
        np.multiply(v, g[Feature.ASYMMETRY], out=g[Feature.BEND])
        np.subtract(v > 0, v < 0, out=g[Feature.FRICTION], dtype=_SINGLE)
        np.multiply(v, self.into_trial, out=g[Feature.WITHIN_TRIAL])
        np.multiply(v, self.into_recording, out=g[Feature.OVER_RECORDING])
        change, demand = np.zeros_like(residual), self.every_demand[j]
        np.multiply(demand[2:] - demand[:-2], age[2:] >= 2, out=change[1:-1])
        for row, values in enumerate([earlier(residual, age, 1), earlier(residual, age, 2), change]):
            np.multiply(values[core], self.used, out=g[Feature.LAST_RESIDUAL + row])
        absorbed = g @ self.x.T @ self.inverse
        g -= absorbed @ self.z
        # What is left of a feature that the law holds already, such as |v| for a positive v, is round-off.
        g[np.vecdot(g, g) < _SINGULAR**2 * len(v) * np.vecdot(absorbed, absorbed)] = 0
        return g


def _add_by_cluster(sums: Array, edges: Array, score: Array, information: Array) -> None:
    """``edges`` count from the first of these samples."""
    first, last = np.searchsorted(edges, [0, len(score) - 1], side="right") - 1
    cuts = np.maximum(edges[first : last + 1], 0)
    for total, values in zip(sums, (score, score**2, information)):
        total[first : last + 1] += np.add.reduceat(values, cuts)
