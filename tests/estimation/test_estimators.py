"""Each estimator against its textbook formula, and the choices that ``auto`` makes."""

import dataclasses
import json
import pickle
import tracemalloc
import warnings

import numpy as np
import pytest

from isdg_opt.errors import DataWarning, ExcitationError, InputError
from isdg_opt.estimation import stream
from isdg_opt.estimation.gains import GainEstimate, estimate_gains, estimate_quietly
from isdg_opt.forward.random_games import random_game
from isdg_opt.forward.simulate import simulate
from isdg_opt.model.system import System
from isdg_opt.model.trajectories import Trajectories, Trial

METHODS = ["least-squares", "iv", "tls"]


def stacked(estimate):
    return np.vstack(estimate.gains)


def error(estimate, game):
    return np.linalg.norm(stacked(estimate) - np.vstack(game.gains))


def textbook(method, trials, offset=False, lag=2, average=3):
    """The gains by dense formulas and plain loops, for evenly sampled trials."""
    X, U, Z = [], [], []
    for trial in trials:
        rows = np.arange(len(trial.t)) if trial.rows is None else trial.rows
        x = np.hstack([trial.x, np.ones((len(rows), int(offset)))])
        for k in range(len(rows)):
            earlier = [
                j for j in range(k - lag - average + 1, k - lag + 1) if j >= 0 and rows[k] - rows[j] == k - j
            ]
            Z.append(x[earlier].mean(axis=0) if earlier else 0 * x[k])
        X.append(x)
        U.append(np.hstack(trial.u))
    X, U, Z, n = np.vstack(X), np.vstack(U), np.array(Z), trials[0].x.shape[1]
    if method == "tls":
        table = np.hstack([X[:, :n], U])
        null = np.linalg.svd(table - offset * table.mean(axis=0), full_matrices=False)[2][n:]
        return np.linalg.solve(null[:, n:], null[:, :n])
    Z = Z if method == "iv" else X
    return -np.linalg.solve(Z.T @ X, Z.T @ U)[:n].T


def options(method):
    return {"lag": 2, "average": 3} if method == "iv" else {}


@pytest.fixture(scope="module")
def ragged(game, record):
    """Trials of different lengths, a third of them with missing rows."""
    whole, rng, trials = record(game, 24, 1.0), np.random.default_rng(0), []
    for k in range(whole.n_trials):
        t, x, u, _ = whole.trial(k)
        rows = np.arange(rng.integers(25, 50))
        rows = rows if k % 3 else np.delete(rows, [5, 6, 15])
        trials.append(Trial(t[rows], x[rows], tuple(u_i[rows] for u_i in u), None if k % 3 else rows))
    return trials


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("center", [None, "mean"])
def test_gains_and_jackknife_match_the_textbook(game, ragged, method, center):
    estimate = estimate_quietly(
        game.system, Trajectories.from_trials(ragged), method, center=center, **options(method)
    )
    np.testing.assert_allclose(stacked(estimate), textbook(method, ragged, bool(center)), atol=1e-10)
    count = len(ragged)
    left_out = [textbook(method, ragged[:k] + ragged[k + 1 :], bool(center)).ravel() for k in range(count)]
    expected = (count - 1) * np.cov(np.transpose(left_out), bias=True)
    np.testing.assert_allclose(estimate.covariance, expected, atol=1e-8 * expected.max())
    np.testing.assert_allclose(np.vstack(estimate.standard_errors).ravel(), np.sqrt(expected.diagonal()))
    assert estimate.covariance_factor.shape == (4, 4)
    assert 4 <= estimate.dof <= count - 1


@pytest.mark.parametrize("method", METHODS)
def test_a_bootstrap_draw_is_the_estimate_from_resampled_trials(game, ragged, method):
    data = Trajectories.from_trials(ragged)
    estimate = estimate_quietly(game.system, data, method, center="mean", **options(method))
    resampler = pickle.loads(pickle.dumps(estimate.resampler(data)))
    drawn = np.random.default_rng(3).integers(len(ragged), size=len(ragged))
    expected = textbook(method, [ragged[k] for k in drawn], offset=True)
    np.testing.assert_allclose(resampler.draw(np.random.default_rng(3)), expected, atol=1e-10)
    with pytest.raises(InputError, match="another recording"):
        estimate.resampler(Trajectories.from_trials(ragged[1:]))


def test_a_block_bootstrap_agrees_with_the_jackknife(game):
    system = game.system.replace(E=0.5 * np.eye(2))
    data = simulate(system, game.gains, [0, 0], 100, 0.05, seed=0, sensor_noise=0.1)
    estimate = estimate_gains(system, data)
    resampler, rng = estimate.resampler(data), np.random.default_rng(0)
    spread = np.std([resampler.draw(rng) for _ in range(500)], axis=0)
    assert estimate.block_length is not None
    np.testing.assert_allclose(spread, np.vstack(estimate.standard_errors), rtol=0.15)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("layout", ["ragged", "regular", "long"])
def test_streaming_in_pieces_changes_nothing(game, record, ragged, monkeypatch, method, layout):
    data = {
        "ragged": lambda: Trajectories.from_trials(ragged * 4),
        "regular": lambda: record(game, 40),
        "long": lambda: record(game, 2, 2.0, 0.001),
    }[layout]()
    whole = estimate_quietly(game.system, data, method)
    monkeypatch.setattr(stream, "CHUNK_ENTRIES", 1)
    monkeypatch.setattr(stream, "KEPT_ENTRIES", 0)
    pieces = estimate_quietly(game.system, data, method)
    np.testing.assert_allclose(stacked(pieces), stacked(whole), atol=1e-11)
    np.testing.assert_allclose(pieces.covariance, whole.covariance, atol=1e-8 * whole.covariance.max())
    assert pieces.model_agreement.p_value == pytest.approx(whole.model_agreement.p_value, rel=1e-6)


@pytest.mark.parametrize("trials", [1, 60_000])
def test_memory_does_not_grow_with_the_recording(trials):
    x = np.random.default_rng(0).standard_normal((trials, 600_000 // trials, 10))
    data = Trajectories(np.arange(x.shape[1]), x, [x[..., :1] ** 2])
    tracemalloc.start()
    estimate = estimate_quietly(System(np.zeros((10, 10)), np.zeros((10, 1)), time="discrete"), data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 2
    assert estimate.n_clusters <= 2000


def test_least_squares_weights_uneven_steps_by_the_rectangle_rule():
    rng = np.random.default_rng(0)
    t, x, u = np.cumsum(rng.uniform(0.1, 1, 40)), rng.standard_normal((40, 2)), rng.standard_normal((40, 1))
    w = np.append(np.diff(t), t[-1] - t[-2])[:, None]
    K = -np.linalg.solve(x.T @ (w * x), x.T @ (w * u)).T
    estimate = estimate_quietly(System(-np.eye(2), [1, 0]), Trajectories(t, x, [u]), "least-squares")
    np.testing.assert_allclose(estimate.gains[0], K, atol=1e-13)
    assert estimate.r_squared[0] == pytest.approx(1 - (w * (u + x @ K.T) ** 2).sum() / (w * u**2).sum())


@pytest.mark.parametrize("method", ["auto", *METHODS])
def test_clean_data_is_exact_in_any_units(record, method):
    game = random_game(3, (2, 1), seed=4)
    clean, units = record(game, 20, noise=0), np.array([1e-9, 1, 1e8])
    data = Trajectories(clean.t, clean.x * units, [1e-12 * u for u in clean.u])
    estimate = estimate_quietly(game.system, data, method)
    np.testing.assert_allclose(stacked(estimate) * units * 1e12, np.vstack(game.gains), atol=1e-13)
    assert estimate.exact and not estimate.covariance.any()
    assert [gain.shape for gain in estimate.gains] == [(2, 3), (1, 3)]
    np.testing.assert_array_equal(estimate.resampler(data).draw(np.random.default_rng(0)), stacked(estimate))


@pytest.mark.parametrize(("digits", "exact"), [(15, True), (12, True), (6, False)])
def test_exactness_follows_the_digits_kept(game, record, digits, exact):
    clean, rounded = record(game, 5, noise=0), np.vectorize(lambda v: float(f"{v:.{digits}g}"))
    estimate = estimate_gains(
        game.system, Trajectories(clean.t, rounded(clean.x), list(map(rounded, clean.u)))
    )
    assert estimate.exact == exact
    assert estimate.method == ("least-squares" if exact else "instrumental-variables")
    assert error(estimate, game) < 10.0 ** (1 - digits)


def test_least_squares_survives_what_the_normal_equations_would_not():
    x = np.random.default_rng(0).standard_normal((200, 2)) @ [[1, 1], [0, 1e-8]]
    estimate = estimate_quietly(System(-np.eye(2), [1, 0]), Trajectories(range(200), x, [-x @ [2.0, 3.0]]))
    np.testing.assert_allclose(estimate.gains[0], [[2, 3]], rtol=1e-6)


def test_noisy_estimates_do_not_depend_on_units(game, record):
    data, units = record(game), np.array([1e-6, 1e5])
    system = System(game.system.A * units[:, None] / units, [b * units[:, None] / 1e3 for b in game.system.B])
    plain = estimate_gains(game.system, data)
    scaled = estimate_gains(system, Trajectories(data.t, data.x * units, [1e3 * u for u in data.u]))
    np.testing.assert_allclose(stacked(scaled) * units / 1e3, stacked(plain), rtol=1e-9)
    assert (scaled.dof, scaled.instrument_strength) == pytest.approx((plain.dof, plain.instrument_strength))
    assert scaled.model_agreement.p_value == pytest.approx(plain.model_agreement.p_value)


@pytest.mark.parametrize("method", METHODS)
def test_an_idle_player_beside_a_noisy_one(game, record, method):
    clean, noisy = record(game, noise=0), record(game)
    estimate = estimate_quietly(
        game.system, Trajectories(clean.t, clean.x, [noisy.u[0], 0 * clean.u[1]]), method
    )
    assert not estimate.exact and estimate.lag in (None, 1)
    assert np.abs(estimate.gains[1]).max() < 1e-12 and estimate.r_squared[1] == 1
    assert (np.abs(estimate.gains[0] - game.gains[0]) < 0.05).all()


def test_filtered_noise_gets_a_longer_lag(game, record):
    assert estimate_gains(game.system, record(game, 200)).lag == 1
    data = record(game, 2000, noise=0.2, smoothing=0.7)
    short = estimate_quietly(game.system, data, lag=1, average=1)
    assert "still correlated 1 sample apart" in short.warnings[0]
    chosen = estimate_gains(game.system, data)
    assert chosen.lag >= 8 and f"lag of {chosen.lag} samples" in chosen.choice
    assert error(short, game) > 5 * np.sqrt(np.trace(short.covariance))
    assert error(chosen, game) < 2 * np.sqrt(np.trace(chosen.covariance))


def test_averaged_instruments_narrow_the_intervals_of_long_decaying_trials(game, record):
    data = record(game, 100, 20.0, noise=0.2)
    single, averaged = estimate_quietly(game.system, data, average=1), estimate_gains(game.system, data)
    assert np.trace(averaged.covariance) < np.trace(single.covariance) / 2


def test_a_direction_that_only_noise_excites_is_named_as_weak():
    system = System(-np.eye(2), [1, 0], states=["angle", "drift"])
    data = simulate(system, [1, 0.5], [1, 0], 2, 0.02, trials=50, seed=0, sensor_noise=0.05)
    with pytest.warns(DataWarning, match="instruments are weak.*predict drift,") as caught:
        estimate = estimate_gains(system, data)
    assert estimate.instrument_strength < 10
    assert estimate.warnings == tuple(str(warning.message) for warning in caught)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert estimate_quietly(system, data).warnings == estimate.warnings


def test_one_trial_that_alone_excites_a_direction_is_reported():
    system = System(-np.eye(2), [1, 0])
    data = simulate(system, [1, 0], [[0, 1]] + 19 * [[1, 0]], 2, 0.02, seed=0, sensor_noise=(0, 0.1))
    with pytest.warns(DataWarning, match="One trial holds nearly all"):
        estimate_gains(system, data)


@pytest.mark.parametrize("cause", ["every other row is missing", "earlier states are zero"])
def test_without_instruments_auto_falls_back_and_iv_refuses(game, record, cause):
    data = record(game, duration=0.02)
    if cause == "earlier states are zero":
        gaps = Trajectories(data.t, data.x * [[0], [1]], data.u)
    else:
        gaps = Trajectories(data.t, data.x, data.u, rows=[[0, 2]] * data.n_trials)
    with pytest.warns(DataWarning, match="biases least squares"):
        assert estimate_gains(game.system, gaps).method == "least-squares"
    with pytest.raises(InputError, match="Use the method least-squares"):
        estimate_gains(game.system, gaps, "iv")


@pytest.mark.parametrize("units", [1.0, 1e-9])
def test_unvisited_directions_are_named(units):
    a, b = np.random.default_rng(0).standard_normal((2, 50))
    system = System(-np.eye(4), np.ones(4), states=["lean", "steer", "rate", "speed"])
    data = Trajectories(range(50), units * np.column_stack([a, 0 * a, 2 * a, 1e-7 * b]), [a])
    with pytest.raises(ExcitationError, match="2 of the 4 state directions") as caught:
        estimate_gains(system, data)
    listed = str(caught.value).split("at zero: ")[1].split(". Add")[0]
    assert set(listed.split("; ")) == {"lean - 0.5 rate", "steer"}


def test_a_constant_state_is_unvisited_once_an_offset_is_fitted():
    a = np.random.default_rng(0).standard_normal(50)
    system, data = System(-np.eye(2), [1, 0]), Trajectories(range(50), np.column_stack([a, 0 * a + 7.3]), [a])
    assert estimate_quietly(system, data).exact
    with pytest.raises(ExcitationError, match=r"stay constant: x2\."):
        estimate_gains(system, data, center="mean")


def test_too_little_data_has_its_own_message():
    with pytest.raises(ExcitationError, match="too little data: 2 samples"):
        estimate_gains(System(-np.eye(2), [1, 0]), Trajectories([0, 1], np.eye(2), [[1.0, 2.0]]))


def test_every_kind_of_center_recovers_a_shifted_law(game, record):
    clean, state, controls = record(game, noise=0), np.array([50.0, -3.0]), [2.0, -1.0]
    data = Trajectories(clean.t, clean.x + state, [u + c for u, c in zip(clean.u, controls)])
    assert not estimate_quietly(game.system, data).exact
    for center in ("mean", state, tuple(state), (state, controls)):
        estimate = estimate_gains(game.system, data, center=center)
        assert estimate.exact and error(estimate, game) < 1e-11 and estimate.model_agreement.agrees
        averaged = isinstance(center, str)
        np.testing.assert_allclose(estimate.center.state, data.x.mean(axis=(0, 1)) if averaged else state)
        expected = [u.mean() for u in data.u] if averaged else controls
        np.testing.assert_allclose(np.concatenate(estimate.center.controls), expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "ols"}, "Unknown method 'ols'"),
        ({"lag": 0}, "lag must be a whole number"),
        ({"lag": 500}, "a shorter lag"),
        ({"lag": 2, "method": "tls"}, "belong to instrumental variables"),
        ({"center": "median"}, "Unknown center"),
        ({"center": [1, 2, 3]}, "must have 2 numbers, not 3"),
        ({"center": ([1, 2], [0])}, "each of the 2 players"),
        ({"center": [np.nan, 0]}, "NaN"),
    ],
)
def test_bad_arguments_are_explained(game, record, arguments, message):
    with pytest.raises(InputError, match=message):
        estimate_gains(game.system, record(game, 2), **arguments)


@pytest.mark.parametrize(("noise", "center"), [(0, None), (0.1, "mean")])
def test_an_estimate_is_immutable_and_round_trips_through_strict_json(game, record, noise, center):
    data = record(game, noise=noise)
    data = Trajectories(data.t, data.x, data.u, dropped_rows=3, notes=["Read with care."])
    estimate = estimate_gains(game.system, data, center=center)
    document = json.loads(json.dumps(estimate.to_dict(), allow_nan=False))
    copy = GainEstimate.from_dict(document)
    assert copy.to_dict() == estimate.to_dict() == document
    assert (copy.notes[0], copy.dropped_rows, copy.n_trials) == ("Read with care.", 3, 30)
    for array in (
        *estimate.gains,
        estimate.covariance,
        estimate.covariance_factor,
        *estimate.standard_errors,
    ):
        assert not array.flags.writeable
    with pytest.raises(dataclasses.FrozenInstanceError):
        estimate.exact = True
    del document["dof"]
    with pytest.raises(InputError, match="'dof' is missing"):
        GainEstimate.from_dict(document)


def test_least_squares_on_the_bicycle(reference):
    files = sorted((reference / "recordings" / "bicycle").glob("v*.json"))
    assert len(files) == 8
    for file in files:
        game, table = (
            json.loads(file.read_text()),
            np.loadtxt(file.with_suffix(".csv"), delimiter=",", skiprows=1),
        )
        parts = np.split(table, np.flatnonzero(np.diff(table[:, 0])) + 1)
        data = Trajectories.from_trials(
            [Trial(part[:, 1], part[:, 2:6], (part[:, 6:],), None) for part in parts]
        )
        estimate = estimate_quietly(System(game["A"], game["B"]), data, "least-squares")
        np.testing.assert_allclose(estimate.gains[0], game["meta"]["K_least_squares"], atol=1e-10)
        assert estimate.r_squared[0] > 0.99
