"""A solution set's projection on a few entries, as the convex hull of extreme points."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from isdg_opt.geometry.extreme import extreme_point
from isdg_opt.geometry.face import VISIBLE
from isdg_opt.geometry.ranges import NEGLIGIBLE
from isdg_opt.geometry.solution_set import SolutionSet
from isdg_opt.model.arrays import Array
from isdg_opt.model.coordinates import join
from isdg_opt.model.cost import Weights
from isdg_opt.model.entries import Entry
from isdg_opt.tolerances import DEFINITE, SOLVER_ACCURACY, SOLVER_NOISE

_FLAT = SOLVER_NOISE
"""A hull no thicker than this share of its extent is flat, as extreme points are no more accurate."""

_LISTED_DIMENSION, _POLYTOPE_PROGRAMS = 10, 500
"""All of a polytope's vertices are listed up to the first dimension. Beyond it, the vertices of its
projection are sought with at most the second number of programs."""


class Outline(NamedTuple):
    """A projected solution set, ready to draw. All arrays have one point a row.

    Attributes:
        corners: of the hull, in order around it if it is flat.
        extreme: the projected extreme points that were found.
        exits: where the set leaves the drawn region for infinity.
        exact: whether the hull is the whole projection. Otherwise it lies inside it.
    """

    corners: Array
    extreme: Array
    exits: Array
    exact: bool


def outline(cone: SolutionSet, entries: Sequence[Entry], member: Weights, budget: int) -> Outline:
    """Project the set on ``entries``. An unbounded one is cut off by a box around ``member``.

    ``member`` is a normalised cost of the set. ``budget`` is the most programs to solve for a curved set.
    """
    sizes = tuple(map(len, member.blocks))
    functions = np.array([entry.vector(sizes) for entry in entries])
    if cone.is_bounded:
        points, exact = _projected(cone, functions, budget)
        return Outline(corners(points), points, points[:0], exact)

    # The set at unit trace is bounded, so project that, with the user's scale as a last coordinate. Dividing
    # by it gives the user's points. A point whose scale is zero is a ray along which their set is unbounded.
    lifted = np.vstack([functions, cone._normalization.vector])
    points, exact = _projected(cone.normalized("trace"), lifted, budget)
    points = np.where(np.abs(points) > NEGLIGIBLE * np.abs(points).max(axis=0), points, 0.0)
    points = _clipped(points, points[:, -1])
    scale = points[:, -1]
    finite = scale > DEFINITE * scale.max()
    extreme, rays = points[finite, :-1] / scale[finite, None], points[~finite, :-1]
    # The box reaches beyond the member and the nearer extreme points. Rays are followed far past its walls.
    inner = functions @ join(member.blocks)
    near = extreme if exact else extreme[scale[finite] >= 0.1 * scale.max()]
    reach = np.maximum(1.5 * np.abs(near).max(axis=0), 2.5 * np.abs(inner))
    reach[reach == 0] = reach.max() or 1.0
    rays = rays[rays.any(axis=1)]
    rays = 100 * rays / np.abs(rays / reach).max(axis=1, keepdims=True, initial=0)
    region = np.vstack([extreme, (extreme[:, None] + rays).reshape(-1, len(entries))])
    walls = [(j, sign) for j in range(len(entries)) for sign in (1, -1) if (sign * rays[:, j] > 0).any()]
    for j, sign in walls:
        region = corners(_clipped(region, reach[j] - sign * region[:, j]))
        extreme = extreme[sign * extreme[:, j] <= reach[j]]
    cuts = [region[sign * region[:, j] >= reach[j] * (1 - DEFINITE)] for j, sign in walls]
    exits = np.array([cut.mean(axis=0) for cut in cuts if len(cut)]).reshape(-1, len(entries))
    return Outline(corners(region), extreme, exits, exact)


def corners(points: Array) -> Array:
    """The vertices of the points' hull, whatever its dimension."""
    flat = flattened(points)
    if flat.shape[1] < 2:
        return points[[flat.argmin(), flat.argmax()]] if flat.shape[1] else points[:1]
    return points[ConvexHull(flat).vertices]


def flattened(points: Array) -> Array:
    """Coordinates within the points' affine hull, in which they have about unit extent."""
    along, _ = _directions(points)
    return (points - points.mean(axis=0)) @ along.T


def _directions(points: Array) -> tuple[Array, Array]:
    """Linear functions that vary over the points, and ones that do not. Fixed coordinates are in neither."""
    extent = np.ptp(points, axis=0)
    varies = extent > VISIBLE * np.abs(points).max(axis=0)
    if not varies.any():
        return points[:0], points[:0]
    scaling = np.eye(len(extent))[varies] / extent[varies, None]
    scaled = (points - points.mean(axis=0)) @ scaling.T
    basis = np.linalg.eigh(scaled.T @ scaled)[1].T
    wide = np.ptp(scaled @ basis.T, axis=0) > _FLAT
    return basis[wide] @ scaling, basis[~wide] @ scaling


def _projected(cone: SolutionSet, functions: Array, budget: int) -> tuple[Array, bool]:
    """Extreme points of a bounded set's image under ``functions``, and whether those are all of them."""

    def furthest(direction: Array) -> Array:
        return functions @ join(extreme_point(cone._section, direction @ functions).blocks)

    if cone.is_polytope and cone.dimension <= _LISTED_DIMENSION:
        return np.array([functions @ join(vertex.blocks) for vertex in cone.vertices()]), True
    points, complete = _refined(furthest, len(functions), _POLYTOPE_PROGRAMS if cone.is_polytope else budget)
    return points, complete and cone.is_polytope


def _refined(furthest: Callable[[Array], Array], size: int, budget: int) -> tuple[Array, bool]:
    """Approximate a convex set in ``size`` dimensions from inside. Return points, and whether that is exact.

    ``furthest(d)`` is the set's point that maximises ``d @ point``. Once the points span the set's affine
    hull, the largest facet of their hull is pushed outward, until none moves or ``budget`` points are spent.
    """
    points = np.array([furthest(sign * axis) for axis in np.eye(size) for sign in (1, -1)])
    while len(across := _directions(points)[1]):
        points = np.vstack([points, *(furthest(sign * normal) for normal in across for sign in (1, -1))])
        if len(_directions(points)[1]) >= len(across):
            break
    along, _ = _directions(points)
    if len(along) < 2:
        return corners(points), True
    origin, settled = points.mean(axis=0), np.zeros((0, len(along)))
    for _ in range(budget - len(points)):
        hull = ConvexHull((points - origin) @ along.T)
        normals = hull.equations[:, :-1]
        edges = hull.points[hull.simplices[:, 1:]] - hull.points[hull.simplices[:, :1]]
        areas = np.abs(np.linalg.det(edges @ edges.swapaxes(1, 2)))
        areas[(normals @ settled.T).max(axis=1, initial=0) > 1 - SOLVER_ACCURACY] = -1
        if areas[facet := areas.argmax()] < 0:
            return corners(points), True
        point = furthest(normals[facet] @ along)
        if hull.equations[facet] @ np.append(along @ (point - origin), 1) > _FLAT:
            points = np.vstack([points, point])
        else:
            settled = np.vstack([settled, normals[facet]])
    return corners(points), False


def _clipped(points: Array, heights: Array) -> Array:
    """Cut the points' hull with the halfspace ``height ≥ 0``, and return points whose hull is what is left.

    ``heights`` holds the value of an affine function at each point.
    """
    inside, outside = heights > 0, heights < 0
    shares = heights[inside, None] / (heights[inside, None] - heights[outside])
    crossings = points[inside, None] + shares[..., None] * (points[outside] - points[inside, None])
    return np.vstack([points[~outside], crossings.reshape(-1, points.shape[1])])
