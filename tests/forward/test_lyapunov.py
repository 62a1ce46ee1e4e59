import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov

from isdg_opt.errors import UnstableError
from isdg_opt.forward.lyapunov import Lyapunov
from isdg_opt.forward.random_games import random_game
from isdg_opt.forward.stability import is_stable, value_matrix
from isdg_opt.model.cost import Cost
from isdg_opt.model.system import System


def operator(F, G):
    identity = np.eye(len(F))
    return np.kron(F.T, identity) + np.kron(identity, F.T) + sum(np.kron(g.T, g.T) for g in G)


def loop(n, drift, strength, discrete):
    """F and two noise channels, whose variance is ``strength`` times the most that the drift can bear."""
    rng = np.random.default_rng(n)
    shape = np.eye(n, k=1) if drift == "defective" else rng.standard_normal((n, n)) / np.sqrt(n)
    if discrete:
        fixed = [0.4 * shape - 0.7 * np.eye(n)]
        F = fixed[0] - 0.01 * np.eye(n)
    else:
        F, fixed = shape - 1.5 * np.eye(n), []
    G = rng.standard_normal((2 if strength else 0, n, n))
    if strength:
        feedback = np.linalg.solve(operator(F, fixed), operator(0 * F, G))
        v = np.eye(n).ravel()
        for _ in range(200):
            v = feedback @ v / np.linalg.norm(v)
        G *= np.sqrt(strength / np.linalg.norm(v))
    return F, np.array([*fixed, *G]).reshape(-1, n, n)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("strength", [0.0, 0.999])
@pytest.mark.parametrize("drift", ["random", "defective"])
@pytest.mark.parametrize("n", [4, 22])
def test_solves_match_kronecker(n, drift, strength, discrete):
    F, G = loop(n, drift, strength, discrete)
    lyapunov, matrix = Lyapunov(F, G, discrete), operator(F, G)
    W = np.random.default_rng(0).standard_normal((17, n, n))
    W = W + W.swapaxes(1, 2)
    W[3] = 0
    assert lyapunov.stable
    for adjoint in (False, True):
        expected = np.linalg.solve(matrix.T if adjoint else matrix, -W.reshape(17, -1).T).T.reshape(W.shape)
        tolerance = 1e-10 * np.abs(expected).max()
        np.testing.assert_allclose(lyapunov.solve(W, adjoint=adjoint), expected, atol=tolerance, rtol=0)
        np.testing.assert_allclose(lyapunov.solve(W[0], adjoint=adjoint), expected[0], atol=tolerance, rtol=0)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("n", [4, 21])
def test_noise_just_past_the_limit_is_unstable(n, discrete):
    F, G = loop(n, "random", 1.01, discrete)
    lyapunov = Lyapunov(F, G, discrete)
    assert not lyapunov.stable
    assert lyapunov.growth == pytest.approx(np.linalg.eigvals(operator(F, G)).real.max(), abs=1e-6)


@pytest.mark.parametrize(
    ("A", "C", "options", "stable"),
    [
        (-1, 1.41, {}, True),
        (-1, 1.42, {}, False),
        (0, 0, {}, False),
        (0.2, 0, {"discount": 0.41}, True),
        (0.2, 0, {"discount": 0.39}, False),
        (0.6, 0.79, {"time": "discrete"}, True),
        (-0.6, 0.81, {"time": "discrete"}, False),
        (1.1, 0, {"time": "discrete", "discount": 0.22}, True),
        (1.1, 0, {"time": "discrete", "discount": 0.2}, False),
    ],
)
def test_scalar_stability_has_a_closed_form(A, C, options, stable):
    assert is_stable(System(A + 2, 1, C + 1, 0.5, **options), 2) == stable


@pytest.mark.parametrize("n", [3, 40])
def test_noiseless_values_match_scipy(n):
    A = np.random.default_rng(0).standard_normal((n, n)) / np.sqrt(n) / 2
    cost, B, K = Cost(np.diag(np.arange(1.0, n + 1)), 1), np.ones(n), np.zeros(n)
    continuous = solve_continuous_lyapunov(A.T - np.eye(n), -cost.Q)
    np.testing.assert_allclose(value_matrix(System(A - np.eye(n), B), K, cost), continuous, atol=1e-10)
    discrete = solve_discrete_lyapunov(A.T, cost.Q)
    np.testing.assert_allclose(value_matrix(System(A, B, time="discrete"), K, cost), discrete, atol=1e-10)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
@pytest.mark.parametrize("discount", [0.0, 0.4])
def test_values_match_kronecker(kronecker, time, discount):
    game = random_game(4, (2, 1), channels=2, time=time)
    system = game.system.replace(discount=discount)
    expected = kronecker(system, game.gains).value(game.costs[1])
    np.testing.assert_allclose(value_matrix(system, game.gains, game.costs[1]), expected, atol=1e-12)


def test_an_unstable_loop_has_no_value():
    with pytest.raises(UnstableError, match=r"grow at the rate 4\).*u = -Kx"):
        value_matrix(System(1, 1), -1, Cost(1, 1))
