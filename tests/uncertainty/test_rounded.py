"""Gains with a tolerance: ``within_tolerance``, and intervals that enclose every cost."""

import json
from itertools import product

import numpy as np
import pytest

import isdg_opt as isdg
from isdg_opt.inverse.certificate import Status, Verdict
from isdg_opt.results.player import PlayerResult
from tests.textbook import DIAGONAL, double_integrator, flat, player_of, unit_trace


def encloses(intervals, cost):
    (low, high), value = map(flat, intervals), flat(unit_trace(cost))
    return ((low - 1e-7 <= value) & (value <= high + 1e-7)).all()


@pytest.mark.parametrize("tolerance", [1e-3, 0.3])
def test_ratios_enclose_their_closed_forms_at_any_tolerance(tolerance):
    # Q/R = diag(k1², k2² - 2 k1), whose extremes lie at corners of the box.
    player = player_of(
        double_integrator(1, 2), tolerance=tolerance, structure=DIAGONAL, normalization="control"
    )
    k1, k2 = (np.array([1, 2]) + tolerance * np.array(list(product((-1, 1), repeat=2)))).T
    values, (low, high) = np.array([k1**2, k2**2 - 2 * k1]), (end.Q.diagonal() for end in player.intervals())
    assert (low <= values.min(axis=1) + 1e-9).all()
    assert (values.max(axis=1) <= high + 1e-9).all()
    assert (high - low <= (1 + 5 * tolerance) * np.ptp(values, axis=1)).all()


@pytest.mark.parametrize(("share", "answer"), [(0.9, False), (1.001, True)])
def test_the_answer_changes_where_the_box_reaches_kalmans_curve(share, answer):
    least = max(np.roots([1, 4.8, 1.4**2 - 2]))  # (1.4 + t)² = 2 (1 - t)
    player = player_of(double_integrator(1, 1.4), tolerance=share * least)
    assert (player.status, player.within_tolerance, player.is_rejected()) == (
        "infeasible",
        answer,
        not answer,
    )


def test_the_answer_is_unknown_between_a_cost_and_a_proof():
    least = max(np.roots([1, 4, -1]))  # (1 + t)² = 2 (1 - t). So wide a box has a loose enclosure.
    player = player_of(double_integrator(1, 1), tolerance=0.99 * least)
    assert player.within_tolerance is None
    assert not player.is_rejected()
    assert not player.intervals().rejected


@pytest.mark.parametrize("time", ["continuous", "discrete"])
def test_every_corner_of_two_players_box_is_enclosed(time):
    game, rng = isdg.random_game(3, (2, 1), seed=4, diagonal=True, time=time), np.random.default_rng(0)
    for _ in range(3):
        gains = [K + 0.00999 * rng.choice((-1, 1), K.shape) for K in game.gains]
        player = isdg.identify(
            game.system, gains=gains, tolerance=0.01, structure=isdg.Structure(diagonal=True), players=[0]
        ).players[0]
        assert player.within_tolerance
        assert encloses(player.intervals(), game.costs[0])


def test_pooled_conditions_and_a_chosen_solver():
    game = isdg.random_game(3, (2,), seed=0, diagonal=True)
    other = game.system.replace(A=game.system.A - np.eye(3))
    conditions = [
        isdg.Condition(game.system, gains=[game.gains[0].round(2)], tolerance=5e-3),
        isdg.Condition(other, gains=[isdg.solve_nash(other, game.costs).gains[0].round(3)], tolerance=5e-4),
    ]
    players = [
        isdg.identify_pooled(conditions, structure=DIAGONAL, solver=s).players[0]
        for s in ("auto", "clarabel")
    ]
    assert all(player.within_tolerance and encloses(player.intervals(), game.costs[0]) for player in players)
    np.testing.assert_allclose(*(player.intervals().ends[:, :2] for player in players), atol=1e-5)


def test_undecided_digits_still_have_an_answer_and_intervals():
    truth = isdg.Cost(np.diag([1, 0]), [1])
    result = isdg.identify(double_integrator(1, 1).system, gains=[[[1, 1.414]]], tolerance=5e-4)
    verdict = Verdict(result.players[0]._problem, Status.UNDECIDED, reason="No solver was run.")
    player = PlayerResult(verdict, result.conditions, "auto", None)
    assert player.within_tolerance
    assert encloses(player.intervals(), truth)
    assert player.intervals().high.Q[1, 1] < 1e-3


def test_a_partner_whose_error_could_destabilise_the_loop_widens_the_ranges():
    system = isdg.System([[1.9]], [[[1]], [[1]]])
    player = isdg.identify(system, gains=[[[0.5]], [[1.5]]], tolerance=[[[0.01]], [[0.5]]]).players[0]
    assert player.within_tolerance is not False
    assert "destabilise" in player.intervals().caption
    assert player.intervals().ends[:, :2].tolist() == [[0, 1]] * 3


def test_the_reference_faults(reference):
    paths = sorted((reference / "faults/rounded").glob("*.json"))
    assert paths
    for path in paths:
        game, meta = isdg.load_game(path), json.loads(path.read_text())["meta"]
        rounded = isdg.Game(game.system, gains=meta["rounded_K"])
        player = player_of(
            rounded, tolerance=meta["tolerance"], structure=isdg.Structure(**meta["structure"])
        )
        assert player.within_tolerance, path.stem
        states = player.intervals(entries=[("Q", a, a) for a in range(game.system.n_states)]).ends
        truth = unit_trace(game.costs[0]).Q.diagonal()
        assert ((states[:, 0] <= truth) & (truth <= states[:, 1])).all(), path.stem
