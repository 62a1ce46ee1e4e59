"""Programs over costs whose residual is small, not zero: the convex fit, and ranges within a radius."""

from __future__ import annotations

from typing import Any

import numpy as np

from isdg_opt.inverse.cone import Cone
from isdg_opt.inverse.problem import Problem
from isdg_opt.inverse.programs import Solution, Solver, minimize, optimize
from isdg_opt.model.arrays import Array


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
            triangle = np.linalg.qr(np.column_stack([rows, offset]), mode="r")
            rows, offset = triangle[:, :-1], triangle[:, -1]
        k, fixed = len(rows), np.vstack([cone.rows, scale / np.linalg.norm(scale)])
        # The further coordinates are the norm's bound, then the residual or its distances to that bound.
        if norm == 2:
            self.sizes, self.ball = cone.frame.sizes, 1 + k
            soft = np.hstack([rows, np.zeros((k, 1)), -np.eye(k)])
        else:
            self.sizes, self.ball = (*cone.frame.sizes, *[1] * (1 + 2 * k)), 0
            soft = np.hstack([np.vstack([rows, -rows]), -np.ones((2 * k, 1)), np.eye(2 * k)])
            offset = np.concatenate([offset, -offset])
        self.A = np.vstack([np.pad(fixed, ((0, 0), (0, soft.shape[1] - len(scale)))), soft])
        self.b = np.concatenate([np.zeros(len(cone.rows)), [1 / np.linalg.norm(scale)], -offset])
        self.b -= self.A[:, : len(scale)] @ self.floor
        self.bound = np.eye(1, soft.shape[1], len(scale))[0]

    def fit(self, solver: Solver) -> Array:
        """The point with the least norm."""
        return self._solve(solver, self.bound, self.A, self.b).x

    def lowest(self, solver: Solver, function: Array, radius: float) -> tuple[Array, float]:
        """Among points whose norm is at most ``radius``, the one with the least ``function``, and that value."""
        size = np.linalg.norm(function)
        c = np.pad(function / size, (0, len(self.bound) - len(function)))
        A, b = np.vstack([self.A, self.bound]), np.append(self.b, radius)
        point, y = self._solve(solver, c, A, b)
        value = float(function @ point)
        return point, min(value, float(size * b @ y + function @ self.floor)) if len(y) else value

    def _solve(self, solver: Solver, c: Array, A: Array, b: Array) -> Solution:
        custom, width = self.problem.rules.custom, len(self.floor)

        def build(x: Any) -> tuple[Any, list[Any]]:
            assert custom is not None
            lift = self.problem.coordinates(self.cone.frame.push(np.eye(width))).T
            return c @ x, [A @ x == b, *custom.on(lift @ (x[:width] + self.floor))]

        def attempt(one: Solver) -> Solution:
            if custom is None:
                return minimize(one, self.sizes, c, A, b, self.ball, accuracy=1e-9)
            return Solution(optimize(one, self.sizes, build, self.ball), np.zeros(0))

        x, y = solver.first_success(self.sizes, attempt)
        return Solution(x[:width] + self.floor, y)
