"""Each planted flaw raises the doubt that names it, and a sound recording raises none."""

import re

import numpy as np
import pytest

import isdg_opt as isdg
from experiments.flaws import Flaw, lab_game, lab_recording
from isdg_opt.estimation import stream
from isdg_opt.estimation.gains import estimate_quietly


def doubts_of(data, system=None, **options):
    return estimate_quietly(system or lab_game().system, data, check_plant=False, **options).doubts


def flawed(seed=0, **flaw):
    return lab_recording(Flaw(**flaw), np.random.default_rng(seed))


def only(doubts, kind):
    (found,) = [doubt for doubt in doubts if doubt.kind == kind]
    return found


def percentage(text):
    return float(re.search(r"([\d.]+)%", text)[1])


@pytest.mark.parametrize("late", [1, 5, 15])
@pytest.mark.parametrize("sensor_noise", [0, 1])
def test_a_late_control_is_named_with_its_delay(late, sensor_noise):
    doubt = only(doubts_of(flawed(late=late, sensor_noise=sensor_noise)), "delay")
    assert f"({late / 100:g} s) earlier explain hand_force" in doubt.text
    assert (doubt.player, doubt.undermines) == (0, "law")


def test_filtered_states_trail_the_controls():
    doubts = doubts_of(flawed(cutoff=10))
    assert [doubt.kind for doubt in doubts] == ["delay", "delay"] and "(0.02 s) later" in doubts[0].text


def test_half_a_sample_is_found_although_the_residuals_are_white():
    doubts = doubts_of(flawed(velocity="backward", sensor_noise=0))
    assert "leads the recorded states by up to one sample" in doubts[0].text


@pytest.mark.parametrize("flaw", [{"velocity": "centred"}, {"cutoff": 10, "zero_phase": True}])
def test_noise_that_is_not_white_is_doubted(flaw):
    assert any("not white noise" in doubt.text for doubt in doubts_of(flawed(**flaw)))


def test_drift_between_trials_has_about_its_true_size():
    assert 8 < percentage(only(doubts_of(flawed(spread=0.15)), "drift").text) < 25


@pytest.mark.parametrize(("trend", "word"), [(0.3, "rises"), (-0.3, "falls")])
def test_drift_within_trials_has_its_sign_and_size(trend, word):
    text = only(doubts_of(flawed(trend=trend)), "drift").text
    assert word in text and "each trial" in text and 15 < percentage(text) < 45


def test_curvature_is_named():
    assert "steeper for large motions" in only(doubts_of(flawed(cubic=0.05)), "fit").text


def test_an_offset_is_named_and_its_remedy_works():
    data = flawed()
    shifted = isdg.Trajectories(data.t, data.x, [data.u[0] + 0.2, data.u[1]])
    assert "--center mean" in only(doubts_of(shifted), "fit").text
    assert not doubts_of(shifted, center="mean")


def test_a_control_that_is_no_feedback_voids_only_its_own_player():
    data = flawed()
    noise = np.random.default_rng(1).standard_normal(data.u[0].shape)
    doubt = only(doubts_of(isdg.Trajectories(data.t, data.x, [noise, data.u[1]])), "fit")
    assert doubt.voids_cost_of(0) and not doubt.voids_cost_of(1) and percentage(doubt.text) < 1


def test_control_noise_that_is_really_applied_is_no_delay():
    rng, x = np.random.default_rng(0), np.zeros((40, 101))
    push = rng.standard_normal((40, 100))
    for k in range(100):
        x[:, k + 1] = (1.0 - 0.3) * x[:, k] + push[:, k] + 0.1 * rng.standard_normal(40)
    data = isdg.Trajectories(range(100), x[:, :-1], [push - 0.3 * x[:, :-1]])
    assert not doubts_of(data, isdg.System(1, 1, time="discrete"))


def test_sound_recordings_are_seldom_doubted(game, record):
    data, trials, runs = record(game, 30 * 100, duration=1.0), 30, 100
    batches = (slice(start, start + trials) for start in range(0, runs * trials, trials))
    recordings = (isdg.Trajectories(data.t, data.x[own], [u[own] for u in data.u]) for own in batches)
    assert sum(bool(estimate_quietly(game.system, one).doubts) for one in recordings) <= 7


def test_doubts_do_not_depend_on_units_or_on_streaming(monkeypatch):
    data, system, units = flawed(trend=0.3), lab_game().system, np.array([1e-20, 1e15])
    scaled = system.replace(
        A=system.A * units[:, None] / units, B=[B * units[:, None] / 1e25 for B in system.B], noise=None
    )
    plain = only(doubts_of(data), "drift").text
    assert (
        only(
            doubts_of(isdg.Trajectories(data.t, data.x * units, [1e25 * u for u in data.u]), scaled), "drift"
        ).text
        == plain
    )
    monkeypatch.setattr(stream, "CHUNK_ENTRIES", 1)
    assert percentage(only(doubts_of(data), "drift").text) == pytest.approx(percentage(plain), rel=0.3)
