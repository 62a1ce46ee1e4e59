"""Decide one player's status. Solvers propose; only a checked certificate decides."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from isdg_opt.checker.proofs import INFEASIBLE_BOUND
from isdg_opt.errors import ConvergenceError, InputError
from isdg_opt.inverse import accept
from isdg_opt.inverse.certificate import Status, Verdict, witness_data
from isdg_opt.inverse.cone import Cone
from isdg_opt.inverse.fit import ResidualProgram
from isdg_opt.inverse.forced import forced_face
from isdg_opt.inverse.problem import Problem
from isdg_opt.inverse.programs import in_cone, optimize
from isdg_opt.inverse.projection import projected_identities
from isdg_opt.inverse.rules import Linear
from isdg_opt.inverse.solver import Solver, SolverFailure, cvxpy
from isdg_opt.model.arrays import Array
from isdg_opt.model.coordinates import join
from isdg_opt.tolerances import GAIN_TOLERANCE

_ROUNDS = 4
_ATTEMPTS_BEFORE_THIN = 3
_ABOVE_ROUND_OFF = 1e-13


def decide(problem: Problem, solver: Solver) -> Verdict:
    """The certified status, or ``undecided`` with the reason."""
    try:
        solver.remaining()
        with np.errstate(all="ignore"):
            if problem.rules.linear:
                allowed_point(problem, solver)
            verdict = _normalized(_decide_linear(problem, solver), solver)
            return verdict if problem.rules.custom is None else _decide_custom(verdict, solver)
    except ConvergenceError as failure:
        return Verdict(problem, Status.UNDECIDED, reason=str(failure))


def allowed_point(problem: Problem, solver: Solver) -> Array:
    """A point well inside the cone of the rules alone, or an error if they allow no cost."""
    cone = problem.space.rule_cone
    identity = cone.embedding.identity()
    if not problem.rules.linear:
        return identity
    strict = cone.embedding.identity(lambda w: w in problem.space.positive)

    def attempt(one: Solver) -> Array:
        for shape in (identity, strict + 1e-9 * identity):
            point, multipliers = cone.margin(one, identity, shape)
            if cone.embedding.eigenvalues(point - 1e-8 * strict).min() > -1e-9:
                return point
        savings = multipliers @ cone.embedding.adjoint(problem.space.rule_rows)
        if max(0, -cone.embedding.eigenvalues(savings).min()) < 1e-7 * (savings @ strict):
            raise InputError(
                f"No cost at all meets the structure for player {problem.i + 1}. Check its known entries, "
                f"ratios and bounds against each other and the scale, {problem.rules.normalization.text}."
            )
        return point

    return solver.first_success(cone.embedding.sizes, attempt)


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
    other = _decide_linear(Problem(problem.observed, problem.i, rules), solver)
    found = other.cost and accept.with_cost(verdict, problem.space.theta_of(other.cost))
    if not found:
        raise InputError(
            f"No consistent cost of player {problem.i + 1} can be scaled so that {normalization.text}, "
            "because that entry is never positive. Choose another normalization."
        )
    return found


def _decide_linear(problem: Problem, solver: Solver) -> Verdict:
    for theta in projected_identities(problem) if solver.name == "auto" else ():
        solver.remaining()
        candidate = accept.examine(problem, theta)
        if candidate and (verdict := accept.feasible(problem, candidate)):
            return replace(verdict, source="projection")
    solver.remaining()
    return solver.first_success(
        problem.embedding.sizes, lambda one: replace(_Search(problem, one).run(), source=one.name)
    )


class _Search:
    """Solve margin programs, recentre on their answers, and keep the best evidence for each verdict."""

    def __init__(self, problem: Problem, solver: Solver) -> None:
        self.problem, self.solver = problem, solver
        self.points: list[Array] = []
        self.singular: accept.Candidate | None = None
        self.against_Q: tuple[float, Array | None] = (0 if problem.rules.forces_singular_Q else np.inf, None)
        self.against_R: tuple[float, Array | None] = (np.inf, None)
        self.thin: list[accept.Candidate] = []
        self.decisive = self.fitted = False

    def run(self) -> Verdict:
        try:
            for attempt, (theta, multipliers) in enumerate(self._proposals()):
                verdict = self._try_point(theta)
                self._keep(multipliers)
                if verdict := verdict or self._conclude(accept.DEFINITE, 1e-10):
                    return verdict
                if attempt >= _ATTEMPTS_BEFORE_THIN and (verdict := self._thin_but_proved()):
                    return verdict
        except np.linalg.LinAlgError as error:
            raise SolverFailure(f"its answer broke the arithmetic ({error})") from error
        if verdict := self._thin_but_proved() or self._conclude(GAIN_TOLERANCE, INFEASIBLE_BOUND):
            return verdict
        raise SolverFailure("neither a cost nor a witness could be confirmed")

    def _proposals(self) -> Iterator[tuple[Array, Array]]:
        """Unit trace gives strict witnesses. A fixed tr R_ii sees past costs with R_ii = 0, and leaving the
        cross weights and slacks out of the margin sees past those that are forced to zero."""
        problem, cone = self.problem, self.problem.cone
        failure = None
        for _ in range(_ROUNDS):
            embedding, centre = cone.embedding, None
            everything = embedding.identity()
            own = embedding.identity(lambda w: w == 1 + problem.i)
            strict = embedding.identity(lambda w: w == 0 or w in problem.space.positive)
            programs = [(everything, everything), (own, everything), (own, strict)]
            for trace, shape in programs[: 2 if (strict == everything).all() else 3]:
                try:
                    point, multipliers = cone.margin(self.solver, trace, shape)
                except SolverFailure as error:
                    failure = failure or error
                    continue
                if point.any():
                    centre = point / np.linalg.norm(point) + (0 if centre is None else centre)
                yield embedding.apply(point), multipliers
            if centre is None:
                break
            cone = cone.centered(centre, floor=1e-4)
        if failure and not self.points:
            raise failure

    def _try_point(self, theta: Array, margin: float = accept.DEFINITE) -> Verdict | None:
        self.points.append(theta)
        candidate = accept.examine(self.problem, theta)
        if candidate and self.problem.rules.forces_singular_Q:
            self.singular = self.singular or candidate
        elif candidate:
            self.thin.append(candidate)
        return accept.feasible(self.problem, candidate, margin) if candidate else None

    def _thin_but_proved(self) -> Verdict | None:
        """In a very stiff game every consistent Q is ill-conditioned, and yet no singular one is in reach."""
        while self.thin:
            if verdict := accept.feasible(self.problem, self.thin.pop(), _ABOVE_ROUND_OFF):
                return verdict
        return None

    def _keep(self, multipliers: Array) -> None:
        """Remember the multipliers that bound the least eigenvalue of Q, or of R_ii, most tightly."""
        problem, embedding = self.problem, self.problem.embedding
        of_rules, of_rows = np.split(multipliers, [len(problem.space.rule_rows)])
        savings = problem.dual_slack(of_rules, of_rows)
        if not np.isfinite(savings).all():
            return
        slack = max(0.0, -embedding.eigenvalues(savings).min())
        on_Q, on_R = (
            savings @ embedding.identity(lambda w, s=s: w in s) for s in ({0}, problem.space.positive)
        )  # type: ignore[misc]
        if on_Q > 0 and slack / on_Q < self.against_Q[0]:
            self.against_Q = slack / on_Q, multipliers
        if on_R > 0 and slack / on_R < self.against_R[0]:
            self.against_R = slack / on_R, multipliers
            self.decisive = on_R > 1e3 * GAIN_TOLERANCE * problem.gain_size * np.linalg.norm(of_rows)

    def _conclude(self, bound_on_Q: float, bound_on_R: float) -> Verdict | None:
        problem = self.problem
        refuted = self.against_R[0] <= bound_on_R
        if refuted and not self.decisive and not self.fitted and (verdict := self._within_tolerance()):
            return verdict
        if self.against_Q[0] <= bound_on_Q and not (refuted and self.decisive):
            self.singular = self._on_forced_face or self.singular
            while self.singular is None and self.points:
                self.singular = _singular_candidate(problem, problem.cone, self.points.pop(0))
            if self.singular:
                witness = None if self.against_Q[1] is None else witness_data(problem, self.against_Q[1])
                if verdict := accept.boundary(problem, self.singular, witness):
                    return verdict
        if refuted and not self.decisive and (verdict := self._thin_but_proved()):
            return verdict
        if refuted and self.against_R[1] is not None:
            if verdict := accept.infeasible(problem, self.against_R[1]):
                return verdict
            self.against_R = np.inf, None
        return None

    @cached_property
    def _on_forced_face(self) -> accept.Candidate | None:
        """A cost that is exactly zero where it has to be, which a solver's point is only roughly."""
        found = forced_face(self.problem)
        if found is None or not found[0].dimension:
            return None
        cone = found[0]
        own = cone.embedding.identity(lambda w: w == 1 + self.problem.i)
        with suppress(SolverFailure):
            point = cone.margin(self.solver, own, cone.embedding.identity()).point if own.any() else own
            if point.any() and cone.embedding.eigenvalues(point).min() > 1e-7 * np.abs(point).max():
                return accept.examine(self.problem, cone.embedding.apply(point))
            return _singular_candidate(self.problem, self.problem.cone, cone.embedding.apply(point))
        return None

    def _within_tolerance(self) -> Verdict | None:
        """The witness is too weak to rule out a cost for a gain within the tolerance, so look for one."""
        self.fitted, problem = True, self.problem
        cone = problem.space.rule_cone
        rows = cone.embedding.adjoint(problem.rows) * 1e3
        own = cone.embedding.identity(lambda w: w == 1 + problem.i)
        linear = Problem(problem.observed, problem.i, replace(problem.rules, custom=None))
        point = ResidualProgram(linear, cone, own, rows, np.zeros(len(rows))).fit(self.solver)
        theta = cone.embedding.apply(point)
        verdict = self._try_point(theta, margin=1e-4)
        self.singular = self.singular or _singular_candidate(problem, cone, theta)
        return verdict


def _singular_candidate(problem: Problem, cone: Cone, theta: Array) -> accept.Candidate | None:
    """Round the small eigenvalues of a nearly singular point to zero, and restore the equations."""
    point = problem.space.point(theta)
    if not np.isfinite(point).all() or not point.any():
        return None
    found: list[accept.Candidate] = []
    tried = []
    for threshold in (1e-9, 1e-7, 1e-5, 1e-13):
        if found and threshold < 1e-9:  # The last is for a Q that is faint all over.
            break
        ranks = [
            block.size if block.weight in problem.space.positive else rank
            for block, rank in zip(cone.embedding.blocks, cone.ranks(point, threshold))
        ]
        rank_Q = sum(rank for block, rank in zip(cone.embedding.blocks, ranks) if block.weight == 0)
        if rank_Q < problem.sizes[0] and ranks not in tried:
            tried.append(ranks)
            if candidate := accept.examine(problem, cone.embedding.apply(cone.polished(point, ranks))):
                found.append(candidate)
    return min(found, key=lambda candidate: max(candidate.gap, 1e-12), default=None)


def _decide_custom(verdict: Verdict, solver: Solver) -> Verdict:
    """From the verdict without the user's nonlinear constraints, search among the costs that meet them."""
    problem, custom = verdict.problem, verdict.problem.rules.custom
    assert custom is not None
    meets = custom.tester()
    if verdict.cost is None or meets(join(verdict.cost.blocks)):
        return verdict
    cp, cone = cvxpy(), problem.cone
    sizes, scale = cone.embedding.sizes, problem.rules.normalization.vector
    size = np.linalg.norm(problem.space.theta_of(verdict.cost))
    lift = size * problem.space.coordinates(cone.embedding.apply(np.eye(cone.embedding.dimension))).T
    strict = cone.embedding.identity(
        lambda w: w in problem.space.positive or (w == 0 and verdict.status == Status.FEASIBLE)
    )

    def consistent(x: Any) -> list[Any]:
        return [cone.rows @ x == 0, scale @ lift @ x == 1]

    def widest(x: Any) -> tuple[Any, list[Any]]:
        t = cp.Variable()
        return -t, [t <= 1, *consistent(x), *in_cone(x - t * strict, sizes), *custom.on(lift @ x)]

    def attempt(one: Solver) -> Verdict:
        try:
            theta = cone.embedding.apply(cone.project(optimize(one, sizes, widest)))
        except SolverFailure:
            separated = problem.rules.with_row(Linear(_cut(problem, one, lift, consistent), ">="), cut=True)
            found: Verdict | None = _decide_linear(Problem(problem.observed, problem.i, separated), one)
            if found and found.status == Status.INFEASIBLE:
                return found
            raise
        if verdict.status == Status.BOUNDARY and (candidate := _singular_candidate(problem, cone, theta)):
            theta = problem.space.theta(candidate.blocks)
        found = accept.with_cost(verdict, theta, margin=1e-7)
        if found and found.cost and meets(join(found.cost.blocks)):
            return replace(found, source=one.name)
        raise SolverFailure(
            "your own constraints leave at most singular costs, which is beyond exact checking"
        )

    return solver.first_success(sizes, attempt)


def _cut(problem: Problem, solver: Solver, lift: Array, consistent: Any) -> Array:
    """A homogeneous inequality that the user's constraints imply, and that every consistent cost breaks."""
    custom, scale, cp = problem.rules.custom, problem.rules.normalization.vector, cvxpy()
    assert custom is not None
    allowed = cp.Variable(len(lift))

    def closest(x: Any) -> tuple[Any, list[Any]]:
        own = [scale @ allowed == 1, *in_cone(allowed, problem.sizes), *custom.on(allowed)]
        return cp.norm(allowed - lift @ x), [*consistent(x), *own]

    near = lift @ optimize(solver, problem.embedding.sizes, closest)
    normal = allowed.value - near
    if np.linalg.norm(normal) < 1e-4 * np.linalg.norm(near):
        raise SolverFailure("your own constraints touch the solution set, which is beyond exact checking")
    return np.asarray(normal - normal @ (allowed.value + near) / 2 * scale)
