"""Games that are too large for the tests' dense algebra, and whose costs need a program."""

import pytest

import isdg_opt as isdg
from experiments.literal import gain_gap
from experiments.realistic import realistic_game
from isdg_opt.inverse.proposals import margin_proposals
from isdg_opt.inverse.solver import INTERIOR, Solver


@pytest.mark.parametrize("status", ["feasible", "boundary", "infeasible"])
@pytest.mark.parametrize(("states", "seed"), [(12, 0), (20, 1), (24, 2)])
def test_a_cost_on_two_outputs_gets_its_status_from_the_interior_point_method(states, seed, status):
    game = realistic_game(states, status, seed)
    for i, player in enumerate(isdg.identify(game.system, gains=game.gains).players):
        assert (player.status, player.source) == (status, "interior point")
        assert player.certificate.verify()
        if status != "infeasible":
            assert gain_gap(game.system, game.gains, i, player.cost) < 1e-6
            assert player.solution_set.contains(game.costs[i])


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
def test_the_named_solver_is_still_used(solver):
    game = realistic_game(10)
    player = isdg.identify(game.system, gains=game.gains, solver=solver, players=[0]).players[0]
    assert (player.status, player.source) == ("feasible", solver)


def test_single_precision_does_not_stall_a_degenerate_program():
    game = realistic_game(20, "boundary")
    problem = isdg.identify(game.system, gains=game.gains, players=[0]).players[0]._problem
    assert next(margin_proposals(problem, Solver(INTERIOR))).eigenvalue_bound(0) < 1e-9
