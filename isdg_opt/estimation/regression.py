"""Least squares by streaming QR, its excitation check, and the coordinates in which the rest works."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, qr

from isdg_opt.errors import ExcitationError
from isdg_opt.estimation.stream import Chunk, Replay, Stream
from isdg_opt.model.arrays import Array, count

EXACT = 1e-10
"""A residual this small, relative to the terms of u + Kx, is round-off."""

UNVISITED = 1e-10
"""A direction this small, with every state scaled to unit size, is round-off."""


class WhiteChunk(NamedTuple):
    """A chunk with ``white``: its orthonormalised regressors, then its scaled least-squares residuals."""

    chunk: Chunk
    white: Array


@dataclass(frozen=True, eq=False)
class Whitening:
    """The way back from the coordinates of ``WhiteChunk.white``.

    Every estimator is a ``correction``: the coefficients of the scaled residuals on the orthonormal
    regressors. Sums of products in these coordinates are well conditioned, whatever the data's units.

    Attributes:
        factor: the triangle with ``[1, x, u] = white' @ factor``. The 1 is there only with ``offset``.
        p: the number of regressors.
    """

    factor: Array
    p: int
    offset: bool

    @cached_property
    def inverse(self) -> Array:
        return lapack.dtrtri(self.factor)[0]

    @property
    def least_squares(self) -> Array:
        """The β of ``u = β'[1, x]`` with no correction."""
        p = self.p
        return self.inverse[:p, :p] @ self.factor[:p, p:]

    def coefficients(self, correction: Array) -> Array:
        """The β for one correction or a stack."""
        p = self.p
        return self.least_squares + self.inverse[:p, :p] @ correction * self.factor.diagonal()[p:]

    def gains(self, coefficients: Array) -> Array:
        """The stacked K in β."""
        return -coefficients[..., int(self.offset) :, :].swapaxes(-1, -2)


class Regression:
    """The time-weighted least-squares fit of the controls to the states and, with ``offset``, a constant."""

    def __init__(self, stream: Stream, offset: bool, names: Sequence[str] | None = None) -> None:
        self.stream, self.offset = stream, offset
        self.lead = int(offset)
        self.p = p = stream.n + self.lead
        if stream.size <= p:
            raise ExcitationError(
                f"There is too little data: {count(stream.size, 'sample')} cannot both determine and check "
                f"gains on {count(stream.n, 'state')}{' and an offset' * offset}. "
                f"Record at least {p + 1} samples, and many more if they are noisy."
            )
        self.R = R = _triangle(stream, self.lead)
        self.sizes = np.hypot.reduce(R, axis=0) + np.abs(np.append(np.zeros(self.lead), stream.shift))
        self.condition = self._require_excitation(names or [f"state {a + 1}" for a in range(stream.n)])
        beta = lapack.dtrtrs(R[:p, :p], R[:p, p:])[0]
        terms = self.sizes[:p] @ np.abs(beta) + self.sizes[p:]
        terms[terms == 0] = 1
        self.misfit = np.hypot.reduce(R[p:, p:], axis=0) / terms
        self.noisy = self.misfit > EXACT
        self.exact = not self.noisy.any()
        factor = R.copy()
        factor[p:, p:] = np.diag(terms * np.maximum(self.misfit, EXACT))
        self.whitening = Whitening(factor, p, offset)

    @cached_property
    def pieces(self) -> Replay[WhiteChunk]:
        stream, lead, whiten = self.stream, self.lead, self.whitening.inverse.T

        def make() -> Iterator[WhiteChunk]:
            for chunk in stream.chunks:
                white = whiten[:, lead:] @ chunk.values
                if lead:
                    white += whiten[:, :1]
                yield WhiteChunk(chunk, white)

        return Replay(make, stream.small)

    @property
    def mean(self) -> Array:
        """The time-weighted mean of the states, in a fit with an offset."""
        return self.R[0, 1 : self.p] / self.R[0, 0]

    def r_squared(self, coefficients: Array) -> Array:
        """The share of each control's mean square that the fit explains: of its variance, with an offset."""
        controls = self.R[:, self.p :]
        residual = np.hypot.reduce(controls - self.R[:, : self.p] @ coefficients, axis=0)
        total = np.hypot.reduce(controls[self.lead :], axis=0)
        varies = total > EXACT * self.sizes[self.p :]
        return 1 - np.divide(residual, total, out=np.zeros_like(total), where=varies) ** 2

    def _require_excitation(self, names: Sequence[str]) -> float:
        """The condition number of the states, each scaled to unit size, if they visit every direction."""
        own = slice(self.lead, self.p)
        sizes = np.where(self.sizes[own] > 0, self.sizes[own], 1.0)
        _, singular, rows = np.linalg.svd(self.R[own, own] / sizes)
        unvisited = rows[singular <= UNVISITED]
        if not len(unvisited):
            return float(1 / singular[-1])
        pivots = np.sort(qr(unvisited, mode="r", pivoting=True)[1][: len(unvisited)])
        sparse = np.linalg.solve(unvisited[:, pivots], unvisited)
        listed = [combination(row, sizes, names, 1e-6) for row in sparse[:8]]
        if len(sparse) > len(listed):
            listed.append(f"and {len(sparse) - len(listed)} more")
        raise ExcitationError(
            f"The recording never visits {len(sparse)} of the {count(len(names), 'state direction')}, so the "
            f"gains along them are unknown. These stay {'constant' if self.offset else 'at zero'}: "
            f"{'; '.join(listed)}. Add trials that start away from there, or remove redundant states."
        )


def combination(scaled: Array, sizes: Array, names: Sequence[str], negligible: float) -> str:
    """``x1 - 0.5 x3``, from coefficients on the states divided by their sizes."""
    magnitude = np.abs(scaled)
    kept = [a for a in np.sort(np.argsort(-magnitude)[:6]) if magnitude[a] > negligible * magnitude.max()]
    coefficients = scaled[kept] / sizes[kept]
    text = names[kept[0]]
    for a, coefficient in zip(kept[1:], coefficients[1:] / coefficients[0]):
        number = f"{abs(coefficient):.3g} "
        text += f" {'-' if coefficient < 0 else '+'} {'' if number == '1 ' else number}{names[a]}"
    return text + " + …" * int((magnitude > negligible * magnitude.max()).sum() > len(kept))


def _triangle(stream: Stream, lead: int) -> Array:
    """The R of the weighted samples ``[1, x, u]``, scaled so that R'R is their mean square."""
    width = lead + stream.n + stream.m
    R, total = np.zeros((width, width)), 0.0
    for chunk in stream.chunks:
        values = chunk.values[:, chunk.core]
        stack = np.empty((width, width + values.shape[1]))
        stack[:, :width], stack[:lead, width:], stack[lead:, width:] = R.T, 1.0, values
        if chunk.weight is None:
            total += values.shape[1]
        else:
            stack[:, width:] *= np.sqrt(chunk.weight[chunk.core])
            total += float(chunk.weight[chunk.core].sum())
        R = np.triu(lapack.dgeqrf(stack.T, lwork=64 * width, overwrite_a=True)[0][:width])
    return R / np.sqrt(total)
