import numpy as np
import pytest
from matplotlib import pyplot
from scipy.integrate import solve_ivp

import isdg_opt as isdg


@pytest.fixture
def model(drawn):
    """The model's drawn times, mean and standard deviation."""

    def read(ax):
        t, mean = drawn(ax, "model")[0].get_data()
        low, high = (line.get_ydata() for line in drawn(ax, "model band"))
        return t, mean, (high - low) / 4

    return read


def given(system, gains):
    return isdg.identify(system, gains=gains, time_limit=0)


def test_scalar_bands_match_the_closed_form_and_the_sample(paper, ax, drawn, model):
    data = isdg.simulate(paper.system, paper.gains, [-1.0], 2.0, 0.01, 20, seed=0)
    assert isdg.plot_trajectories(isdg.identify(paper.system, data), ax=ax) is ax
    k1, k2 = (K.item() for K in paper.gains)
    f, g = 1 - k1 - k2, 0.2 - 0.3 * k1 - 0.2 * k2
    t, mean, deviation = model(ax)
    np.testing.assert_allclose(t, data.t, atol=1e-9)
    np.testing.assert_allclose(mean, -np.exp(f * t), atol=1e-9)
    np.testing.assert_allclose(deviation, np.exp(f * t) * np.sqrt(np.expm1(g * g * t)), atol=1e-7)
    x = data.x[..., 0]
    np.testing.assert_allclose(drawn(ax, "recording")[0].get_ydata(), x.mean(0), atol=1e-9)
    edge = drawn(ax, "recording band")[0].get_paths()[0].vertices
    expected = x[:, 50].mean() + np.array([-2, 2]) * x[:, 50].std(ddof=1)
    np.testing.assert_allclose(np.sort(edge[np.isclose(edge[:, 0], 0.5), 1]), expected)


@pytest.mark.parametrize("time", ["continuous", "discrete"])
@pytest.mark.parametrize("n", [3, 22])
def test_a_control_follows_the_forward_moment_equations(n, time, ax, model):
    game, rng = isdg.random_game(n, time=time, channels=2, noise=0.5), np.random.default_rng(1)
    system = game.system.replace(E=0.3 * rng.standard_normal((n, 2)), discount=0.1)
    x0, K = 2 * rng.standard_normal(n), np.vstack(game.gains)
    data = isdg.simulate(system, game.gains, x0, 1.0, 0.1, trials=2, seed=0)
    isdg.plot_trajectories(given(system, game.gains), data, system.controls[1][0], ax=ax)
    F, G = system.A - np.hstack(system.B) @ K, [C - np.hstack(D) @ K for C, D in system.noise]

    def advance(_, z):
        m, X = z[:n], z[n:].reshape(n, n)
        drift = F @ X @ F.T if system.discrete else F @ X + X @ F.T
        return np.append(F @ m, drift + sum(g @ X @ g.T for g in G) + system.E @ system.E.T)

    path = [np.append(x0, np.outer(x0, x0))]
    if system.discrete:
        for _ in range(10):
            path.append(advance(0, path[-1]))
    else:
        path = solve_ivp(advance, (0, 1), path[0], t_eval=np.linspace(0, 1, 11), rtol=1e-9, atol=1e-11).y.T
    means, seconds = np.array([(-K[1] @ z[:n], K[1] @ z[n:].reshape(n, n) @ K[1]) for z in path]).T
    _, mean, deviation = model(ax)
    np.testing.assert_allclose(mean, means, atol=1e-7)
    np.testing.assert_allclose(deviation**2, seconds - means**2, rtol=5e-3, atol=1e-9)


def test_ragged_uneven_trials_are_aligned_at_their_starts(ax, drawn, model):
    rng, starts, ends = np.random.default_rng(0), np.array([1.0, 2.0, 6.0]), np.array([2.0, 2.0, 1.0])
    clocks = [np.linspace(0, end, 201) + np.pad(rng.uniform(-1e-3, 1e-3, 199), 1) for end in ends]
    clocks[0] = clocks[0][::2]
    x = [x0 * np.exp(-t)[:, None] for x0, t in zip(starts, clocks)]
    data = isdg.Trajectories([t + 10 * k for k, t in enumerate(clocks)], x, [[-2 * trial for trial in x]])
    isdg.plot_trajectories(isdg.identify(isdg.System(1, [1]), data), ax=ax)
    t, mean, deviation = model(ax)
    np.testing.assert_allclose(mean, np.where(t <= 1, 3, 1.5) * np.exp(-t), rtol=1e-6)
    spread = np.where(t <= 1, starts.std(ddof=1), starts[:2].std(ddof=1))
    np.testing.assert_allclose(deviation, spread * np.exp(-t), rtol=1e-6)
    np.testing.assert_allclose(drawn(ax, "recording")[0].get_ydata(), mean, rtol=1e-3)


def test_a_set_point_is_added_back(ax, drawn, model):
    t = np.linspace(0, 2, 41)
    x = np.array([1.0, 3.0])[:, None, None] * np.exp(-t)[:, None]
    result = isdg.identify(isdg.System(1, [1]), isdg.Trajectories(t, x + 5, [7 - 2 * x]), center=[5.0])
    isdg.plot_trajectories(result, signal="u1", ax=ax)
    np.testing.assert_allclose(model(ax)[1], 7 - 4 * np.exp(-t), atol=1e-8)
    ax.clear()
    isdg.plot_gain_fit(result, ax=ax)
    np.testing.assert_allclose(*drawn(ax, "samples")[0].get_offsets().T, atol=1e-8)


def test_a_long_trial_is_thinned_but_keeps_its_peak_and_its_gap(ax, drawn, model):
    x = np.random.default_rng(0).standard_normal((1_000_000, 1))
    x[123_457], rows = 50, np.arange(len(x)) + 50_000 * (np.arange(len(x)) > 500_000)
    data = isdg.Trajectories(0.01 * rows, x, [-2 * x], rows=[rows])
    isdg.plot_trajectories(given(isdg.System(1, [1], E=3), [2.0]), data, ax=ax)
    values = drawn(ax, "recording")[0].get_ydata()
    assert len(values) < 5000 and np.nanmax(values) == 50 and np.isnan(values).sum() == 1
    assert model(ax)[2][-1] == pytest.approx(3 / np.sqrt(2))


def test_an_unstable_model_does_not_flatten_the_recording(ax, legend):
    t = np.linspace(0, 2000, 500)
    x = np.cos(t / 50)[:, None]
    with pytest.warns(isdg.DataWarning):
        result = isdg.identify(isdg.System(1, [1]), isdg.Trajectories(t, x, [-0.5 * x]))
    isdg.plot_trajectories(result, ax=ax).figure.draw_without_rendering()
    assert np.abs(ax.get_ylim()).max() < 3 and "Unstable model" in legend(ax)


def test_the_gain_fit_shows_recorded_pairs_and_their_r_squared(shared, recording, ax, drawn):
    isdg.plot_gain_fit(given(shared.system, shared.gains), recording, "motor_force", ax=ax)
    fitted, u = -(recording.x @ shared.gains[1][0]).ravel(), recording.u[1].ravel()
    assert f"R² = {1 - ((u - fitted) ** 2).sum() / (u**2).sum():.3f}" in ax.get_title()
    dots, order = drawn(ax, "samples")[0].get_offsets(), u.argsort()
    np.testing.assert_allclose(dots[:, 0], fitted[order[np.searchsorted(u[order], dots[:, 1])]])


def test_without_a_recording_the_gain_faces_the_best_response(underdamped, ax, drawn):
    system, gains = underdamped
    result = isdg.identify(system, gains=gains)
    explained, observed = drawn(isdg.plot_gain_fit(result, ax=ax), "gains")[0].get_data()
    Q = result.players[0].cost.Q / result.players[0].cost.R[0].item()
    k1 = np.sqrt(Q[0, 0])
    np.testing.assert_allclose(explained, [k1, np.sqrt(2 * k1 + Q[1, 1])], rtol=1e-5)
    np.testing.assert_array_equal(observed, [4, 1])


def test_new_axes_are_a_pyplot_figure(noisy):
    ax = isdg.plot_trajectories(noisy)
    assert pyplot.gcf() is ax.figure
    pyplot.close(ax.figure)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"signal": "speed"}, "Choose from position"), ({"condition": 1}, "1 condition"), ({"ax": 3}, "Axes")],
)
def test_bad_arguments_are_named(noisy, options, message):
    with pytest.raises(isdg.InputError, match=message):
        isdg.plot_trajectories(noisy, **options)


def test_given_gains_have_no_trajectories(paper):
    with pytest.raises(isdg.InputError, match="holds no recording"):
        isdg.plot_trajectories(given(paper.system, paper.gains))
