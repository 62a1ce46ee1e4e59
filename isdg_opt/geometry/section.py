"""A normalised solution set, in coordinates that make it round."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from isdg_opt.errors import ConvergenceError
from isdg_opt.inverse.cone import Cone, complement
from isdg_opt.inverse.problem import Problem
from isdg_opt.inverse.programs import FixedConstraints, optimize
from isdg_opt.inverse.solver import Solver, SolverFailure
from isdg_opt.model.arrays import Array


class Section:
    """The points x of ``cone`` with ``scale @ x == 1``, which stands for the cost ``coordinates(x)``.

    The identity is an inner point of the cone. If the section is ``bounded``, the identity is its analytic
    centre, so every point has the identity's trace and the unit ball around it lies inside.
    """

    def __init__(
        self,
        problem: Problem,
        cone: Cone,
        normalization: Array,
        bounded: bool,
        solver: Solver,
        constrained: bool = True,
    ) -> None:
        self.problem, self.bounded, self.solver = problem, bounded, solver
        function = problem.function(normalization)
        self.cone = analytic_frame(cone, function) if bounded else cone
        self.frame = self.cone.frame
        self.center = self.frame.identity()
        scale = self.cone.project(self.frame.pull(function))
        self._level = float(scale @ self.center if bounded else np.linalg.norm(scale))
        self.scale = scale / self._level
        self.custom = problem.rules.custom if constrained else None

    @property
    def dimension(self) -> int:
        return self.cone.dimension - 1

    @cached_property
    def equations(self) -> tuple[Array, Array]:
        """Orthonormal rows A, and b, of the affine hull ``A @ x == b``."""
        length = np.linalg.norm(self.scale)
        return np.vstack([self.cone.rows, self.scale / length]), np.append(
            0 * self.cone.rows[:, 0], 1 / length
        )

    @cached_property
    def program(self) -> FixedConstraints:
        return FixedConstraints(self.frame.sizes, *self.equations)

    @cached_property
    def directions(self) -> Array:
        """Orthonormal rows that span the affine hull's directions."""
        return complement(self.equations[0])

    def along(self, vector: Array) -> Array:
        """The part of a vector, or of each row, that lies along the affine hull."""
        A = self.equations[0]
        return vector - vector @ A.T @ A

    def function(self, vector: Array) -> Array:
        """A linear function of the user's normalised cost, as a function of the point."""
        return self.frame.pull(self.problem.function(vector)) / self._level

    def coordinates(self, point: Array) -> Array:
        """The coordinates of the normalised cost, in the user's units."""
        return self.problem.coordinates(self.frame.push(point)) / self._level

    @cached_property
    def lift(self) -> Array:
        """The matrix of ``coordinates``."""
        return self.coordinates(np.eye(self.frame.dimension)).T

    def inside(self, point: Array, depth: float = 1e-9) -> Array:
        """A solver's point, put on the equations and then just inside the cone."""
        point = self.cone.project(point)
        values = self.frame.eigenvalues(point)
        if not (values.max() > 0 and values.min() > -1e-4 * values.max()):
            raise SolverFailure("its point is not in the solution set")
        point = point + max(0.0, depth * values.max() - values.min()) * self.center
        return point / (self.scale @ point)

    def optimize(self, build: Callable[[Any], tuple[Any, list[Any]]]) -> Array:
        """Minimise over the set, the user's own constraints included. ``build`` is as in ``optimize``."""
        A, b = self.equations

        def program(x: Any) -> tuple[Any, list[Any]]:
            objective, constraints = build(x)
            own = self.custom.on(self.lift @ x) if self.custom else []
            cap = [] if self.bounded else [self.center @ x / (1e6 * sum(self.frame.sizes)) <= 1]
            return objective, [A @ x == b, *constraints, *own, *cap]

        sizes = self.frame.sizes
        return self.solver.first_success(sizes, lambda one: self.inside(optimize(one, sizes, program)))

    @cached_property
    def user_identity(self) -> list[Array]:
        """For each piece, the block that stands for the user's identity matrix on that piece's range."""
        blocks = []
        for weight, rows, V in self.frame.pieces:
            assert V is not None
            slack = weight >= len(self.problem.sizes)
            V = V if slack else V / self.problem.units.scales[weight][rows, None]
            triangle = np.linalg.qr(V[np.argsort(-np.abs(V).max(axis=1))], mode="r")
            inverse = np.linalg.inv(triangle)
            blocks.append(self._level * inverse @ inverse.T)
        return blocks


def analytic_frame(cone: Cone, function: Array) -> Cone:
    """The cone in coordinates where the identity maximises ``log det`` at a fixed value of ``function``.

    Newton's method starts from the identity, which must be an inner point. Each step rescales the cone.
    """
    order = sum(cone.frame.sizes)
    for _ in range(500):
        identity = cone.frame.identity()
        cone = cone.through(identity)
        scale = cone.project(cone.frame.pull(function))
        step = identity - scale * (scale @ identity) / (scale @ scale)
        if np.linalg.norm(step) < 1e-10 * order:
            return cone
        values = cone.frame.eigenvalues(step)
        lengths = np.geomspace(0.05, 20, 40) / max(1.0, -values.min())
        lengths = lengths[1 + lengths * values.min() > 0.05]
        gains = np.log1p(lengths[:, None] * values).sum(axis=1)
        cone = cone.centered(
            identity + (1.0 if np.linalg.norm(step) < 0.3 else lengths[gains.argmax()]) * step
        )
    raise ConvergenceError("The centre of the solution set was not found.")
