import numpy as np
import pytest
from scipy.signal import lfilter

from isdg_opt.forward.random_games import random_game
from isdg_opt.forward.simulate import simulate
from isdg_opt.model.trajectories import Trajectories


@pytest.fixture(scope="session")
def game():
    """Two states and two players with one input each, under multiplicative noise."""
    return random_game(2, seed=1)


@pytest.fixture(scope="session")
def record():
    """Simulate a game from random initial states. ``smoothing`` is the sensor noise's autocorrelation."""

    def record(game, trials=30, duration=2.0, dt=0.02, noise=0.1, seed=0, smoothing=0.0):
        rng = np.random.default_rng([seed, 1])
        x0 = rng.standard_normal((trials, game.system.n_states))
        clean = simulate(game.system, game.gains, x0, duration, dt, seed=seed)

        def sense(signal):
            white = rng.standard_normal(signal.shape)
            if smoothing:
                white[:, 1:] *= np.sqrt(1 - smoothing**2)
                white = lfilter([1], [1, -smoothing], white, axis=1)
            return signal + noise * white

        return Trajectories(clean.t, sense(clean.x), [sense(u) for u in clean.u])

    return record
