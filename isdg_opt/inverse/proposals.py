"""The programs that propose costs and witnesses. Each answer is a point and the multipliers that bound it."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag

from isdg_opt.checker.reading import Document
from isdg_opt.inverse import accept
from isdg_opt.inverse.cone import Cone
from isdg_opt.inverse.problem import Problem
from isdg_opt.inverse.programs import minimize
from isdg_opt.inverse.proofs import witness_of
from isdg_opt.inverse.solver import Solver, SolverFailure
from isdg_opt.model.arrays import Array
from isdg_opt.model.coordinates import join, split
from isdg_opt.tolerances import (
    DEFINITE,
    GAIN_TOLERANCE,
    RESOLUTION,
    ROUND_OFF,
    SOLVER_NOISE,
    STRUCTURE_TOLERANCE,
)

_ROUNDS = 4
_RECENTRING = 10 * SOLVER_NOISE
"""A round rescales by the last points, whose eigenvalues are trusted down to this share of the largest."""

FAR = GAIN_TOLERANCE**0.5
"""A relative change of gain that is far beyond the tolerance, and yet small enough to linearise."""

CLEAR = 10 * GAIN_TOLERANCE
"""A witness that pays at gains this far away is worth the exact check before any other search."""


@dataclass(frozen=True, eq=False)
class Proposal:
    """A vector ``theta`` near ``cone``, and multipliers y of the rules and of M_i."""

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
        return singular_candidate(self.problem, self.cone, self.theta)

    @cached_property
    def witness(self) -> Document:
        return witness_of(self.problem, self.multipliers)

    def eigenvalue_bound(self, weight: int) -> float:
        """Theorem 2 in floating point: ``λ_min(weight) <= s / tr S_weight``, if the dual slack S ⪰ -sI."""
        shortfall, strength = self._shortfall, self._strength(weight)
        return shortfall / strength if strength > 0 and np.isfinite(shortfall) else np.inf

    @property
    def is_exact(self) -> bool:
        """Whether the point reproduces the gain as closely as a solver's can."""
        return self.candidate is not None and self.candidate.gap <= DEFINITE

    @property
    def refutes_exact_gain(self) -> bool:
        """Whether the multipliers seem to exclude every cost, and the point is no exact one after all."""
        return self.eigenvalue_bound(1 + self.problem.i) <= DEFINITE and not self.is_exact

    def pays_within(self, distance: float) -> bool:
        """Whether the witness, if it holds, still pays for every gain within this relative distance."""
        of_rows = self.multipliers[len(self.problem.space.rule_rows) :]
        return bool(
            self._strength(1 + self.problem.i) > distance * self.problem.gain_size * np.linalg.norm(of_rows)
        )

    @cached_property
    def dual_slack(self) -> Array:
        return self.problem.dual_slack(*np.split(self.multipliers, [len(self.problem.space.rule_rows)]))

    @cached_property
    def _shortfall(self) -> float:
        if not np.isfinite(self.dual_slack).all():
            return np.inf
        values = self.problem.embedding.eigenvalues(self.dual_slack)
        round_off = ROUND_OFF * np.abs(values).max()  # The checker sees whether that much is real.
        return max(0.0, float(-values.min() - round_off))

    def _strength(self, weight: int) -> float:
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
    """Maximise t subject to ``M_i θ = 0``, ``θ ⪰ t · shape`` and ``<scale, θ> = 1``, in rounds.

    Unit trace gives strict witnesses. A fixed ``tr(R_ii + Σ D'PD)`` sees past costs that no input affects.
    Leaving the cross weights and slacks out of the shape sees past those that are forced to zero. Each round
    works in coordinates in which the last round's points are the identity.
    """
    cone, failures, solved = problem.cone, [], 0
    for _ in range(_ROUNDS):
        embedding, centre = cone.embedding, np.zeros(cone.embedding.dimension)
        for scale, shape in _margin_programs(problem, cone):
            try:
                point, multipliers = cone.margin(solver, scale, shape, stop_early=not solved)
            except SolverFailure as failure:
                failures.append(failure)
                continue
            centre, solved = centre + point / (np.linalg.norm(point) or 1.0), solved + 1
            theta = embedding.apply(point) if cone is problem.cone else _refined(problem, cone, point)
            yield Proposal(problem, problem.cone, theta, multipliers)
        if not centre.any():
            break
        cone = cone.centered(centre, floor=_RECENTRING)
    if not solved:
        raise failures[0]


def _refined(problem: Problem, cone: Cone, point: Array) -> Array:
    """``theta`` after one iterative refinement, as rescaling magnifies the round-off in a cone's rows."""
    theta = cone.embedding.apply(point)
    residual = np.concatenate([problem.space.rule_rows @ theta, problem.rows @ theta])
    return theta - cone.embedding.apply(cone.mix @ residual @ cone.rows)


def _margin_programs(problem: Problem, cone: Cone) -> Iterator[tuple[Array, Array]]:
    everything = cone.embedding.identity()
    yield everything, everything
    scale = cone.embedding.adjoint(problem.stiffness())
    scale /= np.linalg.norm(scale)
    yield scale, everything
    required = cone.embedding.identity(lambda w: w == 0 or w in problem.space.positive)
    if (required != everything).any():
        yield scale, required


def fitted_proposals(problem: Problem, solver: Solver) -> list[Proposal]:
    """Minimise ``|S⁻¹ M_i θ|``, the first-order distance to the best response, over the structure's costs.

    ``S = R_ii + Σ D'PD`` and the coordinates are those of the last round's answer.
    """
    cone, weighting, proposals = problem.space.rule_cone, np.eye(len(problem.rows)), []
    with suppress(SolverFailure):
        for _ in range(_ROUNDS - 1):
            point, fit = _least_residual(problem, cone, problem.stiffness(), weighting, solver)
            # The least residual may lie at a singular R_ii, or at a Q that is singular without need.
            inner = cone.embedding.apply(cone.project(cone.embedding.identity())) * np.linalg.norm(point)
            lifted = [fit.theta + share * inner for share in (DEFINITE, STRUCTURE_TOLERANCE)]
            proposals += [fit, *(Proposal(problem, fit.cone, theta, 0 * fit.multipliers) for theta in lifted)]
            if any(proposal.candidate for proposal in proposals):
                break
            cone, blocks = cone.centered(point, floor=_RECENTRING), split(lifted[0], problem.sizes)
            matrices = (loop.stiffness(problem.i, blocks, loop.value(blocks)) for loop in problem.loops)
            inverses = (np.linalg.pinv(S / np.trace(S)) for S in matrices)
            weighting = np.kron(block_diag(*inverses), np.eye(len(problem.loops[0].F)))
    return proposals


def first_witness(problem: Problem, solver: Solver) -> Proposal:
    """The first fit, stopped as soon as its multipliers are a witness with room for the tolerance.

    The margin program's witness may rest on equations so weak that a tiny change of gain undoes it.
    """

    def holds(fit: Proposal) -> bool:
        return fit.pays_within(CLEAR) and fit.eigenvalue_bound(1 + problem.i) == 0

    cone, weighting = problem.space.rule_cone, np.eye(len(problem.rows))
    return _least_residual(problem, cone, problem.stiffness(), weighting, solver, holds)[1]


def shortest_witnesses(start: Proposal, solver: Solver) -> Iterator[Proposal]:
    """Minimise ``|Z|``, subject to a dual slack that exceeds what the tolerances take from it.

    That depends on the witness, so each round takes it from the last. The first only asks for a dual slack on
    R_ii that is shaped like the start's.
    """
    problem = start.problem
    own = split(problem.embedding.apply(start.dual_slack), problem.sizes)[1 + problem.i]
    cone, scale = problem.space.rule_cone, problem.stiffness([own] * len(problem.loops))
    with suppress(SolverFailure):
        for _ in range(_ROUNDS):
            point, fit = _least_residual(problem, cone, scale, np.eye(len(problem.rows)), solver)
            yield fit
            cone, scale = (
                cone.centered(point, floor=SOLVER_NOISE**0.5),
                _tolerance_terms(problem, fit.multipliers),
            )


def _tolerance_terms(problem: Problem, multipliers: Array) -> Array:
    """What Theorem 3 subtracts from the dual slack, to first order, as a unit function of ``theta``."""
    space, count = problem.space, len(problem.rules.linear)
    sources = multipliers[len(space.rule_rows) :].reshape(
        len(problem.loops), problem.sizes[1 + problem.i], -1
    )
    radii = [GAIN_TOLERANCE * (np.linalg.norm(loop.gain(problem.i)) or 1.0) for loop in problem.loops]
    terms = problem.stiffness([r * Z @ Z.T / (np.linalg.norm(Z) or 1.0) for r, Z in zip(radii, sources)])
    named = split(np.abs(multipliers[:count]) @ np.abs(space.rule_rows[:count]), problem.sizes)
    terms += STRUCTURE_TOLERANCE * space.padded(join([np.diag(block.sum(axis=1)) for block in named]))
    return np.asarray(terms / (np.linalg.norm(terms) or 1.0))


def _least_residual(
    problem: Problem,
    cone: Cone,
    scale: Array,
    weighting: Array,
    solver: Solver,
    enough: Callable[[Proposal], bool] = lambda fit: False,
) -> tuple[Array, Proposal]:
    """Minimise ``|weighting M_i θ|`` over the cone, with ``scale @ θ`` fixed: the point, and its proposal."""
    scale, k = cone.embedding.adjoint(scale), len(weighting)
    size = np.linalg.norm(scale)
    if not size > 0:
        raise SolverFailure("its program has no scale")
    weighting = weighting / (size * FAR * (problem.gain_size or 1.0))
    fixed, rows = np.vstack([cone.rows, scale / size]), weighting @ cone.embedding.adjoint(problem.rows)
    A = np.block([[fixed, np.zeros((len(fixed), 1 + k))], [rows, np.zeros((k, 1)), -np.eye(k)]])
    c, b = np.eye(1, A.shape[1], len(scale))[0], np.eye(1, len(A), len(cone.rows))[0]

    def answer(x: Array, y: Array) -> tuple[Array, Proposal]:
        point = cone.project(x[: len(scale)])
        multipliers = -np.concatenate([y[: len(cone.rows)] @ cone.mix, y[len(fixed) :] @ weighting])
        return point, Proposal(problem, problem.space.rule_cone, cone.embedding.apply(point), multipliers)

    sizes = cone.embedding.sizes
    return answer(*minimize(solver, sizes, c, A, b, 1 + k, enough=lambda x, y: enough(answer(x, y)[1])))


def forced_candidate(problem: Problem, solver: Solver) -> accept.Candidate | None:
    """A cost that is exactly zero where it has to be, which a solver's point is only roughly."""
    if problem.forced_face is None or not problem.forced_face[0].dimension:
        return None
    cone = problem.forced_face[0]
    own = cone.embedding.identity(lambda w: w == 1 + problem.i)
    try:
        point = (
            cone.margin(solver, own, cone.embedding.identity(), stop_early=True).point if own.any() else own
        )
    except SolverFailure:
        return None
    if point.any() and cone.embedding.eigenvalues(point).min() > STRUCTURE_TOLERANCE * np.abs(point).max():
        return accept.examine(problem, cone.embedding.apply(point))
    return singular_candidate(problem, problem.cone, cone.embedding.apply(point))


def singular_candidate(problem: Problem, cone: Cone, theta: Array) -> accept.Candidate | None:
    """Round the small eigenvalues of a nearly singular point to zero, and restore the cone's equations.

    A solver leaves a zero eigenvalue anywhere from its accuracy to its noise, so each cut is tried. The last
    is for a Q that is faint all over.
    """
    point, blocks = problem.space.point(theta), cone.embedding.blocks
    if not np.isfinite(point).all() or not point.any():
        return None
    found: dict[tuple[int, ...], accept.Candidate | None] = {}
    for cut in (DEFINITE, (DEFINITE * SOLVER_NOISE) ** 0.5, SOLVER_NOISE, 10 * ROUND_OFF):
        ranks = tuple(
            block.size if block.weight in problem.space.positive else rank
            for block, rank in zip(blocks, cone.ranks(point, cut))
        )
        singular = sum(rank for block, rank in zip(blocks, ranks) if block.weight == 0) < problem.sizes[0]
        if singular and ranks not in found and not (cut < DEFINITE and any(found.values())):
            found[ranks] = accept.examine(problem, cone.embedding.apply(cone.polished(point, ranks)))
    return min(filter(None, found.values()), key=lambda one: max(one.gap, RESOLUTION), default=None)
