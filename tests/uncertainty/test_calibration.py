"""Small Monte Carlo checks. experiments/calibration.py measures the same things precisely."""

import numpy as np
import pytest

import isdg_opt as isdg
from tests.textbook import DIAGONAL, flat, recording, unit_trace

pytestmark = pytest.mark.filterwarnings("ignore::isdg_opt.DataWarning")


@pytest.fixture(scope="module")
def pinned():
    return isdg.random_game(2, (2, 1), seed=1, diagonal=True, cross_weights=False)


def test_intervals_and_test_are_calibrated_where_the_cost_is_pinned(pinned):
    truth, runs = flat(unit_trace(pinned.costs[0])), 150
    players = [
        isdg.identify(pinned.system, recording(pinned, 60, s), structure=DIAGONAL).players[0]
        for s in range(runs)
    ]
    low, high = np.array([list(map(flat, player.intervals(0.9))) for player in players]).swapaxes(0, 1)
    free = truth > 0
    coverage = ((low <= truth) & (truth <= high)).mean(axis=0)[free]
    assert (np.abs(coverage - 0.9) < 0.07).all()
    spread = np.std([flat(player.cost) for player in players], axis=0)[free]
    assert (high - low).mean(axis=0)[free] == pytest.approx(2 * 1.645 * spread, rel=0.2)
    assert {player.status for player in players} == {"infeasible"}
    assert np.mean([player.test.rejects(0.2) for player in players]) == pytest.approx(0.2, abs=0.08)


def test_detuned_gains_are_rejected_and_the_summary_leads_with_the_test(pinned):
    detuned = [pinned.gains[0] + [[0, 0.1], [-0.1, 0]], pinned.gains[1]]
    rejected = isdg.identify(pinned.system, recording(pinned, 200, 0, gains=detuned), structure=DIAGONAL)
    assert rejected.test.p_value < 1e-3
    assert rejected.summary().startswith("The data rejects")
    with pytest.warns(isdg.DataWarning, match="contradicts"):
        assert rejected.players[0].intervals().rejected
    kept = isdg.identify(pinned.system, recording(pinned, 200, 0), structure=DIAGONAL)
    assert kept.summary().startswith("The data is consistent")
    assert "no sign of irrational" in " ".join(kept.summary().split())


def test_intervals_cover_the_ends_of_an_identified_set():
    game = isdg.example_game("paper")
    exact = isdg.identify(game.system, gains=game.gains).players[0]
    least, most = map(flat, exact.intervals())
    covered, noise = [], {}
    for trials, seed in [(400, 0), *((25, seed) for seed in range(40))]:
        found = isdg.identify(game.system, recording(game, trials, seed)).players[0].intervals()
        covered.append(np.append(flat(found.low) <= least + 1e-9, most <= flat(found.high)))
        noise[trials] = np.array(found.table()["noise"])
        assert found.table()["ambiguity"] == pytest.approx(most - least, abs=0.05)
    assert np.mean(covered, axis=0).min() >= 0.9
    assert (noise[400] < 0.5 * noise[25]).all()


def test_too_few_trials_for_a_joint_covariance_still_give_valid_answers():
    game = isdg.random_game(4, (2, 1), seed=0, diagonal=True, cross_weights=False)
    player = isdg.identify(game.system, recording(game, 9, 0, noise=0.01), structure=DIAGONAL).players[0]
    truth, (low, high) = flat(unit_trace(game.costs[0])), map(flat, player.intervals())
    assert not player.test.rejects()
    assert ((low <= truth) & (truth <= high)).all()


def test_the_bootstrap_agrees_with_the_profile_for_any_number_of_workers(pinned):
    player = isdg.identify(pinned.system, recording(pinned, 100, 3), structure=DIAGONAL).players[0]
    one, two = (player.intervals(0.8, method="bootstrap", resamples=100, workers=w) for w in (1, 2))
    assert np.array_equal(one.ends, two.ends)
    profile = player.intervals(0.8)
    assert flat(one.high) - flat(one.low) == pytest.approx(flat(profile.high) - flat(profile.low), rel=0.3)
    with pytest.raises(isdg.InputError, match="at least 39"):
        player.intervals(method="bootstrap", resamples=10)
