"""Moment conditions that are linear in a recording's sums of products.

Each has the form ``E[z v'] Θ = 0``. The instruments z come from earlier samples, v holds functions of a step,
and only the coefficients Θ depend on the plant. So the samples are read once, into one sum ``Σ z v'`` for
each cluster, and no iteration of the fit touches them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from isdg_opt.estimation.clusters import accumulate
from isdg_opt.estimation.plant.step import Loop
from isdg_opt.estimation.stream import Chunk
from isdg_opt.model.arrays import Array

_RIDGE = 1e-12
"""Added to the instruments' products, relative to their trace, so that a redundant one does no harm."""


def merged(clusters: int, most: int) -> Array:
    """Which of the clusters' edges stay if neighbours are merged into at most so many."""
    return np.unique(np.linspace(0, clusters, min(clusters, most) + 1).round().astype(int))


@dataclass(frozen=True, eq=False)
class Sums:
    """Each cluster's ``Σ ω z z'`` and ``Σ ω z v'``, where the former add up to the identity.

    Attributes:
        own: clusters×d×d.
        cross: clusters×d×r.
        mean: the weighted mean of v that was taken out, or zeros.
    """

    own: Array
    cross: Array
    mean: Array

    @classmethod
    def of(cls, edges: Array, pieces: Iterable[tuple[Chunk, Array, Array, Array]], constant: bool) -> Sums:
        """Add up the weights ω, instruments z and values v of each chunk.

        With ``constant``, the first instrument is a 1, and is spent on an unknown constant in each moment.
        """
        sums: Array = np.zeros(0)
        for chunk, weight, z, v in pieces:
            if not sums.size:
                sums = np.zeros((len(edges) - 1, len(z), len(z) + len(v)))
            accumulate(sums, edges, chunk, z * weight, np.vstack([z, v]))
        d = sums.shape[1]
        gram = sums[:, :, :d].sum(axis=0)
        ridge = _RIDGE * np.trace(gram) or 1.0
        whitener = np.linalg.inv(np.linalg.cholesky(gram + ridge * np.eye(d)))
        own, cross = whitener @ sums[:, :, :d] @ whitener.T, whitener @ sums[:, :, d:]
        if not constant:
            return cls(own, cross, np.zeros(cross.shape[2]))
        level = cross[:, 0].sum(axis=0)
        return cls(own[:, 1:, 1:], (cross - own[:, :, :1] * level)[:, 1:], level * whitener[0, 0])

    @cached_property
    def total(self) -> Array:
        return np.asarray(self.cross.sum(axis=0))

    @cached_property
    def unpredicted(self) -> Array:
        """Each cluster's sums for the part of v that the instruments do not predict."""
        return np.asarray(self.cross - self.own @ self.total)

    def covariance(self, coefficients: Array) -> Array:
        """The covariance of the columns of ``total @ coefficients``, on average over the instruments."""
        scores = (self.unpredicted @ coefficients).reshape(-1, coefficients.shape[1])
        return np.asarray(scores.T @ scores / self.own.shape[1])


@dataclass(frozen=True, eq=False)
class Moments:
    """``sums.total @ (observed - predicted(loop)) = 0``, scaled so that each has an error of about 1.

    Attributes:
        observed: the coefficients that pick what was observed out of v.
        predicted: the coefficients of what a plant predicts.
    """

    sums: Sums
    observed: Array
    predicted: Callable[[Loop], Array]
