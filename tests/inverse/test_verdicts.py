import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

import isdg_opt as isdg
from tests import textbook
from tests.textbook import DIAGONAL, double_integrator, player_of


@pytest.mark.parametrize("folder", ["published", "peers", "edge", "units", "discrete", "carex"])
def test_reference_cases(reference, folder):
    for name, game, expected in textbook.cases(reference, folder):
        result = isdg.identify(game.system, gains=game.gains)
        for i, player in enumerate(result.players):
            assert player.status in expected[i], name
            assert player.certificate.verify(), name
            assert textbook.is_admissible(player.cost, i, definite_Q=False), name
            if player.status == "infeasible":
                assert player.nearest.certificate.verify(), name
                continue
            assert player.gain_gap <= 1e-6, name
            assert player.solution_set.contains(player.cost), name
            if game.system.n_states <= 10:
                assert textbook.gap(game.system, game.gains, i, player.cost) <= 1e-6, name
            if game.costs and np.linalg.eigvalsh(game.costs[i].Q)[0] > 0:
                assert player.solution_set.contains(game.costs[i]), name


@pytest.mark.parametrize("solver", ["clarabel", "scs"])
@pytest.mark.parametrize("folder", ["published", "edge", "units"])
def test_each_solver_decides_the_cases_by_itself(reference, folder, solver):
    for name, game, expected in textbook.cases(reference, folder):
        for player, statuses in zip(
            isdg.identify(game.system, gains=game.gains, solver=solver).players, expected
        ):
            assert (player.status in statuses, player.source) == (True, solver), name


def games_of_every_status():
    noisy = isdg.random_game(4, (2, 1), seed=3, channels=2)
    paper = isdg.example_game("paper")
    return [
        (noisy, ["feasible", "feasible"]),
        (isdg.Game(paper.system, gains=[-0.2, 3.0]), ["infeasible", "feasible"]),
        (double_integrator(1, np.sqrt(2)), ["boundary"]),
        (double_integrator(1, 1.41), ["infeasible"]),
        (double_integrator(1, 1.42), ["feasible"]),
    ]


@pytest.mark.parametrize("seed", range(6))
def test_the_verdict_survives_a_change_of_units_or_coordinates(seed):
    rng = np.random.default_rng(seed)

    def change(size):
        if seed % 2:
            return np.linalg.qr(rng.standard_normal((size, size)))[0] * rng.uniform(0.5, 2, size)
        return np.diag(10.0 ** rng.choice([-3, 0, 3], size))

    for game, expected in games_of_every_status():
        T, S = change(game.system.n_states), [change(m) for m in game.system.n_inputs]
        system, gains = textbook.transformed(game, T, S, 10.0 ** rng.choice([-3, 3]))
        result = isdg.identify(system, gains=gains)
        assert [player.status for player in result.players] == expected
        assert all(result.verify())


def test_reordering_the_players_reorders_the_verdicts():
    for game, expected in games_of_every_status()[:2]:
        system = game.system
        swapped = isdg.System(system.A, system.B[::-1], noise=[(C, D[::-1]) for C, D in system.noise])
        result = isdg.identify(swapped, gains=game.gains[::-1])
        assert [player.status for player in result.players] == expected[::-1]


def test_one_input_players_agree_with_kalmans_inequality():
    rng, seen = np.random.default_rng(0), []
    frequencies = 1j * np.append(0, np.geomspace(1e-3, 1e3, 3000))[:, None, None]
    while len(seen) < 60:
        n = rng.integers(1, 5)
        A, B, K = rng.standard_normal((n, n)), rng.standard_normal((2, n, 1)), rng.standard_normal((2, 1, n))
        K = K + B.swapaxes(1, 2)
        system = isdg.System(A, list(B))
        if not isdg.is_stable(system, list(K)):
            continue
        for i, player in enumerate(isdg.identify(system, gains=list(K)).players):
            loop = K[i] @ np.linalg.solve(frequencies * np.eye(n) - A + B[1 - i] @ K[1 - i], B[i])
            holds = np.abs(1 + loop).min() > 1
            assert player.status == ("feasible" if holds else "infeasible")
            seen.append(holds)
    assert 10 < sum(seen) < 50


@pytest.mark.parametrize("time", ["continuous", "discrete"])
@pytest.mark.parametrize("discount", [0.0, 0.3])
def test_a_planted_diagonal_cost_is_recovered(time, discount):
    game = isdg.random_game(3, (2, 1), seed=1, channels=2, diagonal=True, cross_weights=False, time=time)
    system = game.system.replace(discount=discount)
    gains = isdg.solve_nash(system, game.costs).gains
    result = isdg.identify(system, gains=gains, structure=DIAGONAL)
    assert all(result.verify())
    for i, (player, truth) in enumerate(zip(result.players, game.costs)):
        assert (player.status, player.solution_set.dimension) == ("feasible", 1)
        assert textbook.gap(system, gains, i, truth) < 1e-9
        assert textbook.flat(player.cost) == pytest.approx(
            textbook.flat(textbook.unit_trace(truth)), abs=1e-8
        )


@pytest.mark.parametrize("seed", range(8))
def test_a_planted_zero_weight_is_found_on_the_boundary(seed):
    game = isdg.random_game(4, (2, 1), seed=seed, diagonal=True, cross_weights=False)
    costs = [isdg.Cost(cost.Q * [1, 1, 0, 1], cost.R) for cost in game.costs]
    result = isdg.identify(game.system, gains=isdg.solve_nash(game.system, costs).gains, structure=DIAGONAL)
    assert all(result.verify())
    for player in result.players:
        assert player.status == "boundary"
        assert player.certificate.unweighted == pytest.approx(np.array([[0, 0, 1, 0]]), abs=1e-8)


def test_the_witness_pays_under_every_admissible_cost():
    game = double_integrator(1, 1)
    change = player_of(game).certificate.gain_change
    rng = np.random.default_rng(0)
    for _ in range(50):
        root = rng.standard_normal((2, 2))
        cost = isdg.Cost(root @ root.T, [10 ** rng.uniform(-3, 3)])
        before, after = (
            np.trace(textbook.value(game.system, [game.gains[0] + s * change], cost)) for s in (0, 1e-5)
        )
        assert after < before


def test_a_large_game_with_strong_noise_needs_no_dense_solve():
    game = isdg.random_game(30, (2, 2), seed=0, noise=1.0)
    result = isdg.identify(game.system, gains=game.gains)
    assert all(result.verify())
    assert isdg.check_equilibrium(game.system, [player.cost for player in result.players], game.gains, 1e-8)
    assert result.players[0].solution_set.dimension == 30 * 31 // 2 + 6 - 60


def test_the_papers_matrix_gives_the_residual_of_any_cost():
    game = isdg.random_game(3, (2, 1), seed=2, channels=2)
    system, gains = game.system, game.gains
    M = isdg.kernel_matrix(system, gains, 0)
    assert np.abs(M @ textbook.flat(game.costs[0])).max() < 1e-10
    other = game.costs[1]
    P, (_, G) = textbook.value(system, gains, other), textbook.closed(system, gains)
    residual = (
        other.R[0] @ gains[0] - system.B[0].T @ P - sum(D[0].T @ P @ g for (_, D), g in zip(system.noise, G))
    )
    assert M @ textbook.flat(other) == pytest.approx(residual.ravel(order="F"))


def test_a_slightly_inexact_gain_with_a_faint_q_is_not_called_infeasible():
    rng = np.random.default_rng(134)
    n = int(rng.integers(2, 9))
    A, B = rng.normal(size=(n, n)), rng.normal(size=(n, 1))
    K = B.T @ solve_continuous_are(A, B, np.eye(n), 1e6) / 1e6
    player = player_of(isdg.Game(isdg.System(A, [B]), gains=[K]), structure=DIAGONAL)
    assert player.status != "infeasible"
    assert player.certificate.verify()


def test_a_game_too_large_for_memory_is_refused():
    system = isdg.System(-np.eye(400), [np.eye(400)])
    with pytest.raises(isdg.InputError, match="entries in M_i"):
        isdg.identify(system, gains=[np.eye(400)])


def test_unstable_gains_are_bad_input():
    with pytest.raises(isdg.UnstableError, match="sign convention"):
        player_of(double_integrator(-1, 1))
