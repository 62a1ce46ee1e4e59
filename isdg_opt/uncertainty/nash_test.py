"""Does the data reject the hypothesis that a gain is a best response under the structure?"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from isdg_opt.inverse.cone import complement, orthonormal
from isdg_opt.inverse.problem import Problem
from isdg_opt.model.arrays import Array, as_level
from isdg_opt.uncertainty.metric import Metric
from isdg_opt.uncertainty.nearest import Fit, active_ranks


@dataclass(frozen=True)
class NashTest:
    """A small ``p_value`` is evidence that no cost of the structure explains the true gain.

    Attributes:
        statistic: the squared distance to the nearest best response, in standard errors.
        dof: how many equations and active inequalities the nearest cost cannot absorb.
        method: how the p-value was found.
    """

    p_value: float
    statistic: float
    dof: int
    method: str

    @property
    def rounded(self) -> float:
        """The p-value rounded up to four decimals, beyond which its approximation supports no figure."""
        return max(1, math.ceil(1e4 * self.p_value)) / 1e4

    def rejects(self, level: float = 0.05) -> bool:
        return self.p_value < as_level(level)


def player_test(metric: Metric, fit: Fit | None) -> NashTest:
    """``fit`` is None where some cost explains the estimated gain exactly."""
    if fit is None:
        return NashTest(1.0, 0.0, 0, "a cost explains the estimate exactly")
    statistic, nu = fit.distance**2, metric.dof
    if metric.norm != 2:
        tail = 2 * metric.equations * special.stdtr(nu, -fit.distance)
        return NashTest(min(1.0, float(tail)), statistic, metric.equations, "largest t, Bonferroni")
    problem, cost = fit.verdict.problem, fit.verdict.cost
    assert cost is not None
    q = metric.equations if problem.rules.custom else max(1, unabsorbed(problem, problem.theta_of(cost)))
    p_value = special.fdtrc(q, nu - q + 1, statistic * (nu - q + 1) / (nu * q))
    return NashTest(float(p_value), statistic, q, "Hotelling, on the active face")


def joint_test(tests: Sequence[NashTest]) -> NashTest:
    """All players at once. Bonferroni's bound holds however their errors are related."""
    worst = min(tests, key=lambda test: test.p_value)
    if len(tests) == 1:
        return worst
    return NashTest(
        min(1.0, len(tests) * worst.p_value), worst.statistic, worst.dof, "Bonferroni over players"
    )


def unabsorbed(problem: Problem, theta: Array) -> int:
    """The equations, less the rank of ``M_i`` along the costs that keep the ranks of ``theta``."""
    frame, point = problem.frame, problem.point(theta)
    pairs = zip(frame.spectra(point), active_ranks(problem, point))
    nulls = frame.inner([vectors[:, : len(vectors) - rank] for (_, vectors), rank in pairs])
    held = [problem.rule_cone.rows, point[None] / np.linalg.norm(point)]
    if nulls.pieces:
        held.append(nulls.push(np.eye(nulls.dimension)))
    rows = frame.pull(problem.rows)
    free = rows @ complement(orthonormal(np.vstack(held), 1e-8)[0]).T
    return len(rows) - int(np.linalg.matrix_rank(free, 1e-7 * np.linalg.norm(rows)) if free.size else 0)
