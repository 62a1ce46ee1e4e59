"""How a step's variance grows with the state and the controls, whatever the model says of the noise.

It only weights the moments. So an error in it costs precision, and biases nothing.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from isdg_opt.estimation.clusters import solve
from isdg_opt.estimation.plant.motion import Motion, Steps
from isdg_opt.estimation.plant.step import Loop
from isdg_opt.model.arrays import Array

_LEAST_VARIANCE = 0.02
"""A step's variance counts as at least this share of the mean, as small motions suffer from friction."""

_UNCANCELLED = 0.15
"""The share of the sensors' noise that stays in a weighted sum of errors, because the weights vary."""

_PILOT_STEPS = 10_000
"""So many steps give the few shares to about 5%."""

_REWEIGHTINGS = 3
"""Weighted least squares on squared errors settles within so many rounds."""


@dataclass(frozen=True, eq=False)
class Variance:
    """``constant + shares @ (forms @ z)²``, relative to its mean, for the earlier states z.

    Attributes:
        forms: the predictions of each state and control from z.
        lasting: what is left of the constant in a sum of errors. A sensor's noise enters two successive
            errors with opposite signs.
    """

    forms: Array
    shares: Array
    constant: float
    lasting: float

    def at(self, z: Array, in_sum: bool) -> Array:
        return np.asarray((self.lasting if in_sum else self.constant) + self.shares @ (self.forms @ z) ** 2)


def fit_variance(
    motion: Motion, chunks: Iterable[tuple[Steps, Array, Array]], loop: Loop, K: Array
) -> Variance | None:
    """From some of the errors under ``loop``. None if their variance does not grow."""
    coefficients, stride = motion.coefficients(loop), 1 + motion.fit.stream.size // _PILOT_STEPS
    columns = []
    for steps, usable, z in chunks:
        core, errors = steps.piece.chunk.core, steps.errors(coefficients)
        own = np.flatnonzero((usable * np.roll(steps.valid, 1))[core])[::stride] + core.start
        columns.append((z[:, own], steps.start[: motion.n, own], errors[:, own], errors[:, own - 1]))
    z, x, errors, earlier = (np.hstack(parts) for parts in zip(*columns))
    if z.shape[1] <= 2 * len(K.T) + len(K):
        return None
    forms = np.vstack([np.eye(motion.n), K * motion.scale]) @ solve(z @ z.T, z @ x.T).T
    forms /= np.sqrt(((forms @ z) ** 2).mean(axis=1, keepdims=True)) + np.finfo(float).tiny
    features = np.vstack([np.ones(z.shape[1]), (forms @ z) ** 2])
    offset = motion.fit.offset * errors.mean(axis=1, keepdims=True)
    fits = np.array([_shares(features, *pair) for pair in zip(errors - offset, earlier - offset)])
    # One weight serves all states, so it follows those whose noise is most multiplicative.
    say = (1 - fits[:, 1]) ** 2
    if not say.any():
        return None
    lasting, constant, *shares = say @ fits / say.sum()
    return Variance(forms, np.array(shares), constant, lasting)


def _shares(features: Array, errors: Array, earlier: Array) -> Array:
    """For one state: the lasting constant, then the features' non-negative shares, which add up to 1."""
    assumed = np.append(0.5, np.full(len(features) - 1, 0.5 / (len(features) - 1)))
    mean = np.mean(errors**2) or 1.0
    for _ in range(_REWEIGHTINGS):
        weight = 1 / (assumed @ features)
        triangle = np.asarray(np.linalg.qr((np.vstack([features, errors**2 / mean]) * weight).T, mode="r"))
        shares = nnls(triangle[:, :-1], triangle[:, -1])[0]
        shares[0] = max(shares[0], _LEAST_VARIANCE * shares.sum()) or 1.0
        shares /= shares.sum()
        assumed = (assumed + shares) / 2  # Full steps can swing between too sharp and too flat weights.
    cancelling = 2 * np.average(errors * earlier, weights=weight**2) / mean
    least = max(_LEAST_VARIANCE, _UNCANCELLED * shares[0])
    return np.append(max(least, shares[0] + min(cancelling, 0)), shares)
