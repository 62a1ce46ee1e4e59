"""Cross terms, singular control weights and costs of any sign, in the forward problem."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import isdg_opt as isdg
from tests.textbook import crossed_game, gap


@pytest.mark.parametrize("time", ["continuous", "discrete"])
@pytest.mark.parametrize("seed", range(3))
def test_a_cross_term_gives_scipys_gain(time, seed):
    rng = np.random.default_rng(seed)
    A, B, root = rng.standard_normal((3, 3)), rng.standard_normal((3, 2)), rng.standard_normal((5, 5))
    joint = root @ root.T
    Q, N, R = joint[:3, :3], joint[:3, 3:], joint[3:, 3:]
    if time == "continuous":
        P = linalg.solve_continuous_are(A, B, Q, R, s=N)
        K = np.linalg.solve(R, B.T @ P + N.T)
    else:
        P = linalg.solve_discrete_are(A, B, Q, R, s=N)
        K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + N.T)
    found = isdg.solve_nash(isdg.System(A, [B], time=time), [isdg.Cost(Q, [R], N=N)])
    assert_allclose(found.gains[0], K, rtol=1e-7)
    assert_allclose(found.values[0], P, rtol=1e-7)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_two_noisy_players_with_cross_terms_are_in_equilibrium(time):
    game = crossed_game(1, time=time)
    assert all(gap(game.system, game.gains, i, cost) < 1e-9 for i, cost in enumerate(game.costs))
    assert isdg.check_equilibrium(game.system, game.costs, game.gains)
    assert not isdg.check_equilibrium(game.system, [isdg.Cost(c.Q, c.R) for c in game.costs], game.gains)


def test_free_control_is_deadbeat_in_discrete_time_and_refused_in_continuous_time():
    cost = isdg.Cost(Q=1, R=0)
    assert_allclose(isdg.solve_nash(isdg.System(2, [0.5], time="discrete"), [cost]).gains[0], 4)
    with pytest.raises(isdg.InputError, match="singular"):
        isdg.solve_nash(isdg.System(2, [0.5]), [cost])


def test_a_reward_needs_asking_for():
    # 2ap - p² + q = 0 with a = -2 and q = -3 has the stabilising root p = -1.
    found = isdg.solve_nash(isdg.System(-2, [1]), [isdg.Cost(-3, 1, indefinite=True)])
    assert_allclose(found.gains[0], -1)
    with pytest.raises(isdg.InputError, match="indefinite"):
        isdg.Cost(-3, 1)
    with pytest.raises(isdg.InputError, match=r"\[\[Q, N\], \[N', R\]\] is not positive semidefinite"):
        isdg.Cost(1, 1, N=2)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_a_maximum_is_no_equilibrium(time):
    with pytest.raises(isdg.ConvergenceError, match="second-order"):
        isdg.solve_nash(isdg.System(-0.5, [1], time=time), [isdg.Cost(-1, -1, indefinite=True)])


def test_a_reward_without_limit_has_no_equilibrium():
    with pytest.raises(isdg.ConvergenceError):
        isdg.solve_nash(isdg.System(-2, [1]), [isdg.Cost(-5, 1, indefinite=True)])


@pytest.mark.parametrize("suffix", ["json", "toml", "mat", "npz"])
def test_game_files_keep_cross_terms_and_signs(suffix, tmp_path):
    game = crossed_game(0)
    costs = [isdg.Cost(-cost.Q, cost.R, cost.N, indefinite=True) for cost in game.costs]
    isdg.save_game(isdg.Game(game.system, costs), tmp_path / f"game.{suffix}")
    for loaded, cost in zip(isdg.load_game(tmp_path / f"game.{suffix}").costs, costs):
        assert loaded.to_dict() == cost.to_dict()


def test_the_reference_problems_give_their_gains(reference):
    paths = sorted((reference / "faults/wider").glob("*.json"))
    assert paths
    for game in map(isdg.load_game, paths):
        assert_allclose(isdg.solve_nash(game.system, game.costs).gains, game.gains, atol=1e-8)
