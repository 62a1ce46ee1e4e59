"""From ``M_i θ = 0`` to a status, for a structure of linear conditions.

Programs propose, and only a checked certificate decides. Read ``linear_verdict`` first.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from itertools import chain

import numpy as np

from isdg_opt.inverse import accept
from isdg_opt.inverse.certificate import Verdict
from isdg_opt.inverse.cone import BARELY_DEFINITE
from isdg_opt.inverse.least_residual import first_witness, fitted_proposals, shortest_witnesses
from isdg_opt.inverse.problem import Problem
from isdg_opt.inverse.projection import projected_identities
from isdg_opt.inverse.proposals import (
    CLEAR,
    FAR,
    Proposal,
    forced_candidate,
    margin_proposals,
    rough_proposal,
)
from isdg_opt.inverse.solver import INTERIOR, Solver, SolverFailure
from isdg_opt.tolerances import (
    DEFINITE,
    GAIN_TOLERANCE,
    RESOLUTION,
    SOLVER_NOISE,
)

_ROUGH_MARGIN = 10 * SOLVER_NOISE
"""In a rough answer, only a clear least eigenvalue shows that Q need not be singular."""


def linear_verdict(problem: Problem, solver: Solver) -> Verdict:
    """Try the closed form, then each solver's programs.

    Raises:
        ConvergenceError: no proposal passed its check, or the time ran out.
    """
    for theta in projected_identities(problem) if solver.name == "auto" else ():
        solver.remaining()
        if verdict := _feasible(problem, [accept.examine(problem, theta)], DEFINITE):
            return replace(verdict, source="projection")
    solver.remaining()
    return solver.first_success(problem.embedding.sizes, partial(_by_programs, problem), interior=True)


def _by_programs(problem: Problem, solver: Solver) -> Verdict:
    try:
        verdict = next(filter(None, _attempts(problem, solver)), None)
    except np.linalg.LinAlgError as error:
        raise SolverFailure(f"its answer broke the arithmetic ({error})") from error
    if verdict is None:
        raise SolverFailure("neither a cost nor a witness could be confirmed")
    return replace(verdict, source=solver.name)


def _attempts(problem: Problem, solver: Solver) -> Iterator[Verdict | None]:
    """Each verdict that the evidence so far suggests, in the order of preference. None is a failed check.

    The first margin program settles an ordinary game: its point is a definite cost (``feasible``), its
    multipliers refute the gain (``infeasible``), or they bound a singular Q (``boundary``). If no
    singular Q is as exact as a barely definite point, that point is ``feasible``. The later programs and
    ``_last_attempts`` are for gains within a solver's error of two of these.
    """
    if solver.name == "scs":
        yield from _rough_attempts(problem, solver)
    forced = cache(partial(forced_candidate, problem, solver))
    fits = cache(partial(fitted_proposals, problem, solver))
    seen: list[Proposal] = []
    for proposal in margin_proposals(problem, solver):
        seen.append(proposal)
        yield _feasible(problem, [proposal.candidate], DEFINITE)
        if proposal.refutes_exact_gain:
            yield _clearly_infeasible(proposal, solver, is_first=len(seen) == 1)
            if not proposal.pays_within(FAR):
                yield from _within_tolerance(problem, seen, fits(), forced, DEFINITE)
        else:
            yield _boundary(problem, seen, forced, DEFINITE)
            yield _feasible(problem, [proposal.candidate], BARELY_DEFINITE) if proposal.is_inner else None
    yield from _last_attempts(problem, solver, seen, fits, forced)


def _rough_attempts(problem: Problem, solver: Solver) -> Iterator[Verdict | None]:
    """Try one margin program at half the digits. That settles a clear case, and SCS is slow to gain more."""
    with suppress(SolverFailure):
        rough = rough_proposal(problem, solver)
        yield _feasible(problem, [rough.candidate], _ROUGH_MARGIN)
        yield _infeasible(problem, [rough]) if rough.pays_within(FAR) else None


def _clearly_infeasible(proposal: Proposal, solver: Solver, is_first: bool) -> Verdict | None:
    """Try the proposal's witness if it holds well beyond the tolerance, or else that of ``first_witness``."""
    problem = proposal.problem
    if proposal.pays_within(CLEAR):
        return _infeasible(problem, [proposal])
    if solver.name == INTERIOR and is_first and not proposal.candidate:
        return _infeasible(problem, [first_witness(problem, solver)])
    return None


def _last_attempts(
    problem: Problem,
    solver: Solver,
    seen: Sequence[Proposal],
    fits: Callable[[], Sequence[Proposal]],
    forced: Callable[[], accept.Candidate | None],
) -> Iterator[Verdict | None]:
    """Retry all proposals with the theorems' loosest margins, then try ``shortest_witnesses``."""
    yield from _within_tolerance(problem, seen, fits(), forced, GAIN_TOLERANCE)
    # A lower bound can keep a weight from zero at a size that no margin shows.
    yield _feasible(problem, (each.candidate for each in (*seen, *fits())), 0.0)
    if not any(each.candidate for each in (*seen, *fits())):
        start = min(seen, key=lambda each: each.eigenvalue_bound(1 + problem.i))
        yield _infeasible(problem, shortest_witnesses(start, solver))
    if any(each.eigenvalue_bound(1 + problem.i) <= DEFINITE for each in seen):
        raise SolverFailure(
            f"no cost seems to give exactly this gain, but one may come within {GAIN_TOLERANCE:.0e} of it"
        )


def _within_tolerance(
    problem: Problem,
    seen: Sequence[Proposal],
    fits: Sequence[Proposal],
    forced: Callable[[], accept.Candidate | None],
    bound: float,
) -> Iterator[Verdict | None]:
    """Yield verdicts for a gain that seems to have no exact cost, but may have one within the tolerance.

    ``fits`` are the least-residual proposals, ``seen`` the margin programs', and ``bound`` is for
    ``_boundary``.
    """
    everything = [*fits, *seen]
    yield _boundary(problem, everything, forced, bound)
    yield _feasible(problem, (each.candidate for each in everything), BARELY_DEFINITE)
    if not any(each.candidate for each in everything):
        yield _infeasible(problem, [seen[-1], *fits])


def _feasible(
    problem: Problem, candidates: Iterable[accept.Candidate | None], margin: float
) -> Verdict | None:
    """``feasible``: a cost with Q ≻ 0 reproduces the gain."""
    return next(filter(None, (accept.feasible(problem, one, margin) for one in candidates if one)), None)


def _boundary(
    problem: Problem,
    proposals: Sequence[Proposal],
    forced: Callable[[], accept.Candidate | None],
    bound: float,
) -> Verdict | None:
    """``boundary``: a singular Q reproduces the gain, and a witness keeps ``λ_min(Q)`` below ``bound``."""
    best = None
    if not problem.rules.forces_singular_Q:
        best = min(proposals, key=lambda each: each.eigenvalue_bound(0), default=None)
        if best is None or best.eigenvalue_bound(0) > bound:
            return None
    # Rounding Q to singular must not spoil a definite Q that is exact to round-off.
    definite = [one for each in proposals if (one := each.candidate) and one.margin > BARELY_DEFINITE]
    allowed = max(RESOLUTION, 100 * min((one.gap for one in definite), default=np.inf))
    may_be_forced = not any(each.is_inner for each in proposals)  # An inner point weighs every direction.
    singular = chain([forced()] if may_be_forced else [], (each.singular_candidate for each in proposals))
    candidates = (one for one in singular if one and (one.gap <= allowed or bound > DEFINITE))
    return next(
        filter(None, (accept.boundary(problem, one, best.witness if best else None) for one in candidates)),
        None,
    )


def _infeasible(problem: Problem, proposals: Iterable[Proposal]) -> Verdict | None:
    """``infeasible``: a change of gain pays under every cost, at every gain within the tolerance."""
    likely = (each for each in proposals if each.eigenvalue_bound(1 + problem.i) <= 10 * RESOLUTION)
    likely = (each for each in likely if each.pays_within(GAIN_TOLERANCE / 10))
    return next(filter(None, (accept.infeasible(problem, each.multipliers) for each in likely)), None)
