"""The search leaves the process as it found it, and takes CVXPY's constraints as users write them."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import scs
from flint import ctx

import isdg_opt as isdg
from isdg_opt.inverse.programs import minimize
from isdg_opt.inverse.solver import Solver
from tests.textbook import double_integrator, player_of

PAPER = isdg.example_game("paper")


def test_threads_leave_the_filters_and_the_precision_alone():
    def status(k):
        return player_of(double_integrator(1, 1 + k / 100), solver=("scs", "clarabel")[k % 2]).status

    status(0)
    before, interval = (list(warnings.filters), ctx.prec), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert set(pool.map(status, range(12))) == {"infeasible"}
    finally:
        sys.setswitchinterval(interval)
    assert (warnings.filters, ctx.prec) == before


@pytest.mark.filterwarnings("error")
def test_scs_runs_with_the_hosts_output_and_filters_and_warns_of_nothing(monkeypatch):
    solve, seen = scs.solve, []

    def inaccurate(*data, **options):
        seen.append((sys.stdout, list(warnings.filters)))
        answer = solve(*data, **options)
        answer["info"]["status_val"] = scs.SOLVED_INACCURATE
        return answer

    monkeypatch.setattr(scs, "solve", inaccurate)
    assert player_of(double_integrator(1, 1), solver="scs").source == "scs"
    assert seen[0] == (sys.stdout, warnings.filters)


def test_a_dense_program_needs_no_choice_of_linear_solver(monkeypatch):
    solve = scs.solve

    def older(*data, **options):
        assert "linear_solver" not in options
        monkeypatch.undo()
        return solve(*data, **options)

    monkeypatch.delattr(scs, "LinearSolver", raising=False)
    monkeypatch.setattr(scs, "solve", older)
    A = np.random.default_rng(0).uniform(size=(60, 120))
    x, _ = minimize(Solver("scs"), (1,) * 120, np.ones(120), A, A.sum(axis=1))
    assert A @ x == pytest.approx(A.sum(axis=1), rel=1e-4)


def largest_Q(constraints):
    player = player_of(PAPER, structure=[isdg.Structure(constraints=constraints), None])
    return player.solution_set.bounds(["Q[x1]"])[1].Q.item(), player.certificate.verify().message


@pytest.mark.parametrize(
    ("constraints", "linear"),
    [
        (lambda Q, R: [Q <= 0.3, R[0] <= np.inf, R[1] >= -np.inf], True),
        (lambda Q, R: [cp.hstack([Q[0], R[0][0]]) <= np.array([0.3, np.inf])], True),
        (lambda Q, R: [cp.NonNeg(0.3 - Q)], True),
        (lambda Q, R: [cp.Zero(Q - 0.3)], True),
        (lambda Q, R: [cp.Parameter(value=0.3) >= Q, cp.norm(R[0]) <= np.inf], True),
        (lambda Q, R: [cp.square(Q) <= 0.09, R[0] <= np.inf], False),
        (lambda Q, R: [cp.square(cp.hstack([Q[0], R[0][0]])) <= np.array([0.09, np.inf])], False),
        (lambda Q, R: [cp.sqrt(cp.hstack([1 - Q[0], R[0][0]])) >= np.array([0.7**0.5, -np.inf])], False),
    ],
)
def test_constraints_as_users_write_them(constraints, linear):
    high, message = largest_Q(constraints)
    assert high == pytest.approx(0.3, abs=1e-5)
    assert ("beyond exact checking" not in message) == linear


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (lambda Q, R: [cp.Parameter(name="most") >= Q], "Parameter most .* has no value"),
        (lambda Q, R: [np.inf <= Q], "no cost can meet"),
        (lambda Q, R: [cp.square(Q) <= -np.inf], "no cost can meet"),
        (lambda Q, R: [cp.Variable() >= Q], "no variables of their own"),
    ],
)
def test_a_constraint_that_cannot_be_used_is_named(constraints, message):
    with pytest.raises(isdg.InputError, match=message):
        largest_Q(constraints)
