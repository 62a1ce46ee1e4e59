"""Semidefinite blocks under homogeneous linear equations, and the numerical moves on such a cone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from isdg_opt.forward.lyapunov import is_definite
from isdg_opt.inverse.embedding import Embedding
from isdg_opt.inverse.programs import minimize
from isdg_opt.inverse.solver import Solver
from isdg_opt.model.arrays import Array
from isdg_opt.model.coordinates import join, split
from isdg_opt.tolerances import (
    DEFINITE,
    EPSILON,
    GAIN_TOLERANCE,
    SOLVER_ACCURACY,
    SOLVER_NOISE,
    STRUCTURE_TOLERANCE,
)

_CLEARLY = 100 * DEFINITE
"""The least eigenvalue, as a share of the norm, at which a search stops early. It leaves the checks room."""

_POLISHING_STEPS = 30
_STEP_CUTS = (DEFINITE, 10 * SOLVER_NOISE)
"""A Gauss-Newton step ignores singular values below each of these in turn, as the point may be degenerate."""


class Margin(NamedTuple):
    """A point of the kernel, and multipliers of the original equations that bound every point's margin."""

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
        """The cone whose equations are changed as little as can be for ``point`` to meet them."""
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
        """Maximise t over the kernel, with ``trace @ point == 1`` and ``point - t * shape`` in the cone.

        With ``stop_early`` only the sign of t is wanted. A definite point shows it, and so does a definite
        combination of the rows, to which no point of the cone is orthogonal.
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
            return stop_early and (self._definite(point(x)) or self._definite(-y @ self.rows))

        x, y = minimize(solver, self.embedding.sizes, trace, rows, -drift, 0, accuracy, shows_sign)
        return Margin(point(x), -y @ self.mix)

    def _definite(self, point: Array) -> bool:
        floor = _CLEARLY * np.linalg.norm(point)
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
            nulls = [np.eye(len(U)) - U @ U.T for U in self.ranges(best, ranks)]
            tangent = self.rows - join(
                [N @ rows @ N for N, rows in zip(nulls, split(self.rows, self.embedding.sizes))]
            )
            tangent -= np.outer(tangent @ best, best) / (best @ best)
            left, singular, right = svd(tangent)
            steps = (
                (residual @ left / np.where(singular > cut, singular, np.inf)) @ right for cut in _STEP_CUTS
            )
            trial = min(
                (self._truncated(best - s, ranks) for s in steps), key=lambda p: np.linalg.norm(self.rows @ p)
            )
            if np.linalg.norm(self.rows @ trial) > 0.9 * np.linalg.norm(residual):
                break
            best = trial
        return best

    def _truncated(self, point: Array, ranks: Sequence[int]) -> Array:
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
    """Orthonormal rows for the singular values above ``threshold``, and the matrix that makes them."""
    right, singular, left = svd(rows.T)
    kept = singular > threshold
    return right.T[kept], left[kept] / singular[kept, None]


def complement(rows: Array) -> Array:
    """Orthonormal rows that span everything orthogonal to these independent ones."""
    return np.linalg.qr(rows.T, mode="complete")[0].T[len(rows) :]
