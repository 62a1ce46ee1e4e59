"""``auto`` is never much worse than least squares, and its errors admit what it could not exclude."""

import numpy as np
import pytest

import isdg_opt as isdg
from experiments.common import record
from experiments.games import study_game
from isdg_opt.estimation.gains import estimate_quietly


def estimates(system, data):
    return [
        estimate_quietly(system, data, method, check_plant=False)
        for method in ("auto", "least-squares", "iv")
    ]


@pytest.mark.parametrize(
    ("name", "trials"), [("discrete, near deadbeat", 50), ("discrete", 12), ("paper", 12)]
)
def test_the_error_is_near_the_better_estimator_and_the_errors_cover(name, trials):
    game, rng = study_game(name)[0], np.random.default_rng(7)
    K, errors, covered = np.vstack(game.gains), [], []
    for _ in range(25):
        found = estimates(game.system, record(game, trials, 0.1, rng))
        errors.append([np.linalg.norm(np.vstack(one.gains) - K) for one in found])
        covered.append(np.abs(np.vstack(found[0].gains) - K) < 2.1 * np.vstack(found[0].standard_errors))
    auto, *others = np.mean(errors, axis=0)
    assert auto <= 1.2 * min(others) and np.mean(covered) >= 0.9


def test_without_sensor_noise_weak_prediction_gives_least_squares():
    game = study_game("discrete, near deadbeat")[0]
    system = game.system.replace(E=np.eye(2))
    data = isdg.simulate(system, game.gains, [0, 0], 300, seed=0, sensor_noise=(0.0, 0.1))
    auto, plain, _ = estimates(system, data)
    assert auto.method == "least-squares" and auto.least_squares_share == 1
    np.testing.assert_allclose(np.vstack(auto.gains), np.vstack(plain.gains))
    assert (np.vstack(auto.standard_errors) > np.vstack(plain.standard_errors)).all()


@pytest.mark.parametrize("method", ["auto", "least-squares", "iv"])
def test_one_short_series_has_a_regular_covariance(method):
    game = isdg.random_game(9, (1,), seed=0, time="discrete")
    system = game.system.replace(E=np.eye(9))
    data = isdg.simulate(system, game.gains, np.zeros(9), 103, seed=0, sensor_noise=(0.0, 0.3))
    estimate = estimate_quietly(system, data, method, center="mean")
    assert np.linalg.matrix_rank(estimate.covariance) == 9 and estimate.dof >= 9
