"""Check a candidate outside the solver, and make it a verdict if it holds."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from isdg_opt.errors import ConvergenceError
from isdg_opt.forward.loop import best_response, relative_gap
from isdg_opt.forward.lyapunov import is_definite
from isdg_opt.inverse.certificate import (
    Certificate,
    Status,
    Verdict,
    certificate_data,
    optimality_proofs,
    unweighted_directions,
    witness_data,
)
from isdg_opt.inverse.problem import Problem
from isdg_opt.model.arrays import Array
from isdg_opt.model.cost import Cost
from isdg_opt.tolerances import GAIN_TOLERANCE

DEFINITE = 1e-9
"""In balanced units, a weight counts as definite when its least eigenvalue is this share of the largest."""


class Candidate(NamedTuple):
    """An admissible, normalised cost whose best response is within the tolerance of the gain.

    ``doubt`` estimates how far the checker's exact Q may lie from this one, in balanced units.
    """

    cost: Cost
    blocks: list[Array]
    values: list[Array]
    gap: float
    doubt: float
    least_Q: float


def examine(problem: Problem, theta: Array) -> Candidate | None:
    """The candidate that ``theta`` stands for, or None if it fails a floating-point check."""
    i = problem.i
    if not np.isfinite(theta).all() or not theta[: problem.space.width].any():
        return None
    blocks = problem.space.admissible(theta)
    if not _obeys(problem, blocks):
        return None
    cost = problem.space.cost(blocks)
    blocks = problem.units.balanced(cost.blocks)
    own = problem.units.gain[problem.units.inputs[i]]
    values, gap, doubt = [], 0.0, 0.0
    for loop in problem.loops:
        W = loop.weight(blocks)
        P = loop.lyapunov.solve(W)
        step, gain = loop.improvement(i, blocks, P), loop.gain(i)
        if not relative_gap(step, gain) <= 0.9 * GAIN_TOLERANCE:
            return None
        speed = np.linalg.norm(loop.F) + (loop.G**2).sum()
        doubt += np.linalg.norm(loop.lyapunov(P) + W) + 1e-15 * (
            speed * np.linalg.norm(P) + np.linalg.norm(W)
        )
        doubt += np.linalg.norm(step.T @ loop.stiffness(i, blocks, P) @ step) + (
            0 if is_definite(P) else np.inf
        )
        if relative_gap(step, gain) > 1e-10:  # Below this, one Newton step is the whole way.
            try:
                step = best_response(loop, i, blocks).gain(i) - gain
            except ConvergenceError:
                return None
        gap = max(gap, relative_gap(step / own, gain / own))
        values.append(P)
    if gap > 0.9 * GAIN_TOLERANCE:
        return None
    return Candidate(cost, blocks, values, gap, float(doubt), float(np.linalg.eigvalsh(blocks[0])[0]))


def feasible(problem: Problem, candidate: Candidate, margin: float = DEFINITE) -> Verdict | None:
    """The exact check runs now only if round-off could matter. Otherwise it waits until it is asked for."""
    size = max(np.abs(candidate.blocks[w]).max() for w in (0, 1 + problem.i))
    if candidate.least_Q <= margin * size or problem.rules.forces_singular_Q:
        return None
    data = certificate_data(
        problem, Status.FEASIBLE, optimality=optimality_proofs(problem, candidate.values, False)
    )
    certificate = Certificate(problem, data, candidate.cost, candidate.gap)
    certain = candidate.doubt < min(1e-3 * candidate.least_Q, 1e-9 * size) and candidate.gap < 1e-9
    if certain or certificate.verify():
        return Verdict(problem, Status.FEASIBLE, candidate.cost, candidate.gap, certificate)
    return None


def boundary(problem: Problem, candidate: Candidate, witness: dict[str, Any] | None) -> Verdict | None:
    """``witness`` bounds the least eigenvalue of Q. None will do if the structure makes Q singular."""
    data = certificate_data(
        problem,
        Status.BOUNDARY,
        optimality=optimality_proofs(problem, candidate.values, True),
        unweighted=unweighted_directions(problem, candidate.blocks),
        witness=witness,
    )
    certificate = Certificate(problem, data, candidate.cost, candidate.gap)
    verdict = Verdict(problem, Status.BOUNDARY, candidate.cost, candidate.gap, certificate)
    return verdict if certificate.verify() else None


def optimal(problem: Problem, candidate: Candidate) -> Verdict | None:
    """The cost explains the gain. The status says whether its Q is definite, and nothing of other costs."""
    data = certificate_data(problem, "optimal", optimality=optimality_proofs(problem, candidate.values, True))
    certificate = Certificate(problem, data, candidate.cost, candidate.gap)
    size = max(np.abs(block).max() for block in candidate.blocks)
    status = Status.FEASIBLE if candidate.least_Q > DEFINITE * size else Status.BOUNDARY
    certain = candidate.doubt < 1e-10 * size and candidate.gap < 1e-10
    return (
        Verdict(problem, status, candidate.cost, candidate.gap, certificate)
        if certain or certificate.verify()
        else None
    )


def with_cost(verdict: Verdict, theta: Array, margin: float = DEFINITE) -> Verdict | None:
    """The same feasible or boundary verdict, with another cost of the set as its representative."""
    problem = verdict.problem
    candidate = examine(problem, theta)
    if candidate is None or verdict.certificate is None:
        return None
    if verdict.status == Status.FEASIBLE:
        found = feasible(problem, candidate, margin)
    else:
        found = boundary(problem, candidate, verdict.certificate.to_dict()["witness"])
    return found and replace(found, source=verdict.source)


def infeasible(problem: Problem, multipliers: Array) -> Verdict | None:
    data = certificate_data(problem, Status.INFEASIBLE, witness=witness_data(problem, multipliers))
    certificate = Certificate(problem, data)
    return Verdict(problem, Status.INFEASIBLE, certificate=certificate) if certificate.verify() else None


def _obeys(problem: Problem, blocks: list[Array]) -> bool:
    """Whether R_ii is definite and the linear conditions hold."""
    size = max(np.abs(block).max() for block in blocks)
    if np.linalg.eigvalsh(blocks[1 + problem.i])[0] <= 1e-12 * size:
        return False
    if not problem.rules.linear:
        return True
    theta = problem.space.theta(blocks)
    slacks = theta[problem.space.width :]
    strict = [w - len(problem.sizes) for w in problem.space.positive if w >= len(problem.sizes)]
    error = max(np.abs(problem.space.rule_rows @ theta).max(), -slacks.min(initial=0))
    return bool(error <= 1e-8 * size and (slacks[strict] > DEFINITE * size).all())
