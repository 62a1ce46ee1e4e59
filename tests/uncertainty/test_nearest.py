import json

import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar

import isdg_opt as isdg
from tests import textbook
from tests.textbook import DIAGONAL, double_integrator, flat, player_of, recording


def test_the_nearest_gain_lies_on_kalmans_curve():
    player = player_of(double_integrator(1, 1))
    best = minimize_scalar(lambda k: np.hypot(k**2 / 2 - 1, k - 1), bounds=(0, 3), options={"xatol": 1e-10})
    assert player.gain_gap == pytest.approx(best.fun / np.sqrt(2), rel=1e-5)
    assert player.nearest.gain == pytest.approx(np.array([[best.x**2 / 2, best.x]]), abs=2e-3)
    assert player.nearest.certificate.verify()
    assert player.nearest.solution_set.contains(player.cost)
    assert player.nearest.solution_set.dimension == 1
    assert not player.solution_set.contains(player.cost)
    assert player.test is None
    with pytest.raises(isdg.GeometryError, match="tolerance"):
        player.intervals()


@pytest.mark.parametrize("seed", range(3))
def test_no_other_cost_responds_more_nearly_and_r_is_not_shrunk(seed):
    game = isdg.random_game(3, (2, 1), seed=seed, diagonal=True, cross_weights=False)
    gains = [game.gains[0] + 0.03 * np.random.default_rng(seed).standard_normal((2, 3)), game.gains[1]]
    player = isdg.identify(game.system, gains=gains, structure=DIAGONAL).players[0]

    def gap(logs):
        weights = np.exp(logs)
        return textbook.gap(
            game.system, gains, 0, isdg.Cost(np.diag(weights[:3]), [np.diag([weights[3], 1]), 0])
        )

    assert player.gain_gap == pytest.approx(textbook.gap(game.system, gains, 0, player.cost), rel=1e-6)
    assert player.gain_gap <= minimize(gap, np.zeros(4), options={"maxiter": 30}).fun * (1 + 1e-4)
    assert player.cost.R[0].diagonal().min() > 0.03


def test_the_fit_is_weighted_by_the_covariance():
    game = isdg.random_game(3, (2,), seed=0, diagonal=True)
    data = recording(game, 200, 0, noise=(0.0, [0.3, 0.003]))
    result = isdg.identify(game.system, data, structure=DIAGONAL)
    moved = np.abs(result.players[0].nearest.gain - result.gains[0])
    assert moved[1].max() < 0.05 * moved[0].max()
    assert (moved < 4 * result.estimate.standard_errors[0]).all()


def test_rounded_gains_lead_back_to_their_cost():
    game = isdg.random_game(4, (2, 1), seed=2, diagonal=True, cross_weights=False)
    rounded = [K.round(3) for K in game.gains]
    result = isdg.identify(game.system, gains=rounded, structure=DIAGONAL, tolerance=5e-4)
    assert result.summary().startswith("Within their tolerance")
    for player, truth in zip(result.players, game.costs):
        (low, high), truth = map(flat, player.intervals()), flat(textbook.unit_trace(truth))
        assert ((low <= truth) & (truth <= high)).all()
    assert np.ptp([flat(end) for end in result.players[0].intervals()], axis=0).max() < 0.02
    strict = isdg.identify(game.system, gains=rounded, structure=DIAGONAL, tolerance=1e-6).players[0]
    assert strict.within_tolerance is False
    with pytest.warns(isdg.DataWarning, match="contradicts"):
        strict.intervals()


def test_the_diesel_engines_printed_gain(reference):
    path = reference / "cases/published/jiang_diesel_engine.json"
    game, printed = isdg.load_game(path), json.loads(path.read_text())["meta"]["K_printed"]
    player = isdg.identify(game.system, gains=printed, structure=DIAGONAL, tolerance=5e-5).players[0]
    truth, (low, high) = flat(textbook.unit_trace(game.costs[0])), map(flat, player.intervals())
    assert player.within_tolerance
    assert ((low <= truth) & (truth <= high)).all()
    assert flat(player.cost) == pytest.approx(truth, abs=2e-3)


@pytest.mark.filterwarnings("ignore::isdg_opt.DataWarning")
def test_the_bicycle_is_infeasible_at_every_speed(reference):
    paths = sorted((reference / "recordings/bicycle").glob("v*.json"))
    assert len(paths) == 8
    for path in paths:
        system = isdg.load_game(path).system
        result = isdg.identify(
            system, isdg.load_trajectories(path.with_suffix(".csv"), system), "least-squares"
        )
        expected = json.loads(path.read_text())["meta"]["K_least_squares"]
        assert result.gains[0].ravel() == pytest.approx(np.ravel(expected), abs=0.1)
        assert result.players[0].status == "infeasible"
        assert result.players[0].cost is not None
        assert all(result.verify())
