"""A user's own CVXPY constraints on a cost."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from isdg_opt.errors import InputError
from isdg_opt.inverse.programs import matrices
from isdg_opt.inverse.solver import cvxpy
from isdg_opt.model.arrays import Array, is_sequence
from isdg_opt.model.coordinates import spans


class CustomConstraints:
    """Wraps ``function(Q, R)``. It is None for a loaded result, since a file holds no code."""

    def __init__(self, function: Callable[..., Any] | None, sizes: tuple[int, ...]) -> None:
        self.function, self.sizes = function, sizes

    def on(self, coordinates: Any) -> list[Any]:
        """The constraints on a CVXPY expression for the normalised cost's coordinates."""
        if self.function is None:
            raise InputError(
                "This result was found under your own nonlinear constraints, which a file cannot hold. "
                "Call identify again with the same structure to explore its solution set."
            )
        Q, *R = matrices(coordinates, self.sizes)
        constraints = self.function(Q, R)
        constraints = list(constraints) if is_sequence(constraints) else [constraints]
        for constraint in constraints:
            if not isinstance(constraint, cvxpy().Constraint) or not constraint.is_dcp():
                raise InputError(
                    "constraints must return a list of convex (DCP) CVXPY constraints on Q and R."
                )
        return constraints

    def _probe(self) -> tuple[Any, list[Any]]:
        variable = cvxpy().Variable(spans(self.sizes)[-1].stop)
        constraints = self.on(variable)
        if any(other is not variable for constraint in constraints for other in constraint.variables()):
            raise InputError("constraints may involve Q and R only, and no variables of their own.")
        return variable, constraints

    @property
    def nonlinear(self) -> bool:
        return not all(map(_relation, self._probe()[1]))

    def affine_rows(self) -> Iterator[tuple[Array, float, str]]:
        """``(row, offset, relation)`` with ``row @ coordinates + offset`` related to 0, if linear."""
        variable, constraints = self._probe()
        for constraint in filter(_relation, constraints):
            values = []
            for k in range(-1, variable.size):
                # A huge step keeps a small coefficient from being lost beside the offset.
                variable.value = 2.0**200 * (np.arange(variable.size) == k)
                values.append(-np.ravel(constraint.expr.value))
            for offset, row in zip(values[0], (np.array(values[1:]) - values[0]).T / 2.0**200):
                yield row, float(offset), _relation(constraint)

    def tester(self, tolerance: float = 1e-7) -> Callable[[Array], bool]:
        """A function that says whether a normalised cost's coordinates meet the constraints."""
        variable, constraints = self._probe()

        def meets(coordinates: Array) -> bool:
            variable.value = coordinates
            with np.errstate(all="ignore"):
                slack = tolerance * np.abs(coordinates).max()
                return all(np.all(constraint.violation() <= slack) for constraint in constraints)

        return meets


def _relation(constraint: Any) -> str:
    """The relation of a linear constraint, or an empty string for any other."""
    kinds = cvxpy().constraints
    relation = {kinds.Equality: "==", kinds.Inequality: ">="}.get(type(constraint), "")
    return relation if relation and constraint.expr.is_affine() else ""
