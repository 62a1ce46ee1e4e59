"""Games with delays, against the predictor's own Riccati recursion, SciPy and Monte Carlo."""

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import isdg_opt as isdg

A, B = np.array([[1.02, 0.1], [0.0, 0.9]]), np.array([[0.0], [0.2]])
C, D = 0.1 * np.array([[0.5, 0.0], [0.2, 1.0]]), 0.6 * B
Q, R = np.array([[2.0, 0.3], [0.3, 1.0]]), np.array([[0.5]])


def predictor_gain(delay, discount=0.0):
    """Value iteration in n states. Z values a state that the player knows, and X one that is new to them."""
    a, b, c, d = (M / np.sqrt(1 + discount) for M in (A, B, C, D))
    Z = X = Q
    for _ in range(3000):
        K = np.linalg.solve(R + b.T @ Z @ b + d.T @ X @ d, b.T @ Z @ a + d.T @ X @ c)
        F, G, fresh = a - b @ K, c - d @ K, X
        X = Z = Q + K.T @ R @ K + F.T @ Z @ F + G.T @ fresh @ G
        for _ in range(delay):
            X = Q + a.T @ X @ a + c.T @ fresh @ c
    return K, X


@pytest.mark.parametrize(("delay", "discount"), [(1, 0.0), (6, 0.0), (6, 0.1)])
def test_one_player_has_the_predictors_gain_and_their_cost_is_recovered(delay, discount):
    system, cost = (
        isdg.System(A, [B], C, [D], time="discrete", delay=delay, discount=discount),
        isdg.Cost(Q, R),
    )
    K, X = predictor_gain(delay, discount)
    solution = isdg.solve_nash(system, [cost])
    np.testing.assert_allclose(solution.gains[0], K, rtol=1e-8)
    np.testing.assert_allclose(solution.values[0], X, rtol=1e-8)
    assert isdg.check_equilibrium(system, [cost], [K])
    assert not isdg.check_equilibrium(system.replace(delay=None), [cost], [K])
    player = isdg.identify(system, gains=[K]).players[0]
    assert player.status == "feasible" and player.certificate.verify() and player.solution_set.contains(cost)
    assert player.cost.Q.shape == (2, 2) and player.solution_set.dimension == 2


def test_without_multiplicative_noise_a_continuous_plant_has_its_sampled_lqr_gain():
    a, b = np.array([[0.0, 1], [2, -1]]), np.array([[0.0], [1]])
    Ad, Bd, *_ = scipy.signal.cont2discrete((a, b, np.eye(2), 0), 0.02)
    P = scipy.linalg.solve_discrete_are(Ad, Bd, Q, R)
    gain = isdg.solve_nash(isdg.System(a, [b], delay=0.2), [isdg.Cost(Q, R)], dt=0.02).gains[0]
    np.testing.assert_allclose(gain, np.linalg.solve(R + Bd.T @ P @ Bd, Bd.T @ P @ Ad), rtol=1e-8)


@pytest.mark.parametrize("delay", [[4, 0], [3, 3], [4, 2]])
def test_no_change_of_the_slowest_gain_pays_and_the_value_is_the_simulated_cost(delay):
    system = isdg.System(A, [B, B / 2], C, [D, D / 2], time="discrete", delay=delay)
    costs = [isdg.Cost(Q, [R, 0.2]), isdg.Cost(np.eye(2), [0.0, 1.0])]
    solution = isdg.solve_nash(system, costs)
    own, other = solution.gains
    for change in 0.01 * np.array([[[1, 0]], [[-1, 0]], [[0, 1]], [[0, -1]]]):
        assert np.trace(isdg.value_matrix(system, [own + change, other], costs[0])) > np.trace(
            solution.values[0]
        )
    data = isdg.simulate(system, solution.gains, [1, 0], 150, trials=3000, seed=0)
    spent = np.einsum("tka,ab,tkb->t", data.x, Q, data.x) + (0.5 * data.u[0] ** 2 + 0.2 * data.u[1] ** 2).sum(
        (1, 2)
    )
    assert abs(spent.mean() - solution.values[0][0, 0]) < 4 * spent.std() / np.sqrt(3000)
    result = isdg.identify(system, gains=solution.gains)
    assert all(result.verify()) and all(p.solution_set.contains(c) for p, c in zip(result.players, costs))


def test_a_control_depends_only_on_what_is_old_enough():
    system = isdg.System(A, [B], E=0.1 * np.eye(2), time="discrete", delay=3)
    K = predictor_gain(3)[0]
    x, (u,) = (data := isdg.simulate(system, [K], [1, 0], 20, seed=0)).x[0], data.u
    assert not u[0, :3].any()
    for t in range(3, 21):
        predicted = x[t - 3]
        for control in u[0, t - 3 : t]:
            predicted = A @ predicted + B @ control
        assert u[0, t] == pytest.approx(-K @ predicted)


def test_a_delay_can_be_too_long_to_stabilise():
    """With a gain that cancels the drift, second moments grow by ``(d a^delay K)²`` a round."""
    system = isdg.System(1.2, 1, 0, 0.4, time="discrete")
    assert isdg.is_stable(system.replace(delay=2), [1.2]) and not isdg.is_stable(
        system.replace(delay=5), [1.2]
    )
    with pytest.raises(isdg.ConvergenceError, match="only so long a delay"):
        isdg.solve_nash(system.replace(delay=12), [isdg.Cost(1, 1)])


def test_what_cannot_honour_a_delay_says_so():
    system = isdg.System(A, [B], time="discrete", delay=2)
    K = predictor_gain(2)[0]
    with pytest.raises(isdg.InputError, match="delays"):
        isdg.kernel_matrix(system, [K], 0)
    with pytest.raises(isdg.InputError, match="tolerance cannot be combined"):
        isdg.identify(system, gains=[K], tolerance=1e-3)
    with pytest.raises(isdg.InputError, match="pending controls"):
        isdg.solve_nash(system.replace(delay=5000), [isdg.Cost(Q, R)])


def test_a_quicker_players_approximation_is_named_with_what_it_costs():
    """The truth is SciPy's, on the state (x, the slower player's pending control)."""
    a, b = 1.1, 0.5
    system = isdg.System(a, [b, b], time="discrete", delay=[1, 0], players=["Slow", "Quick"])
    costs = [isdg.Cost(4, [1, 0]), isdg.Cost(1, [0, 1])]
    gains = isdg.solve_nash(system, costs).gains
    slow, quick = (K.item() for K in gains)
    drift, push = np.array([[a, b], [-slow * (a - b * quick), -slow * b]]), np.array([[b], [0]])
    least = scipy.linalg.solve_discrete_are(drift, push, np.diag([1.0, 0]), 1)[0, 0]
    own = scipy.linalg.solve_discrete_lyapunov((drift - push * [quick, 0]).T, np.diag([1 + quick**2, 0]))[
        0, 0
    ]
    saving = f"Quick could save up to {100 * (1 - least / own):.2g}%"

    check = isdg.check_equilibrium(system, costs, gains)
    assert check and saving in check.assumption and "Quick is assumed to take Slow" in check.assumption
    result = isdg.identify(system, gains=gains, structure=isdg.Structure(cross_weights=False))
    assert ["approximation" in one.message for one in result.verify()] == [False, True]
    assert saving in " ".join(result.summary().split())
    assert not isdg.check_equilibrium(system.replace(delay=[1, 1]), costs, gains).assumption


def test_long_delays_are_reached_in_stages():
    """From the equilibrium without delays, this game's iteration does not converge at once."""
    rng = np.random.default_rng([206, 7])
    game = isdg.random_game(3, seed=206, time="discrete", drift=rng.uniform(-0.5, 0.3))
    system = game.system.replace(delay=rng.integers(0, 7, 2).tolist())
    assert isdg.check_equilibrium(system, game.costs, isdg.solve_nash(system, game.costs).gains)
