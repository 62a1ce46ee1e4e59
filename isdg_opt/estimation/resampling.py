"""The bootstrap of the gains, over trials or blocks."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from isdg_opt.estimation.clusters import ClusterSums
from isdg_opt.model.arrays import Array


@dataclass(frozen=True, eq=False)
class Resampler:
    """Draws the stacked gains. With neither ``sums`` nor ``replicates``, every draw is ``gains``.

    Attributes:
        sums: the clusters' sums, from which each draw is estimated anew.
        stretch: widens those draws, where clusters share their errors.
        replicates: serve in place of sums where no one set of those gives the estimate: with saturation,
            or where ``auto`` allows for the bias of least squares. A draw is then linear in the clusters.
    """

    gains: Array
    sums: ClusterSums | None = None
    stretch: float = 1.0
    replicates: Array | None = None

    def draw(self, rng: np.random.Generator) -> Array:
        """The stacked gains, from as many clusters as there are, drawn with replacement.

        Args:
            rng: the source of the draw.
        """
        if self.replicates is not None:
            # Leaving a cluster out moves the gains by its replicate, so each further use moves them back.
            extra = (_uses(len(self.replicates), rng) - 1) / math.sqrt(1 - 1 / len(self.replicates))
            return self.gains - (extra @ self.replicates).reshape(self.gains.shape)
        if self.sums is None:
            return self.gains.copy()
        cross = self.sums.cross
        sums = (_uses(len(cross), rng) @ cross.reshape(len(cross), -1)).reshape(cross.shape[1:])
        drawn = self.sums.whitening.gains(self.sums.coefficients(sums))
        return drawn + (self.stretch - 1) * (drawn - self.gains)


def _uses(clusters: int, rng: np.random.Generator) -> Array:
    return np.bincount(rng.integers(clusters, size=clusters), minlength=clusters).astype(float)
