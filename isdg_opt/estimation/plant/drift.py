"""The moments that fit A and B: earlier states do not predict the errors of one-step predictions.

``E[ω z e'] = 0``, where e is a step's change less its expectation. The instrument z averages earlier
states, so it shares neither process noise nor sensor noise with e. The weight ω(z) is the inverse of e's
variance, which grows with the state where the noise is multiplicative.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from isdg_opt.estimation.clusters import solve
from isdg_opt.estimation.instruments import LAGS, Instrument
from isdg_opt.estimation.plant.moments import Moments, Sums
from isdg_opt.estimation.plant.motion import Motion, Steps
from isdg_opt.estimation.plant.step import Loop
from isdg_opt.estimation.plant.variance import Variance, fit_variance
from isdg_opt.estimation.stream import Chunk
from isdg_opt.model.arrays import Array

_AVERAGES = (1, 4, 16)
"""How many earlier states an instrument may average. Averaging takes the sensor noise out of it."""

LONGEST_AVERAGE = _AVERAGES[-1]

LONGEST_LAG = 16
"""Errors that are still correlated so many samples apart come from the model, and not from a filter."""

_CORRELATED = 3.5
"""In standard errors. A false alarm, once in 2,000 times a state and lag, only costs a little precision."""

_MODEL_PRECISION = 0.01
"""No state's equation is weighted as if it held more closely than this share of the state's change. A
velocity that was computed from the position would otherwise outweigh every equation that has noise."""

_CORRELATION_KEPT = 0.9
"""The share of the errors' estimated correlation that the weighting relies on."""

_MOVES_THE_STATE = 4.0
"""A control's departure from its law is an instrument if its effect is above so many standard errors."""


@dataclass(frozen=True, eq=False)
class Design:
    """Which steps count how much, and with which instruments.

    Attributes:
        edges: where the clusters begin and end.
        departures: the controls whose previous departure w from the law is an instrument too.
        variance: how a step's variance depends on z, or None for equal weights.
    """

    motion: Motion
    edges: Array
    instrument: Instrument
    departures: tuple[int, ...] = ()
    variance: Variance | None = None

    def steps(self, in_sum: bool = False) -> Iterator[tuple[Steps, Array, Array]]:
        """Each chunk's steps, their weights, which are 0 without an instrument, and the earlier states.

        With ``in_sum`` the weights suit a sum of errors, and otherwise single ones.
        """
        for steps in self.motion:
            z = self.motion.instruments(steps, self.instrument)
            weight = 1.0 * (steps.valid & (steps.piece.chunk.age >= self.instrument.lag))
            if self.variance:
                weight /= self.variance.at(z, in_sum)
            yield steps, weight, z

    def sums(self) -> Sums:
        """Of the instruments with each step's change and regressors."""

        def pieces() -> Iterator[tuple[Chunk, Array, Array, Array]]:
            for steps, weight, z in self.steps(in_sum=True):
                previous = np.roll(steps.start[[self.motion.n + a for a in self.departures]], 1, axis=1)
                previous /= self.motion.fit.sizes[[self.motion.fit.p + a for a in self.departures], None]
                values = np.vstack([steps.change, steps.regressors])
                yield steps.piece.chunk, weight, np.vstack([z, previous]), values

        return Sums.of(self.edges, pieces(), constant=self.motion.fit.offset)


def unweighted_design(motion: Motion, edges: Array, lag: int) -> tuple[Design, Sums]:
    """The design whose average gives the least variance to a fit of all of F, and its sums."""
    designs = [Design(motion, edges, Instrument(lag, average)) for average in _AVERAGES]

    def log_variance(sums: Sums) -> float:
        errors, states = _free_fit(motion, sums)
        scores = solve(states, sums.cross @ errors)
        return float(np.log((scores**2).sum(axis=(0, 1)) + np.finfo(float).tiny).sum())

    return min(((design, design.sums()) for design in designs), key=lambda pair: log_variance(pair[1]))


def with_white_errors(design: Design, loop: Loop) -> Design:
    """With a longer lag, if the errors under ``loop`` show filtered sensor noise that the gains' did not.

    An instrument at the lag L is valid if errors that are more than L steps apart are uncorrelated.
    """
    motion = design.motion
    lags = [lag for lag in LAGS if design.instrument.lag <= lag <= LONGEST_LAG]
    coefficients, sums = motion.coefficients(loop), np.zeros((3, len(lags), motion.n))
    for steps in motion:
        chunk, errors = steps.piece.chunk, steps.errors(coefficients)
        errors = (
            errors - motion.fit.offset * errors[:, steps.valid].mean(axis=1, keepdims=True)
        ) * steps.valid
        for k, lag in enumerate(lags):
            own = slice(max(chunk.core.start, lag + 1), max(chunk.core.stop, lag + 1))
            usable = chunk.age[own] > lag
            products = errors[:, own] * errors[:, own.start - lag - 1 : own.stop - lag - 1] * usable
            sums[:, k] += products.sum(axis=1), (products**2).sum(axis=1), [usable.sum()] * motion.n
    # Successive products share sensor noise, which raises their sum's variance by at most a half.
    correlated = (np.abs(sums[0]) > _CORRELATED * np.sqrt(1.5 * sums[1])).any(axis=1)
    enough = sums[2, :, 0] > sums[2, :1, 0] / 2
    if not correlated[:3].any() or correlated[-1] or not enough[last := np.flatnonzero(correlated)[-1] + 1]:
        return design
    # A correlation too small to detect can still bias the fit, so the next lag is taken if it can be.
    last += last + 1 < len(lags) and enough[last + 1]
    return replace(design, instrument=design.instrument._replace(lag=lags[last]))


def with_departures(design: Design) -> Design:
    """With those controls' departures from their law as instruments that visibly move the state."""
    motion, moving = design.motion, []
    for a in np.flatnonzero(motion.fit.noisy).tolist():
        sums = replace(design, departures=(a,)).sums()
        scores = sums.cross[:, -1] @ _free_fit(motion, sums)[0]
        spread = np.linalg.norm(scores - np.outer(sums.own[:, -1, -1], scores.sum(axis=0)), axis=0)
        if (np.abs(scores.sum(axis=0)) > _MOVES_THE_STATE * spread).any():
            moving.append(a)
    return replace(design, departures=tuple(moving))


def weighted_design(design: Design, loop: Loop, K: Array) -> Design:
    """With weights that suit the errors under ``loop``, whose stacked gains are K."""
    return replace(design, variance=fit_variance(design.motion, design.steps(), loop, K))


def drift_moments(motion: Motion, sums: Sums, pilot: Loop | None) -> Moments:
    """Weighted by the covariance of the errors under the ``pilot``, or else under a fit of all of F."""
    n = motion.n
    errors = _free_fit(motion, sums)[0] if pilot is None else error_coefficients(motion, pilot)
    covariance = sums.covariance(errors)
    floor = _MODEL_PRECISION**2 * (sums.total[:, :n] ** 2).mean(axis=0)
    floor += np.finfo(float).eps * (floor.max() or 1.0)
    # An equation that no parameters can meet would pass its misfit on to those that it is correlated with.
    floor += np.maximum(((sums.total @ errors) ** 2).mean(axis=0) - covariance.diagonal(), 0)
    variances = (1 - _CORRELATION_KEPT) * covariance.diagonal() + floor
    mix = np.linalg.inv(np.linalg.cholesky(_CORRELATION_KEPT * covariance + np.diag(variances))).T
    observed = np.eye(len(errors), n) @ mix
    return Moments(sums, observed, lambda loop: np.vstack([0 * mix, motion.coefficients(loop).T @ mix]))


def error_coefficients(motion: Motion, loop: Loop) -> Array:
    """The coefficients of the one-step errors on a step's change and regressors."""
    return np.vstack([np.eye(motion.n), -motion.coefficients(loop).T])


def _free_fit(motion: Motion, sums: Sums) -> tuple[Array, Array]:
    """The errors' coefficients for ``change = h F x`` with any F, and the state instruments' sums of hx."""
    n = motion.n
    pick = np.kron(motion.lengths[:, None] / motion.typical, np.eye(n + len(motion.K), n))
    states = sums.total[:n, n:] @ pick
    return np.vstack([np.eye(n), -pick @ solve(states, sums.total[:n, :n])]), states
