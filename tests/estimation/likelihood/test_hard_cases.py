"""False maxima, ridges, limits without a regression, and channels that hold nothing."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

import isdg_opt as isdg
from experiments import rigs
from experiments.loops import Play
from isdg_opt.estimation.likelihood import joint
from isdg_opt.estimation.likelihood.restarts import corrected

pytestmark = pytest.mark.filterwarnings("ignore::isdg_opt.DataWarning")


def linear_trials(F, root, starts, trials, samples, rng):
    """Of ``z⁺ = Fz + root w``."""
    z = [np.array(starts) * rng.standard_normal((trials, len(F)))]
    for _ in range(samples - 1):
        z.append(z[-1] @ F.T + rng.standard_normal(z[0].shape) @ root.T)
    return np.stack(z, axis=1)


def noisy(values, size, rng):
    return values + size * rng.standard_normal(values.shape)


def positions(play=None, limit=None, seed=0):
    (one,) = rigs.study("load", ["unmeasured"], 16, np.random.default_rng(seed), play)
    return one.system.replace(limits={"person": limit} if limit else {}), one.data


def assert_finds(estimate, gains):
    errors = np.vstack(estimate.standard_errors)
    assert (np.abs(np.vstack(estimate.gains) - np.vstack(gains)) < 3.5 * errors).all()


@pytest.mark.parametrize("seed", range(2))
def test_the_gain_on_the_unmeasured_middle_of_a_chain_has_the_right_sign(seed):
    A, B = (
        np.array([[0.9, 0.08, 0], [0.05, 0.85, 0.1], [0, 0.1, 0.88]]),
        np.array([[0.3, 0], [0, 0], [0, 0.2]]),
    )
    K, rng = np.array([[0.96, 0.6, 0.2], [0.1, 0.55, 1.3]]), np.random.default_rng(seed)
    x = linear_trials(A - B @ K, 0.1 * np.eye(3), [1, 1, 1], 30, 60, rng)
    system = isdg.System(A, np.hsplit(B, 2), time="discrete", unmeasured=["x2"])
    controls = np.split(noisy(-x @ K.T, 0.02, rng), 2, axis=-1)
    found = isdg.estimate_gains(system, isdg.Trajectories(range(60), noisy(x[..., ::2], 0.02, rng), controls))
    assert_finds(found, [K])
    assert not found.doubts and np.max(found.standard_errors) < 0.1


@pytest.mark.parametrize("seed", [3, 7])
def test_a_lag_that_hardly_shows_gets_an_interval_that_reaches_it(seed):
    """Once a trial's start is over, the lagging actuator only follows the states.

    On these seeds the curvature at the maximum alone gives an interval that ends at 0.04.
    """
    K, lag, step, rng = np.array([[9.0, 4.0]]), 0.06, 0.02, np.random.default_rng(seed)
    A, B = np.array([[0, 1], [-6, -2]]), np.array([[0], [1 / 3]])
    F = expm(np.block([[A, B], [-K / lag, -1 / lag]]) * step / 10)
    x = linear_trials(F, np.diag([0, 0.3 * (step / 10) ** 0.5, 0]), [0.2, 0.6, 0], 60, 1100, rng)[
        :, 100::10, :2
    ]
    data = isdg.Trajectories(
        step * np.arange(100), noisy(x, np.array([0.001, 0.01]), rng), [noisy(-x @ K.T, 0.05, rng)]
    )
    system = isdg.System(A, [B], actuator_lag=["lag"], parameters={"lag": {"guess": 0.04}})
    low, high = isdg.identify(system, data).parameters["lag"].interval()
    assert 0 <= low < lag < high < 1


@pytest.mark.parametrize(
    ("true", "declared", "text"),
    [
        (6.0, None, "no such limit is declared"),
        (6.0, 12.0, "does not saturate at"),
        (np.inf, 6.0, "does not saturate at"),
    ],
)
def test_limits_are_found_and_refuted_from_positions_alone(true, declared, text):
    found = isdg.estimate_gains(*positions(Play(limit=true), declared))
    assert_finds(found, rigs.true_game("load", frozenset()).gains)
    (doubt,) = found.doubts
    assert doubt.kind == "saturation" and text in doubt.text
    assert [one.high for one in found.saturation] == pytest.approx([true] * (true < np.inf), rel=0.05)


def test_noise_that_is_not_there_is_left_out_of_the_estimate(monkeypatch):
    """The load's position has no noise of its own, so the gains are those of a fit without any."""
    fits, original = [], joint.without_idle_noise
    monkeypatch.setattr(joint, "without_idle_noise", lambda fit: fits.append(fit) or original(fit))
    found, (fit,) = isdg.estimate_gains(*positions(seed=2)), fits
    idle, keys = fit.recordings[0].key("push", 0), fit.recordings[0].gain_keys()
    assert fit.best()[idle] > 0, "On this seed chance gives it some."
    held = [replace(one, low=0.0, high=0.0) if one.key == idle else one for one in fit.unknowns]
    refitted = corrected(fit.changed({idle: 0.0}, held).maximised()).best()
    before, after = ([values[key] for key in keys] for values in (fit.best(), refitted))
    assert np.linalg.norm(np.ravel(found.gains) - after) < 0.3 * np.linalg.norm(np.subtract(before, after))


def test_a_channel_that_holds_nothing_is_named():
    system, data = positions()
    dead = isdg.Trajectories(data.t, data.x, [data.u[0], 0 * np.array(data.u[1])])
    assert any("call Player 2 unrecorded" in doubt.text for doubt in isdg.estimate_gains(system, dead).doubts)
    with pytest.raises(isdg.ExcitationError, match="Nothing moves"):
        isdg.identify(system, isdg.Trajectories(data.t, 0 * np.array(data.x), [dead.u[1]] * 2))


def test_a_delay_in_milliseconds_is_refused():
    system, data = positions()
    with pytest.raises(isdg.InputError, match="leaves nothing of trials"):
        isdg.identify(system.replace(delay=[3, 0]), data)
