"""Monte Carlo checks of the gains' bias, intervals and joint covariance."""

import numpy as np
import pytest
from scipy import stats

from isdg_opt.estimation.gains import estimate_quietly
from isdg_opt.forward.random_games import random_game
from isdg_opt.model.game import Game
from isdg_opt.model.system import System
from isdg_opt.model.trajectories import Trajectories

RUNS = 500


def batches(data, trials):
    for start in range(0, data.n_trials, trials):
        own = slice(start, start + trials)
        yield Trajectories(data.t, data.x[own], [u[own] for u in data.u])


@pytest.mark.parametrize(
    ("strength", "additive", "trials", "duration", "dt", "smoothing"),
    [
        pytest.param(0.3, 0.0, 100, 0.5, 0.05, 0.0, id="many short trials"),
        pytest.param(0.3, 0.0, 20, 2.0, 0.04, 0.0, id="20 trials"),
        pytest.param(0.3, 0.5, 1, 60.0, 0.04, 0.0, id="one stationary trial"),
        pytest.param(0.9, 0.0, 40, 1.0, 0.02, 0.0, id="strong multiplicative noise"),
        pytest.param(0.3, 0.0, 30, 1.5, 0.02, 0.5, id="filtered sensor noise"),
    ],
)
def test_intervals_and_joint_tests_hold_their_level(
    record, strength, additive, trials, duration, dt, smoothing
):
    game = random_game(2, seed=1, noise=strength)
    game = Game(game.system.replace(E=additive * np.eye(2) if additive else None), gains=game.gains)
    data = record(game, RUNS * trials, duration, dt, smoothing=smoothing)
    errors, halves, rejections, alarms = [], [], 0, 0
    for batch in batches(data, trials):
        estimate = estimate_quietly(game.system, batch)
        error, dof = (np.vstack(estimate.gains) - np.vstack(game.gains)).ravel(), estimate.dof
        errors.append(error)
        halves.append(stats.t.ppf(0.975, dof) * np.vstack(estimate.standard_errors).ravel())
        hotelling = error @ np.linalg.solve(estimate.covariance, error)
        rejections += stats.f.sf(hotelling * (dof - 3) / (4 * dof), 4, dof - 3) < 0.05
        alarms += estimate.model_agreement.agrees is False
    assert (np.abs(errors) < halves).mean() >= 0.93
    assert (np.mean(halves, axis=0) <= 1.3 * 1.96 * np.std(errors, axis=0)).all()
    assert stats.binom.sf(rejections - 1, RUNS, 0.05) > 0.01
    assert alarms <= 0.01 * RUNS


def test_the_error_is_a_tenth_of_least_squares_and_falls_as_the_root_of_the_trials(record):
    game = Game(System(1, [1, 1], 0.2, [0.3, 0.2]), gains=[1.3515, 1.2080])
    data = record(game, 6000, 3.0, 0.01)

    def error(method, trials):
        estimates = (estimate_quietly(game.system, batch, method) for batch in batches(data, trials))
        return np.sqrt(np.mean([(np.vstack(e.gains) - np.vstack(game.gains)) ** 2 for e in estimates]))

    biased, consistent = error("least-squares", 200), error("auto", 200)
    assert max(consistent, error("tls", 200)) < biased / 10
    assert error("auto", 50) / consistent == pytest.approx(2, rel=0.25)
