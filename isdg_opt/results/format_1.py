"""Bring a result file of format 1 to the present format, so that one checker serves both.

Its proofs met looser theorems. They are rebuilt from its own costs and witnesses, and then checked like any
other, so nothing here is trusted. Its games, statuses and costs stay as they are.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from isdg_opt.checker.reading import Document, require
from isdg_opt.checker.verify import MALFORMED
from isdg_opt.inverse.certificate import Certificate, Status
from isdg_opt.inverse.least_residual import shortest_witnesses
from isdg_opt.inverse.observed import Observed
from isdg_opt.inverse.problem import Problem
from isdg_opt.inverse.proofs import cost_proof, infeasibility_proof, witness_of
from isdg_opt.inverse.proposals import margin_proposals
from isdg_opt.inverse.rules import Rules
from isdg_opt.inverse.solver import Solver, SolverFailure
from isdg_opt.io.games.game_file import game_from_dict
from isdg_opt.model.arrays import Array, plain
from isdg_opt.model.cost import Cost
from isdg_opt.model.system import as_player
from isdg_opt.tolerances import GAIN_TOLERANCE


def upgraded(document: Document) -> Document:
    """A copy with new certificates. One that cannot be rebuilt stays as it is, and so fails its check."""
    document = copy.deepcopy(document)
    with suppress(*MALFORMED), np.errstate(all="ignore"):
        games = [game_from_dict(game) for game in (document["game"], *document.get("conditions", []))]
        observed = Observed.of(
            [game.system for game in games], [np.vstack(game.gains or []) for game in games]
        )
        for entry in document["players"]:
            with suppress(*MALFORMED):
                # Ranges for exact or rounded gains could miss a cost. They are computed again when asked for.
                entry["intervals"] = [each for each in entry["intervals"] if each["level"] is not None]
                _upgrade(entry, observed)
    return document


def _upgrade(entry: dict[str, Any], observed: Observed) -> None:
    system, old = observed.systems[0], entry["certificate"]
    i = as_player(system, entry["index"])
    rules = Rules.from_dict(entry["rules"], system, i)
    problem, cost = Problem(observed, i, rules), Cost(**entry["cost"]) if entry["cost"] else None
    require(all(loop.stable for loop in problem.loops), "the gains are not stabilising")
    if cost and (nearest := entry["nearest"]):
        moved = Problem(observed.with_gains(i, nearest["gains"]), i, rules)
        entry["nearest"] = {**nearest, "certificate": plain(cost_proof(moved, cost, "optimal", refine=True))}
    for proof in _proofs(problem, cost, old):
        entry["certificate"] = plain(proof)
        if old["claim"] == Status.FEASIBLE or Certificate(problem, proof, cost).verify():
            return


def _proofs(problem: Problem, cost: Cost | None, old: Document) -> Iterator[Document]:
    if old["claim"] == Status.INFEASIBLE:
        yield from (infeasibility_proof(problem, y) for y in _multipliers(problem, old["witness"]))
    elif cost and old.get("witness"):
        for y in _multipliers(problem, old["witness"]):
            yield cost_proof(problem, cost, old["claim"], refine=True, witness=witness_of(problem, y))
    elif cost:
        yield cost_proof(problem, cost, old["claim"], refine=True)


def _multipliers(problem: Problem, witness: Document) -> Iterator[Array]:
    """The file's own witness. Then, as that had to hold for the exact gain only, those of a new search."""
    units, space, i = problem.units, problem.space, problem.i
    square, sources = np.outer(units.state, units.state), []
    for loop, saved in zip(problem.loops, witness["conditions"], strict=True):
        Z = np.array(saved["gain_change"]) @ saved["X"] / np.outer(units.scales[1 + i], units.state)
        error = np.linalg.norm(saved["moment_change"] + 2 * loop.adjoint(i, Z) * square)
        require(error <= GAIN_TOLERANCE**0.5 / 10 * np.linalg.norm(saved["moment_change"]), "it was altered")
        sources.append(-Z.ravel())
    linear = zip(witness["multipliers"], problem.rules.linear, strict=True)
    of_rules = [-y / 2 * np.linalg.norm(space.function(row.vector)) for y, row in linear]
    yield np.concatenate([of_rules, np.zeros(len(space.rule_rows) - len(of_rules)), *sources])

    solver = Solver(Solver().first(problem.embedding.sizes))
    with suppress(SolverFailure):
        for proposal in margin_proposals(problem, solver):
            yield proposal.multipliers
        yield from (each.multipliers for each in shortest_witnesses(proposal, solver))
