"""The best proofs that the search's own tools can build for false claims. None may verify."""

import json
from dataclasses import replace

import numpy as np
import pytest

import isdg_opt as isdg
from experiments.planted import FAMILIES, best_response, planted
from isdg_opt.checker.verify import verify_document
from isdg_opt.inverse.certificate import Certificate
from isdg_opt.inverse.least_residual import fitted_proposals, shortest_witnesses
from isdg_opt.inverse.observed import Observed
from isdg_opt.inverse.problem import Problem
from isdg_opt.inverse.proofs import cost_proof, infeasibility_proof
from isdg_opt.inverse.proposals import margin_proposals
from isdg_opt.inverse.rules import Rules
from isdg_opt.inverse.solver import Solver
from tests.textbook import double_integrator

SEEDS = range(8)


def problem_of(system, gains, **structure):
    return Problem(
        Observed.of([system], [np.vstack(gains)]), 0, Rules.of(system, 0, isdg.Structure(**structure))
    )


def proves(problem, cost, claim="feasible", witness=None, donor=None):
    """With a ``donor``, the proof is that of another cost."""
    try:
        proof = cost_proof(problem, donor or cost, claim, True, witness)
    except ValueError:
        return False
    return bool(Certificate(problem, proof, cost).verify())


class Diluted:
    """A double integrator beside a state that no input reaches and an idle opponent, both weighted hugely.

    The gain is optimal for ``cost(1, 1)``. Odd seeds mix the states, and all rescale them.
    """

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.huge = 10 ** rng.uniform(4, 7 if seed % 2 else 10, 2)
        self.T = np.linalg.qr(rng.normal(size=(3, 3)))[0] if seed % 2 else np.eye(3)
        self.T = self.T * np.append(10 ** rng.uniform(-3, 3, 2), 1)
        back = np.linalg.inv(self.T)
        A, B = np.array([[0, 1, 0], [0, 0, 0], [0, 0, -1]]), np.array([[0], [1], [0]])
        self.system = isdg.System(back @ A @ self.T, [back @ B, back @ B])
        self.gains = [np.array([[1, np.sqrt(3), 0]]) @ self.T, np.zeros((1, 3))]
        self.error = 10 ** rng.uniform(-4, 1)

    def cost(self, position, speed):
        Q = self.T.T @ np.diag([position, speed, self.huge[0]]) @ self.T
        return isdg.Cost((Q + Q.T) / 2, [1, self.huge[1]])


@pytest.mark.parametrize("seed", SEEDS)
def test_huge_weights_hide_no_wrong_cost(seed):
    game = Diluted(seed)
    problem, true, false = problem_of(game.system, game.gains), game.cost(1, 1), game.cost(1 + game.error, 1)
    assert proves(problem, true)
    assert not proves(problem, false)
    assert not proves(problem, false, donor=true)
    assert not proves(problem, false, "optimal")


@pytest.mark.parametrize("seed", SEEDS)
def test_huge_weights_make_no_definite_Q_singular(seed):
    game = Diluted(seed)
    problem = problem_of(game.system, game.gains, outputs=game.T[[0, 2]])
    assert not proves(problem, game.cost(1, 1), "boundary")
    assert not proves(problem, game.cost(1, 0), "boundary")
    problem = problem_of(game.system, game.gains)
    for proposal in margin_proposals(problem, Solver("clarabel")):
        assert not proves(problem, game.cost(1, 1), "boundary", proposal.witness)


@pytest.mark.parametrize("seed", SEEDS[::2])
def test_huge_weights_hide_no_broken_condition(seed):
    game = Diluted(seed)
    cost = game.cost(1, 1)
    for factor, holds in ((1, True), (1 + game.error, False)):
        ratios = {("Q[x1]", "R[u1]"): factor * cost.Q[0, 0]}
        assert proves(problem_of(game.system, game.gains, ratios=ratios), cost) == holds


@pytest.mark.parametrize("family", FAMILIES[:-1])
@pytest.mark.parametrize("seed", range(2))
def test_no_witness_excludes_a_gain_within_the_tolerance_of_an_optimal_one(family, seed):
    game = planted(family, seed)
    gain = game.gains[0] * (1 + 2e-7 * np.random.default_rng(seed).uniform(-1, 1, game.gains[0].shape))
    problem = problem_of(game.system, [gain, *game.gains[1:]], **game.structure.to_dict())
    solver = Solver("clarabel")
    proposals = [*margin_proposals(problem, solver)][:3] + fitted_proposals(problem, solver)[:1]
    for proposal in [*proposals, *shortest_witnesses(proposals[0], solver)]:
        assert not Certificate(problem, infeasibility_proof(problem, proposal.multipliers)).verify()


@pytest.mark.parametrize("family", FAMILIES[:-2])
def test_the_proved_distance_encloses_the_true_one(family):
    game = planted(family, 3)
    cost = isdg.Cost(game.cost.Q * (1 + 3e-7), game.cost.R)
    true = np.linalg.norm(best_response(game.system, game.gains, cost)[0] - game.gains[0])
    problem = problem_of(game.system, game.gains)
    check = Certificate(problem, cost_proof(problem, cost, "optimal", True), cost).verify()
    assert check.gain_distance == pytest.approx(true / np.linalg.norm(game.gains[0]), rel=1e-2, abs=1e-15)
    assert check.gain_distance >= true / np.linalg.norm(game.gains[0]) - 1e-15


def test_a_witness_that_excludes_every_cost_is_no_boundary():
    game = double_integrator(1, 1.41)
    player = isdg.identify(game.system, gains=game.gains).players[0]
    witness = player.certificate.to_dict()["witness"]
    assert not proves(problem_of(game.system, game.gains), player.cost, "boundary", witness)


def test_an_understated_gain_gap_fails():
    game = double_integrator(1, np.sqrt(2) - 8e-7)
    document = isdg.identify(game.system, gains=game.gains).to_dict()
    assert (document["players"][0]["status"], bool(verify_document(document)[0])) == ("boundary", True)
    document["players"][0]["gain_gap"] = 0.0
    assert "gain gap" in verify_document(document)[0].message


def test_repeated_terms_add_up_for_the_checker_and_the_loader(tmp_path):
    game, ratio = double_integrator(1, np.sqrt(3)), isdg.Structure(ratios={("Q[x1]", "R[u1]"): 100})
    document = isdg.identify(game.system, gains=game.gains, structure=ratio).to_dict()
    terms = document["players"][0]["rules"]["linear"][0]["terms"]
    terms += [[1, 0, 0, 7.0], [1, 0, 0, -7.0]]
    (tmp_path / "r.json").write_text(json.dumps(document))
    assert "Q[x1,x1] = 100 R[u1,u1]" in isdg.load_result(tmp_path / "r.json").players[0].certificate.scope
    for term in ([1, 0, 0, 99.0], [-1, 0, 0, 0.0]):
        document["players"][0]["rules"]["linear"][0]["terms"] = [term, *terms]
        assert not verify_document(document)[0]


def test_the_message_names_the_delays():
    system = isdg.System([[0.9]], [[[1]]], time="discrete", delay=[2])
    gains = isdg.solve_nash(system, [isdg.Cost(1, [1])]).gains
    assert "Delays in steps: 2 for Player 1" in isdg.identify(system, gains=gains).verify()[0].message


def test_the_message_names_the_structure_and_the_players_left_out():
    game = isdg.random_game(3, (1, 1), seed=0)
    structure = isdg.Structure(outputs=[[1, -2, 0], [0, 0, 1]], diagonal=True)
    structure = replace(structure, cross_weights=False, bounds={"Q[x1,x2]": (None, 0)})
    (check,) = isdg.identify(game.system, gains=game.gains, structure=structure, players=[1]).verify()
    for words in (
        "y1 = x1 - 2 x2, y2 = x3",
        "W diagonal",
        "R on Player 1 zero",
        "0 >= Q[x1,x2]",
        "about Player 1",
    ):
        assert words in check.message
