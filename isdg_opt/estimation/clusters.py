"""Sums over trials or blocks, from which gains are estimated, jackknifed and resampled."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from isdg_opt.estimation.instruments import Instrument
from isdg_opt.estimation.regression import RIDGE, TINY, Regression, Whitening
from isdg_opt.estimation.stream import Chunk, Stream
from isdg_opt.model.arrays import Array

LEAST_SQUARES, INSTRUMENTS, TOTAL = "least-squares", "instrumental-variables", "total-least-squares"
MAX_CLUSTERS = 2000
"""More would add time and memory, but no precision."""

_MIN_TRIALS = 15
"""With fewer trials a jackknife over them is too coarse, so they are cut into blocks."""

_BLOCKS, _MEMORIES = 50, 8
"""A recording is cut into at least so many blocks, each this many times the residuals' correlation length."""

_SUM_ENTRIES = 8_000_000
"""The numbers that all clusters' sums may take: 64 MB."""

_TRIALS_AT_ONCE = 2**18
_RANK = 1e-7
"""A jackknife's direction that is this much smaller than its largest is round-off in the differences."""


def choose_block_length(stream: Stream, memory: int) -> int | None:
    """The samples in a block, or None where there are enough trials for each to be a cluster.

    ``memory`` is the number of samples over which the residuals are correlated.
    """
    unknowns, longest, squares = stream.n * stream.m, 0, 0.0
    for start in range(0, len(stream.offsets) - 1, _TRIALS_AT_ONCE):
        lengths = np.diff(stream.offsets[start : start + _TRIALS_AT_ONCE + 1])
        longest, squares = max(longest, int(lengths.max())), squares + float(lengths @ lengths)
    if stream.size**2 / squares >= min(max(_MIN_TRIALS, 2 * unknowns), _most_clusters(stream)):
        return None
    wanted = min(max(_BLOCKS, 4 * unknowns, math.sqrt(stream.size) / 2), _most_clusters(stream))
    length = max(math.ceil(stream.size / wanted), min(_MEMORIES * memory, stream.size // _MEMORIES))
    # A short series takes shorter blocks, so that they outnumber the gains and the covariance is regular.
    length = max(1, min(length, stream.size // (2 * unknowns + 2)))
    return length if 2 * length <= longest or stream.data.n_trials < 3 else None


def cluster_edges(stream: Stream, block_length: int | None) -> Array:
    """Where the clusters start and end. Neighbours are merged where there would be too many."""
    edges = stream.offsets
    if block_length is not None:
        long = np.flatnonzero(np.diff(edges) >= 2 * block_length)
        cuts = [np.linspace(a, b, (b - a) // block_length + 1) for a, b in zip(edges[long], edges[long + 1])]
        edges = np.union1d(edges, np.concatenate([edges[:1], *cuts]).astype(int))
    most = _most_clusters(stream)
    if len(edges) > most + 1:
        edges = np.unique(edges[np.searchsorted(edges, np.linspace(0, stream.size, most + 1))])
    return edges


def merged(clusters: int, most: int) -> Array:
    """Merge neighbouring clusters into at most ``most``, and return the indices of the edges that remain."""
    return np.unique(np.linspace(0, clusters, min(clusters, most) + 1).round().astype(int))


def _most_clusters(stream: Stream) -> int:
    return min(MAX_CLUSTERS, max(_BLOCKS, _SUM_ENTRIES // (2 * (stream.n + stream.m) ** 2)))


def accumulate(sums: Array, edges: Array, chunk: Chunk, left: Array, right: Array) -> None:
    """Add ``left @ right.T`` over the chunk's own columns to the sum of each cluster that it meets."""
    start, stop = chunk.core.start, chunk.core.stop
    first, last = np.searchsorted(edges, [chunk.start + start, chunk.start + stop - 1], side="right") - 1
    cuts = [start, *(edges[first + 1 : last + 1] - chunk.start).tolist(), stop]
    sums[first : last + 1] += [left[:, a:b] @ right[:, a:b].T for a, b in pairwise(cuts)]


def solve(square: Array, right: Array) -> Array:
    """Return ``square⁻¹ right`` for one system or a stack, by the pseudo-inverse if one is singular."""
    with suppress(np.linalg.LinAlgError):
        solution = np.linalg.solve(square, right)
        if np.abs(solution).max() < 1 / TINY:
            return solution
    return np.linalg.pinv(square) @ right


def jackknife_factor(replicates: Array) -> Array:
    """Rows whose outer products add up to the jackknife covariance of leave-one-out estimates."""
    return (replicates - replicates.mean(axis=0)) * math.sqrt(1 - 1 / len(replicates))


def information_shares(own: Array) -> Array:
    """Return ``T⁻¹ S_c T⁻ᵀ`` for each cluster's ``S_c = Σ z z'``, where ``TT' = Σ S_c``. They add up to I."""
    total = own.sum(axis=0)
    ridge = (RIDGE * np.trace(total) + TINY) * np.eye(len(total))
    whiten = np.linalg.inv(np.linalg.cholesky(total + ridge))
    return whiten @ own @ whiten.T


def effective_dof(factor: Array, shares: Array) -> float:
    """Return the degrees of freedom of the Wishart matrix that varies as much as ``factor.T @ factor``.

    There are two estimates. ``q(q + 2) / Σh² - 2``, with the rank q and the rows' leverages h, allows for
    heavy tails but is too high where a few clusters dominate. Satterthwaite's, from the
    ``information_shares``, is too low there, as the jackknife already inflates such clusters. So the first is
    used or, if the second is smaller, their mean. The result is at most the number of clusters less one.
    """
    lengths = np.hypot.reduce(np.abs(factor), axis=0)
    if not lengths.any():
        return float(len(factor) - 1)
    left, singular, _ = np.linalg.svd(factor[:, lengths > 0] / lengths[lengths > 0], full_matrices=False)
    basis = left[:, singular > _RANK * singular[0]]
    rank, leverage = basis.shape[1], (basis**2).sum(axis=1)
    by_scores = rank * (rank + 2) / (leverage @ leverage) - 2
    entries = factor.shape[1]
    controls, traces = entries / shares.shape[1], np.trace(shares, axis1=1, axis2=2)
    variance = controls * (shares**2).sum() + controls**2 * (traces @ traces)
    by_design = entries * (entries + 1) / max(variance, TINY) - 1
    return float(min(len(factor) - 1, by_scores, (by_scores + max(by_design, rank)) / 2))


@dataclass(frozen=True, eq=False)
class ClusterSums:
    """Each cluster's sufficient statistics for one estimator.

    Attributes:
        cross: the products of the instruments with the regressors and residuals. Least squares has the
            regressors for instruments, and total least squares the residuals as well.
        own: the products of the instruments with themselves.
    """

    method: str
    whitening: Whitening
    cross: Array
    own: Array

    @classmethod
    def of(cls, fit: Regression, edges: Array, method: str, instrument: Instrument | None) -> ClusterSums:
        p, width = fit.p, len(fit.R)
        cross = np.zeros((len(edges) - 1, width if method == TOTAL else p, width))
        own = cross[:, :p, :p] if instrument is None else np.zeros((len(cross), p, p))
        for piece in fit.pieces:
            chunk, white = piece.chunk, piece.white
            if instrument is None:
                z = white[: cross.shape[1]]
                z = z if chunk.weight is None else z * chunk.weight
            else:
                z = instrument.of(piece, p)
                accumulate(own, edges, chunk, z, z)
            accumulate(cross, edges, chunk, z, white)
        return cls(method, fit.whitening, cross, own)

    @cached_property
    def total(self) -> Array:
        return self.cross.sum(axis=0)

    def coefficients(self, sums: Array) -> Array:
        """The β of ``u = β'[1, x]`` from a sum over some clusters, or from each of a stack."""
        p = self.whitening.p
        if self.method != TOTAL:
            return self.whitening.coefficients(solve(sums[..., :p], sums[..., p:]))
        lead = int(self.whitening.offset)
        ridge = RIDGE / 10 * np.trace(self.total) * np.eye(len(self.total))
        R = np.linalg.cholesky(sums + ridge).swapaxes(-1, -2) @ self.whitening.factor
        signal = np.linalg.svd(R[..., lead:, lead:])[2][..., : p - lead, :]
        slope = solve(signal[..., : p - lead], signal[..., p - lead :])
        constant = (R[..., :lead, p:] - R[..., :lead, lead:p] @ slope) / R[..., :1, :1]
        return np.concatenate([constant, slope], axis=-2)

    def jackknife(self) -> Array:
        """One row a cluster, with ``F'F`` the covariance of the stacked gains, flattened row by row."""
        replicates = self.whitening.gains(self.coefficients(self.total - self.cross))
        return jackknife_factor(replicates.reshape(len(replicates), -1))

    @cached_property
    def shares(self) -> Array:
        """Each cluster's share of the information on the gains."""
        lead = int(self.whitening.offset)
        return information_shares(self.own)[:, lead:, lead:]

    def leverage(self) -> float:
        """The largest share of the information on any direction that one cluster holds, if above a half."""
        suspects = self.shares[np.trace(self.shares, axis1=1, axis2=2) > 0.5]
        return float(np.linalg.eigvalsh(suspects).max(initial=0.5))
