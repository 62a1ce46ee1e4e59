"""Facial reduction: the smallest face of the semidefinite cone that holds the whole solution set."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from isdg_opt.geometry.section import analytic_frame
from isdg_opt.inverse.accept import DEFINITE
from isdg_opt.inverse.cone import Cone
from isdg_opt.inverse.forced import forced_face
from isdg_opt.inverse.frame import Frame
from isdg_opt.inverse.problem import Problem
from isdg_opt.inverse.solver import Solver, SolverFailure
from isdg_opt.model.arrays import Array
from isdg_opt.model.coordinates import join, split

_THIN = 1e-7
"""A set no thicker than this, relative to the known cost's own weights, counts as flat."""

_SHIFTS = (1e-7, 1e-3)

FALLS_AWAY = 1e-5
"""An equation this weak on a face is round-off of one that the face meets identically."""


class Face(NamedTuple):
    """A cone with the identity in its relative interior. If not ``exact``, it only encloses the set."""

    cone: Cone
    exact: bool = True


def minimal_face(problem: Problem, theta: Array, solver: Solver, definite_Q: bool) -> Face:
    """The solution set's closure. ``theta`` is a member, and the equations are bent to pass through it."""
    cone, known = problem.cone, problem.point(theta)
    if not definite_Q and (forced := forced_face(problem)):
        inner = cone.frame.inner(forced[1])
        if inner.pieces and np.linalg.norm(inner.push(inner.pull(known)) - known) < _THIN * np.linalg.norm(
            known
        ):
            cone, known = forced[0], inner.pull(known)
    bend = float(np.linalg.norm(cone.rows @ known) / np.linalg.norm(known))
    values = np.linalg.eigvalsh(split(theta, problem.sizes)[0])
    thin = definite_Q and values[0] < DEFINITE * values[-1]
    start = cone, known = _whitened(problem, cone.through(known), known, definite_Q and not thin)
    turned = False
    for _ in range(0 if thin else sum(cone.frame.sizes) + 1):
        known = known / cone.frame.eigenvalues(known).max()
        point = 0 * known
        if cone.frame.eigenvalues(known).min() <= 1e-3:
            point, savings = _deepest(cone, solver)
            if cone.frame.eigenvalues(point).min() <= _THIN:
                before = sorted(size for size in cone.frame.sizes if size > 1)
                cone, known = _reduced(cone, point + known, savings)
                turned |= before != sorted(size for size in cone.frame.sizes if size > 1)
                continue
            # The set is not much thicker than the error in its equations. Thickening would only move a ray.
            if cone.dimension > 1 and cone.frame.eigenvalues(point).min() < min(1e8 * max(bend, 1e-13), 1e-3):
                break
        if not turned or _clear_order(*start) == sum(cone.frame.sizes):
            return Face(cone.centered(point + known))
        break
    return Face(_thickened(*start, max(_SHIFTS[0], min(1e6 * bend, _SHIFTS[1]))), exact=False)


def _whitened(problem: Problem, cone: Cone, known: Array, definite_Q: bool) -> tuple[Cone, Array]:
    """Coordinates in which the known point is the identity, but for eigenvalues that may be zero."""
    spectra = cone.frame.spectra(known)
    largest = max(values[-1] for values, _ in spectra)
    factors, blocks = [], []
    for piece, (values, vectors) in zip(cone.frame.pieces, spectra):
        definite = piece.weight in problem.positive or (piece.weight == 0 and definite_Q)
        scale = np.maximum(values, 1e-30 * largest if definite else 1e-4 * largest)
        factors.append(vectors * np.sqrt(scale))
        blocks.append(np.diag(np.maximum(values, 0) / scale))
    return cone.transformed(factors).through(join(blocks)), join(blocks)


def _thickened(cone: Cone, known: Array, shift: float) -> Cone:
    """The cone with an interior that holds every member, moved by about ``shift`` times the identity."""
    inner = known + shift * cone.frame.identity()
    return cone.through(inner).centered(inner)


def _clear_order(cone: Cone, known: Array) -> int | None:
    """The rank of the set's inner points, or None where floating point cannot tell.

    As a thickened set thins, each eigenvalue of its centre either stays or falls in proportion. One that
    falls like a root shows that round-off in the gains moves the face by a root of its size.
    """
    bare = Cone(cone.frame.inner([np.eye(size) for size in cone.frame.sizes]), cone.rows, cone.mix)
    spectra = []
    for shift in _SHIFTS:
        frame = analytic_frame(_thickened(bare, known, shift), cone.frame.identity()).frame
        values = cone.frame.eigenvalues(frame.push(frame.identity()))
        spectra.append(np.sort(values) / values.sum())
    exponents = np.log(spectra[0] / spectra[1]) / np.log(_SHIFTS[0] / _SHIFTS[1])
    return int((exponents < 0.1).sum()) if ((exponents < 0.1) | (exponents > 0.8)).all() else None


def restricted(cone: Cone, point: Array, ranks: list[int]) -> tuple[Cone, Array, Frame]:
    """The face of a point of these ranks, the point in its coordinates, and the frame between the two."""
    point = cone.polished(point, ranks)
    ranges = cone.ranges(point, ranks)
    inner = cone.frame.inner(ranges)
    point = inner.pull(point)
    return cone.transformed(ranges, FALLS_AWAY).through(point), point, inner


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
    return restricted(cone, point, ranks)[:2]
