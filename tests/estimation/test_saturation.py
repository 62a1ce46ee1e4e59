"""Clipped controls: their rails are found, and the law between them is not biased."""

import json

import numpy as np
import pytest

import isdg_opt as isdg
from experiments.flaws import Flaw, lab_game, lab_recording
from isdg_opt.estimation.gains import GainEstimate, estimate_quietly
from isdg_opt.model.trajectories import Source

GAIN = np.array([0.5, 0.4])
PLANT = isdg.System([[0.9, 0.2], [0, 0.8]], [0, 0.5], time="discrete", controls=["u"])


def stationary(rng, low=-0.6, high=0.6, state_noise=0.0, before=0.0, after=0.0, trials=40):
    """So much process noise that the sample before predicts the demand only roughly."""
    x, u = np.zeros((trials, 151, 2)), np.zeros((trials, 150))
    for k in range(150):
        u[:, k] = np.clip(-x[:, k] @ GAIN + before * rng.standard_normal(trials), low, high)
        x[:, k + 1] = (
            x[:, k] @ PLANT.A.T + u[:, k, None] * PLANT.B[0].T + 0.5 * rng.standard_normal((trials, 2))
        )
    x = x[:, 10:-1] + state_noise * rng.standard_normal((trials, 140, 2))
    return isdg.Trajectories(range(140), x, [u[:, 10:] + after * rng.standard_normal((trials, 140))])


def estimate(system, data, *method):
    return estimate_quietly(system, data, *method, check_plant=False)


@pytest.mark.parametrize(("low", "high"), [(-0.6, 0.6), (-0.1, 1.5), (0, np.inf), (-0.02, 0.02)])
def test_clean_rails_are_found_and_the_gain_is_exact(low, high):
    data = stationary(np.random.default_rng(0), low, high)
    found = estimate(PLANT, data)
    (saturation,) = found.saturation
    assert found.exact and found.gains[0] == pytest.approx(GAIN[None], rel=1e-10)
    assert (saturation.low, saturation.high) == (low, None if high == np.inf else high)
    assert saturation.share == pytest.approx(np.isin(data.u[0], [low, high]).mean())
    assert [(doubt.kind, doubt.undermines) for doubt in found.doubts] == [("saturation", "nothing")]
    assert not estimate(PLANT.replace(limits={"u": [low, high]}), data).doubts


@pytest.mark.parametrize("noise", [{"state_noise": 0.25, "after": 0.1}, {"before": 0.15}, {"after": 0.2}])
def test_noise_at_the_rails_leaves_no_bias(noise):
    """Dropping the rows by the noisy control would bias the gain by many standard errors here."""
    data = stationary(np.random.default_rng(1), trials=1200, **noise)
    found = estimate(PLANT, data)
    assert found.saturation[0].high == pytest.approx(0.6, abs=0.02)
    assert (np.abs(found.gains[0] - GAIN) < 3 * found.standard_errors[0]).all()
    assert (found.standard_errors[0] < 0.02 * GAIN).all()


def test_one_player_saturates_and_the_other_keeps_all_rows():
    game, data = lab_game(), lab_recording(Flaw(limit=1.5), np.random.default_rng(0))
    found = estimate(game.system.replace(limits={"hand_force": 1.5}), data)
    assert not found.doubts and [one.control for one in found.saturation] == ["hand_force"]
    assert (
        np.abs(np.vstack(found.gains) - np.vstack(game.gains)) < 3 * np.vstack(found.standard_errors)
    ).all()
    alone = isdg.Trajectories(data.t, data.x, [data.u[1]])
    robot = estimate(isdg.System(game.system.A, [game.system.B[1]]), alone, "iv")
    np.testing.assert_allclose(found.standard_errors[1], robot.standard_errors[0], rtol=0.1)

    rng, resampler = np.random.default_rng(0), found.resampler(data)
    spread = np.std([resampler.draw(rng) for _ in range(400)], axis=0)
    np.testing.assert_allclose(spread, np.vstack(found.standard_errors), rtol=0.15)
    saved = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert GainEstimate.from_dict(saved).saturation == found.saturation


@pytest.mark.parametrize("blur", [0.0, 0.02])
@pytest.mark.parametrize("inner", [0.6, np.inf])
def test_a_rail_of_a_column_that_the_control_is_computed_from(blur, inner):
    rng = np.random.default_rng(1)
    t = np.arange(6000) / 100
    x = np.column_stack([np.sin(t) + 0.5 * np.sin(2.3 * t), np.cos(0.7 * t) + 0.3 * np.sin(3.1 * t)])
    friction = 0.2 * np.tanh(200 * np.sin(1.9 * t))
    logged = np.clip(np.clip(-x @ GAIN, -inner, inner) + friction, -0.6, 0.6) + blur * rng.standard_normal(
        6000
    )
    sources = [Source(0, "command", (logged,)), Source(0, "friction", (friction,))]
    found = estimate(PLANT, isdg.Trajectories(t, x, [logged - friction], sources=sources))
    assert [name for name, _ in found.saturation[0].columns] == ["command", "command"]
    assert sorted(level for _, level in found.saturation[0].columns) == pytest.approx([-0.6, 0.6], abs=0.01)
    assert found.exact == (blur == 0)
    assert (np.abs(found.gains[0] - GAIN) <= 3 * found.standard_errors[0] + 1e-10).all()


def test_a_shared_start_or_a_decayed_signal_is_no_rail():
    game = isdg.example_game("paper")
    for noise in (0.0, 0.05):
        data = isdg.simulate(game.system, game.gains, [-1.0], 6.0, 0.01, 50, seed=0, sensor_noise=noise)
        printed = isdg.Trajectories(data.t, data.x.round(3), [u.round(3) for u in data.u])
        assert not estimate(game.system, printed).saturation


@pytest.mark.parametrize(
    ("limit", "rail", "doubted"), [(50, np.inf, False), (0.3, np.inf, True), (2, 0.6, True)]
)
def test_a_declared_limit_that_the_recording_does_not_bear_out(limit, rail, doubted):
    data = stationary(np.random.default_rng(0), -rail, rail, after=0.02)
    found = estimate(PLANT.replace(limits={"u": limit}), data)
    assert any("does not saturate at its declared limit" in text for text in found.warnings) == doubted
    assert (np.abs(found.gains[0] - GAIN) < 3.5 * found.standard_errors[0]).all()


def test_limits_count_from_zero_and_not_from_the_set_point():
    data = stationary(np.random.default_rng(0))
    shifted = isdg.Trajectories(data.t, data.x + 3, [data.u[0] + 5])
    for center in ("mean", ([3, 3], [5])):
        found = estimate_quietly(
            PLANT.replace(limits={"u": [4.4, 5.6]}), shifted, center=center, check_plant=False
        )
        assert found.exact and not found.doubts and found.saturation[0].high == pytest.approx(5.6)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"v": 1}, "names 'v'"),
        ({"u": -1}, "above 0"),
        ({"u": [2, 1]}, "low end"),
        ({"u": [1, 2, 3]}, "low, high"),
        (4, "map"),
    ],
)
def test_bad_limits_are_named(limits, message):
    with pytest.raises(isdg.InputError, match=message):
        PLANT.replace(limits=limits)


@pytest.mark.parametrize("seed", range(3))
def test_a_control_that_wanders_from_its_law_has_no_rail(seed):
    rng, x, u = np.random.default_rng(seed), np.zeros((20, 100, 2)), np.zeros((20, 100))
    x[:, 0] = 3 * rng.standard_normal((20, 2))
    for k in range(99):
        u[:, k + 1] = 0.9 * u[:, k] - 0.1 * x[:, k] @ GAIN + 0.03 * rng.standard_normal(20)
        x[:, k + 1] = x[:, k] @ PLANT.A.T + u[:, k, None] * PLANT.B[0].T + 0.05 * rng.standard_normal((20, 2))
    found = estimate(PLANT, isdg.Trajectories(range(100), x, [u + 1]))
    assert found.doubts and not found.saturation
