"""The equations ``M_i θ = 0`` relaxed to ``|M_i θ| ≤ ρ(θ)``, row by row, to allow for round-off.

Each radius ρ_k is a non-negative linear function of the cost, so the relaxed set is again a cone. It contains
every cost that is exact up to round-off, and has an interior even where the exact set has none.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from isdg_opt.forward.loop import ClosedLoop
from isdg_opt.geometry.slack_cone import SlackCone, orthonormalized, whitening
from isdg_opt.inverse.cone import svd
from isdg_opt.inverse.embedding import Embedding
from isdg_opt.inverse.problem import Problem
from isdg_opt.model.arrays import Array
from isdg_opt.model.coordinates import join, split
from isdg_opt.tolerances import EPSILON

_LAST_DIGITS = 8 * EPSILON
"""The relative error that an exact gain or plant may have in each entry, from the arithmetic that made it."""

_PROBED_ENTRIES = 1000
"""M_i is rebuilt one to four times, until about this many columns have sampled its round-off."""

_ABOVE_NOISE = 2
"""An equation counts towards the rank if its singular value is this many times what round-off can give."""


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The costs with ``|rows @ theta| <= radii @ theta``. The structure's rows come first, then M_i's."""

    rows: Array
    radii: Array

    @classmethod
    def for_round_off(cls, problem: Problem) -> Relaxation:
        """Radii for the round-off in M_i, measured by rebuilding it from a perturbed plant and gains."""
        rules, rng = problem.space.rule_rows, np.random.default_rng(0)
        moved = np.zeros(problem.rows.shape)
        for _ in range(np.clip(_PROBED_ENTRIES // problem.rows.shape[1], 1, 4)):
            rows = problem.equations([_with_other_last_digits(loop, rng) for loop in problem.loops])
            moved = np.maximum(moved, np.abs(rows - problem.rows))
        rows = np.vstack([rules, problem.rows])
        errors = np.vstack([0 * rules, moved]) + _LAST_DIGITS * np.abs(rows)
        # For semidefinite X, |<E, X>| <= Σ_a (Σ_b |E_ab|) X_aa.
        blocks = split(errors, problem.space.outer)
        radii = join([block.sum(axis=2)[..., None] * np.eye(block.shape[1]) for block in blocks])
        # A trace of R_ii keeps every radius positive at every admissible cost.
        own = problem.embedding.apply(problem.embedding.identity(lambda w: w == 1 + problem.i))
        return cls(rows, radii + EPSILON * np.outer(radii.max(axis=1) + EPSILON**2, own))

    def times(self, factor: float) -> Relaxation:
        return replace(self, radii=factor * self.radii)

    def around(self, embedding: Embedding, point: Array) -> tuple[Relaxation, Embedding]:
        """Return a relaxation with the semidefinite ``point`` strictly inside, and coordinates centred there.

        In the new embedding, the identity is ``point`` plus a tiny multiple of I. If its residual exceeds
        half of a radius, the gain is less exact than round-off, and all radii grow.
        """
        theta, identity = embedding.apply(point), embedding.identity()
        reach = np.linalg.norm(embedding.adjoint(self.rows), axis=1) * np.linalg.norm(identity)
        lift = 1 / max(1 / EPSILON / np.abs(point).max(), 4 * (reach / (self.radii @ theta)).max())
        embedding = embedding.then(whitening(embedding, np.where(identity, np.abs(point) + lift, point)))
        theta = embedding.apply(embedding.identity())
        residuals, radii = np.abs(embedding.adjoint(self.rows) @ embedding.identity()), self.radii @ theta
        excess = np.maximum(2 * residuals - radii, 0)
        shared = np.minimum((excess / radii).max() * radii, excess.max())
        return replace(
            self, radii=self.radii + np.outer(shared, self._profile / (self._profile @ theta))
        ), embedding

    def cone(self, embedding: Embedding) -> SlackCone:
        """Return the relaxed set as a cone with equations, by two slacks ``ρ_k ∓ M_k θ ≥ 0`` for each row.

        The slacks are scaled to be 1 at the identity of ``embedding``, if that lies inside.
        """
        rows, radii = embedding.adjoint(self.rows), embedding.adjoint(self.radii)
        residual, radius = rows @ embedding.identity(), radii @ embedding.identity()
        residual = residual * (np.abs(residual) < radius).all()
        above, below = np.diag(radius - residual), np.diag(radius + residual)
        equations = np.block([[2 * rows, above, -below], [-2 * radii, above, below]])
        return SlackCone(embedding, orthonormalized(equations), 2 * len(rows))

    def equations(self, balanced: Embedding, theta: Array) -> Array:
        """Return independent equations that ``theta`` meets exactly, and that are within the radii of M.

        Row k is ``M_k - κ_k ρ_k``, with ``κ_k = M_k θ / ρ_k(θ)``. As ``theta`` is an interior point,
        ``|κ_k| < 1``. Rows that are dependent up to round-off are dropped, by an SVD in the coordinates of
        ``balanced``, scaled so that round-off is equal in all rows and columns.
        """
        profile = split(balanced.adjoint(self._profile), balanced.sizes)
        scales = [np.diag(np.maximum(block.diagonal(), EPSILON**2) ** -0.5) for block in profile]
        even = balanced.then(balanced.inner(scales))
        shares = self.rows @ theta / (self.radii @ theta)
        rows = (self.rows - shares[:, None] * self.radii) / (self.radii @ even.apply(even.identity()))[
            :, None
        ]
        left, singular, _ = svd(even.adjoint(rows))
        kept = left[:, singular > _ABOVE_NOISE * np.sqrt(len(rows))][:, : balanced.dimension - 1]
        return rows if kept.shape[1] == len(rows) else kept.T @ rows

    def kernel(self, balanced: Embedding, embedding: Embedding) -> SlackCone:
        """The solution set up to round-off: the cone of ``equations`` at the identity of ``embedding``."""
        rows = self.equations(balanced, embedding.apply(embedding.identity()))
        return SlackCone(embedding, orthonormalized(embedding.adjoint(rows)))

    def perturbation(self, kernel: SlackCone) -> Array:
        """Return a matrix L that bounds how far the relaxed set departs from the equations of ``kernel``.

        Every x of the relaxed set with ``tr x = tr I`` has ``kernel.rows @ x = Lu`` for some u with all
        ``|u_k| ≤ 1``. L has one column for each of ``rows``.
        """
        rows, radii = kernel.adjoint(self.rows), kernel.adjoint(self.radii)
        inside = rows @ kernel.rows.T
        widest = np.linalg.norm(radii, axis=1) + np.linalg.norm(rows - inside @ kernel.rows, axis=1)
        return np.linalg.pinv(inside / widest[:, None], rcond=0) * sum(kernel.sizes)

    @property
    def _profile(self) -> Array:
        """The mean of the radii, each scaled to a largest entry of 1.

        It is zero for a weight without any effect.
        """
        return (self.radii / self.radii.max(axis=1, keepdims=True)).mean(axis=0)


def _with_other_last_digits(loop: ClosedLoop, rng: np.random.Generator) -> ClosedLoop:
    def moved(matrix: Array) -> Array:
        return matrix * (1 + _LAST_DIGITS * rng.choice((-1, 1), matrix.shape))

    return ClosedLoop(replace(loop.plant, A=moved(loop.plant.A), B=moved(loop.plant.B)), moved(loop.K))
