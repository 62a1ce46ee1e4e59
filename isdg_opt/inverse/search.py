"""Decide one player's status: check the structure, find the verdict, and scale its cost."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from isdg_opt.errors import ConvergenceError, InputError
from isdg_opt.inverse import accept
from isdg_opt.inverse.certificate import Status, Verdict
from isdg_opt.inverse.curvature import wrong_curvatures
from isdg_opt.inverse.nonlinear import nonlinear_verdict
from isdg_opt.inverse.problem import Problem
from isdg_opt.inverse.rules import Linear
from isdg_opt.inverse.solver import Solver
from isdg_opt.inverse.verdict import linear_verdict
from isdg_opt.model.arrays import Array
from isdg_opt.model.coordinates import split
from isdg_opt.tolerances import DEFINITE, RESOLUTION, SOLVER_NOISE

_ROUNDS = 3
"""Each rescaling by SOLVER_NOISE gains five digits, so that three pass the resolution."""

_CURVATURE_ROUNDS = 20
"""Each round cuts off the last central cost. A few are enough unless the set is empty by a hair."""


def decide(problem: Problem, solver: Solver) -> Verdict:
    """The certified status, or ``undecided`` with the reason."""
    try:
        solver.remaining()
        with np.errstate(all="ignore"):
            if problem.rules.stated:
                allowed_point(problem, solver)
            problem = _with_enough_curvatures(problem, solver)
            verdict = _normalized(linear_verdict(problem, solver), solver)
            return verdict if problem.rules.custom is None else nonlinear_verdict(verdict, solver)
    except ConvergenceError as failure:
        return Verdict(problem, Status.UNDECIDED, reason=str(failure))


def _with_enough_curvatures(problem: Problem, solver: Solver) -> Problem:
    """A zero-sum problem with so many second-order conditions that its most central cost meets them all."""
    for _ in range(_CURVATURE_ROUNDS if problem.rules.derived and max(problem.rules.inputs) > 1 else 0):
        cone, identity = problem.cone, problem.embedding.identity()
        point = solver.first_success(
            cone.embedding.sizes, partial(cone.margin, trace=identity, shape=identity)
        ).point
        if not point.any() or cone.embedding.eigenvalues(point).min() < -SOLVER_NOISE:
            break
        blocks = split(cone.embedding.apply(point), problem.sizes)
        if not (more := wrong_curvatures(problem.loops, problem.units, blocks)):
            break
        problem = Problem(
            problem.observed, 0, replace(problem.rules, curvatures=(*problem.rules.curvatures, *more))
        )
    return problem


def allowed_point(problem: Problem, solver: Solver) -> Array:
    """A point well inside the cone of the rules alone, or an error if they allow no cost.

    Rules may force weights far apart, so each failed round is rescaled by its own point.
    """
    space, embedding = problem.space, problem.embedding
    if not problem.rules.linear:
        return embedding.identity()

    def attempt(one: Solver) -> Array:
        cone = space.rule_cone
        for _ in range(_ROUNDS):
            identity = cone.embedding.identity()
            strict = cone.embedding.identity(lambda w: w in space.positive)
            point, multipliers = cone.margin(one, identity, identity)
            if cone.embedding.eigenvalues(point - 10 * DEFINITE * strict).min() > -DEFINITE:
                return space.point(cone.embedding.apply(point))
            slack = multipliers @ embedding.adjoint(space.rule_rows)
            strength = slack @ embedding.identity(lambda w: w in space.positive)
            if max(0, -embedding.eigenvalues(slack).min()) < RESOLUTION * strength:
                raise InputError(
                    f"No cost at all meets the structure for player {problem.i + 1}, unless its weights lie "
                    f"more than {1 / RESOLUTION:.0e} apart. Check its known entries, ratios and bounds "
                    f"against each other and the scale, {problem.rules.normalization.text}."
                )
            found, cone = space.point(cone.embedding.apply(point)), cone.centered(point, floor=SOLVER_NOISE)
        return found

    return solver.first_success(embedding.sizes, attempt)


def _normalized(verdict: Verdict, solver: Solver) -> Verdict:
    """Replace a representative whose normalising entry is not positive by one whose entry is."""
    problem, normalization = verdict.problem, verdict.problem.rules.normalization
    if (
        verdict.cost is None
        or problem.space.scale_is_positive
        or problem.space.scale(problem.units.balanced(verdict.cost.blocks))
    ):
        return verdict
    rules = problem.rules.with_row(Linear(normalization.vector, ">"))
    other = linear_verdict(Problem(problem.observed, problem.i, rules), solver)
    found = other.cost and accept.with_cost(verdict, problem.space.theta_of(other.cost))
    if not found:
        raise InputError(
            f"No consistent cost of player {problem.i + 1} can be scaled so that {normalization.text}, "
            "because that entry is never positive. Choose another normalization."
        )
    return found
