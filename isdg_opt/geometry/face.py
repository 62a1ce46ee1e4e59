"""Facial reduction: the smallest face of the semidefinite cone that holds the whole solution set."""

from __future__ import annotations

import numpy as np

from isdg_opt.errors import ConvergenceError
from isdg_opt.inverse.cone import Cone
from isdg_opt.inverse.problem import Problem
from isdg_opt.inverse.solver import Solver, SolverFailure
from isdg_opt.model.arrays import Array
from isdg_opt.model.coordinates import join, split

_THIN = 1e-7
"""A set no thicker than this, relative to the known cost's own weights, counts as flat."""

FALLS_AWAY = 1e-5
"""An equation this weak on a face is round-off of one that the face meets identically."""


def minimal_face(problem: Problem, theta: Array, solver: Solver, definite_Q: bool) -> Cone:
    """The solution set's closure, in coordinates where the identity lies in its relative interior.

    ``theta`` is a member. The equations are bent, within the tolerance, to pass through it.
    """
    known = problem.point(theta)
    cone = problem.cone.through(known)
    spectra = cone.frame.spectra(known)
    largest = max(values[-1] for values, _ in spectra)
    factors, whitened = [], []
    for piece, (values, vectors) in zip(cone.frame.pieces, spectra):
        definite = piece.weight in problem.positive or (piece.weight == 0 and definite_Q)
        scale = np.maximum(values, 1e-30 * largest if definite else 1e-4 * largest)
        factors.append(vectors * np.sqrt(scale))
        whitened.append(np.diag(np.maximum(values, 0) / scale))
    known = join(whitened)
    cone = cone.transformed(factors).through(known)
    for _ in range(sum(cone.frame.sizes) + 1):
        known = known / cone.frame.eigenvalues(known).max()
        if cone.frame.eigenvalues(known).min() > 1e-3:
            return cone.centered(known)
        point, savings = _deepest(cone, solver)
        if cone.frame.eigenvalues(point).min() > _THIN:
            return cone.centered(point + known)
        cone, known = _reduced(cone, point + known, savings)
    raise ConvergenceError("The dimension of the solution set could not be settled.")


def restricted(cone: Cone, point: Array, ranks: list[int]) -> tuple[Cone, Array]:
    """The face of a point of these ranks, and the point in that face's coordinates."""
    point = cone.polished(point, ranks)
    ranges = cone.ranges(point, ranks)
    point = cone.frame.inner(ranges).pull(point)
    return cone.transformed(ranges, FALLS_AWAY).through(point), point


def _deepest(cone: Cone, solver: Solver) -> tuple[Array, Array]:
    """The point with the largest least eigenvalue, and the dual point that bounds it."""
    identity = cone.frame.identity()
    bare = Cone(cone.frame, cone.rows, np.eye(len(cone.rows)))

    def attempt(one: Solver) -> tuple[Array, Array]:
        point, multipliers = bare.margin(one, identity, identity)
        savings = multipliers @ cone.rows
        values, dual = cone.frame.eigenvalues(point), cone.frame.eigenvalues(savings)
        flat = dual.max() > 0 and dual.min() > -1e-5 * dual.max() and values.min() > -1e-5 * values.max()
        if not (values.max() > 0 and (flat or values.min() > _THIN * values.max())):
            raise SolverFailure("it showed neither an interior point nor a face")
        return point / values.max(), savings / (dual.max() or 1.0)

    return solver.first_success(cone.frame.sizes, attempt)


def _reduced(cone: Cone, point: Array, savings: Array) -> tuple[Cone, Array]:
    """Keep the directions where the point outweighs the dual point, which is zero on the face."""
    ranks = [
        int((values > np.maximum(np.einsum("ak,ab,bk->k", vectors, dual, vectors), _THIN)).sum())
        for (values, vectors), dual in zip(cone.frame.spectra(point), split(savings, cone.frame.sizes))
    ]
    return restricted(cone, point, ranks)
