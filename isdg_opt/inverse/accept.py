"""Check a proposed cost or witness outside the solver, and make it a verdict if it holds."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from isdg_opt.checker.reading import Document, Refuted
from isdg_opt.checker.tolerances import GAP_ACCURACY
from isdg_opt.errors import ConvergenceError
from isdg_opt.forward.loop import ClosedLoop, best_response, relative_gap
from isdg_opt.inverse.certificate import Certificate, Status, Verdict
from isdg_opt.inverse.problem import Problem
from isdg_opt.inverse.proofs import cost_proof, infeasibility_proof
from isdg_opt.model.arrays import Array
from isdg_opt.model.cost import Cost
from isdg_opt.tolerances import DEFINITE, EPSILON, GAIN_TOLERANCE, ROUND_OFF

_SURE = GAP_ACCURACY / 10
"""Below this error bound the checker cannot refuse a proof, so it runs only when it is asked to."""


class Candidate(NamedTuple):
    """An admissible, normalised cost whose best response is within the tolerance of the gain.

    Attributes:
        blocks: the cost in balanced units.
        gap: the relative distance from the gain to the best response, in the user's units.
        error_bound: an estimate of the bound on that distance which the checker can prove without refinement.
        margin: the least eigenvalue of Q, as a share of the largest entry of Q and R_ii, at usual sizes.
    """

    cost: Cost
    blocks: list[Array]
    gap: float
    error_bound: float
    margin: float


def examine(problem: Problem, theta: Array) -> Candidate | None:
    """Round ``theta`` to an admissible, normalised cost, and measure how well it reproduces the gain.

    Returns None unless, in floating point, it meets the rules and its best response is within
    ``GAIN_TOLERANCE`` of the gain in every condition.
    """
    i, space = problem.i, problem.space
    if not np.isfinite(theta).all() or not theta[: space.width].any():
        return None
    blocks = space.resolved(space.admissible(theta))
    if not space.holds(blocks):
        return None
    cost = space.cost(blocks)
    blocks, own = problem.units.balanced(cost.blocks), problem.units.gain[problem.units.inputs[i]]
    gap = error_bound = 0.0
    for loop in problem.loops:
        W, gain = loop.weight(blocks), loop.gain(i)
        P = loop.lyapunov.solve(W)
        S = loop.stiffness(i, blocks, P)
        inverse = np.linalg.inv(S)
        step = -inverse @ loop.residual(i, blocks, P)
        if not relative_gap(step, gain) <= GAIN_TOLERANCE:
            return None
        errors = np.abs(step) + np.abs(inverse) @ _residual_radius(
            loop, i, W, P, float(np.vdot(step, S @ step))
        )
        spread = abs(S.trace() * inverse.trace()) ** 0.5  # At least the root of S's condition number.
        bound = max(spread * relative_gap(errors, gain), relative_gap(errors / own, gain / own))
        if loop.plant.signs is not None:  # That estimate is for a minimum, so the exact check decides.
            bound = np.inf
        if bound > _SURE:  # Otherwise one step of policy iteration is the whole way.
            try:
                step = best_response(loop, i, blocks).gain(i) - gain
            except ConvergenceError:
                return None
        gap, error_bound = max(gap, relative_gap(step / own, gain / own)), max(error_bound, bound)
    relative = space.relative(blocks)
    margin = np.linalg.eigvalsh(relative[0])[0] / max(np.abs(relative[w]).max() for w in (0, 1 + i))
    return Candidate(cost, blocks, gap, error_bound, float(margin)) if gap <= GAIN_TOLERANCE else None


def _residual_radius(loop: ClosedLoop, i: int, W: Array, P: Array, decrease: float) -> Array:
    """Theorem 1's radius around ``S(K - K*)`` (m×n), in floating point and with ``L(V) = -I``."""
    lyapunov, own, V = loop.lyapunov, loop.plant.inputs[i], loop.lyapunov.unit_value
    value_error = np.linalg.norm(lyapunov(P) + W) + EPSILON * lyapunov.size * np.linalg.norm(P)
    left = np.concatenate([loop.plant.B[None], loop.plant.D])[:, :, own]
    right = np.vstack([V.diagonal(), (V @ loop.G * loop.G).sum(axis=1)])
    lengths = np.sqrt(np.abs((V @ left * left).sum(axis=1))).T @ np.sqrt(np.abs(right))
    return np.asarray(4 * (value_error + decrease) * lengths)


def feasible(problem: Problem, candidate: Candidate, margin: float = DEFINITE) -> Verdict | None:
    """The verdict ``feasible``, if the candidate's Q is definite by this margin."""
    if candidate.margin <= margin or problem.rules.forces_singular_Q:
        return None
    return _proved(problem, candidate, Status.FEASIBLE, Status.FEASIBLE)


def boundary(problem: Problem, candidate: Candidate, witness: Document | None) -> Verdict | None:
    """The verdict ``boundary``, if the candidate's proof holds.

    ``witness`` bounds the least eigenvalue of every consistent Q. It may be None if the structure makes Q
    singular.
    """
    return _proved(problem, candidate, Status.BOUNDARY, Status.BOUNDARY, witness)


def optimal(problem: Problem, candidate: Candidate) -> Verdict | None:
    """A verdict that claims only that this cost explains the gain.

    Its status says whether this Q is definite.
    """
    return _proved(
        problem, candidate, Status.FEASIBLE if candidate.margin > DEFINITE else Status.BOUNDARY, "optimal"
    )


def infeasible(problem: Problem, multipliers: Array) -> Verdict | None:
    """The verdict ``infeasible``, if these multipliers of ``problem.cone`` exclude every cost."""
    certificate = Certificate(problem, infeasibility_proof(problem, multipliers))
    return Verdict(problem, Status.INFEASIBLE, certificate=certificate) if certificate.verify() else None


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


def _proved(
    problem: Problem, candidate: Candidate, status: Status, claim: str, witness: Document | None = None
) -> Verdict | None:
    """Attach a certificate to the candidate, and return the verdict, or None if the checker refuses it.

    The checker runs now unless it is sure to accept. If it runs, its bound is reported as the gain gap.
    """
    sure = candidate.error_bound <= _SURE and problem.rules.outputs is None
    definite = candidate.margin > problem.sizes[0] * ROUND_OFF  # Q's norm is at most n times its entries.
    sure &= claim == "optimal" or (claim == Status.FEASIBLE and definite)
    certificate = Certificate(
        problem, partial(cost_proof, problem, candidate.cost, claim, not sure, witness), candidate.cost
    )
    try:
        gap = candidate.gap if sure else certificate.verify().gain_distance
    except Refuted:
        return None
    return None if gap is None else Verdict(problem, status, candidate.cost, gap, certificate)
