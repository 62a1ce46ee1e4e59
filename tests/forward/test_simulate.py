import numpy as np
import pytest
from scipy.integrate import simpson
from scipy.linalg import expm

from isdg_opt.errors import InputError, UnstableError
from isdg_opt.forward.random_games import random_game
from isdg_opt.forward.simulate import simulate
from isdg_opt.forward.stability import noise_cost, value_matrix
from isdg_opt.model.system import System

X0 = np.array([1.0, -0.7])
E = np.array([[0.5, 0.1], [0.0, -0.3]])


def assert_mean(samples, expected):
    """The sample mean is within four of its standard errors, and those are small."""
    error = samples.std(axis=0) / np.sqrt(len(samples))
    assert (np.abs(samples.mean(axis=0) - expected) <= 4 * error).all()
    assert error.max() < 0.02 * np.abs(expected).max()


def test_without_noise_the_path_is_the_matrix_exponential(kronecker):
    game = random_game(2, (2, 1), noise=0)
    data = simulate(game.system, game.gains, [X0, -2 * X0], 0.9, 0.3, trials=3)
    path = np.array([expm(kronecker(game.system, game.gains).F * t) @ X0 for t in (0, 0.3, 0.6, 0.9)])
    np.testing.assert_allclose(data.t, [0, 0.3, 0.6, 0.9])
    np.testing.assert_allclose(data.x, [path, -2 * path, path], atol=1e-13)
    for u, K in zip(data.u, game.gains):
        np.testing.assert_allclose(u, -data.x @ K.T, atol=1e-15)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
@pytest.mark.parametrize(("channels", "additive"), [(1, False), (3, False), (2, True), (0, True)])
def test_moments_follow_the_exact_equation(kronecker, time, channels, additive):
    game = random_game(2, seed=2, noise=0.5, channels=channels, time=time)
    system = game.system.replace(E=E if additive else None)
    dt = 1 if system.discrete else 0.25
    data = simulate(system, game.gains, X0, 2 * dt, dt, trials=40_000, seed=0)
    loop, generator = kronecker(system, game.gains), np.zeros((5, 5))
    generator[:4, :4], generator[:4, 4], generator[4, 4] = (
        loop.moments,
        additive * (E @ E.T).ravel(),
        system.discrete,
    )
    step, mean_step = (generator, loop.F) if system.discrete else (expm(generator * dt), expm(loop.F * dt))
    moments, mean = np.append(np.outer(X0, X0), 1), X0
    for x in data.x[:, 1:].swapaxes(0, 1):
        moments, mean = step @ moments, mean_step @ mean
        assert_mean(x, mean)
        assert_mean(x[:, :, None] * x[:, None, :], moments[:4].reshape(2, 2))


@pytest.mark.parametrize("time", ["continuous", "discrete"])
@pytest.mark.parametrize(("discount", "additive"), [(0.0, False), (1.0, False), (1.0, True), (0.0, True)])
def test_value_and_noise_cost_are_the_expected_cost(time, discount, additive):
    game = random_game(2, seed=1, time=time)
    system, cost = game.system.replace(discount=discount, E=E if additive else None), game.costs[0]
    duration, dt = (30, 1) if system.discrete else (8, 0.025)
    data = simulate(system, game.gains, X0, duration, dt, trials=2000, seed=0)
    running = sum(((v @ W) * v).sum(axis=2) for v, W in zip([data.x, *data.u], cost.blocks))
    extra = noise_cost(system, game.gains, cost)
    if additive and not discount:
        assert_mean(running[:, len(data.t) // 2 :].mean(axis=1), extra)
        return
    if system.discrete:
        total = running @ (1 + discount) ** -data.t
    else:
        total = simpson(running * np.exp(-discount * data.t), x=data.t)
    assert_mean(total, X0 @ value_matrix(system, game.gains, cost) @ X0 + extra)


@pytest.mark.parametrize("gains", [(1.0, 1.5), (0.5, 12.0)])
def test_two_gains_see_the_same_brownian_path(gains):
    # The state is exp((-K - C²/2) t + C W), so each path gives W back. The larger gain takes more sub-steps.
    system, paths = System(0, 1, 0.3), []
    for K in gains:
        data = simulate(system, K, 1.0, 1, 0.1, trials=200, seed=7)
        paths.append((np.log(data.x[:, :, 0]) + (K + 0.045) * data.t) / 0.3)
    np.testing.assert_allclose(paths[0], paths[1], atol=0.02)
    assert paths[0][:, -1].std() == pytest.approx(1, abs=0.15)


def test_two_gains_see_the_same_discrete_noise():
    system = System(0.5, 1, 0.3, time="discrete")
    first, second = (simulate(system, K, 1.0, 5, trials=3, seed=1).x for K in (0.0, 0.2))
    np.testing.assert_allclose(first[:, 1:] / first[:, :-1] - 0.2, second[:, 1:] / second[:, :-1])


def test_sensor_noise_has_its_size_and_leaves_the_motion_alone():
    game = random_game(2, seed=1)

    def run(seed=0, **options):
        data = simulate(game.system, game.gains, X0, 1, 0.02, trials=200, seed=seed, **options)
        return np.concatenate([data.x, *data.u], axis=2)

    np.testing.assert_array_equal(run(), run())
    assert not np.allclose(run(), run(seed=1))
    np.testing.assert_allclose((run(sensor_noise=0.1) - run()).std(axis=(0, 1)), 0.1, rtol=0.03)
    spread = (run(sensor_noise=([0.1, 0.0], 0.3)) - run()).std(axis=(0, 1))
    np.testing.assert_allclose(spread, [0.1, 0, 0.3, 0.3], rtol=0.03)


def test_an_unstable_loop_runs_only_on_request():
    with pytest.raises(UnstableError):
        simulate(System(1, 1), 0, 1, 1, 0.5)
    assert simulate(System(1, 1), 0, 1, 1, 0.5, allow_unstable=True).x[0, -1] == pytest.approx(np.e)
    with pytest.raises(InputError, match="beyond floating point"):
        simulate(System(1, 1), 0, 1, 1000, 10, allow_unstable=True)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dt": None}, "needs dt"),
        ({"dt": 0}, "dt must be one number above 0"),
        ({"dt": 2}, "shorter than dt"),
        ({"dt": 1e-12}, "Use fewer trials or a longer dt"),
        ({"dt": 500, "duration": 500}, "too long for this noisy loop"),
        ({"x0": [1, 2, 3]}, "Give 2 numbers"),
        ({"x0": np.eye(2), "trials": 1}, "more than the 1 trial"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"sensor_noise": -1}, "sensor_noise must be"),
        ({"sensor_noise": ([1, 2, 3], 0)}, "sensor_noise must be"),
        ({"gains": [1, 2, 3]}, "must be 1×2"),
    ],
)
def test_bad_arguments_are_explained(changes, message):
    arguments = {"gains": [0, 0], "x0": X0, "duration": 1, "dt": 0.1} | changes
    with pytest.raises(InputError, match=message):
        simulate(System(-np.eye(2), [1, 0], 0.1 * np.eye(2)), **arguments)
