"""The admissible cost whose best response is nearest to a gain that no cost explains.

A convex fit of the weighted residual starts the search. Gauss-Newton steps, each a convex program, then
lower the distance of the true best response, which shrinking R_ii cannot make look small.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from isdg_opt.errors import ConvergenceError
from isdg_opt.forward.loop import ClosedLoop, best_response, relative_gap
from isdg_opt.inverse import accept
from isdg_opt.inverse.certificate import Verdict
from isdg_opt.inverse.fit import ResidualProgram
from isdg_opt.inverse.problem import Problem
from isdg_opt.inverse.search import allowed_point
from isdg_opt.inverse.solver import Solver, SolverFailure
from isdg_opt.model.arrays import Array
from isdg_opt.model.coordinates import join, split
from isdg_opt.tolerances import DEFINITE, SOLVER_NOISE
from isdg_opt.uncertainty.metric import Metric

ACTIVE = SOLVER_NOISE / 10
"""An eigenvalue below this share of the largest counts as zero at the fitted cost."""

CENTERING_FLOOR = 10 * SOLVER_NOISE
"""A program is centred on a cost with its eigenvalues raised to this share, so that they can grow."""

_KEPT_AT_FIRST, _KEPT = 1e-3, 0.2
"""R_ii must keep this share of its size in the convex fit, and in each later step. Without such a floor, a
program could make the residual small by shrinking R_ii."""

_STARTING_LIFTS = (0, 1e-6, 1e-3, 0.1, 10)
"""Multiples of a definite cost that are added to the start in turn, until it has a best response."""

_MAXIMISER_LIFTS = (0.01, 0.1, 1, 10, 1e3, 1e6)
"""The same for the weight on a maximiser's controls alone."""

_HARMLESS = 0.01
"""A change of the distance by this share does not matter to the test or the intervals."""

_FAR = 0.1
"""Beyond this relative change of gain, the convex fit may have led to the wrong local minimum."""

_STEPS, _SHARES = 60, (1, 0.9, *0.5 ** np.arange(1, 9))
"""Gauss-Newton takes at most so many steps, each the first of these shares that lowers the distance."""

_LARGE = 500
"""Above this many unknowns a step takes seconds. Only one start is then refined, and only while a step gains
more than ``_HARMLESS``."""


@dataclass(frozen=True, eq=False)
class Fit:
    """``verdict`` is about the explained gains.

    ``gap`` is their relative distance from the observed ones, and ``distance`` is the same in the units of
    the ``Metric``.
    """

    verdict: Verdict
    gap: float
    distance: float


class _State(NamedTuple):
    """A cost, each condition's loop under its best response, and those gains less the observed, flattened."""

    theta: Array
    loops: list[ClosedLoop]
    change: Array


def nearest_cost(metric: Metric, solver: Solver, start: Array | None = None) -> Fit:
    """A local minimum of the distance, from the ``theta`` of ``start`` or else from a convex fit."""
    problem = metric.problem
    with np.errstate(all="ignore"):
        inner = problem.embedding.apply(allowed_point(problem, solver))
        given = None if start is None else _respond(problem, start)
        best = _refined(metric, solver, given) if given else _from_convex_fit(metric, solver, inner)
        if best is not None:
            for theta in (_snapped(problem, best.theta), best.theta):
                state = _respond(problem, theta, best.loops)
                fit = state and _certified(metric, state)
                if fit and fit.distance <= (1 + _HARMLESS) * _distance(metric, best) + _HARMLESS / 10:
                    return fit
    raise ConvergenceError("No nearest cost with a stabilising best response was found.")


def _from_convex_fit(metric: Metric, solver: Solver, inner: Array) -> _State | None:
    """Far from every equilibrium there are several local minima, so the point ``inner`` is a second start."""
    problem, theta = metric.problem, inner
    for _ in range(2):  # The second fit has the weights of the first one's cost.
        whitener, compliance = metric.linearize(None, _scaled(problem, theta + _KEPT_AT_FIRST * inner))
        rows = whitener @ compliance @ problem.rows
        theta = _fit(metric, solver, inner, rows, np.zeros(len(rows)), _KEPT_AT_FIRST)
    inner = inner * np.abs(theta).max() / np.abs(inner).max()
    lifts = [theta + share * inner for share in _STARTING_LIFTS]
    if (signs := problem.rules.signs) is not None:  # A saddle point exists once the maximiser pays enough.
        price = problem.space.padded(join([np.zeros((problem.sizes[0],) * 2), np.diag(signs < 0)]))
        lifts[2:2] = [lifts[2] + share * np.abs(theta).max() * price for share in _MAXIMISER_LIFTS]
        inner = inner + _MAXIMISER_LIFTS[-2] * np.abs(inner).max() * price
    starts = (_respond(problem, lifted) for lifted in lifts)
    best = next((_refined(metric, solver, start) for start in starts if start), None)
    far = best is None or np.linalg.norm(best.change) > _FAR * np.linalg.norm(
        problem.loops[0].gain(problem.i)
    )
    again = far and not problem.rules.custom and (best is None or problem.embedding.dimension <= _LARGE)
    if again and (start := _respond(problem, inner)):
        other = _refined(metric, solver, start)
        return min(best or other, other, key=lambda state: _distance(metric, state))
    return best


def _scaled(problem: Problem, theta: Array) -> Array:
    """At tr R_ii = 1 in balanced units, or at the scale where the user's own constraints apply."""
    blocks = split(theta, problem.sizes)
    return theta / ((problem.rules.custom and problem.space.scale(blocks)) or np.trace(blocks[1 + problem.i]))


def _fit(metric: Metric, solver: Solver, theta: Array, rows: Array, offset: Array, kept: float) -> Array:
    """Minimise ``|rows @ θ + offset|`` over the structure's costs at the scale of ``theta``, and return θ.

    R_ii must stay above ``kept`` times its value at ``theta``. The program is centred on ``theta``.
    """
    problem = metric.problem
    theta = _scaled(problem, theta)
    spectra = problem.embedding.spectra(problem.space.point(theta))
    floor = CENTERING_FLOOR * max(values[-1] for values, _ in spectra)
    factors = []
    for block, (values, vectors) in zip(problem.embedding.blocks, spectra):
        lowest = CENTERING_FLOOR**2 * floor if block.weight in problem.space.positive else floor
        factors.append(vectors * np.sqrt(np.maximum(values, lowest)))
    cone = problem.space.rule_cone.transformed(factors)
    scale = cone.embedding.identity(lambda w: (w == 1 + problem.i) / problem.sizes[1 + problem.i])
    if problem.rules.custom:
        scale = cone.embedding.adjoint(problem.space.function(problem.rules.normalization.vector))
    rows = cone.embedding.adjoint(rows)
    size = np.linalg.norm(offset) or np.linalg.norm(rows, 2) * _FAR**2 or 1.0  # A typical residual.
    least = kept * cone.embedding.identity(lambda w: w in problem.space.positive)
    point = ResidualProgram(problem, cone, scale, rows / size, offset / size, metric.norm, least).fit(solver)
    return cone.embedding.apply(cone.project(point))


def _start_for(loop: ClosedLoop, blocks: list[Array]) -> ClosedLoop:
    """The observed loop. If it leads to no saddle point, the minimiser's best against an idle maximiser."""
    if (signs := loop.plant.signs) is None:
        return loop
    with suppress(ConvergenceError):
        return best_response(loop, 0, blocks)
    dear = blocks[1] + _MAXIMISER_LIFTS[-1] * np.abs(blocks[1]).max() * np.diag(signs < 0)
    alone = best_response(ClosedLoop(replace(loop.plant, signs=None), loop.K), 0, [blocks[0], dear])
    return ClosedLoop(loop.plant, alone.K)


def _respond(problem: Problem, theta: Array, starts: list[ClosedLoop] | None = None) -> _State | None:
    """Return the best responses to ``theta``, by policy iteration from ``starts``.

    None if one is not found.
    """
    i = problem.i
    blocks = problem.space.admissible(_scaled(problem, theta))
    try:
        starts = starts or [_start_for(loop, blocks) for loop in problem.loops]
        loops = [best_response(loop, i, blocks) for loop in starts]
    except ConvergenceError:
        return None
    change = np.concatenate([(new.gain(i) - old.gain(i)).ravel() for new, old in zip(loops, problem.loops)])
    return _State(problem.space.theta(blocks), loops, change)


def _distance(metric: Metric, state: _State) -> float:
    return float(np.linalg.norm(metric.linearize(state.loops, state.theta)[0] @ state.change, metric.norm))


def _refined(metric: Metric, solver: Solver, state: _State) -> _State:
    """Lower the distance by Gauss-Newton steps with a backtracking line search, and return the last state."""
    problem = metric.problem
    with suppress(SolverFailure, np.linalg.LinAlgError):
        for _ in range(_STEPS):
            whitener, compliance = metric.linearize(state.loops, state.theta)
            rows, offset = whitener @ compliance @ problem.equations(state.loops), whitener @ state.change
            distance = np.linalg.norm(offset, metric.norm)
            target = _fit(metric, solver, state.theta, rows, offset, _KEPT)
            if np.linalg.norm(rows @ target + offset, metric.norm) > distance * (1 - 100 * DEFINITE):
                break
            for share in _SHARES:
                trial = _respond(problem, state.theta + share * (target - state.theta), state.loops)
                if trial and (reached := np.linalg.norm(whitener @ trial.change, metric.norm)) < distance:
                    break
            else:
                break
            values = [np.linalg.eigvalsh(block) for block in split(trial.theta, problem.sizes)]
            if values[1 + problem.i][0] < DEFINITE * max(block[-1] for block in values):
                break
            state = trial
            least_gain = _HARMLESS if problem.embedding.dimension > _LARGE else SOLVER_NOISE
            if reached > distance * (1 - least_gain):
                break
    return state


def active_ranks(problem: Problem, point: Array) -> list[int]:
    """Return each block's rank.

    Eigenvalues below ``ACTIVE`` times its own or R_ii's largest count as zero.
    """
    spectra = problem.embedding.spectra(point)
    own = max(
        values[-1]
        for block, (values, _) in zip(problem.embedding.blocks, spectra)
        if block.weight == 1 + problem.i
    )
    return [int((values > ACTIVE * max(own, values[-1])).sum()) for values, _ in spectra]


def _snapped(problem: Problem, theta: Array) -> Array:
    """Return ``theta`` with the eigenvalues that the fit drove towards zero set exactly to zero."""
    point, blocks = problem.space.point(theta), problem.embedding.blocks
    ranks = [
        p.size if p.weight in problem.space.positive else r
        for p, r in zip(blocks, active_ranks(problem, point))
    ]
    return problem.embedding.apply(problem.space.rule_cone.polished(point, ranks))


def _certified(metric: Metric, state: _State) -> Fit | None:
    """Prove that the state's cost explains the state's gains, and return the ``Fit``.

    None if the proof fails.
    """
    problem, own = metric.problem, metric.problem.units.inputs[metric.problem.i]
    views = zip(problem.observed.views, state.loops)
    gains = [view.own_gain(problem.i, (loop.K / problem.units.gain)[own]) for view, loop in views]
    moved = Problem(problem.observed.with_gains(problem.i, gains), problem.i, problem.rules)
    weights = problem.units.original(split(state.theta, problem.sizes))
    candidate = accept.examine(moved, moved.space.theta(moved.units.balanced(weights)))
    verdict = candidate and accept.optimal(moved, candidate)
    if not verdict:
        return None
    pairs = zip(moved.observed.gains, problem.observed.gains)
    gap = max(relative_gap((new - old)[own], old[own]) for new, old in pairs)
    return Fit(verdict, gap, _distance(metric, state))
