"""Minimise linear functions over a section of the solution set, with lower bounds from duality."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from isdg_opt.geometry.section import CAPS, Section
from isdg_opt.geometry.slack_cone import SlackCone
from isdg_opt.inverse.interior import interior_point
from isdg_opt.inverse.problem import Problem
from isdg_opt.inverse.solver import Solver, SolverFailure
from isdg_opt.model.arrays import Array
from isdg_opt.model.coordinates import join, split
from isdg_opt.tolerances import DEFINITE, ROUND_OFF, SOLVER_ACCURACY, SOLVER_NOISE

ACCURACY = 100 * SOLVER_ACCURACY
"""What a bound's program is solved to, relative to the range. The last two digits would double the time."""

NEGLIGIBLE = 10 * ACCURACY
"""A bound within this share of the range from zero cannot be told from zero."""

DINKELBACH_STEPS = 20
"""Dinkelbach's iteration for a ratio converges faster than linearly, in a handful of steps."""

_WORTH_A_GUESS = 10
"""From this size of block, ``_where_zero`` costs much less than the program that it may save."""

_ROOM = SOLVER_NOISE**0.5
"""A cap is inactive if its slack, which is 1 at the centre, exceeds this: far more than a solver's error."""


@dataclass(frozen=True)
class Range:
    """``low <= value <= high`` on the whole set. It unpacks as ``low, high``.

    Attributes:
        low: no member has a smaller value.
        high: no member has a larger value.
        gap: how far, at most, a finite end lies beyond the value at a member that was found.
        dual: whether both ends are dual bounds. They are not under a user's own nonlinear constraints.
        round_off: how much of the width is there only because the gain is known to its last digits.
    """

    low: float
    high: float
    gap: float = 0.0
    dual: bool = True
    round_off: float = 0.0

    def __iter__(self) -> Iterator[float]:
        return iter((self.low, self.high))


class Lowest(NamedTuple):
    """The results of minimising several functions f over ``A @ x == b``, ``x ⪰ 0``, one a row.

    Attributes:
        bound: a lower bound on ``f @ x``.
        point: a member, whose value exceeds that bound by ``gap``.
        multipliers: the y that proves the bound. See ``lowest``.
    """

    bound: Array
    point: Array
    gap: Array
    multipliers: Array


def value_ranges(section: Section, vectors: Array, perturbation: Array | None = None) -> list[Range]:
    """Return the range over the section of each row of ``vectors``, a linear function of the user's cost.

    ``perturbation`` is the L of ``Relaxation.perturbation``: the equations may be off by Lu, with
    ``|u_k| ≤ 1``. An end with the multipliers y then moves outward by ``|y'L|₁``.
    """
    both = np.vstack([vectors, -vectors])
    bound, gap, widening = _lowest_values(section, both, perturbation)
    low, high = np.split(bound - widening, 2)
    gaps, widenings = np.max(np.split(gap, 2), axis=0), np.sum(np.split(widening, 2), axis=0)
    found = zip((low + 0.0).tolist(), (0.0 - high).tolist(), gaps.tolist(), widenings.tolist())
    return [Range(low, high, gap, section.custom is None, widened) for low, high, gap, widened in found]


def _lowest_values(
    section: Section, vectors: Array, perturbation: Array | None
) -> tuple[Array, Array, Array]:
    """For each row, return a lower bound, its duality gap, and how far ``perturbation`` lowers it further."""
    widening = np.zeros(len(vectors))
    if section.bounded:
        bound, _, gap, y = lowest(section, section.function(vectors))
        if perturbation is not None:
            scale = section.cone.rows @ section.function(section.normalization)
            widening = np.abs((y[:, :-1] - np.outer(bound, scale)) @ perturbation).sum(axis=1)
    else:
        bound, _, gap = lowest_unbounded(section, vectors)
    for k, function in enumerate(section.function(vectors) if section.custom else ()):
        if (point := lowest_constrained(section, function)) is not None:
            bound[k], gap[k] = function @ point, 0.0
    return bound, gap, widening


def lowest(section: Section, functions: Array, accuracy: float = ACCURACY) -> Lowest:
    """Minimise each row's ``f @ x`` over a bounded section, without the user's nonlinear constraints.

    Any y gives a bound, ``f @ x >= b @ y + tr(x) λ_min(f - A'y)``, since the trace is fixed. So a poor solve
    gives a loose bound and never a wrong one.
    """
    (A, b), slopes = section.equations, section.along(functions)
    sizes, exact = np.linalg.norm(slopes, axis=1), functions @ A.T
    x, y = np.tile(section.center, (len(functions), 1)), np.zeros(exact.shape)
    varies = sizes > SOLVER_ACCURACY * np.linalg.norm(functions, axis=1) / sum(section.sizes)
    for k in np.flatnonzero(varies).tolist() if max(section.sizes) >= _WORTH_A_GUESS else ():
        if (point := _where_zero(section, functions[k])) is not None:
            x[k], y[k], varies[k] = point, -exact[k], False
    if varies.any() and section.solver.name == "auto":
        x[varies], y[varies] = interior_point(
            section.sizes, slopes[varies] / sizes[varies, None], A, b, 0, accuracy
        )
        y[varies] *= sizes[varies, None]
    found = _checked(section, slopes, x, y)
    for k in np.flatnonzero(varies & (found.gap > SOLVER_NOISE * np.abs(found.bound))).tolist():
        _improve(section, slopes[k], accuracy, found, k)
    return Lowest(found.bound + exact @ b, found.point, found.gap, found.multipliers + exact)


def _where_zero(section: Section, function: Array) -> Array | None:
    """Try to find a member with ``function @ x = 0`` by one linear solve. None if that fails.

    This applies to a semidefinite function, such as a diagonal entry, whose minimum is then 0. With U a basis
    of its range and N = I - UU', the guess is the point of the form NXN on the equations that is nearest to
    N.
    """
    (A, b), size = section.equations, np.linalg.norm(function)
    # A semidefinite function's trace is at least its norm, which rules out most others at no cost.
    if section.cone.slacks or function @ section.center < (1 - DEFINITE) * size:
        return None
    spectra = section.embedding.spectra(function / size)
    if min(values[0] for values, _ in spectra) < -ROUND_OFF:
        return None
    gram, nulls = np.eye(len(A)), []  # Of the rows N A_k N.
    for rows, (values, vectors) in zip(section.equation_blocks, spectra):
        U = vectors[:, values > ROUND_OFF]
        once, twice = (rows @ U).reshape(len(A), -1), (U.T @ (rows @ U)).reshape(len(A), -1)
        gram += twice @ twice.T - 2 * once @ once.T
        nulls.append(np.eye(len(U)) - U @ U.T)
    with suppress(np.linalg.LinAlgError):
        step = split(np.linalg.solve(gram, b - A @ join(nulls)) @ A, section.sizes)
        point = join([N + N @ X @ N for N, X in zip(nulls, step)])
        if max(-section.cone.eigenvalues(point).min(), np.linalg.norm(A @ point - b)) < SOLVER_ACCURACY:
            return point
    return None


def _checked(section: Section, c: Array, x: Array, y: Array) -> Lowest:
    """Turn a solver's x and y for the objectives c into a valid ``Lowest``, whatever their errors.

    The bound is that of ``lowest``. Each x is projected on the equations, and pulled towards the centre until
    it is semidefinite.
    """
    (A, b), cone = section.equations, section.cone
    bound = y @ b + sum(section.sizes) * cone.eigenvalues(c - y @ A).min(axis=1)
    steps = section.along(x - section.center)
    point = section.center + steps / np.maximum(1.0, -cone.eigenvalues(steps).min(axis=1, keepdims=True))
    return Lowest(bound, point, np.maximum(0.0, (c * point).sum(axis=1) - bound), y)


def _improve(section: Section, c: Array, accuracy: float, found: Lowest, k: int) -> None:
    """Minimise ``c @ x`` again with CVXPY's solvers, and update row k of ``found`` if the gap shrinks."""

    def attempt(one: Solver) -> None:
        x, y = section.program.minimize(one, c / np.linalg.norm(c), accuracy)
        new = _checked(section, c[None], x[None], np.linalg.norm(c) * y[None])
        for old, better in zip(found, new) if new.gap[0] < found.gap[k] else ():
            old[k] = better[0]
        if found.gap[k] > SOLVER_NOISE * abs(found.bound[k]):
            raise SolverFailure("its bound is loose")

    with suppress(SolverFailure):
        section.solver.first_success(section.sizes, attempt)


def lowest_unbounded(section: Section, vectors: Array) -> tuple[Array, list[float | None], Array]:
    """Minimise each row, a linear function of the user's cost, over an unbounded section.

    The section is cut off at each of ``CAPS`` in turn. The minimum is convex in the cap, so it is final once
    the cap is inactive. If it instead falls by less and less, it has a finite limit that no cost attains.
    Otherwise it is minus infinity.

    Returns:
        The lower bounds, the cap within which each is attained or else None, and the gaps.
    """
    values, gaps = np.zeros((len(CAPS), len(vectors))), np.zeros(len(vectors))
    caps: list[float | None] = [None] * len(vectors)
    for c, cap in enumerate(CAPS):
        if not (waiting := [k for k, settled in enumerate(caps) if settled is None]):
            break
        part = section.capped(cap)
        functions = part.function(vectors[waiting])
        found = lowest(part, functions)
        values[c:, waiting], gaps[waiting] = found.bound, found.gap
        constant = np.linalg.norm(part.along(functions), axis=1) < DEFINITE * np.linalg.norm(
            functions, axis=1
        )
        for k in np.array(waiting)[constant | (found.point[:, -1] > _ROOM)]:
            caps[k] = cap
    # A limit is approached at least like the root of the cap, so each fall is a tenth of the last.
    falls, unsettled = -np.diff(values, axis=0), np.array([cap is None for cap in caps])
    rest = np.where((5 * falls[1:] < falls[:-1]).all(axis=0), np.abs(falls[-1]), np.inf)
    rest[~unsettled] = 0
    return values[-1] - rest, caps, gaps + np.where(np.isfinite(rest), rest, 0)


def lowest_constrained(section: Section, function: Array) -> Array | None:
    """The minimiser under the user's nonlinear constraints, or None if it is unbounded or not found."""
    slope = section.along(function)
    with suppress(SolverFailure):
        point = section.optimize(lambda x: (slope / (np.linalg.norm(slope) or 1.0) @ x, []))
        return point if np.linalg.norm(point) < CAPS[-2] else None
    return None


def constrained_ratio(section: Section, top: Array, bottom: Array) -> Range:
    """Return the range of ``top / bottom`` under the user's nonlinear constraints, by Dinkelbach's iteration.

    Those constraints hold at one scale only, so the cone cannot be renormalised as in ``Cones.ratio``. The
    range is infinite if the denominator can vanish.
    """
    f, g = section.function(top), section.function(bottom)
    (low, high), ends = value_ranges(section, bottom[None])[0], []
    if low <= NEGLIGIBLE * high and high >= NEGLIGIBLE * low:
        return Range(-np.inf, np.inf, dual=False)
    for sign in np.sign(high) * np.array([1, -1]):
        ratio = 0.0
        for _ in range(DINKELBACH_STEPS):
            if (point := lowest_constrained(section, sign * (f - ratio * g))) is None:
                return Range(-np.inf, np.inf, dual=False)
            previous, ratio = ratio, f @ point / (g @ point)
            if abs(ratio - previous) <= NEGLIGIBLE * abs(ratio) and previous:
                break
        ends.append(float(ratio))
    return Range(ends[0], ends[1], dual=False)


def section_at(problem: Problem, cone: SlackCone, normalization: Array, solver: Solver) -> Section | None:
    """Return the section of ``cone`` with ``normalization @ cost = 1``, or None if it is empty.

    It is bounded exactly if that function is positive on the whole cone, which two programs decide.
    """
    if all((np.linalg.eigvalsh(block) > 0).all() for block in split(normalization, problem.sizes)):
        return Section(problem, cone, normalization, True, solver)
    balanced_trace = problem.embedding.apply(problem.embedding.identity())[: problem.space.width]
    whole = Section(problem, cone, balanced_trace * problem.space.stretch, True, solver)
    function = whole.function(normalization)
    found = lowest(whole, np.array([function, -function]))
    low, high = found.bound[0], -found.bound[1]
    if high <= NEGLIGIBLE * max(abs(low), np.linalg.norm(function)):
        return None
    # The centre has to have a positive value, so it moves towards the largest if need be.
    value = function @ whole.center
    share = max(0.0, (high / 2 - value) / (high - value)) if value < _ROOM * high else 0.0
    cone = whole.cone.centered(whole.center + share * (found.point[1] - whole.center))
    return Section(problem, cone, normalization, bool(low > NEGLIGIBLE * high), solver)
