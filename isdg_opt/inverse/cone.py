"""The cone ``{X ⪰ 0: rows @ X = 0}``: its margin program, its faces and its changes of coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from isdg_opt.forward.lyapunov import is_definite
from isdg_opt.inverse.embedding import Embedding
from isdg_opt.inverse.factors import MANY_ROWS, Householder
from isdg_opt.inverse.programs import minimize
from isdg_opt.inverse.solver import INTERIOR, Solver
from isdg_opt.model.arrays import Array
from isdg_opt.model.coordinates import join, split
from isdg_opt.tolerances import (
    DEFINITE,
    EPSILON,
    GAIN_TOLERANCE,
    ROUND_OFF,
    SOLVER_ACCURACY,
    STRUCTURE_TOLERANCE,
)

_CLEARLY = 100 * DEFINITE
"""The least eigenvalue, as a share of the norm, at which a search stops early. It leaves the checks room."""

BARELY_DEFINITE = 10 * ROUND_OFF
"""A least eigenvalue of this share of the norm is more than round-off. A stiff game allows no more."""

_NEARLY_BEST = 0.25
"""Below ``_CLEARLY``, a search stops at this share of the largest margin that its multipliers still allow."""

_POLISHING_STEPS = 30
_STEP_CUT = DEFINITE
"""A Gauss-Newton step ignores singular values below this, as the point may be degenerate."""


class Margin(NamedTuple):
    """The answer of ``Cone.margin``: the maximiser, and the dual multipliers of the original equations."""

    point: Array
    multipliers: Array


@dataclass(frozen=True, eq=False)
class Cone:
    """The points of ``embedding`` with semidefinite blocks and ``rows @ point == 0``.

    The rows are orthonormal, and are ``mix`` times the original equations.
    """

    embedding: Embedding
    rows: Array
    mix: Array

    @property
    def dimension(self) -> int:
        """The dimension of the kernel, which is the cone's if some point has definite blocks."""
        return self.embedding.dimension - len(self.rows)

    def project(self, point: Array) -> Array:
        return point - point @ self.rows.T @ self.rows

    def kernel(self) -> Array:
        """An orthonormal basis of the kernel, as rows."""
        return complement(self.rows)

    def transformed(self, factors: Sequence[Array], threshold: float = 0.0) -> Cone:
        """The cone of the blocks S for which ``T S T'`` lies in this one.

        Narrow factors restrict the cone to a face, where equations weaker than ``threshold`` fall away.
        """
        inner = self.embedding.inner(factors)
        rows, mix = orthonormal(inner.adjoint(self.rows), threshold)
        return Cone(self.embedding.then(inner), rows, mix @ self.mix)

    def centered(self, point: Array, floor: float = 0.0) -> Cone:
        """The same cone in coordinates where ``point``, with its eigenvalues raised to a floor, is I."""
        spectra = self.embedding.spectra(point)
        least = floor * max(np.abs(values).max() for values, _ in spectra)
        return self.transformed(
            [vectors * np.sqrt(np.maximum(np.abs(values), least)) for values, vectors in spectra]
        )

    def through(self, point: Array) -> Cone:
        """Return the cone with the least change of ``rows`` that makes ``rows @ point`` zero."""
        direction = point / np.linalg.norm(point)
        rows, mix = orthonormal(self.rows - np.outer(self.rows @ direction, direction), GAIN_TOLERANCE)
        return Cone(self.embedding, rows, mix @ self.mix)

    def margin(
        self,
        solver: Solver,
        trace: Array,
        shape: Array,
        accuracy: float = SOLVER_ACCURACY,
        stop_early: bool = False,
    ) -> Margin:
        """Maximise t subject to ``rows @ point == 0``, ``trace @ point == 1`` and ``point ⪰ t · shape``.

        With ``stop_early`` only the sign of t is wanted. The interior-point method then stops at a definite
        point, which shows t > 0, or at a definite combination of the rows, which shows that the cone is {0}.
        While neither is ruled out, it continues beyond ``accuracy``.
        """
        reach = self.project(trace)
        size = float(trace @ shape)
        if not len(self.rows):
            return Margin(shape / size, np.zeros(self.mix.shape[1]))
        if np.linalg.norm(reach) < STRUCTURE_TOLERANCE:  # The kernel has no point at this scale.
            return Margin(0 * reach, self.rows @ trace @ self.mix)
        drift = self.rows @ shape
        rows = self.rows - np.outer(drift, trace) / size

        def point(x: Array) -> Array:
            return self.project(x + (size - trace @ x) / size * shape) / size

        def shows_sign(x: Array, y: Array) -> bool:
            found, low, high = point(x), 1 - trace @ x / size, 1 + drift @ y / size
            room = _NEARLY_BEST * high / size / np.linalg.norm(found)
            return (
                self._definite(found, min(max(room, BARELY_DEFINITE), _CLEARLY))
                or self._definite(-y @ self.rows, _CLEARLY)
                or (room < _NEARLY_BEST * BARELY_DEFINITE and abs(high - low) < accuracy)
            )

        program = solver, self.embedding.sizes, trace, rows, -drift, 0
        early = stop_early and solver.name == INTERIOR
        x, y = minimize(*program, ROUND_OFF, shows_sign) if early else minimize(*program, accuracy)
        return Margin(point(x), -y @ self.mix)

    def _definite(self, point: Array, share: float) -> bool:
        floor = share * np.linalg.norm(point)
        return all(is_definite(X - floor * np.eye(len(X))) for X in split(point, self.embedding.sizes))

    def ranks(self, point: Array, threshold: float) -> list[int]:
        """How many eigenvalues of each block exceed ``threshold`` times the largest of all."""
        spectra = self.embedding.spectra(point)
        largest = max(values[-1] for values, _ in spectra)
        return [int((values > threshold * largest).sum()) for values, _ in spectra]

    def ranges(self, point: Array, ranks: Sequence[int]) -> list[Array]:
        """The leading eigenvectors of each block."""
        return [
            vectors[:, len(vectors) - rank :]
            for (_, vectors), rank in zip(self.embedding.spectra(point), ranks)
        ]

    def polished(self, point: Array, ranks: Sequence[int]) -> Array:
        """A nearby semidefinite point of these ranks that meets the equations better, by Gauss-Newton."""
        best = self._truncated(point, ranks)
        for _ in range(_POLISHING_STEPS):
            residual = self.rows @ best
            if np.linalg.norm(residual) <= 4 * EPSILON * np.linalg.norm(best):
                break
            trial = self._truncated(best - self._tangent_step(best, ranks), ranks)
            if np.linalg.norm(self.rows @ trial) > 0.9 * np.linalg.norm(residual):
                break
            best = trial
        return best

    def _tangent_step(self, point: Array, ranks: Sequence[int]) -> Array:
        """The Gauss-Newton step for ``rows @ point = 0``, to be subtracted from the point.

        It is tangent to the matrices of these ranks, so ``N'ΔN = 0`` for each block's null space N, and
        is orthogonal to the point. Of the two sets of equations, the larger is solved by projection and the
        other by an SVD.
        """
        spectra, unit = self.embedding.spectra(point), point / np.linalg.norm(point)
        nulls = [vectors[:, : len(vectors) - rank] for (_, vectors), rank in zip(spectra, ranks)]
        null, residual = self.embedding.inner(nulls), self.rows @ point
        if MANY_ROWS <= len(self.rows) > null.dimension:
            held = np.vstack([null.apply(np.eye(null.dimension)), unit])
            first = residual @ self.rows
            rows, residual = self.project(held), -held @ first
        else:
            first, rows = 0 * point, self.rows - (null.apply(null.adjoint(self.rows)) if null.blocks else 0)
            rows -= np.outer(rows @ unit, unit)
        left, singular, right = svd(rows)
        return first + (residual @ left / np.where(singular > _STEP_CUT, singular, np.inf)) @ right

    def _truncated(self, point: Array, ranks: Sequence[int]) -> Array:
        """Keep each block's ``rank`` largest eigenvalues, where positive, and set the others to zero."""
        blocks = []
        for (values, vectors), rank in zip(self.embedding.spectra(point), ranks):
            kept = np.where(np.arange(len(values)) >= len(values) - rank, np.maximum(values, 0), 0)
            blocks.append(vectors * kept @ vectors.T)
        return join(blocks)


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin singular value decomposition, by the slower driver where the fast one does not converge."""
    try:
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd", check_finite=False)


def orthonormal(rows: Array, threshold: float) -> tuple[Array, Array]:
    """Return an orthonormal basis of the rows' span, and the matrix ``mix`` with ``basis = mix @ rows``.

    Singular values up to ``threshold`` count as zero. QR is three times faster than the SVD, and is used for
    many rows if its inverse shows that no singular value is that small.
    """
    if MANY_ROWS <= len(rows) <= rows.shape[1]:
        factors = Householder(rows)
        with np.errstate(all="ignore"):
            if np.linalg.norm(mix := factors.mix()) * threshold < 1:
                return factors.span(), mix
    right, singular, left = svd(rows.T)
    kept = singular > threshold
    return right.T[kept], left[kept] / singular[kept, None]


def complement(rows: Array) -> Array:
    """Orthonormal rows that span everything orthogonal to these independent ones."""
    return np.linalg.qr(rows.T, mode="complete")[0].T[len(rows) :]
