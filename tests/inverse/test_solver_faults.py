"""Whatever a solver does, the verdict is right or undecided."""

import time
from types import SimpleNamespace

import clarabel
import cvxpy as cp
import numpy as np
import pytest
import scs

import isdg_opt as isdg
from tests.textbook import double_integrator, player_of

GAMES = {"feasible": (1, 1.5), "boundary": (1, np.sqrt(2)), "infeasible": (1, 1)}


def crash(problem, rng):
    raise cp.SolverError("injected")


def nothing(problem, rng):
    pass


def garbage(problem, rng, draw=None):
    draw = draw or rng.standard_normal
    for variable in problem.variables():
        variable.save_value(draw(variable.shape))
    for constraint in problem.constraints:
        for dual in constraint.dual_variables:
            dual.save_value(draw(dual.shape))


def zeros(problem, rng):
    garbage(problem, rng, np.zeros)


def not_a_number(problem, rng):
    garbage(problem, rng, lambda shape: np.full(shape, np.nan))


def huge(problem, rng):
    garbage(problem, rng, lambda shape: 1e200 * rng.standard_normal(shape))


FAULTS = [crash, nothing, garbage, zeros, not_a_number, huge]


def inject(monkeypatch, fault, broken):
    solve, rng = cp.Problem.solve, np.random.default_rng(0)

    def faulty(problem, solver, **options):
        return fault(problem, rng) if solver in broken else solve(problem, solver=solver, **options)

    monkeypatch.setattr(cp.Problem, "solve", faulty)


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("status", GAMES)
@pytest.mark.parametrize("first", ["clarabel", "scs"])
def test_the_other_solver_takes_over(monkeypatch, fault, status, first):
    inject(monkeypatch, fault, {first.upper()})
    player = player_of(double_integrator(*GAMES[status]), solver=first)
    assert player.status == status
    assert player.certificate.verify()


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("status", GAMES)
def test_two_broken_solvers_give_no_wrong_verdict(monkeypatch, fault, status):
    inject(monkeypatch, fault, {"CLARABEL", "SCS"})
    result = isdg.identify(double_integrator(1, 1).system, gains=[[GAMES[status]]], solver="clarabel")
    player = result.players[0]
    if fault in (crash, nothing, not_a_number) or player.status != status:
        assert (player.status, player.cost, player.certificate) == ("undecided", None, None)
        assert "clarabel" in player.reason
        assert "scs" in player.reason
    else:
        assert player.certificate.verify()
    assert str(player.status) in result.summary()


@pytest.mark.parametrize("size", [0, 1, 1e200, np.nan])
def test_a_broken_solver_gives_no_wrong_bound(monkeypatch, size):
    game = isdg.random_game(2, (1, 1), seed=0)
    true_low, true_high = player_of(game).solution_set.bounds()
    rng = np.random.default_rng(0)

    def broken(P, q, A, b, cones, settings):
        answer = SimpleNamespace(x=size * rng.standard_normal(len(q)), z=size * rng.standard_normal(len(b)))
        return SimpleNamespace(solve=lambda: answer)

    monkeypatch.setattr(clarabel, "DefaultSolver", broken)
    low, high = player_of(game).solution_set.bounds()
    np.testing.assert_allclose([low.Q, high.Q], [true_low.Q, true_high.Q], atol=1e-5)


def test_ctrl_c_inside_scs_stops_the_search(monkeypatch):
    solve = scs.solve

    def interrupted(*data, **options):
        answer = solve(*data, **options)
        answer["info"]["status_val"] = scs.SIGINT
        return answer

    monkeypatch.setattr(scs, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        player_of(double_integrator(1, 1), solver="scs")


def test_a_time_limit_ends_in_undecided():
    player = player_of(double_integrator(1, 1), time_limit=0)
    assert (player.status, player.reason) == ("undecided", "The time limit ran out.")
    with pytest.raises(isdg.GeometryError, match="time limit"):
        player.solution_set.bounds()


def test_a_solver_that_overruns_the_limit_is_not_believed(monkeypatch):
    clock = [time.monotonic()]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])

    def slow(problem, rng):
        clock[0] += 100

    inject(monkeypatch, slow, {"CLARABEL"})
    assert player_of(double_integrator(1, 1), time_limit=1000).source == "scs"
    assert player_of(double_integrator(1, 1), time_limit=50).reason == "The time limit ran out."
