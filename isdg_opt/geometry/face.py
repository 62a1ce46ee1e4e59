"""Facial reduction: the smallest face of the semidefinite cone that holds the whole solution set.

Widen the equations by ε, and follow the analytic centre X(ε) as ε falls. An eigenvalue of X(ε) that stays
belongs to the face, and one that falls like ε is zero on the whole set. One that falls like a root of ε
shows that round-off in the gain moves the face by that root, so that floating point cannot find it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from isdg_opt.geometry.ranges import NEGLIGIBLE
from isdg_opt.geometry.relaxation import Relaxation
from isdg_opt.geometry.slack_cone import SlackCone, orthonormalized
from isdg_opt.inverse.cone import Cone
from isdg_opt.inverse.embedding import Embedding
from isdg_opt.inverse.problem import Problem
from isdg_opt.model.arrays import Array
from isdg_opt.model.coordinates import join
from isdg_opt.tolerances import GAIN_TOLERANCE, SOLVER_NOISE

VISIBLE = GAIN_TOLERANCE
"""A change of a cost by less than this share of it, in the user's units, is not worth telling."""

SMALL_LEAK = 1e-3
"""Round-off that moves a set by this share of its thickness is bounded well by its first-order effect."""

_WIDER = 100
"""The second centre is that of equations widened this many times as much."""

_STAYS, _VANISHES = 0.1, 0.8
"""The powers of ε up to which an eigenvalue counts as constant, and from which as proportional."""


class Face(NamedTuple):
    """A cone of members with the identity inside. If not ``sharp``, its dimension is only an upper bound."""

    cone: SlackCone
    sharp: bool


def minimal_face(problem: Problem, relaxation: Relaxation, start: Embedding, known: Array) -> Face:
    """The closure of the solution set. ``known`` is a member, and ``start`` has the identity beside it.

    Most sets are far thicker than their round-off, and are their own face.
    """
    kernel = relaxation.kernel(problem.embedding, start)
    if np.linalg.norm(relaxation.leak(kernel), axis=0).sum() < SMALL_LEAK:
        return Face(kernel, sharp=True)
    trend = _Trend.of(relaxation, problem.embedding, start)
    if _hides_a_weight(problem, trend):
        return Face(trend.kernel, sharp=False)
    if not trend.is_clear and (forced := _on_forced_face(problem, relaxation, known)):
        return forced if forced.sharp else Face(trend.kernel, sharp=False)
    return _read_face(problem, trend)


class _Trend(NamedTuple):
    """How the centre changes with ε.

    Attributes:
        relaxation: the equations, widened by ε.
        kernel: the cone of the equations, with X(ε) at the identity.
        balanced: the blocks before any centring.
        centers: the ``theta`` of X(ε) and of the wider centre.
        powers: for each block, the powers of ε that its eigenvalues follow.
    """

    relaxation: Relaxation
    kernel: SlackCone
    balanced: Embedding
    centers: list[Array]
    powers: list[Array]

    @classmethod
    def of(cls, relaxation: Relaxation, balanced: Embedding, start: Embedding) -> _Trend:
        trace = balanced.apply(balanced.identity())
        center = relaxation.cone(start).at_analytic_center(trace).embedding
        wider = relaxation.times(_WIDER).cone(center).at_analytic_center(trace).embedding
        factors = (_quotient(thin.factor, thick.factor) for thin, thick in zip(center.blocks, wider.blocks))
        powers = [2 * np.log(np.linalg.svd(T, compute_uv=False)) / np.log(_WIDER) for T in factors]
        centers = [one.apply(one.identity()) for one in (center, wider)]
        kernel = relaxation.kernel(balanced, center).through_identity()
        return cls(relaxation, kernel, balanced, centers, powers)

    @property
    def is_clear(self) -> bool:
        powers = np.abs(np.concatenate(self.powers))
        return bool(((powers < _STAYS) | (powers > _VANISHES)).all())


def _hides_a_weight(problem: Problem, trend: _Trend) -> bool:
    """Whether a diagonal entry falls like ε, as the gain hardly feels it, yet shows in the user's units."""
    diagonal = join([np.eye(size) for size in problem.sizes]) > 0
    thin, thick = (problem.space.coordinates(theta)[diagonal] for theta in trend.centers)
    return bool(thin[thick > _WIDER**_VANISHES * thin].sum() > VISIBLE * thin.sum())


def _on_forced_face(problem: Problem, relaxation: Relaxation, known: Array) -> Face | None:
    """Chains of integrators give roots of ε, but there linear algebra finds the unweighted directions."""
    if problem.forced_face is None:
        return None
    inner = problem.embedding.inner(problem.forced_face[1])
    if not inner.blocks:
        return None
    point = inner.adjoint(known)
    if np.linalg.norm(inner.apply(point) - known) > NEGLIGIBLE * np.linalg.norm(known):
        return None  # The known cost does weigh those directions.
    balanced = problem.embedding.then(inner)
    # The directions themselves have errors, which the equations on the face inherit.
    relaxation, start = relaxation.times(_WIDER).around(balanced, point)
    return _read_face(problem, _Trend.of(relaxation, balanced, start))


def _read_face(problem: Problem, trend: _Trend) -> Face:
    """Keep the directions that stay. R_ii cannot lose any, since the set has an admissible member."""
    kernel, ranks = trend.kernel, [int((powers < _STAYS).sum()) for powers in trend.powers]
    reduced = {block.weight for block, rank in zip(kernel.embedding.blocks, ranks) if rank < block.size}
    if not trend.is_clear or reduced & problem.space.positive:
        return Face(kernel, sharp=False)
    if not reduced:
        return Face(kernel, sharp=True)
    balanced, pairs = trend.balanced, zip(trend.balanced.blocks, kernel.embedding.blocks)
    center = join([T @ T.T for T in (_quotient(block.factor, thin.factor) for block, thin in pairs)])
    rows = orthonormalized(balanced.adjoint(trend.relaxation.equations(balanced, trend.centers[0])))
    bare = Cone(balanced, rows, np.eye(len(rows)))
    face, point, _ = restricted(bare, center, ranks)
    return Face(SlackCone(face.embedding, face.rows).centered(point), sharp=True)


def restricted(cone: Cone, point: Array, ranks: list[int]) -> tuple[Cone, Array, Embedding]:
    """The face of a point of these ranks, the point in its coordinates, and the map between the two."""
    point = cone.polished(point, ranks)
    ranges = cone.ranges(point, ranks)
    inner = cone.embedding.inner(ranges)
    point = inner.adjoint(point)
    # An equation this weak on the face is the error of one that the face meets identically.
    return cone.transformed(ranges, SOLVER_NOISE).through(point), point, inner


def _quotient(V: Array | None, W: Array | None) -> Array:
    """The T with ``V T = W``, for two factors of one block. A V of None is the identity."""
    assert W is not None
    if V is None:
        return W
    lengths = np.linalg.norm(V, axis=1, keepdims=True) + ~V.any(axis=1, keepdims=True)
    return np.linalg.lstsq(V / lengths, W / lengths, rcond=0)[0]
