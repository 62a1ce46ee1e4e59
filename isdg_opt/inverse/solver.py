"""The one place that calls a solver. What comes back is a candidate, which the caller has to check."""

from __future__ import annotations

import importlib
import io
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from isdg_opt.errors import ConvergenceError
from isdg_opt.model.arrays import Array, as_choice, as_number

T = TypeVar("T")

SOLVERS = ("clarabel", "scs")
_CLARABEL_FIRST = 32
_CLARABEL_AT_ALL = 110
"""Clarabel's time grows like the sixth power of the largest block, and its memory like the fourth."""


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

    def first(self, sizes: tuple[int, ...]) -> str:
        """The solver that is tried first on blocks of these sizes."""
        return self.name if self.name != "auto" else SOLVERS[max(sizes, default=0) > _CLARABEL_FIRST]

    def first_success(self, sizes: tuple[int, ...], attempt: Callable[[Solver], T]) -> T:
        """Run ``attempt`` with the preferred solver and, if it raises ``SolverFailure``, with the other."""
        largest, first = max(sizes, default=0), self.first(sizes)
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

    def run(self, problem: Any, accuracy: float = 1e-10, dense: bool = False) -> None:
        """Solve, leaving the values in the problem's variables. ``dense`` means few and coupled ones."""
        options = self._options(accuracy, dense)
        for variable in problem.variables():
            variable.value = None
        with self._guarded(), warnings.catch_warnings(action="ignore"):
            problem.solve(solver=self.name.upper(), warm_start=False, **options)
        if any(v.value is None or not np.isfinite(v.value).all() for v in problem.variables()):
            raise SolverFailure(f"it ended with the status {problem.status}")

    def run_compiled(self, chain: Any, data: dict[str, Any], accuracy: float) -> tuple[Array, Array]:
        """Solve well-scaled, dense data of ``get_problem_data``, for the primal and dual vectors."""
        options = self._options(accuracy, dense=True)
        if self.name == "clarabel":
            options.update(iterative_refinement_enable=accuracy < 1e-8)
        with self._guarded():
            raw = chain.solver.solve_via_data(data, False, False, options)
            primal, dual = map(np.array, (raw.x, raw.z) if self.name == "clarabel" else (raw["x"], raw["y"]))
        if not (np.isfinite(primal).all() and np.isfinite(dual).all()):
            raise SolverFailure("it returned no solution")
        return primal, dual

    def _options(self, accuracy: float, dense: bool) -> dict[str, Any]:
        """Half of the time left may be spent, so that the other solver still gets its turn."""
        seconds = min(self.remaining() / 2, 1e9)
        if self.name == "clarabel":
            tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), accuracy)
            return {**tolerances, "time_limit": seconds, "max_threads": 1}
        options: dict[str, Any] = dict.fromkeys(("eps_abs", "eps_rel"), max(accuracy, 1e-9))
        if dense:
            options.update(linear_solver=importlib.import_module("scs").LinearSolver.CPU_DENSE)
        return {**options, "time_limit_secs": seconds, "max_iters": 5000}

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """SCS prints its failures on standard output, and catches Ctrl-C, which only that text reveals."""
        printed = io.StringIO()
        listening = self.name == "scs" and threading.current_thread() is threading.main_thread()
        try:
            with redirect_stdout(printed) if listening else nullcontext():
                yield
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # A panic in Clarabel's Rust code is not an Exception.
            self.remaining()
            raise SolverFailure(f"{type(error).__name__}, {error}") from error
        finally:
            if "interrupted" in printed.getvalue():
                raise KeyboardInterrupt from None
        self.remaining()
