"""The normalised solution set: a cone of costs, cut by the hyperplane on which the normalisation is 1."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from isdg_opt.geometry.slack_cone import SlackCone
from isdg_opt.inverse.cone import complement
from isdg_opt.inverse.problem import Problem
from isdg_opt.inverse.programs import FixedConstraints, optimize
from isdg_opt.inverse.solver import Solver, SolverFailure
from isdg_opt.model.arrays import Array
from isdg_opt.model.coordinates import layout, split
from isdg_opt.model.cost import Cost
from isdg_opt.tolerances import DEFINITE, SOLVER_NOISE

if TYPE_CHECKING:
    from cvxpy import Constraint, Expression

    Program = tuple[Expression, list[Constraint]]

CAPS = (1e1, 1e3, 1e5, 1e7)
"""An unbounded set is cut off at these multiples of its central cost, to see whether a value settles."""


class Section:
    """The points x of ``cone`` with ``scale @ x == 1``. The cost at x is ``coordinates(x)``.

    The identity, ``center``, is an interior point of the cone. If the section is ``bounded``, the coordinates
    are chosen so that it is the analytic centre. Every point then has the trace of I, and the unit ball
    around the centre (the Dikin ellipsoid) lies inside, so programs are well scaled whatever the set's shape.

    Attributes:
        normalization: the linear function of the user's cost that is 1 here. ``scale`` is the same for x.
        custom: the user's nonlinear constraints, or None. Only ``optimize`` applies them.
    """

    def __init__(
        self, problem: Problem, cone: SlackCone, normalization: Array, bounded: bool, solver: Solver
    ) -> None:
        self.problem, self.normalization, self.bounded, self.solver = problem, normalization, bounded, solver
        function = problem.space.function(normalization)
        self.cone = cone.at_analytic_center(function) if bounded else cone
        self.embedding, self.sizes, self.center = self.cone.embedding, self.cone.sizes, self.cone.identity
        self.dimension, self.custom = self.cone.dimension - 1, problem.rules.custom
        self._level = float(self.cone.adjoint(function) @ self.center)
        self.scale = self.cone.project(self.function(normalization))
        self._capped: dict[float, Section] = {}

    @cached_property
    def equations(self) -> tuple[Array, Array]:
        """Orthonormal rows A, and b, of the affine hull ``A @ x == b``."""
        length, rows = np.linalg.norm(self.scale), self.cone.rows
        return np.vstack([rows, self.scale / length]), np.append(np.zeros(len(rows)), 1 / length)

    @cached_property
    def equation_blocks(self) -> list[Array]:
        """A's rows as a stack of matrices for each block."""
        return split(self.equations[0], self.sizes)

    @cached_property
    def program(self) -> FixedConstraints:
        return FixedConstraints(self.sizes, *self.equations)

    @cached_property
    def directions(self) -> Array:
        """Orthonormal rows that span the affine hull's directions."""
        return complement(self.equations[0])

    def along(self, vector: Array) -> Array:
        """Project a vector, or each row, on the directions of the affine hull."""
        A = self.equations[0]
        return vector - vector @ A.T @ A

    def function(self, vector: Array) -> Array:
        """Return f with ``f @ x == vector @ coordinates(x)``. ``vector`` may be a matrix of rows."""
        return self.cone.adjoint(self.problem.space.function(vector)) / self._level

    def coordinates(self, point: Array) -> Array:
        """The coordinates of the normalised cost, in the user's units."""
        return self.problem.space.coordinates(self.cone.apply(point)) / self._level

    def measured(self, coordinates: Array) -> Array:
        """Drop a cross term's second copy of R_ii, so that the vector's length is the Frobenius norm."""
        rules = self.problem.rules
        repeated = np.flatnonzero(layout(rules.sizes[0])[0] >= rules.states)
        return np.delete(coordinates, repeated, axis=-1) if len(repeated) else coordinates

    def cost(self, theta: Array) -> Cost:
        """A member's ``theta`` as a normalised cost."""
        return self.problem.space.cost(self.problem.space.admissible(theta, faint=True), self.normalization)

    @cached_property
    def lift(self) -> Array:
        """The matrix of ``coordinates``."""
        return self.coordinates(np.eye(len(self.center))).T

    def capped(self, cap: float) -> Section:
        """Return the bounded part whose trace is at most ``cap`` times the centre's.

        The cap's slack comes last.
        """
        if cap not in self._capped:
            cone = self.cone.where_nonnegative(cap * self.scale - self.center / sum(self.sizes))
            self._capped[cap] = Section(self.problem, cone, self.normalization, True, self.solver)
        return self._capped[cap]

    def inside(self, point: Array) -> Array:
        """Project a solver's point on the equations, and move it just inside the cone.

        Raises:
            SolverFailure: it lies further outside than a solver's error explains.
        """
        point = self.cone.project(point)
        values = self.cone.eigenvalues(point)
        if not (values.max() > 0 and values.min() > -10 * SOLVER_NOISE * values.max()):
            raise SolverFailure("its point is not in the solution set")
        point = point + max(0.0, DEFINITE * values.max() - values.min()) * self.center
        return point / (self.scale @ point)

    def optimize(self, build: Callable[[Expression], Program]) -> Array:
        """Return a minimiser over the section, under the user's nonlinear constraints too.

        ``build(x)`` returns the CVXPY objective and any further constraints. An unbounded section is capped.
        """
        A, b = self.equations

        def program(x: Expression) -> Program:
            objective, constraints = build(x)
            own = self.custom.on(self.lift @ x) if self.custom else []
            cap = [] if self.bounded else [self.center @ x / (CAPS[-1] * sum(self.sizes)) <= 1]
            return objective, [A @ x == b, *constraints, *own, *cap]

        return self.solver.first_success(
            self.sizes, lambda one: self.inside(optimize(one, self.sizes, program))
        )

    @cached_property
    def user_identity(self) -> list[Array]:
        """For each block, the X that gives the identity matrix in the user's units, on that block's range."""
        blocks = []
        for weight, rows, V in self.embedding.blocks:
            assert V is not None
            slack = weight >= len(self.problem.sizes)
            V = V if slack else V / self.problem.units.scales[weight][rows, None]
            inverse = np.linalg.inv(np.linalg.qr(V[np.argsort(-np.abs(V).max(axis=1))], mode="r"))
            blocks.append(self._level * inverse @ inverse.T)
        return blocks
