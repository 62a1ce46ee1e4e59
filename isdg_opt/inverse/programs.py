"""The one place that calls a solver. What comes back is a candidate, which the caller has to check.

A point of the cone is the joined coordinates of positive semidefinite blocks. Blocks of size 1 become plain
inequalities, so a polytope's programs are linear programs.
"""

from __future__ import annotations

import importlib
import threading
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from isdg_opt.errors import ConvergenceError
from isdg_opt.model.arrays import Array, as_choice, as_number, symmetric
from isdg_opt.model.coordinates import layout, spans, svec, triangle

T = TypeVar("T")

SOLVERS = ("clarabel", "scs")
_CLARABEL_FIRST = 32
_CLARABEL_AT_ALL = 110
"""Clarabel's time grows like the sixth power of the largest block, and its memory like the fourth."""
_COMPILED_ENTRIES = 6000


class SolverFailure(ConvergenceError):
    """One solver raised an error or returned nothing usable."""


class OutOfTime(ConvergenceError):
    """The time limit has passed."""


def cvxpy() -> Any:
    """CVXPY, imported on first use because that takes a second."""
    return importlib.import_module("cvxpy")


@dataclass(frozen=True)
class Solver:
    """A choice of solver, and the moment by which it has to finish."""

    name: str = "auto"
    deadline: float = np.inf

    @classmethod
    def of(cls, name: str, time_limit: float | None = None) -> Solver:
        limit = np.inf if time_limit is None else as_number(time_limit, "time_limit")
        return cls(as_choice(name, "solver", ("auto", *SOLVERS)), time.monotonic() + limit)

    def remaining(self) -> float:
        seconds = self.deadline - time.monotonic()
        if seconds <= 0:
            raise OutOfTime("The time limit ran out.")
        return seconds

    def first_success(self, sizes: tuple[int, ...], attempt: Callable[[Solver], T]) -> T:
        """Run ``attempt`` with the preferred solver and, if it raises ``SolverFailure``, with the other."""
        largest = max(sizes, default=0)
        first = self.name if self.name != "auto" else SOLVERS[largest > _CLARABEL_FIRST]
        others = [
            name for name in SOLVERS if name != first and (name == "scs" or largest <= _CLARABEL_AT_ALL)
        ]
        reasons = []
        for name in (first, *others):
            try:
                return attempt(Solver(name, self.deadline))
            except SolverFailure as failure:
                reasons.append(f"{name}: {failure}")
        raise SolverFailure(f"No solver gave an answer that passed the checks ({'; '.join(reasons)}).")

    def run(self, problem: Any, accuracy: float = 1e-10, share: float = 0.5) -> None:
        """Solve, leaving the values in the problem's variables. ``share`` of the time left may be spent."""
        seconds = min(self.remaining() * share, 1e9)
        options: dict[str, Any]
        if self.name == "clarabel":
            options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), accuracy)
            options.update(time_limit=seconds, max_threads=1)
        else:
            options = dict.fromkeys(("eps_abs", "eps_rel"), max(accuracy, 1e-9))
            options.update(time_limit_secs=seconds, max_iters=5000)
        for variable in problem.variables():
            variable.value = None
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                problem.solve(solver=self.name.upper(), warm_start=False, **options)
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # A panic in Clarabel's Rust code is not an Exception.
            self.remaining()
            raise SolverFailure(f"{type(error).__name__}, {error}") from error
        self.remaining()
        if any(v.value is None or not np.isfinite(v.value).all() for v in problem.variables()):
            raise SolverFailure(f"it ended with the status {problem.status}")


class Solution(NamedTuple):
    """A point x of the cone, and multipliers y with ``c - A'y`` in the cone."""

    x: Array
    y: Array


def minimize(
    solver: Solver,
    sizes: tuple[int, ...],
    c: Array,
    A: Array,
    b: Array,
    ball: int = 0,
    accuracy: float = 1e-10,
) -> Solution:
    """Minimise ``c @ x`` over the cone, subject to ``A @ x == b``.

    With ``ball``, that many further coordinates follow the blocks, and the first bounds the length of the
    rest. CVXPY gets the dual form, with one variable a row of A. A small program is compiled once a shape.
    """
    if A.size <= _COMPILED_ENTRIES:
        program = _compiled(sizes, len(A), ball, solver.name, threading.get_ident())
        for parameter, value in zip(program.data, (c, A.T, b)):
            parameter.save_value(value)
    else:
        program = _dual_program(sizes, ball, (c, A.T, b))
    solver.run(program.problem, accuracy)
    x = np.empty(len(c))
    for place, constraint in program.places:
        dual = constraint.dual_value
        if isinstance(dual, list):
            dual = np.concatenate([np.ravel(part) for part in dual])
        if dual is None or not np.isfinite(dual).all():
            raise SolverFailure("it returned no dual solution")
        x[place] = svec(symmetric(dual)) if np.ndim(dual) == 2 else dual
    return Solution(x, np.array(program.y.value))


def optimize(
    solver: Solver, sizes: tuple[int, ...], build: Callable[[Any], tuple[Any, list[Any]]], ball: int = 0
) -> Array:
    """Minimise over the cone, where ``build(x)`` gives the objective and the other constraints."""
    cp = cvxpy()
    x = cp.Variable(spans(sizes)[-1].stop + ball)
    objective, constraints = build(x)
    inside = [constraint for _, constraint in _membership(x, sizes, ball)]
    solver.run(cp.Problem(cp.Minimize(objective), [*inside, *constraints]))
    return np.array(x.value)


def in_cone(x: Any, sizes: tuple[int, ...]) -> list[Any]:
    """The constraints that put a CVXPY expression in the cone."""
    return [constraint for _, constraint in _membership(x, sizes, 0)]


def matrices(x: Any, sizes: tuple[int, ...]) -> list[Any]:
    """The blocks of a CVXPY expression for joined coordinates."""
    return [_matrix(x[span], size) for span, size in zip(spans(sizes), sizes)]


def _matrix(x: Any, size: int) -> Any:
    _, _, weight, position = layout(size)
    entries = position.ravel()
    spread = sparse.csc_array((1 / weight[entries], (np.arange(size**2), entries)), (size**2, triangle(size)))
    return cvxpy().symmetric_wrap(cvxpy().reshape(spread @ x, (size, size), order="C"))


def _membership(x: Any, sizes: tuple[int, ...], ball: int) -> list[tuple[Any, Any]]:
    blocks = list(zip(spans(sizes), sizes))
    places: list[tuple[Any, Any]] = [(span, _matrix(x[span], size) >> 0) for span, size in blocks if size > 1]
    if scalars := [span.start for span, size in blocks if size == 1]:
        places.append((scalars, x[scalars] >= 0))
    if ball:
        start = spans(sizes)[-1].stop
        places.append((slice(start, None), cvxpy().SOC(x[start], x[start + 1 :])))
    return places


class _Program(NamedTuple):
    problem: Any
    data: tuple[Any, Any, Any]
    y: Any
    places: list[tuple[Any, Any]]


def _dual_program(sizes: tuple[int, ...], ball: int, data: tuple[Any, Any, Any]) -> _Program:
    cp = cvxpy()
    c, At, b = data
    y = cp.Variable(At.shape[1])
    places = _membership(c - At @ y, sizes, ball)
    return _Program(cp.Problem(cp.Maximize(b @ y), [constraint for _, constraint in places]), data, y, places)


@lru_cache(maxsize=128)
def _compiled(sizes: tuple[int, ...], rows: int, ball: int, solver: str, thread: int) -> _Program:
    """A compiled problem holds its solver's data and its last values, so solvers and threads do not share."""
    width, parameter = spans(sizes)[-1].stop + ball, cvxpy().Parameter
    return _dual_program(sizes, ball, (parameter(width), parameter((width, rows)), parameter(rows)))
