"""A user's own CVXPY constraints on a cost."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from isdg_opt.errors import InputError
from isdg_opt.inverse.programs import matrices
from isdg_opt.inverse.solver import cvxpy
from isdg_opt.model.arrays import Array, is_sequence
from isdg_opt.model.coordinates import spans
from isdg_opt.model.structure import Constraints
from isdg_opt.tolerances import STRUCTURE_TOLERANCE

if TYPE_CHECKING:
    from cvxpy import Constraint, Expression, Variable

_PROBE = 2.0**200
"""An affine constraint's coefficients are read as ``(f(h e_k) - f(0)) / h``. With h this large, f(0) cannot
swamp a small one."""


class CustomConstraints:
    """Wraps ``function(Q, R)`` or ``function(Q, R, N)``. A loaded result has None: files hold no code."""

    def __init__(self, function: Constraints | None, sizes: tuple[int, ...], crossed: int | None) -> None:
        self.function, self.sizes, self.crossed = function, sizes, crossed

    def on(self, coordinates: Expression) -> list[Constraint]:
        """The constraints on a CVXPY expression for the normalised cost's coordinates."""
        linear = [
            row @ coordinates + offset == 0 if relation == "==" else row @ coordinates + offset >= 0
            for row, offset, relation in self.affine_rows
        ]
        if self.crossed is not None:
            joint, *R = matrices(coordinates, self.sizes)
            m = self.sizes[1 + self.crossed]
            linear.append(joint[-m:, -m:] == R[self.crossed])
        return linear + [each for each in self._given(coordinates) if not _is_linear(each)]

    @property
    def nonlinear(self) -> bool:
        return not all(map(_is_linear, self._given(self._variable())))

    @cached_property
    def affine_rows(self) -> list[tuple[Array, float, str]]:
        """Each linear constraint as ``row @ coordinates + offset``, which is ``==`` or ``>=`` zero."""
        variable = self._variable()
        return [row for each in self._given(variable) if _is_linear(each) for row in _rows(each, variable)]

    def tester(self, tolerance: float = STRUCTURE_TOLERANCE) -> Callable[[Array], bool]:
        """A function that says whether a normalised cost's coordinates meet the constraints."""
        variable = self._variable()
        constraints = self.on(variable)

        def meets(coordinates: Array) -> bool:
            variable.value = coordinates
            with np.errstate(all="ignore"):
                slack = tolerance * np.abs(coordinates).max()
                return all(np.all(constraint.violation() <= slack) for constraint in constraints)

        return meets

    def _variable(self) -> Variable:
        variable: Variable = cvxpy().Variable(spans(self.sizes)[-1].stop)
        return variable

    def _given(self, coordinates: Expression) -> list[Constraint]:
        """Call the user's function on these coordinates.

        Return its constraints, validated, less infinite limits.
        """
        if self.function is None:
            raise InputError(
                "This result was found under your own nonlinear constraints, which a file cannot hold. "
                "Call identify again with the same structure to explore its solution set."
            )
        Q, *R = matrices(coordinates, self.sizes)
        returned = self._call(self.function, Q, R)
        constraints = list(returned) if is_sequence(returned) else [returned]  # type: ignore[call-overload]
        own = {variable.id for variable in coordinates.variables()}
        return [kept for each in constraints for kept in _finite_part(_checked(each, own))]

    def _call(self, function: Callable[..., object], first: Expression, R: list[Expression]) -> object:
        """N is passed to a function that needs a third argument, or that has one of this name."""
        needs_N, signature = not _accepts(function, 2) and _accepts(function, 3), _signature(function)
        if self.crossed is None:
            if needs_N:
                raise InputError("constraints takes (Q, R, N), which needs a structure with cross_term=True.")
            return function(first, R)
        n = self.sizes[0] - self.sizes[1 + self.crossed]
        Q, N = first[:n, :n], first[:n, n:]
        if needs_N:
            return function(Q, R, N)
        return function(Q, R, N=N) if signature and "N" in signature.parameters else function(Q, R)


def _signature(function: Callable[..., object]) -> inspect.Signature | None:
    try:
        return inspect.signature(function)
    except ValueError:  # Some compiled functions have none.
        return None


def _accepts(function: Callable[..., object], arguments: int) -> bool:
    try:
        if signature := _signature(function):
            signature.bind(*range(arguments))
    except TypeError:
        return False
    return True


def _checked(constraint: object, own: set[int]) -> Constraint:
    """Return the constraint if it is convex, has all values and uses only the variables ``own``."""
    if not isinstance(constraint, cvxpy().Constraint) or not constraint.is_dcp():
        raise InputError("constraints must return a list of convex (DCP) CVXPY constraints on Q and R.")
    if any(variable.id not in own for variable in constraint.variables()):
        raise InputError("constraints may involve Q and R only, and no variables of their own.")
    for parameter in constraint.parameters():
        if parameter.value is None:
            raise InputError(f"The Parameter {parameter.name()} in constraints has no value. Set its .value.")
    checked: Constraint = constraint
    return checked


def _finite_part(constraint: Constraint) -> list[Constraint]:
    """Drop the components ``f(Q, R) <= inf`` of a nonlinear inequality, which no solver accepts."""
    cp = cvxpy()
    if _is_linear(constraint) or type(constraint) is not cp.constraints.Inequality:
        return [constraint]
    low, high = constraint.args
    for sign, limit, other in ((-1, low, high), (1, high, low)):
        if limit.is_constant() and not np.isfinite(limit.value).all():
            limits = np.broadcast_to(sign * np.asarray(limit.value), constraint.shape).ravel()
            kept = np.flatnonzero(_binds(limits, ">="))
            spread = cp.vec(other + np.zeros(constraint.shape), order="C")
            return [sign * spread[kept] <= limits[kept]] if len(kept) else []
    return [constraint]


def _binds(offsets: Array, relation: str) -> Array:
    """Which of the conditions ``f + offset >= 0``, or ``== 0``, can be broken."""
    free = np.isposinf(offsets) & (relation == ">=")
    if not np.isfinite(offsets[~free]).all():
        raise InputError("constraints holds a NaN, or an infinite limit that no cost can meet.")
    return ~free


def _sign(constraint: Constraint) -> tuple[int, str] | None:
    """``sign * constraint.expr`` is ``==`` or ``>=`` zero. None for a cone of another kind."""
    kinds = cvxpy().constraints
    signs = {kinds.Equality: (1, "=="), kinds.Zero: (1, "=="), kinds.NonNeg: (1, ">=")}
    return (signs | dict.fromkeys((kinds.Inequality, kinds.NonPos), (-1, ">="))).get(type(constraint))


def _is_linear(constraint: Constraint) -> bool:
    return _sign(constraint) is not None and bool(constraint.expr.is_affine())


def _rows(constraint: Constraint, variable: Variable) -> Iterator[tuple[Array, float, str]]:
    """Yield ``(row, offset, relation)`` for each component of an affine constraint that can be broken."""
    sign, relation = _sign(constraint) or (1, "")
    values = []
    with np.errstate(all="ignore"):
        for k in range(-1, variable.size):
            variable.value = _PROBE * (np.arange(variable.size) == k)
            values.append(sign * np.ravel(constraint.expr.value))
    offsets, *moved = np.array(values)[:, _binds(values[0], relation)]
    for offset, row in zip(offsets, (np.array(moved) - offsets).T / _PROBE):
        yield row, float(offset), relation
