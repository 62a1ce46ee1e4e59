"""The programs that propose costs and witnesses. Each answer is a point and the multipliers that bound it."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from isdg_opt.checker.reading import Document
from isdg_opt.inverse import accept
from isdg_opt.inverse.cone import BARELY_DEFINITE, Cone
from isdg_opt.inverse.problem import Problem
from isdg_opt.inverse.proofs import witness_of
from isdg_opt.inverse.solver import Solver, SolverFailure
from isdg_opt.model.arrays import Array
from isdg_opt.model.coordinates import split
from isdg_opt.tolerances import (
    DEFINITE,
    GAIN_TOLERANCE,
    RANK_TOLERANCE,
    RESOLUTION,
    ROUND_OFF,
    SOLVER_NOISE,
    STRUCTURE_TOLERANCE,
)

ROUNDS = 4
RECENTRING = 10 * SOLVER_NOISE
"""A round rescales by the last points, whose eigenvalues are trusted down to this share of the largest."""

FAR = GAIN_TOLERANCE**0.5
"""A relative change of gain that is far beyond the tolerance, and yet small enough to linearise."""

CLEAR = 10 * GAIN_TOLERANCE
"""A witness that still holds for gains this far away goes to the checker before any other search is tried."""


@dataclass(frozen=True, eq=False)
class Proposal:
    """A program's unchecked answer: a cost ``theta`` near ``cone``, and multipliers y of the rules and M_i.

    The cost may prove ``feasible`` or ``boundary``. The dual slack ``S = y'M_i``, plus the rules' part, has
    ``<S, θ> = 0`` for every consistent θ. So if S ⪰ 0, it forces the weights on which it is positive to be
    singular.
    """

    problem: Problem
    cone: Cone
    theta: Array
    multipliers: Array

    @cached_property
    def candidate(self) -> accept.Candidate | None:
        return accept.examine(self.problem, self.theta)

    @cached_property
    def singular_candidate(self) -> accept.Candidate | None:
        if self.problem.rules.forces_singular_Q and self.candidate:
            return self.candidate
        return singular_candidate(self.problem, self.cone, self.theta, exact=self.is_inner)

    @cached_property
    def witness(self) -> Document:
        return witness_of(self.problem, self.multipliers)

    def eigenvalue_bound(self, weight: int) -> float:
        """Bound the least eigenvalue of one weight over all consistent costs: Theorem 2 in floating point.

        If the dual slack has S ⪰ -sI, the bound is ``s / tr S_weight``. Weight 0 is Q, and 1 + i is R_ii.
        """
        shortfall, strength = self._shortfall, self._strength(weight)
        return shortfall / strength if strength > 0 and np.isfinite(shortfall) else np.inf

    @property
    def is_exact(self) -> bool:
        """Whether the point reproduces the gain as closely as a solver's can."""
        return self.candidate is not None and self.candidate.gap <= DEFINITE

    @cached_property
    def is_inner(self) -> bool:
        """Whether the point meets the equations, and its Q was definite before it was made admissible."""
        values = np.linalg.eigvalsh(self.problem.space.relative(split(self.theta, self.problem.sizes))[0])
        fits = self.candidate is not None and self.candidate.gap <= RANK_TOLERANCE
        return bool(fits and values[0] > BARELY_DEFINITE * values[-1])

    @property
    def refutes_exact_gain(self) -> bool:
        """Whether the multipliers force R_ii to be singular, and the proposal's cost is no counterexample."""
        return self.eigenvalue_bound(1 + self.problem.i) <= DEFINITE and not self.is_exact

    def pays_within(self, distance: float) -> bool:
        """Whether ``tr S_Rii > distance · |K_i| · |y|``.

        To first order, the witness then holds for every gain within this relative distance.
        """
        of_rows = self.multipliers[len(self.problem.space.rule_rows) :]
        return bool(
            self._strength(1 + self.problem.i) > distance * self.problem.gain_size * np.linalg.norm(of_rows)
        )

    @cached_property
    def dual_slack(self) -> Array:
        return self.problem.dual_slack(*np.split(self.multipliers, [len(self.problem.space.rule_rows)]))

    @cached_property
    def _shortfall(self) -> float:
        """The least s ≥ 0 with ``dual_slack ⪰ -sI``, up to round-off."""
        if not np.isfinite(self.dual_slack).all():
            return np.inf
        values = self.problem.embedding.eigenvalues(self.dual_slack)
        round_off = ROUND_OFF * np.abs(values).max()  # The checker sees whether that much is real.
        return max(0.0, float(-values.min() - round_off))

    def _strength(self, weight: int) -> float:
        """The trace of the dual slack on one weight."""
        return float(self.dual_slack @ self.problem.embedding.identity(lambda w: w == weight))


def rough_proposal(problem: Problem, solver: Solver) -> Proposal:
    """The first margin program to half the digits, which is enough to settle a clear case.

    Each R is scaled so that the identities in Q and in R_ii move the gain equally.
    """
    embedding, identity = problem.embedding, problem.embedding.identity()
    of_Q, of_R = (
        np.linalg.norm(problem.rows @ embedding.apply(embedding.identity(partial(operator.eq, weight))))
        for weight in (0, 1 + problem.i)
    )
    ratio = float(of_Q / of_R) if of_Q and of_R else 1.0
    cone = problem.cone.centered(embedding.identity(lambda w: ratio if w else 1.0))
    point, multipliers = cone.margin(solver, identity, identity, accuracy=SOLVER_NOISE)
    return Proposal(problem, problem.cone, cone.embedding.apply(point), multipliers)


def margin_proposals(problem: Problem, solver: Solver) -> Iterator[Proposal]:
    """Yield the answers of: maximise t subject to ``M_i θ = 0``, ``θ ⪰ tI`` and ``<scale, θ> = 1``.

    Each round solves two such programs, and the next is centred on their points:

    1. Unit trace. This gives witnesses with a definite dual slack.
    2. ``tr(R_ii + Σ D'PD) = 1``. This excludes costs with R_ii = 0 that only weigh what no input affects.
    """
    cone, failures, solved = problem.cone, [], 0
    for _ in range(ROUNDS):
        embedding, centre = cone.embedding, np.zeros(cone.embedding.dimension)
        identity, stiffness = embedding.identity(), embedding.adjoint(problem.stiffness())
        for scale in (identity, stiffness / np.linalg.norm(stiffness)):
            try:
                point, multipliers = cone.margin(solver, scale, identity, stop_early=not solved)
            except SolverFailure as failure:
                failures.append(failure)
                continue
            centre, solved = centre + point / (np.linalg.norm(point) or 1.0), solved + 1
            theta = embedding.apply(point) if cone is problem.cone else _refined(problem, cone, point)
            yield Proposal(problem, problem.cone, theta, multipliers)
        if not centre.any():
            break
        cone = cone.centered(centre, floor=RECENTRING)
    if not solved:
        raise failures[0]


def _refined(problem: Problem, cone: Cone, point: Array) -> Array:
    """``theta`` after one iterative refinement, as rescaling magnifies the round-off in a cone's rows."""
    theta = cone.embedding.apply(point)
    residual = np.concatenate([problem.space.rule_rows @ theta, problem.rows @ theta])
    return theta - cone.embedding.apply(cone.mix @ residual @ cone.rows)


def forced_candidate(problem: Problem, solver: Solver) -> accept.Candidate | None:
    """Return a candidate on ``problem.forced_face``, or None. Unlike a solver's point, it has exact zeros."""
    if problem.forced_face is None or not problem.forced_face[0].dimension:
        return None
    cone = problem.forced_face[0]
    own = cone.embedding.identity(lambda w: w == 1 + problem.i)
    point = cone.margin(solver, own, cone.embedding.identity(), stop_early=True).point if own.any() else own
    if point.any() and cone.embedding.eigenvalues(point).min() > STRUCTURE_TOLERANCE * np.abs(point).max():
        return accept.examine(problem, cone.embedding.apply(point))
    return None


def singular_candidate(
    problem: Problem, cone: Cone, theta: Array, exact: bool = False
) -> accept.Candidate | None:
    """Round a nearly singular ``theta`` to a candidate with a singular Q. None if none reproduces the gain.

    A solver leaves a zero eigenvalue anywhere between its accuracy and its noise, so several rank thresholds
    are tried. After each, ``Cone.polished`` restores the equations, and the candidate with the least gain gap
    wins. With ``exact``, only the first threshold that makes Q singular is tried, and its point must meet the
    equations to ``RESOLUTION``.
    """
    point, blocks = problem.space.point(theta), cone.embedding.blocks
    if not np.isfinite(point).all() or not point.any():
        return None
    found: dict[tuple[int, ...], accept.Candidate | None] = {}
    size = np.linalg.norm(point)
    for cut in (DEFINITE, (DEFINITE * SOLVER_NOISE) ** 0.5, SOLVER_NOISE):
        ranks = tuple(
            block.size if block.weight in problem.space.positive else rank
            for block, rank in zip(blocks, cone.ranks(point, cut))
        )
        singular = sum(rank for block, rank in zip(blocks, ranks) if block.weight == 0) < problem.sizes[0]
        if singular and ranks not in found and not (cut < DEFINITE and any(found.values())):
            polished = cone.polished(point, ranks)
            residual = np.linalg.norm(problem.cone.rows @ polished) / size
            found[ranks] = (
                None if exact and residual > RESOLUTION else _examined_whole(problem, cone, polished)
            )
            if exact or (found[ranks] and residual <= ROUND_OFF):
                break
    return min(filter(None, found.values()), key=lambda one: max(one.gap, RESOLUTION), default=None)


def _examined_whole(problem: Problem, cone: Cone, point: Array) -> accept.Candidate | None:
    """Return a singular point's candidate, with or without clearing the rows of Q that are nearly zero.

    ``examine`` clears a row whose diagonal entry is at round-off level, but its other entries can be as large
    as the root of that. If clearing worsens the gain gap tenfold, the diagonal is raised to keep the row.
    """
    cleared = accept.examine(problem, cone.embedding.apply(point))
    if cleared is None or cleared.gap <= DEFINITE / 10:
        return cleared
    lift = ROUND_OFF * np.abs(point).max() * cone.embedding.identity(lambda w: w == 0)
    whole = accept.examine(problem, cone.embedding.apply(point + lift))
    return whole if whole and 10 * whole.gap < cleared.gap else cleared
