"""The admissible cost whose best response is nearest to a gain that no cost explains.

A convex fit of the weighted residual starts the search. Gauss-Newton steps, each a convex program, then
lower the distance of the true best response, which shrinking R_ii cannot make look small.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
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
from isdg_opt.model.coordinates import split
from isdg_opt.uncertainty.metric import Metric

ACTIVE = 1e-6
"""An eigenvalue below this share of the largest counts as zero at the fitted cost."""

_STEPS = 60
_LARGE = 500
"""Above this many unknowns a step takes seconds: one start is refined until a step saves under 1%."""


@dataclass(frozen=True, eq=False)
class Fit:
    """``verdict`` is about the explained gains. ``gap`` is their relative distance from the observed ones,
    and ``distance`` is the same in the units of the ``Metric``."""

    verdict: Verdict
    gap: float
    distance: float


class _State(NamedTuple):
    theta: Array
    loops: list[ClosedLoop]
    change: Array


def nearest_cost(metric: Metric, solver: Solver) -> Fit:
    """A local minimum of the distance. Far from every equilibrium, the better of two starts."""
    problem = metric.problem
    with np.errstate(all="ignore"):
        inner = problem.embedding.apply(allowed_point(problem, solver))
        theta = inner
        for _ in range(2):
            whitener, compliance = metric.linearize(None, _scaled(problem, theta + 1e-3 * inner))
            rows = whitener @ compliance @ problem.rows
            theta = _fit(metric, solver, inner, rows, np.zeros(len(rows)), kept=1e-3)
        inner = inner * np.abs(theta).max() / np.abs(inner).max()
        starts = (_respond(problem, theta + share * inner) for share in (0, 1e-6, 1e-3, 0.1, 10))
        best = next((_refined(metric, solver, start) for start in starts if start), None)
        far = best is None or np.linalg.norm(best.change) > 0.1 * np.linalg.norm(
            problem.loops[0].gain(problem.i)
        )
        again = far and not problem.rules.custom and (best is None or problem.embedding.dimension <= _LARGE)
        if again and (start := _respond(problem, inner)):
            other = _refined(metric, solver, start)
            best = min(best or other, other, key=lambda state: _distance(metric, state))
        if best is not None:
            for theta in (_snapped(problem, best.theta), *(best.theta + s * inner for s in (0, 1e-7, 1e-4))):
                state = _respond(problem, theta, best.loops)
                fit = state and _certified(metric, state)
                if fit and fit.distance <= 1.01 * _distance(metric, best) + 1e-3:
                    return fit
    raise ConvergenceError("No nearest cost with a stabilising best response was found.")


def _scaled(problem: Problem, theta: Array) -> Array:
    """At tr R_ii = 1 in balanced units, or at the scale where the user's own constraints apply."""
    blocks = split(theta, problem.sizes)
    return theta / ((problem.rules.custom and problem.space.scale(blocks)) or np.trace(blocks[1 + problem.i]))


def _fit(metric: Metric, solver: Solver, theta: Array, rows: Array, offset: Array, kept: float) -> Array:
    """The convex fit at the scale of ``theta``, in which R_ii keeps the share ``kept`` of its size there."""
    problem = metric.problem
    theta = _scaled(problem, theta)
    spectra = problem.embedding.spectra(problem.space.point(theta))
    floor = 1e-4 * max(values[-1] for values, _ in spectra)
    cone = problem.space.rule_cone.transformed(
        [
            vectors * np.sqrt(np.maximum(values, 1e-8 * floor if piece.weight in problem.space.positive else floor))
            for piece, (values, vectors) in zip(problem.embedding.blocks, spectra)
        ]
    )
    scale = cone.embedding.identity(lambda w: (w == 1 + problem.i) / problem.sizes[1 + problem.i])
    if problem.rules.custom:
        scale = cone.embedding.adjoint(problem.space.function(problem.rules.normalization.vector))
    rows = cone.embedding.adjoint(rows)
    size = np.linalg.norm(offset) or np.linalg.norm(rows, 2) * 1e-2 or 1.0
    least = kept * cone.embedding.identity(lambda w: w in problem.space.positive)
    point = ResidualProgram(problem, cone, scale, rows / size, offset / size, metric.norm, least).fit(solver)
    return cone.embedding.apply(cone.project(point))


def _respond(problem: Problem, theta: Array, starts: list[ClosedLoop] | None = None) -> _State | None:
    i = problem.i
    blocks = problem.space.admissible(_scaled(problem, theta))
    try:
        loops = [best_response(loop, i, blocks) for loop in starts or problem.loops]
    except ConvergenceError:
        return None
    for c, (loop, seen) in enumerate(zip(loops, problem.loops)):
        if np.linalg.norm(loop.gain(i)) < 1e-13 * np.linalg.norm(seen.gain(i)):
            loops[c] = loop.with_gain(i, 0 * loop.gain(i))
    change = np.concatenate([(new.gain(i) - old.gain(i)).ravel() for new, old in zip(loops, problem.loops)])
    return _State(problem.space.theta(blocks), loops, change)


def _distance(metric: Metric, state: _State) -> float:
    return float(np.linalg.norm(metric.linearize(state.loops, state.theta)[0] @ state.change, metric.norm))


def _refined(metric: Metric, solver: Solver, state: _State) -> _State:
    problem = metric.problem
    with suppress(SolverFailure, np.linalg.LinAlgError):
        for _ in range(_STEPS):
            whitener, compliance = metric.linearize(state.loops, state.theta)
            rows, offset = whitener @ compliance @ problem.equations(state.loops), whitener @ state.change
            distance = np.linalg.norm(offset, metric.norm)
            target = _fit(metric, solver, state.theta, rows, offset, kept=0.2)
            if np.linalg.norm(rows @ target + offset, metric.norm) > distance * (1 - 1e-7):
                break
            for share in (1, 0.9, *0.5 ** np.arange(1, 9)):
                trial = _respond(problem, state.theta + share * (target - state.theta), state.loops)
                if trial and (reached := np.linalg.norm(whitener @ trial.change, metric.norm)) < distance:
                    break
            else:
                break
            values = [np.linalg.eigvalsh(block) for block in split(trial.theta, problem.sizes)]
            if values[1 + problem.i][0] < 1e-9 * max(block[-1] for block in values):
                break
            state = trial
            if reached > distance * (1 - (1e-2 if problem.embedding.dimension > _LARGE else 1e-5)):
                break
    return state


def active_ranks(problem: Problem, point: Array) -> list[int]:
    """Each block's rank at a fitted cost."""
    spectra = problem.embedding.spectra(point)
    own = max(
        values[-1]
        for piece, (values, _) in zip(problem.embedding.blocks, spectra)
        if piece.weight == 1 + problem.i
    )
    return [int((values > ACTIVE * max(own, values[-1])).sum()) for values, _ in spectra]


def _snapped(problem: Problem, theta: Array) -> Array:
    """With the eigenvalues that the fit drove towards zero set to zero."""
    point, pieces = problem.space.point(theta), problem.embedding.blocks
    ranks = [
        p.size if p.weight in problem.space.positive else r for p, r in zip(pieces, active_ranks(problem, point))
    ]
    return problem.embedding.apply(problem.space.rule_cone.polished(point, ranks))


def _certified(metric: Metric, state: _State) -> Fit | None:
    problem, own = metric.problem, metric.problem.units.inputs[metric.problem.i]
    gains = [(loop.K / problem.units.gain)[own] for loop in state.loops]
    moved = Problem(problem.observed.with_gains(problem.i, gains), problem.i, problem.rules)
    weights = problem.units.original(split(state.theta, problem.sizes))
    candidate = accept.examine(moved, moved.theta(moved.units.balanced(weights)))
    verdict = candidate and accept.optimal(moved, candidate)
    if not verdict:
        return None
    pairs = zip(moved.observed.gains, problem.observed.gains)
    gap = max(relative_gap((new - old)[own], old[own]) for new, old in pairs)
    return Fit(verdict, gap, _distance(metric, state))
