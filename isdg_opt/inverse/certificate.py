"""Verdicts, and the certificates that the search builds for the checker."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Any

import numpy as np

from isdg_opt.checker.verify import STATUSES, Verification, verify_player
from isdg_opt.forward.loop import ClosedLoop
from isdg_opt.inverse.problem import Problem
from isdg_opt.model.arrays import Array, plain, symmetric
from isdg_opt.model.coordinates import split
from isdg_opt.model.cost import Cost


class Status(StrEnum):
    """The verdict on one player's gain. It compares equal to its string."""

    FEASIBLE = "feasible"
    BOUNDARY = "boundary"
    INFEASIBLE = "infeasible"
    UNDECIDED = "undecided"


class Certificate:
    """The data of a proof. docs/certificates.md states the theorems."""

    def __init__(
        self, problem: Problem, data: dict[str, Any], cost: Cost | None = None, gain_gap: float | None = None
    ) -> None:
        self._problem, self._data, self._cost, self._gain_gap = problem, data, cost, gain_gap

    @property
    def claim(self) -> str:
        """The status that is proved, or ``optimal`` for a nearest cost."""
        return str(self._data["claim"])

    @property
    def gain_changes(self) -> list[Array]:
        """For an infeasible gain, each condition's change that pays under every admissible cost."""
        conditions = self._data["witness"]["conditions"] if self.claim == Status.INFEASIBLE else []
        return [np.array(condition["gain_change"]) for condition in conditions]

    @property
    def gain_change(self) -> Array | None:
        """The first of ``gain_changes``, or None for another status."""
        return next(iter(self.gain_changes), None)

    @property
    def unweighted(self) -> Array:
        """For a boundary cost, the state directions that it does not weigh, as rows of unit length."""
        return np.array(self._data.get("unweighted", [])).reshape(-1, self._problem.sizes[0])

    def verify(self) -> Verification:
        """Check the proof in ball arithmetic, with no solver. The result is true if it holds."""
        return self._verification

    def to_dict(self) -> dict[str, Any]:
        """The proof's data, as plain lists and numbers."""
        return dict(plain(self._data))

    @cached_property
    def _verification(self) -> Verification:
        problem = self._problem
        games = [game.to_dict() for game in problem.observed.games]
        claim = {
            "index": problem.i,
            "status": self.claim,
            "gain": games[0]["K"][problem.i],
            "cost": self._cost and {"Q": self._cost.Q, "R": self._cost.R},
            "gain_gap": self._gain_gap,
            "rules": problem.rules.to_dict(),
            "certificate": self._data,
        }
        return verify_player(games, claim, (*STATUSES, "optimal"))

    def __repr__(self) -> str:
        return f"Certificate({self.claim})"


@dataclass(frozen=True, eq=False)
class Verdict:
    """What the search found. ``source`` names the solver, and ``reason`` explains a failure."""

    problem: Problem
    status: Status
    cost: Cost | None = None
    gain_gap: float | None = None
    certificate: Certificate | None = None
    source: str | None = None
    reason: str | None = None


def certificate_data(problem: Problem, claim: str, **parts: Any) -> dict[str, Any]:
    return {"claim": str(claim), "units": _exponents(problem), **parts}


def optimality_proofs(
    problem: Problem, values: Sequence[Array], with_moments: bool
) -> list[dict[str, Array]]:
    """Each condition's value matrix and, where Q may be singular, a second moment that proves stability."""
    square = np.outer(problem.units.state, problem.units.state)
    proofs = [{"P": P / square} for P in values]
    if with_moments:
        for proof, loop in zip(proofs, problem.loops):
            proof["X"] = _moment(problem, loop) * square
    return proofs


def unweighted_directions(problem: Problem, blocks: Sequence[Array]) -> Array:
    values, vectors = np.linalg.eigh(blocks[0])
    size = np.linalg.norm(blocks[0]) + np.linalg.norm(blocks[1 + problem.i])
    directions = (
        vectors[:, values <= max(1e-11 * size, min(2 * values[0], 1e-8 * size))].T * problem.units.state
    )
    largest = directions[np.arange(len(directions)), np.abs(directions).argmax(axis=1)]
    return directions * (np.sign(largest) / np.linalg.norm(directions, axis=1))[:, None] + 0.0


def witness_data(problem: Problem, multipliers: Array) -> dict[str, Any]:
    """Turn multipliers of ``problem.cone`` into a change of gain and its effect on the moments."""
    units, i, rules = problem.units, problem.i, problem.rules
    of_rules, of_rows = np.split(multipliers, [len(problem.space.rule_rows)])
    sources = of_rows.reshape(len(problem.loops), *problem.loops[0].gain(i).shape)
    moments = [_moment(problem, loop) for loop in problem.loops]
    changes = [-np.linalg.solve(X, Z.T).T for X, Z in zip(moments, sources)]
    own = units.gain[units.inputs[i]]
    size = max(float(np.linalg.norm(change / own)) for change in changes) or 1.0
    square = np.outer(units.state, units.state)
    conditions = [
        {
            "gain_change": change / own / size,
            "moment_change": -2 * loop.adjoint(i, change @ X) * square / size,
            "X": X * square,
        }
        for loop, X, change in zip(problem.loops, moments, changes)
    ]
    linear = [
        -2 / size * y / np.linalg.norm(problem.space.function(row.vector))
        for y, row in zip(of_rules, rules.linear)
    ]
    savings = 2 / size * problem.dual_slack(of_rules, of_rows)
    fill = [np.zeros(mask.shape) for mask in rules.patterns]
    scales = [problem.space.outputs[0], *units.scales[1:]]
    for (w, rows), saving in zip(problem.space.groups, split(savings, problem.embedding.sizes)):
        fill[w][np.ix_(rows, rows)] = saving * np.outer(scales[w][rows], scales[w][rows])
    fill = [np.where(mask, 0.0, block) for mask, block in zip(rules.patterns, fill)]
    return {
        "conditions": conditions,
        "multipliers": [
            float(y if row.relation == "==" else max(y, 0.0)) for y, row in zip(linear, rules.linear)
        ],
        "fill": [block if block.any() else None for block in fill],
    }


def _exponents(problem: Problem) -> list[Array]:
    """The balanced units, rounded to powers of two so that the checker can apply them exactly."""
    return [np.rint(np.log2(scale)).astype(int) for scale in problem.units.scales]


def _moment(problem: Problem, loop: ClosedLoop) -> Array:
    """``∫ E xx' dt`` from initial states with unit covariance in the certificate's units."""
    start = (np.ldexp(1.0, _exponents(problem)[0]) / problem.units.state) ** 2
    return symmetric(loop.lyapunov.solve(np.diag(start), adjoint=True))
