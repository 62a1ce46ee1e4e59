"""The check of the recorded motion against A and B."""

import numpy as np
import pytest
from scipy.linalg import expm

import isdg_opt as isdg
from isdg_opt.errors import DataWarning
from isdg_opt.estimation.gains import estimate_gains, estimate_quietly
from isdg_opt.forward.random_games import random_game
from isdg_opt.forward.simulate import simulate
from isdg_opt.model.system import System
from isdg_opt.model.trajectories import Trajectories, Trial


def thinned(data):
    """A random third of the samples, so that the steps are uneven."""
    rng, trials = np.random.default_rng(0), []
    for t, x, u, _ in map(data.trial, range(data.n_trials)):
        kept = rng.random(len(t)) < 1 / 3
        trials.append(Trial(t[kept], x[kept], tuple(u_i[kept] for u_i in u), None))
    return Trajectories.from_trials(trials)


@pytest.mark.parametrize("method", ["auto", "least-squares"])
@pytest.mark.parametrize("noise", [0.0, 0.1])
@pytest.mark.parametrize("sampling", ["fine", "coarse", "uneven", "discrete"])
def test_the_true_model_passes_and_wrong_ones_fail(record, sampling, noise, method):
    game = random_game(2, seed=1, time="discrete" if sampling == "discrete" else "continuous")
    duration, dt = {"coarse": (3, 0.4), "discrete": (12, 1)}.get(sampling, (2, 0.04))
    data = record(game, 200, duration, dt, noise)
    data = thinned(data) if sampling == "uneven" else data
    system = game.system
    assert estimate_gains(system, data, method).model_agreement.agrees is True
    for wrong in (system.replace(B=[-b for b in system.B]), system.replace(A=system.A / 2)):
        with pytest.warns(DataWarning, match="disagrees with A and B"):
            agreement = estimate_gains(wrong, data, method).model_agreement
        assert agreement.agrees is False and agreement.p_value < 1e-3


def test_the_misfit_measures_a_planted_error_and_names_its_state():
    system = System(np.diag([-1.0, -2.0]), [1, 0], states=["right", "wrong"])
    data = simulate(system, [1, 0], np.random.default_rng(0).standard_normal((5, 2)), 1, 0.001)
    assert estimate_gains(system, data).model_agreement.misfit < 1e-9
    agreement = estimate_quietly(system.replace(A=np.diag([-1.0, -1.4])), data).model_agreement
    assert agreement.misfit == pytest.approx(0.3, abs=1e-3)
    assert "change of wrong is off by 30%" in agreement.text
    assert estimate_gains(system.replace(A=np.diag([-1.0, -1.9])), data).model_agreement.agrees is True


def test_a_fast_oscillation_sampled_coarsely_and_unevenly_agrees():
    system = System([[0, 1], [-400, 0]], [0, 1])
    data = simulate(system, [0, 1], [[1, 0], [0, 20]], 6, 0.03)
    assert estimate_gains(system, thinned(data)).model_agreement.agrees is True


def test_a_wrong_unit_of_time_does_not_overflow(record, game):
    wrong = game.system.replace(A=1e6 * np.eye(2))
    assert estimate_quietly(wrong, record(game)).model_agreement.agrees is False


@pytest.mark.parametrize("duration", [0.06, 0.4])
def test_a_short_noisy_recording_cannot_tell(record, game, duration):
    data = record(game, 1, duration, noise=1.0)
    assert estimate_quietly(game.system, data).model_agreement.agrees is None


@pytest.mark.parametrize("held", [True, False])
def test_a_hold_is_seen_beside_an_offset(held):
    A, B, K, step = np.array([[0, 1], [0, -2.5]]), np.array([[0], [0.2]]), np.array([[25.0, 7.0]]), 0.01
    loop = np.block([[A, B], [np.zeros((1, 3)) if held else -K @ np.hstack([A, B])]])
    x, transition = np.zeros((600, 2)), expm(loop * step)[:2]
    for k in range(599):
        x[k + 1] = transition @ np.append(x[k], 20 - K @ x[k])
    data = isdg.Trajectories(step * np.arange(600), x, [20 - x @ K.T])
    assert estimate_quietly(isdg.System(A, [B]), data, center="mean").held == held
