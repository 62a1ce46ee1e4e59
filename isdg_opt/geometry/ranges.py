"""The least value of a linear function on a normalised set, backed by the dual program."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from isdg_opt.geometry.section import Section
from isdg_opt.inverse.programs import minimize
from isdg_opt.inverse.solver import Solver, SolverFailure
from isdg_opt.model.arrays import Array

_FIXED = 1e-9
_CAPS = (1e1, 1e3, 1e5, 1e7)
"""An unbounded set is cut off at these multiples of its central cost, to see whether a value settles."""


@dataclass(frozen=True)
class Range:
    """``low <= value <= high`` on the whole set. It unpacks as ``low, high``.

    Attributes:
        gap: how far, at most, a finite end lies beyond the value at a member that was found.
        dual: whether both ends are dual bounds. They are not under a user's own nonlinear constraints.
    """

    low: float
    high: float
    gap: float = 0.0
    dual: bool = True

    def __iter__(self) -> Iterator[float]:
        return iter((self.low, self.high))


class Lowest(NamedTuple):
    """A lower bound, and a point whose value exceeds it by ``gap``. There is none where the bound is -inf."""

    bound: float
    point: Array | None
    gap: float = 0.0


def value_range(section: Section, function: Array) -> Range:
    low, high = lowest(section, function), lowest(section, -function)
    return Range(low.bound + 0.0, -high.bound + 0.0, max(low.gap, high.gap), section.custom is None)


def lowest(section: Section, function: Array, accuracy: float = 1e-8) -> Lowest:
    """Minimise ``function @ x``."""
    A, b = section.equations
    slope = section.along(function)
    size, offset = float(np.linalg.norm(slope)), float(function @ (b @ A))
    if size <= _FIXED * abs(offset) or size <= 1e-13 * np.linalg.norm(function) or not section.dimension:
        return Lowest(offset, section.center / (section.scale @ section.center))
    found = _compact(section, slope / size, accuracy) if section.bounded else _capped(section, slope / size)
    if section.custom:
        found = _constrained(section, slope / size, found)
    return Lowest(offset + size * found.bound, found.point, size * found.gap)


def _compact(section: Section, c: Array, accuracy: float) -> Lowest:
    """Any multipliers y give a bound: ``c @ x >= b @ y + tr(x) λ_min(c - A'y)``, and the trace is fixed."""
    frame, (A, b) = section.frame, section.equations
    if section.dimension == 1:
        point = section.center - c / frame.eigenvalues(c).max()
        return Lowest(float(c @ point), point)
    tried: list[Lowest] = []

    def attempt(one: Solver) -> None:
        x, y = section.program.minimize(one, c, accuracy)
        bound = float(b @ y + sum(frame.sizes) * frame.eigenvalues(c - y @ A).min())
        step = section.along(x - section.center)
        point = section.center + step / max(1.0, -frame.eigenvalues(step).min())
        tried.append(Lowest(bound, point, max(0.0, float(c @ point - bound))))
        if tried[-1].gap > 1e-5 * abs(bound):
            raise SolverFailure("its bound is loose")

    try:
        section.solver.first_success(frame.sizes, attempt)
    except SolverFailure:
        if not tried or min(found.gap / abs(found.bound) for found in tried) > 1e-2:
            raise
    return min(tried, key=lambda found: found.gap)


def _capped(section: Section, c: Array) -> Lowest:
    """The value is convex in the cap, so it is final once the cap's multiplier vanishes."""
    frame, (A, b) = section.frame, section.equations
    sizes, pulls, limit = (*frame.sizes, 1), [], Lowest(-np.inf, None)
    for cap in _CAPS:
        trace = section.center / (cap * sum(frame.sizes))
        rows = np.block([[A, np.zeros((len(A), 1))], [trace, np.ones(1)]])

        def attempt(one: Solver, rows: Array = rows) -> tuple[float, float, Array]:
            x, y = minimize(one, sizes, np.append(c, 0), rows, np.append(b, 1))
            x, value = x[:-1], float(b @ y[:-1] + y[-1])
            value += min(0.0, frame.eigenvalues(c - y @ rows[:, :-1]).min()) * (section.center @ x)
            if abs(c @ x - value) + np.linalg.norm(A @ x - b) > 1e-3 * (1 + abs(value)):
                raise SolverFailure("its bound is loose")
            return value, abs(float(y[-1])), x

        try:
            value, pull, x = section.solver.first_success(sizes, attempt)
        except SolverFailure:
            if cap == _CAPS[0]:
                raise
            break
        if pull <= 1e-7 * (1 + abs(value)):
            return Lowest(value - pull, x, abs(float(c @ x) - value) + pull)
        # A pull that fades as the cap grows means a finite limit that no cost attains.
        pulls.append(pull)
        fading = len(pulls) > 2 and 64 * pulls[-1] < 8 * pulls[-2] < pulls[-3]
        limit = Lowest(value - 3 * pull, None, 3 * pull) if fading else Lowest(-np.inf, None)
    return limit


def _constrained(section: Section, c: Array, relaxed: Lowest) -> Lowest:
    """Under the user's own constraints. If that fails, the bound without them still holds."""
    with suppress(SolverFailure):
        point = section.optimize(lambda x: (c @ x, []))
        if np.linalg.norm(point) < _CAPS[2]:
            return Lowest(float(c @ point), point)
    return Lowest(relaxed.bound, None, relaxed.gap)
