"""Programs over costs whose residual is small, not zero: the convex fit, and ranges within a radius."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from isdg_opt.inverse.cone import Cone, complement, svd
from isdg_opt.inverse.problem import Problem
from isdg_opt.inverse.programs import Solution, minimize, optimize
from isdg_opt.inverse.solver import Solver, SolverFailure
from isdg_opt.model.arrays import Array


class _Ellipsoid(NamedTuple):
    center: Array
    axes: Array


class ResidualProgram:
    """The points of ``cone`` with ``scale @ point == 1``, under a norm of ``rows @ point + offset``.

    ``norm`` is 2 or infinity. ``floor`` is a point that every answer has to exceed, block by block. A user's
    nonlinear constraints apply to the cost as it is, so ``scale`` must then be the problem's normalisation.
    """

    def __init__(
        self,
        problem: Problem,
        cone: Cone,
        scale: Array,
        rows: Array,
        offset: Array,
        norm: float = 2,
        floor: Array | None = None,
    ) -> None:
        self.problem, self.cone = problem, cone
        self.floor = np.zeros(len(scale)) if floor is None else floor
        if norm == 2 and len(rows) > len(scale) + 1:
            triangle = np.asarray(np.linalg.qr(np.column_stack([rows, offset]), mode="r"))
            rows, offset = triangle[:, :-1], triangle[:, -1]
        k, fixed = len(rows), np.vstack([cone.rows, scale / np.linalg.norm(scale)])
        self.rows, self.offset, self.norm, self.fixed = rows, offset, norm, fixed
        self.levels = np.append(np.zeros(len(cone.rows)), 1 / np.linalg.norm(scale))
        # The further coordinates are the norm's bound, then the residual or its distances to that bound.
        if norm == 2:
            self.sizes, self.ball = cone.embedding.sizes, 1 + k
            soft = np.hstack([rows, np.zeros((k, 1)), -np.eye(k)])
        else:
            self.sizes, self.ball = (*cone.embedding.sizes, *[1] * (1 + 2 * k)), 0
            soft = np.hstack([np.vstack([rows, -rows]), -np.ones((2 * k, 1)), np.eye(2 * k)])
            offset = np.concatenate([offset, -offset])
        self.A = np.vstack([np.pad(fixed, ((0, 0), (0, soft.shape[1] - len(scale)))), soft])
        self.b = np.concatenate([self.levels, -offset])
        self.b -= self.A[:, : len(scale)] @ self.floor
        self.bound = np.eye(1, soft.shape[1], len(scale))[0]

    def fit(self, solver: Solver) -> Array:
        """The point with the least norm."""
        if self._ellipsoid and self._allowed(self._ellipsoid.center):
            return self._ellipsoid.center
        return self._solve(solver, self.bound, self.A, self.b).x

    def size(self, point: Array) -> float:
        return float(np.linalg.norm(self.rows @ point + self.offset, self.norm))

    def lowest(self, solver: Solver, function: Array, radius: float) -> tuple[Array, float]:
        """The point within ``radius`` that has the least ``function``, and a lower bound on that value."""
        if self._ellipsoid:
            center, axes = self._ellipsoid
            slope, room = axes @ function, np.sqrt(max(0.0, radius**2 - self.size(center) ** 2))
            point = center - room * slope @ axes / (np.linalg.norm(slope) or 1.0)
            if self._allowed(point):
                return point, float(function @ point)
        size = np.linalg.norm(function)
        c = np.pad(function / size, (0, len(self.bound) - len(function)))
        A, b = np.vstack([self.A, self.bound]), np.append(self.b, radius)
        point, y = self._solve(solver, c, A, b)
        value = float(function @ point)
        return point, min(value, float(size * b @ y + function @ self.floor)) if len(y) else value

    @cached_property
    def _ellipsoid(self) -> _Ellipsoid | None:
        """Where the residual alone pins the point down, least squares answers unless it leaves the cone."""
        free = len(self.floor) - len(self.fixed)
        if self.norm != 2 or self.problem.rules.custom or not 0 < free <= len(self.rows):
            return None
        start, basis = np.linalg.lstsq(self.fixed, self.levels)[0], complement(self.fixed)
        left, singular, right = svd(self.rows @ basis.T)
        if singular[-1] <= 1e-8 * singular[0]:
            return None
        axes = right @ basis / singular[:, None]
        return _Ellipsoid(start - (self.rows @ start + self.offset) @ left @ axes, axes)

    def _allowed(self, point: Array) -> bool:
        return bool(self.cone.embedding.eigenvalues(point - self.floor).min() >= 0)

    def _solve(self, solver: Solver, c: Array, A: Array, b: Array) -> Solution:
        custom, width = self.problem.rules.custom, len(self.floor)

        def build(x: Any) -> tuple[Any, list[Any]]:
            assert custom is not None
            lift = self.problem.space.coordinates(self.cone.embedding.apply(np.eye(width))).T
            return c @ x, [A @ x == b, *custom.on(lift @ (x[:width] + self.floor))]

        def attempt(one: Solver) -> Solution:
            if custom is None:
                x, y = minimize(one, self.sizes, c, A, b, self.ball, accuracy=1e-9)
            else:
                x, y = optimize(one, self.sizes, build, self.ball), np.zeros(0)
            broken = np.abs(A @ x - b) / (np.abs(A).max(axis=1) * np.abs(x[:width]).max() + np.abs(b) + 1e-9)
            values = self.cone.embedding.eigenvalues(x[:width] + self.floor)
            gap = abs(c @ x - b @ y) / (1 + abs(c @ x)) if len(y) else 0.0
            if not max(broken.max(), gap, -values.min() / np.abs(values).max()) <= 1e-4:
                raise SolverFailure("its answer does not meet the program's conditions")
            return Solution(x, y)

        x, y = solver.first_success(self.sizes, attempt)
        return Solution(x[:width] + self.floor, y)
