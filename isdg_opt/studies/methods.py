"""The inverse methods that a study compares. Each turns a recording into gains and unit-trace costs."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from isdg_opt.errors import ConvergenceError
from isdg_opt.estimation.gains import estimate_quietly
from isdg_opt.forward.nash import solve_nash
from isdg_opt.forward.stability import require_stable
from isdg_opt.inverse.fit import ResidualProgram
from isdg_opt.inverse.observed import Observed
from isdg_opt.inverse.problem import Problem
from isdg_opt.inverse.rules import Rules
from isdg_opt.inverse.solver import Solver
from isdg_opt.model.arrays import Array
from isdg_opt.model.coordinates import join, split
from isdg_opt.model.cost import Cost, Weights
from isdg_opt.model.structure import Structure
from isdg_opt.model.system import System
from isdg_opt.model.trajectories import Trajectories
from isdg_opt.pipeline import identify

_KERNEL_DRAWS = 2000


class Answer(NamedTuple):
    """The estimated gains, each player's cost, and each player's ``(low, high)`` if the method has them."""

    gains: Sequence[Array]
    costs: Sequence[Cost | None]
    intervals: Sequence[Any] | None = None


Method = Callable[[System, Trajectories, Structure, np.random.Generator], Any]


def ours(system: System, data: Trajectories, structure: Structure, rng: np.random.Generator) -> Answer:
    result = identify(system, data, structure=structure)
    costs = [player.cost for player in result.players]
    covered = all(player.has_intervals for player in result.players)
    return Answer(result.gains, costs, [player.intervals() for player in result.players] if covered else None)


def deterministic(
    system: System, data: Trajectories, structure: Structure, rng: np.random.Generator
) -> Answer:
    """Ours, on a model without C and D."""
    return ours(system.replace(noise=None), data, structure, rng)


def paper(system: System, data: Trajectories, structure: Structure, rng: np.random.Generator) -> Answer:
    """Least squares, then random points of the kernel, of which the admissible ones are kept.

    The cost is their mean, and the intervals are their range.
    """
    gains = estimate_quietly(system, data, "least-squares").gains
    costs: list[Cost | None] = []
    intervals = []
    for problem in _problems(system, gains, structure):
        kernel = problem.cone.kernel()
        points = rng.uniform(-5, 5, (_KERNEL_DRAWS, len(kernel))) @ kernel
        kept = problem.space.coordinates(
            problem.embedding.apply(points[problem.embedding.eigenvalues(points).min(axis=1) > 0])
        )
        if not len(kept):
            return Answer(gains, [None])
        kept /= kept @ problem.rules.normalization.vector[:, None]
        costs.append(Cost._trusted(split(kept.mean(axis=0), problem.sizes)))
        intervals.append([Weights._trusted(split(end, problem.sizes)) for end in (kept.min(0), kept.max(0))])
    return Answer(gains, costs, intervals)


def residual_fit(
    system: System, data: Trajectories, structure: Structure, rng: np.random.Generator
) -> Answer:
    """Our gains, then the semidefinite cost of unit trace with the least unweighted ``|M_i θ|``."""
    gains, costs = estimate_quietly(system, data).gains, []
    for problem in _problems(system, gains, structure):
        cone, units = problem.space.rule_cone, problem.units
        rows = (
            cone.embedding.adjoint(problem.rows)
            / np.kron(units.input[units.inputs[problem.i]], units.state)[:, None]
        )
        scale = cone.embedding.adjoint(problem.space.function(problem.rules.normalization.vector))
        point = ResidualProgram(problem, cone, scale, rows, np.zeros(len(rows))).fit(Solver())
        costs.append(problem.space.cost(problem.space.admissible(cone.embedding.apply(point))))
    return Answer(gains, costs)


def bilevel(system: System, data: Trajectories, structure: Structure, rng: np.random.Generator) -> Answer:
    """Our gains, then nonlinear least squares on ``solve_nash(costs) - gains``, from identity weights.

    The unknowns are each weight's symmetric square root. Linear conditions enter as a penalty.
    """
    gains = estimate_quietly(system, data).gains
    problems, target = list(_problems(system, gains, structure)), np.vstack(gains)
    starts = [problem.embedding.identity() for problem in problems]
    cuts = np.cumsum([len(start) for start in starts])[:-1]

    def costs_of(roots: Array) -> tuple[list[Cost], Array]:
        costs, broken = [], []
        for problem, root in zip(problems, np.split(roots, cuts)):
            theta = problem.embedding.apply(join([S @ S for S in split(root, problem.embedding.sizes)]))
            costs.append(problem.space.cost(problem.space.admissible(theta)))
            broken += [*(10 * problem.space.rule_rows @ theta), 1e-3 * np.log(root @ root / len(root))]
        return costs, np.array(broken)

    def misfit(roots: Array) -> Array:
        costs, broken = costs_of(roots)
        try:
            error = (np.vstack(solve_nash(system, costs, gains).gains) - target) / np.linalg.norm(target)
        except ConvergenceError:
            error = np.full(target.shape, 10.0)
        return np.concatenate([error.ravel(), broken])

    roots = optimize.least_squares(misfit, np.concatenate(starts), max_nfev=40, ftol=1e-6).x
    return Answer(gains, costs_of(roots)[0])


def _problems(system: System, gains: Sequence[Array], structure: Structure) -> Iterator[Problem]:
    observed = Observed.of([system], [np.vstack(gains)])
    require_stable(observed.loops[0])
    return (Problem(observed, i, Rules.of(system, i, structure)) for i in range(system.n_players))


METHODS: dict[str, Method] = {
    "paper": paper,
    "deterministic": deterministic,
    "residual-fit": residual_fit,
    "bilevel": bilevel,
    "ours": ours,
}
