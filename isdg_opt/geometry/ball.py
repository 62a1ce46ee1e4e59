"""The largest Frobenius ball inside a normalised set.

The ball of radius r around x fits if ``x + r Σ u_k E_k ⪰ 0`` for all ``|u| <= 1``, where the E_k are the
hull's directions, orthonormal in the user's units. docs/intervals.md derives the conditions used here.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy.linalg
import scipy.optimize

from isdg_opt.geometry.extreme import quadratic_forms
from isdg_opt.geometry.section import Section
from isdg_opt.inverse.programs import in_cone, minimize
from isdg_opt.inverse.solver import Solver, SolverFailure, cvxpy
from isdg_opt.model.arrays import Array
from isdg_opt.model.coordinates import join, split, svec
from isdg_opt.model.cost import Cost
from isdg_opt.tolerances import EPSILON, ROUND_OFF, SOLVER_NOISE

if TYPE_CHECKING:
    from cvxpy import Expression

    from isdg_opt.geometry.section import Program

_CUTTING_ROUNDS, _STALLED = 12, 1e-3
"""The upper bound is refined this often at most, and until a round lowers it by less than this share."""

_EXACT = SOLVER_NOISE / 10
"""A radius this near its upper bound is the largest, as far as a solver can tell."""

_POWER_STEPS, _POWER_ENTRIES = 10, 400
"""The power iteration for cutting planes: its steps, and the total entries of its starting vectors. Any
vector gives a valid cut, so a rough one only loosens the upper bound."""


@dataclass(frozen=True, eq=False)
class ChebyshevCenter:
    """A ball that fits in the normalised set.

    Attributes:
        cost: its centre.
        radius: its radius, in the Frobenius norm.
        upper_bound: no ball with a larger radius fits.
        exact: whether the two radii agree.
    """

    cost: Cost
    radius: float
    upper_bound: float
    exact: bool

    @classmethod
    def of(cls, cost: Cost, radius: float, upper_bound: float) -> ChebyshevCenter:
        """Build one, with ``exact`` true if the two radii agree to a solver's accuracy.

        Args:
            cost, radius, upper_bound: the attributes.
        """
        return cls(cost, radius, upper_bound, upper_bound <= radius * (1 + _EXACT))


def largest_ball(section: Section, facets: Array | None) -> tuple[Array, float, float]:
    """Return the centre and radius of a ball inside the section, and an upper bound on any such radius.

    For a polytope, given by ``facets @ x >= 0``, one linear program gives the Chebyshev centre and the two
    radii are equal. Otherwise the radius comes from sufficient conditions ``x ⪰ rS``, and the bound from
    cutting planes.
    """
    if not section.dimension:
        return section.center, 0.0, 0.0
    axes = _axes(section)
    unit = float(np.linalg.norm(axes, axis=1).max())
    axes = axes / unit
    if facets is not None:
        point, _ = _within_halfspaces(section, axes, facets)
        reach = np.linalg.norm(facets @ axes.T, axis=1)
        radius = float((facets @ point / np.maximum(reach, EPSILON**2)).min() / unit)
        return point, radius, radius
    blocks = split(axes, section.sizes)
    point, radius = section.center, 0.0
    for metric in (section.user_identity, None, None):
        metrics = metric or split(point, section.sizes)
        shapes = [join([bound(E, T) for E, T in zip(blocks, metrics)]) for bound in (_root, _spectral)]
        balls = [(point, radius), *(_within_shape(section, axes, shape) for shape in shapes)]
        point, radius = max(balls, key=lambda ball: ball[1])
    return point, radius / unit, max(radius, _upper_bound(section, axes, point, radius)) / unit


def _axes(section: Section) -> Array:
    """Return the E_k as rows: a basis of the affine hull's directions, orthonormal in the user's units.

    Sorting the rows by size keeps the pivoted QR factorisation accurate where the units differ widely.
    """
    lifted = section.measured(section.coordinates(section.directions)).T
    lifted = lifted[np.argsort(-np.abs(lifted).max(axis=1))]
    triangle, order = scipy.linalg.qr(lifted, mode="r", pivoting=True)
    return scipy.linalg.solve_triangular(triangle[: section.dimension], section.directions[order], trans="T")


def _half(metric: Array) -> tuple[Array, Array]:
    """Return T with ``TT' = metric``, and T⁻¹. Eigenvalues below round-off are raised first."""
    values, vectors = np.linalg.eigh(metric)
    roots = np.sqrt(np.maximum(values, ROUND_OFF * values[-1]))
    return vectors * roots, (vectors / roots).T


def _root(axes: Array, metric: Array) -> Array:
    """Return an S with ``Σ u_k E_k ⪯ S`` for all ``|u| ≤ 1``, from the stack ``axes`` of one block's E_k.

    It is ``(Σ E_k²)^½`` in the coordinates where ``metric`` is the identity.
    """
    T, inverse = _half(metric)
    stacked = (inverse @ axes @ inverse.T).reshape(-1, len(T))
    values, vectors = np.linalg.eigh(stacked.T @ stacked)
    return T @ (vectors * np.sqrt(np.maximum(values, 0) + 4 * EPSILON * values[-1])) @ vectors.T @ T.T


def _spectral(axes: Array, metric: Array) -> Array:
    """Return another S as in ``_root``: ``κ · metric``, where κ² ≥ ``Σ (v'E_k v)²`` for all unit v.

    In the coordinates where ``metric`` is I, that sum is a quadratic form in ``X = vv'``, and its largest
    eigenvalue is such a κ². Since ``|X|² = (tr X)² = 1``, adding a multiple of ``|X|² - (tr X)²`` leaves the
    sum unchanged. A line search finds the multiple with the least κ.
    """
    T, inverse = _half(metric)
    flat, trace = svec(inverse @ axes @ inverse.T), svec(np.eye(len(T)))
    values, vectors = np.linalg.eigh(flat.T @ flat)
    square, weights = max(values[-1], 0.0), (trace @ vectors) ** 2

    def bound(above: float) -> float:
        """The multiple that makes ``values[-1] + above`` the largest eigenvalue is known in closed form."""
        return float(values[-1] + above - 1 / (weights / (values[-1] + above - values)).sum())

    if len(T) > 1 and square > 0:
        best = scipy.optimize.minimize_scalar(lambda s: bound(square * np.exp(s)), bounds=(-25, 5))
        square = min(square, best.fun + 100 * ROUND_OFF * square)
    return np.sqrt(square) * T @ T.T


def _within_shape(section: Section, axes: Array, shape: Array) -> tuple[Array, float]:
    """Maximise r subject to ``x ⪰ r · shape``. Return x, and r as recomputed from x outside the solver."""
    embedding, cp = section.embedding, cvxpy()
    size = embedding.eigenvalues(shape).max()
    r = cp.Variable()

    def build(x: Expression) -> Program:
        constraints = in_cone(x - r * (shape / size), section.sizes)
        if section.custom:
            # The ball lies in the hull of these points.
            for step in np.sqrt(len(axes)) / size * np.vstack([axes, -axes]) @ section.lift.T:
                constraints += section.custom.on(section.lift @ x + r * step)
        return -r, constraints

    point = section.optimize(build)
    pairs = zip(split(shape, section.sizes), split(point, section.sizes))
    radius = 1 / max(scipy.linalg.eigvalsh(S, X)[-1] for S, X in pairs)
    return point, float(min(radius, max(0.0, r.value) / size * (1 - _EXACT)) if section.custom else radius)


def _within_halfspaces(section: Section, axes: Array, rows: Array) -> tuple[Array, float]:
    """Maximise r over x in the section, with the ball of radius r at x inside ``rows @ x >= 0``.

    Returns x and a dual upper bound on r.
    """
    (A, b), k, embedding = section.equations, len(rows), section.embedding
    reach = np.linalg.norm(rows @ axes.T, axis=1)
    matrix = np.block([[A, np.zeros((len(A), 1 + k))], [rows, -reach[:, None], -np.eye(k)]])
    sizes, c = (*section.sizes, *[1] * (1 + k)), -np.eye(1, matrix.shape[1], embedding.dimension)[0]

    def attempt(one: Solver) -> tuple[Array, float]:
        x, y = minimize(one, sizes, c, matrix, np.append(b, np.zeros(k)))
        weights = np.maximum(y[len(A) :], 0)
        excess = embedding.eigenvalues(weights @ rows + y[: len(A)] @ A).max()
        bound = (sum(section.sizes) * excess - b @ y[: len(A)]) / max(weights @ reach, EPSILON**2)
        if not abs(bound - x[embedding.dimension]) <= SOLVER_NOISE * bound:
            raise SolverFailure("its bound is loose")
        return section.inside(x[: embedding.dimension]), float(bound)

    return section.solver.first_success(sizes, attempt)


def _upper_bound(section: Section, axes: Array, point: Array, radius: float) -> float:
    """Return an upper bound on the Chebyshev radius, by cutting planes.

    Every vector v gives a halfspace ``v'Xv >= 0`` that contains the set. Each round adds those that are
    tightest at the last centre, and finds the largest ball within all so far.
    """
    embedding, bound = section.embedding, np.inf
    blocks = split(axes, section.sizes)
    rows = np.zeros((0, embedding.dimension))
    for _ in range(_CUTTING_ROUNDS):
        vectors = [_tightest(E, X) for E, X in zip(blocks, split(point, section.sizes))]
        rows = np.vstack([rows, quadratic_forms(embedding, vectors)])
        rows = rows[np.unique(rows.round(4), axis=0, return_index=True)[1]]
        point, found = _within_halfspaces(section, axes, rows)
        settled, bound = found > bound * (1 - _STALLED), min(bound, found)
        if settled or bound <= radius * (1 + _EXACT):
            break
    return bound


def _tightest(axes: Array, X: Array) -> Array:
    """Return unit vectors v, as columns, whose halfspaces ``v'Xv >= 0`` pass nearest to the block X.

    They are X's eigenvectors, and local maximisers of ``|(v'E_k v)_k| / v'Xv`` from a power iteration.
    """
    T, inverse = _half(X + _EXACT * np.eye(len(X)))
    flat = (inverse @ axes @ inverse.T).reshape(len(axes), -1)
    V = np.eye(len(T))[: max(4, _POWER_ENTRIES // len(T))]
    for _ in range(_POWER_STEPS * (len(T) > 1)):
        weights = (V[:, :, None] * V[:, None, :]).reshape(len(V), -1) @ flat.T
        V = np.linalg.eigh((weights @ flat).reshape(-1, *X.shape))[1][:, :, -1]
    vectors = np.hstack([(V @ inverse).T, np.linalg.eigh(X)[1]])
    return vectors / np.linalg.norm(vectors, axis=0)
