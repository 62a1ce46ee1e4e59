"""An interval for a population's mean, or a difference of two, from people who were each measured noisily.

Person i's estimate is ``y_i = μ + b_i + e_i``, where ``b_i`` is how they differ from the population and
``e_i`` is their own error, with a known standard deviation. People count equally: a weight's error grows with
the weight, so weighting by precision would pull the mean towards the small ones.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from isdg_opt.model.arrays import Array


class Sample(NamedTuple):
    """Independent people: their ``values`` and the standard ``errors`` of those, each of shape (people,)."""

    values: Array
    errors: Array

    def negated(self) -> Sample:
        return Sample(-self.values, self.errors)


def upper_limit(
    samples: Sequence[Sample], tail: float, shared_error: float = 0.0, skewed: bool = True
) -> float:
    """A limit that the sum of the samples' population means exceeds with probability ``tail`` at most.

    The margin is the larger of two. Student's, with Welch's degrees of freedom, comes from the scatter of the
    values, which holds both ``b_i`` and ``e_i``. The other comes from the people's own errors alone, and
    takes over where a few people agree more closely, by chance, than their errors allow.

    Args:
        samples: each of at least two people.
        tail: below 0.5.
        shared_error: the standard deviation of an error that all people share, and that no mean reduces.
        skewed: whether to allow for a long tail, which weights have and their logarithms hardly.
    """
    sizes = np.array([len(sample.values) for sample in samples])
    scatter = np.array([sample.values.var(ddof=1) for sample in samples]) / sizes
    own = np.array([np.mean(sample.errors**2) for sample in samples]) / sizes
    z = -special.ndtri(tail)
    margin = z * math.sqrt(own.sum())
    if (variance := scatter.sum()) > 0:
        dof = 1 / np.sum((scatter / variance) ** 2 / (sizes - 1))
        t = -special.stdtrit(dof, tail)
        error = math.sqrt(variance)
        margin = max(margin, error * (_for_skew(t, _skewness(samples, error)) if skewed else t))
    return float(sum(sample.values.mean() for sample in samples) + math.hypot(margin, z * shared_error))


def lower_limit(
    samples: Sequence[Sample], tail: float, shared_error: float = 0.0, skewed: bool = True
) -> float:
    """The counterpart of ``upper_limit``."""
    return -upper_limit([sample.negated() for sample in samples], tail, shared_error, skewed)


def _skewness(samples: Sequence[Sample], error: float) -> float:
    """Of the sum of the means, whose standard error is ``error``. Two people show no skewness."""
    cumulants = (
        np.sum(((values - values.mean()) / error) ** 3) / (n * (n - 1) * (n - 2))
        for values, _ in samples
        if (n := len(values)) > 2
    )
    return float(sum(cumulants))


def _for_skew(t: float, skewness: float) -> float:
    """The k with ``g(-k) = -t``, for Hall's transformation ``g(T) = T + γT²/3 + γ²T³/27 + γ/6``.

    Weights are positive and have a long upper tail, on whose side Student's interval is too short. g takes
    the effect of the skewness γ out of the t statistic. Few people say little about γ, so it only ever
    widens.
    """
    if skewness <= 0:
        return t
    shifted = t + skewness / 6
    root = np.cbrt(1 - skewness * shifted)
    return max(t, 3 * shifted / (1 + root + root**2))  # 3 (1 - root) / γ, without its cancellation.
