"""Extreme points of a normalised set, and all the vertices of one that is a polytope."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import null_space
from scipy.spatial import HalfspaceIntersection, QhullError, cKDTree

from isdg_opt.errors import GeometryError
from isdg_opt.geometry.face import restricted
from isdg_opt.geometry.ranges import lowest
from isdg_opt.geometry.section import Section
from isdg_opt.inverse.frame import Frame
from isdg_opt.model.arrays import Array
from isdg_opt.model.coordinates import smat, spans, svec

_MAX_VERTICES = 200_000


def extreme_point(section: Section, function: Array) -> tuple[Frame, Array]:
    """An extreme point that maximises ``function``, as a point of its own face's frame."""
    rng = np.random.default_rng(0)
    if section.custom:
        # A generic direction has a single maximiser, which is therefore extreme.
        tilt = section.along(rng.standard_normal(len(function))) / math.sqrt(len(function))
        size = np.linalg.norm(section.along(function))
        function = function + (1e-5 * size if size > 1e-9 * np.linalg.norm(function) else 1.0) * tilt
    point = lowest(section, -function, accuracy=1e-10).point
    if point is None:
        raise GeometryError(
            "The set is unbounded in that direction under this normalization, so no cost is extreme there. "
            "Use normalization='trace'."
        )
    if section.custom:
        return section.frame, point

    cone, pulled = section.cone, np.array([function, section.scale])
    threshold = 1e-6
    for _ in range(sum(cone.frame.sizes) + 1):
        cone, point, inner = restricted(cone, point, cone.ranks(point, threshold))
        pulled = inner.pull(pulled)
        if cone.dimension <= 1:
            break
        # Slide along the face, never downhill, until an eigenvalue vanishes.
        objective, scale = cone.project(pulled)
        step = cone.project(rng.standard_normal(len(point)))
        step -= scale * (scale @ step) / (scale @ scale)
        near, far = sorted(np.concatenate(chord(cone.frame, point[None], step[None])), key=abs)
        downhill = near * (objective @ step) < -1e-8 * np.linalg.norm(objective) * np.linalg.norm(point)
        point, threshold = point + (far if downhill and abs(far) < 1e9 * abs(near) else near) * step, 1e-11
    return cone.frame, point


def chord(frame: Frame, points: Array, steps: Array) -> tuple[Array, Array]:
    """For each row, the least and largest t with ``point + t * step`` semidefinite. Points are definite."""
    scalars = [span.start for span, size in zip(spans(frame.sizes), frame.sizes) if size == 1]
    rates = [steps[:, scalars] / points[:, scalars]]
    for span, size in zip(spans(frame.sizes), frame.sizes):
        if size > 1:
            X, D = smat(points[:, span]), smat(steps[:, span])
            inverse = np.linalg.inv(np.linalg.cholesky(X))
            rates.append(np.linalg.eigvalsh(inverse @ D @ inverse.swapaxes(1, 2)))
    values = np.hstack(rates)
    with np.errstate(divide="ignore"):
        return -1 / np.maximum(values.max(axis=1), 0.0), 1 / np.maximum(-values.min(axis=1), 0.0)


def quadratic_forms(frame: Frame, vectors: list[Array]) -> Array:
    """The linear functions ``v'Xv`` of a point, for each piece's vectors v, given as columns."""
    rows = []
    for span, V in zip(spans(frame.sizes), vectors):
        rows.append(np.zeros((V.shape[1], frame.dimension)))
        rows[-1][:, span] = svec(V.T[:, :, None] * V.T[:, None, :])
    return np.vstack(rows)


def facets(section: Section) -> Array | None:
    """Rows F for which the set is ``F @ x >= 0``, or None if it is not found to be a polytope.

    The eigenvectors of a generic direction give a polytope around the set. The two are equal if every
    direction has those eigenvectors, or if every vertex lies in the set.
    """
    frame = section.frame
    if section.custom or section.dimension >= sum(frame.sizes):
        return None
    generic = section.along(np.random.default_rng(0).standard_normal(frame.dimension))
    rows = quadratic_forms(frame, [vectors for _, vectors in frame.spectra(generic)])
    normals = rows @ section.directions.T
    if np.abs(section.directions - normals.T @ rows).max(initial=0) < 1e-8:
        return rows
    if np.linalg.matrix_rank(normals, tol=1e-8) < section.dimension or _too_many(normals):
        return None
    return rows if frame.eigenvalues(vertices(section, rows)).min() > -1e-8 else None


def vertices(section: Section, rows: Array) -> Array:
    """The vertices of ``rows @ x >= 0`` in the affine hull, as rows."""
    normals, d = rows @ section.directions.T, section.dimension
    normals = normals[np.abs(normals).max(axis=1, initial=0) > 1e-10]
    if d == 0:
        corners = np.zeros((1, 0))
    elif d == 1:
        corners = np.array([[-1 / normals.max()], [-1 / normals.min()]])
    elif len(normals) == d + 1:
        heights = null_space(normals.T)[:, 0]
        corners = np.linalg.lstsq(normals, np.diag(heights.sum() / heights) - 1)[0].T
    elif _too_many(normals):
        raise GeometryError(
            f"This polytope has {len(normals)} facets in {d} dimensions, and may have over {_MAX_VERTICES:,} "
            "vertices. Use extreme_point or sample."
        )
    else:
        try:
            halfspaces = -np.column_stack([normals, np.ones(len(normals))])
            corners = HalfspaceIntersection(halfspaces, np.zeros(d), qhull_options="Qx Q12").intersections
        except QhullError:
            raise GeometryError("This polytope is too degenerate to list. Use extreme_point.") from None
        repeats = cKDTree(corners).query_pairs(1e-7, output_type="ndarray")[:, 1]
        corners = np.delete(corners, repeats, axis=0)
    return section.center + corners @ section.directions


def _too_many(normals: Array) -> bool:
    """McMullen's upper bound on the number of vertices."""
    count, d = normals.shape
    return d > 1 and math.comb(count - (d + 1) // 2, count - d) * 2 > _MAX_VERTICES
