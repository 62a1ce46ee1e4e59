"""The sets here are known in closed form, from the Riccati equation of dx = u dt under u = -x."""

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import isdg_opt as isdg


def scalar_player(partners, **options):
    """Partners have gain 1 but no effect, so the set is R[u1] = Q + the sum of the cross weights."""
    system = isdg.System(0, [1] + [0] * partners)
    return isdg.identify(system, gains=[1.0] * (1 + partners), players=[0], **options).players[0]


def assert_same_points(found, expected):
    distances = np.abs(np.asarray(found)[:, None] - np.asarray(expected)).max(axis=2)
    assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 1e-6


def area(points):
    x, y = points.T
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2


@pytest.mark.parametrize("partners", [2, 11])
def test_a_polytope_is_exact(partners, ax, drawn, legend):
    player = scalar_player(partners)
    assert isdg.plot_solution_set(player, ["Q[x1]", "R[u2]"], ax=ax) is ax
    assert_same_points(drawn(ax, "set")[0].get_xy(), [[0, 0], [0.5, 0], [0, 0.5]])
    assert_same_points(drawn(ax, "centre")[0].get_xydata(), [[0.5 / (1 + partners)] * 2])
    assert_same_points(drawn(ax, "cost")[0].get_xydata(), [[player.cost.Q.item(), player.cost.R[1].item()]])
    assert "Solution set" in legend(ax)


def test_three_entries_give_a_solid(drawn):
    ax = Figure().add_subplot(projection="3d")
    isdg.plot_solution_set(scalar_player(3), ["Q[x1]", "R[u2]", "R[u3]"], ax=ax)
    assert_same_points(np.transpose(drawn(ax, "extreme points")[0].get_data_3d()), np.eye(4, 3) / 2)
    ax.figure.draw_without_rendering()
    assert len(drawn(ax, "set")[0].get_paths()) == 4


def test_a_curved_set_is_a_tight_inner_hull(ax, drawn, legend):
    """For dx = u dt and K = I, Q = R: at unit trace, a disc of radius 1/4."""
    player = isdg.identify(isdg.System(np.zeros((2, 2)), [np.eye(2)]), gains=[np.eye(2)]).players[0]
    isdg.plot_solution_set(player, ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Q[x1,x1]", "Q[x1,x2]")
    hull = drawn(ax, "set")[0].get_xy()
    np.testing.assert_allclose(np.hypot(*(hull - [0.25, 0]).T), 0.25, atol=1e-6)
    assert 0.99 < area(hull) / (np.pi / 16) < 1
    assert "Solution set (inner hull)" in legend(ax)


def test_a_segment_and_a_point(ax, drawn, legend):
    isdg.plot_solution_set(scalar_player(1), ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Q[x1,x1]", "R[u2,u2]")
    assert_same_points(drawn(ax, "set")[0].get_xydata(), [[0.5, 0], [0, 0.5]])
    ax.clear()
    isdg.plot_solution_set(scalar_player(0), ax=ax)
    assert_same_points(drawn(ax, "set")[0].get_xydata(), [[0.5, 0.5]])
    assert "Solution set: a single point" in legend(ax)


def test_an_unbounded_set_is_cut_off_and_says_so(ax, drawn, legend):
    """With R[u3] = 1 the set is the wedge R[u1] ≥ Q + 1, Q ≥ 0."""
    isdg.plot_solution_set(scalar_player(2, normalization="R[u3]"), ["Q[x1]", "R[u1]"], ax=ax)
    hull = drawn(ax, "set")[0].get_xy()
    right, top = hull.max(axis=0)
    assert area(hull) == pytest.approx(right * (top - 1) - right**2 / 2, rel=1e-5)
    assert (hull[:, 1] - hull[:, 0]).min() == pytest.approx(1)
    assert_same_points(drawn(ax, "extreme points")[0].get_xydata(), [[0, 1]])
    assert drawn(ax, "exit") and not drawn(ax, "centre") and "Continues without bound" in legend(ax)


def test_an_empty_set_gives_way_to_the_nearest(underdamped, ax, drawn):
    player = isdg.identify(underdamped[0], gains=underdamped[1]).players[0]
    isdg.plot_solution_set(player, ["Q[x1]", "R[u1]"], ax=ax)
    q, r = drawn(ax, "set")[0].get_xydata()[0]
    assert np.sqrt(q / r) == pytest.approx(player.nearest.gain[0, 0], rel=1e-5)
    assert "no cost explains" in ax.get_title() and "nearest gain" in ax.get_title()


@pytest.mark.parametrize("plot", [isdg.plot_solution_set, isdg.plot_intervals])
def test_an_undecided_player_gets_the_reason(plot, shared, ax):
    player = isdg.identify(shared.system, gains=shared.gains, time_limit=0).players[0]
    plot(player, ax=ax)
    assert player.reason[:20] in " ".join(ax.texts[0].get_text().split()) and not ax.has_data()


def test_bad_arguments_are_named(noisy, ax):
    with pytest.raises(isdg.InputError, match="two or three different"):
        isdg.plot_solution_set(noisy.players[0], ["Q[position]"] * 2)
    with pytest.raises(isdg.InputError, match="projection='3d'"):
        isdg.plot_solution_set(noisy.players[0], noisy.players[0].entries[:3], ax=ax)
    with pytest.raises(isdg.InputError, match="one player"):
        isdg.plot_intervals(noisy)


def spans(collection):
    return np.array(collection.get_segments())[:, :, 0]


def test_exact_ranges_and_infinite_ends(ax, drawn):
    isdg.plot_intervals(scalar_player(1, normalization="R[u2]"), ax=ax)
    edge = ax.get_xlim()[1]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["Q[x1,x1]", "R[u1,u1]", "R[u2,u2]"]
    np.testing.assert_allclose(spans(drawn(ax, "ambiguity")[0]), [[0, edge], [1, edge], [1, 1]], atol=1e-5)
    assert drawn(ax, "infinite")[0].get_xydata().tolist() == [[edge, 0], [edge, 1]]
    assert not drawn(ax, "interval")


def test_noise_surrounds_the_ambiguity_and_covers_the_truth(noisy, shared, ax, drawn):
    player = noisy.players[0]
    isdg.plot_intervals(player, 0.99, ["Q[position]", "R[hand_force]"], ax=ax)
    outer, inner = (spans(drawn(ax, gid)[0]) for gid in ("interval", "ambiguity"))
    truth = np.array([3600, 1]) / 4001
    assert (outer[:, 0] < truth).all() and (truth < outer[:, 1]).all()
    assert (outer[:, 0] < inner[:, 0]).all() and (inner[:, 1] < outer[:, 1]).all()
    np.testing.assert_allclose(inner[0], tuple(player.solution_set.function_bounds("Q[position]")))
    assert ax.get_xscale() == "symlog"


def test_rejected_ranges_are_not_called_intervals(rejected, ax, legend):
    isdg.plot_intervals(rejected.players[0], ax=ax)
    assert "rejected" in ax.get_title() and not any("interval" in text for text in legend(ax))


def test_names_are_never_mathtext(hostile, legend):
    known = isdg.identify(hostile.system, gains=hostile.gains)
    axes = Figure().subplots(5)
    with matplotlib.rc_context({"text.parse_math": True}):
        isdg.plot_trajectories(hostile, signal="$\\alpha", ax=axes[0])
        isdg.plot_gain_fit(hostile, ax=axes[1])
        isdg.plot_gain_fit(known, ax=axes[2])
        isdg.plot_intervals(known.players[0], ax=axes[3])
        isdg.plot_solution_set(known.players[0], ["Q[<b>x</b>]", "Q[$\\alpha]"], ax=axes[4])
        axes[0].figure.draw_without_rendering()
    assert legend(axes[2])[0] == "_$\\oops$" and axes[4].get_ylabel() == "Q[$\\alpha,$\\alpha]"
    texts = [text for text in axes[0].figure.findobj(matplotlib.text.Text) if "$" in text.get_text()]
    assert len(texts) > 5 and not any(text.get_parse_math() for text in texts)
