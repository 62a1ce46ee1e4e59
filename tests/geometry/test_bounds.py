import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import isdg_opt as isdg
from tests import textbook
from tests.textbook import DIAGONAL, double_integrator, player_of


def test_every_entrys_range_agrees_with_a_plain_program(curved):
    game, cone = curved
    Q, R, constraints = textbook.solution_set(game.system, game.gains, 0)
    constraints.append(textbook.trace(Q, R) == 1)
    for weight, low, high in zip((Q, *R), *(end.blocks for end in cone.bounds())):
        for a, b in zip(*np.triu_indices(len(low))):
            assert [low[b, a], high[b, a]] == pytest.approx(
                textbook.extremes(weight[a, b], constraints), abs=1e-6
            )
    found = cone.function_bounds({"Q[x1,x2]": 2, "R[u1]": -1})
    assert list(found) == pytest.approx(textbook.extremes(2 * Q[0, 1] - R[0][0, 0], constraints), abs=1e-6)
    assert found.dual
    assert found.gap < 1e-7


def test_threads_do_not_change_the_bounds():
    """Threaded BLAS changes the last digits of M_i. The coordinates, and so the solver's path, must not
    depend on them, as the eigenvectors of a nearly round centre would."""
    game, found = isdg.random_game(6, (1, 1)), []
    for threads in (1, 2):
        with threadpool_limits(threads):
            found.append([textbook.flat(end) for end in player_of(game).solution_set.bounds()])
    np.testing.assert_allclose(*found, rtol=0, atol=1e-12)


def test_entries_not_asked_for_are_nan(curved):
    low, _ = curved[1].bounds([("Q", 1, 0)])
    assert np.isfinite(textbook.flat(low)).sum() == 2


def test_ratios_have_their_closed_forms():
    # Q = R [[1, q], [q, 2]] with q² <= 2.
    cone = player_of(double_integrator(1, 2)).solution_set
    assert list(cone.ratio_bounds("Q[x2]", "R[u1]")) == pytest.approx([2, 2])
    assert list(cone.ratio_bounds("Q[x1,x2]", "Q[x1]")) == pytest.approx([-np.sqrt(2), np.sqrt(2)])
    assert list(cone.ratio_bounds("Q[x1]", "Q[x1,x2]")) == [-np.inf, np.inf]
    paper = player_of(isdg.example_game("paper")).solution_set
    assert list(paper.ratio_bounds("Q[x1]", "R[u1]")) == pytest.approx([0, 0.731877 / 0.268123], abs=1e-5)
    assert list(paper.ratio_bounds("R[u1]", "Q[x1]")) == pytest.approx(
        [0.268123 / 0.731877, np.inf], abs=1e-5
    )


def test_a_weight_that_nothing_limits_is_free(hidden):
    cone = hidden(2, normalization="control")
    rows = {row["entry"]: row for row in cone.identifiability()}
    assert (rows["Q[x1,x1]"]["identified"], rows["Q[x1,x1]"]["low"]) == ("fixed", pytest.approx(3))
    assert [rows["Q[x2,x2]"][key] for key in ("low", "high", "identified")] == [0, np.inf, "free"]
    assert [rows["Q[x2,x3]"][key] for key in ("low", "high")] == [-np.inf, np.inf]
    assert not cone.is_bounded
    for question in (
        cone.chebyshev_center,
        cone.vertices,
        lambda: cone.sample(1),
        lambda: cone.extreme_point("Q[x2]"),
    ):
        with pytest.raises(isdg.GeometryError, match="unbounded"):
            question()
    corner = cone.extreme_point({"Q[x2]": -1})
    np.testing.assert_allclose(np.outer(corner.Q[0], corner.Q[0] * [1, 0, 1]) / 3, corner.Q, atol=1e-6)
    assert hidden(2, structure=DIAGONAL).identifiability()["identified"] == [
        "bounded",
        "free",
        "free",
        "bounded",
    ]


def test_an_entry_that_grows_like_a_square_root_is_unbounded(hidden):
    # With Q_22 = 1, Q_23 is limited only by the square root of Q_33.
    low, high = hidden(2, normalization="Q[x2]").bounds(["Q[x2,x3]"])
    assert (low.Q[1, 2], high.Q[1, 2]) == (-np.inf, np.inf)


def test_ratios_follow_a_change_of_units(curved):
    game, cone = curved
    T, S = np.diag([1e3, 1, 1e-3]), [1e-2 * np.eye(1), np.diag([1e3, 1e-1])]
    system, gains = textbook.transformed(game, T, S, 1e3)
    moved = isdg.identify(system, gains=gains).players[0].solution_set
    assert moved.dimension == cone.dimension
    expected = np.array(list(cone.ratio_bounds("Q[x1,x3]", "R[u1]"))) / 1e-4
    assert list(moved.ratio_bounds("Q[x1,x3]", "R[u1]")) == pytest.approx(expected, rel=1e-5)
    assert all(map(moved.contains, [moved.chebyshev_center().cost, *moved.sample(5, seed=0)]))


def test_a_large_sets_bounds_do_not_depend_on_the_solver():
    game, entries = isdg.random_game(16, (2, 1), seed=0), ["Q[x1]", "Q[x2,x5]", "R[u1_1]"]
    ours, clarabel = (player_of(game, solver=s).intervals(entries=entries).ends for s in ("auto", "clarabel"))
    np.testing.assert_allclose(ours, clarabel, atol=1e-6)
    assert ours[0, 0] == 0
