"""The mean and spread of one signal over time, in a recording and under a closed loop."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from isdg_opt.forward.simulate import closed_matrices
from isdg_opt.model.arrays import Array
from isdg_opt.model.system import System
from isdg_opt.model.trajectories import Trajectories

_POINTS, _TRIALS = 300, 2000
"""More times or trials than these would not change a band."""

_DENSE_STATES = 20
"""Up to here the n²×n² operator of the second moments is cheap to exponentiate."""

_MAX_STEPS = 5000
"""Beyond, the moments are stepped, and a band that takes more steps than this ends early."""

_ON_THE_CLOCK = 1e-3
"""A sample within this share of a step from a time counts as at it."""

_GAP = 10
"""So many steps without a sample are a gap, which is not interpolated across."""

_DIED_OUT, _OVERFLOW = np.finfo(float).eps, 1e150
"""A moment below the first no longer shows. A mean above the second cannot be squared."""


class Band(NamedTuple):
    """NaN where it is not known."""

    mean: Array
    deviation: Array


class Aligned(NamedTuple):
    """Trials on one even clock, which counts from each trial's start in strides of the usual step.

    ``values`` is (trials, times), and NaN after a trial's end and inside a gap. ``starts`` is (trials, n).
    """

    times: Array
    stride: int
    values: Array
    starts: Array


def signal_of(data: Trajectories, trial: int, column: int) -> Array:
    """One trial's samples of a signal. Columns count the states, and then all controls."""
    for block in (data.x, *data.u):
        if column < block[trial].shape[1]:
            break
        column -= block[trial].shape[1]
    return block[trial][:, column]


def aligned(data: Trajectories, column: int) -> Aligned:
    """Of very many trials, a seeded sample is taken."""
    chosen = np.random.default_rng(0).choice(data.n_trials, min(data.n_trials, _TRIALS), replace=False)
    trials = {int(k): data.trial(k) for k in np.sort(chosen)}
    steps = np.concatenate([np.diff(trial.t[:1000]) for trial in trials.values()])
    step = float(np.median(steps)) if steps.size else 1.0
    count = math.floor(max(trial.t[-1] - trial.t[0] for trial in trials.values()) / step + _ON_THE_CLOCK)
    stride = max(1, math.ceil(count / _POINTS))
    times = step * stride * np.arange(count // stride + 1)
    values, slack = np.empty((len(trials), len(times))), _ON_THE_CLOCK * step
    for row, (k, (t, _, _, rows)) in zip(values, trials.items()):
        clock, signal = t[0] + times, signal_of(data, k, column)
        after = np.minimum(np.searchsorted(t, clock - slack), len(t) - 1)
        before = np.maximum(after - 1, 0)
        span, ahead = t[after] - t[before], t[after] - clock
        row[:] = signal[after] + (signal[before] - signal[after]) * ahead / np.where(span > 0, span, np.inf)
        gap = span > _GAP * step if rows is None else rows[after] - rows[before] > 1
        row[(ahead < -slack) | (gap & (ahead > slack))] = np.nan
    return Aligned(times, stride, values, np.array([trial.x[0] for trial in trials.values()]))


def across_trials(values: Array, variances: Array | None = None) -> Band:
    """The mean and standard deviation of each column, without its NaN.

    ``variances`` are those of the single values about their means, where ``values`` holds such means.
    """
    present = ~np.isnan(values)
    count = present.sum(axis=0)
    with np.errstate(all="ignore"):
        mean = np.sum(values, axis=0, where=present) / count
        variance = np.sum((values - mean) ** 2, axis=0, where=present) / np.maximum(count - 1, 1)
        if variances is None:
            return Band(mean, np.where(count > 1, np.sqrt(variance), np.nan))
        return Band(mean, np.sqrt(variance + np.sum(variances, axis=0, where=present) / count))


def model_band(system: System, K: Array, output: Array, recorded: Aligned) -> Band:
    """What the loop predicts for ``output @ x``, over the trials that the recording has at each time.

    The moment equations run backward from the output, so one pass serves all initial states: from x0, the
    mean is ``v'x0`` and the second moment ``x0'P x0 + q``.
    """
    F, G, E = closed_matrices(system, K)
    starts, times = recorded.starts, recorded.times
    step = float(times[1]) if len(times) > 1 else 1.0
    means, variances = np.full((2, *recorded.values.shape), np.nan)
    with np.errstate(all="ignore"):
        transition = np.linalg.matrix_power(F, recorded.stride) if system.discrete else expm(F * step)
        v = output
        for column in means.T:
            column[:], v = starts @ v, v @ transition
        if G.any() or E.any():
            moments = _dense_moments if len(F) <= _DENSE_STATES else _stepped_moments
            path = moments(F, G, E, output, recorded.stride if system.discrete else step, system.discrete)
            for k, (P, q) in enumerate(islice(path, len(times))):
                variances[:, k] = np.maximum(((starts @ P) * starts).sum(axis=1) + q - means[:, k] ** 2, 0)
        else:
            variances[:] = 0
    mean, deviation = across_trials(np.where(np.isnan(recorded.values), np.nan, means), variances)
    return Band(*(np.where(np.abs(part) < _OVERFLOW, part, np.nan) for part in (mean, deviation)))


def _dense_moments(
    F: Array, G: Array, E: Array, output: Array, step: float, discrete: bool
) -> Iterator[tuple[Array, float]]:
    """P and q after each ``step``, exactly."""
    n, identity = len(F), np.eye(len(F))
    drift = np.kron(F, F) if discrete else np.kron(F, identity) + np.kron(identity, F)
    operator = np.zeros((n * n + 1, n * n + 1))
    operator[:-1, :-1] = drift + sum(np.kron(g, g) for g in G)
    operator[:-1, -1], operator[-1, -1] = (E @ E.T).ravel(), discrete
    transition = np.linalg.matrix_power(operator, int(step)) if discrete else expm(operator * step)
    state = np.append(np.outer(output, output), 0.0)
    while True:
        yield state[:-1].reshape(n, n), state[-1]
        state = state @ transition


def _stepped_moments(
    F: Array, G: Array, E: Array, output: Array, step: float, discrete: bool
) -> Iterator[tuple[Array, float]]:
    """The same without Kronecker products, by Strang splitting in continuous time.

    It ends early if the loop is so stiff, or the recording so long, that P has not died out in time.
    """

    def noise(P: Array) -> Array:
        return (G.swapaxes(1, 2) @ P @ G).sum(axis=0)

    rate = np.abs(np.linalg.eigvals(F)).max() + sum(np.abs(np.linalg.eigvals(g)).max() ** 2 for g in G)
    substeps = int(step) if discrete else max(1, math.ceil(10 * rate * step))
    h, covariance = step / substeps, E @ E.T
    half = F if discrete else expm(F * h / 2)
    P, q, taken = np.outer(output, output), 0.0, 0
    while True:
        yield P, q
        for _ in range(substeps):
            if np.abs(P).max() <= _DIED_OUT * (output @ output):
                break
            if (taken := taken + 1) > _MAX_STEPS:
                return
            if discrete:
                P, q = F.T @ P @ F + noise(P), q + np.vdot(covariance, P)
            else:
                P = half.T @ P @ half
                middle = P + h / 2 * noise(P)
                P, q = half.T @ (P + h * noise(middle)) @ half, q + h * np.vdot(covariance, middle)
