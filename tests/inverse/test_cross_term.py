"""Verdicts, sets, intervals and files for costs with a cross term."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import isdg_opt as isdg
from tests.textbook import crossed_game, double_integrator, gap, recording

CROSSED = isdg.Structure(cross_term=True)

# A mass on a spring. The outputs are its position and its acceleration, which includes the force.
SPRING = isdg.System([[0, 1], [-4, -0.5]], [[[0], [1]]])
H, J = np.array([[1.0, 0], [-4, -0.5]]), np.array([[0.0], [1]])
COMFORT = isdg.Structure(outputs=(H, J), diagonal=True)
W = np.diag([3.0, 1.0])
TRUTH = isdg.Cost(H.T @ W @ H, [0.2 + J.T @ W @ J], N=H.T @ W @ J)


@pytest.fixture(scope="module")
def comfortable():
    return isdg.Game(SPRING, [TRUTH], isdg.solve_nash(SPRING, [TRUTH]).gains)


def test_a_weight_on_acceleration_is_infeasible_only_without_a_cross_term(comfortable):
    plain = isdg.identify(SPRING, gains=comfortable.gains)
    assert plain.players[0].status == "infeasible"
    text = " ".join(plain.summary().split())
    assert "no cross term" in text and "cross_term=True" in text
    assert "no cross term" in plain.players[0].certificate.verify().message

    player = isdg.identify(SPRING, gains=comfortable.gains, structure=COMFORT).players[0]
    assert player.status == "feasible" and player.certificate.verify()
    assert player.solution_set.dimension == 1
    scale = TRUTH.R[0] / player.cost.R[0]
    assert_allclose(scale * player.cost.Q, TRUTH.Q, rtol=1e-6)
    assert_allclose(scale * player.cost.N, TRUTH.N, rtol=1e-6)


def test_with_a_free_cross_term_every_stabilising_gain_is_optimal():
    game = double_integrator(1, 0.1)
    result = isdg.identify(game.system, gains=game.gains, structure=CROSSED)
    assert result.players[0].status == "feasible"
    assert gap(game.system, game.gains, 0, result.players[0].cost) < 1e-6
    assert "every stabilising gain is optimal" in " ".join(result.summary().split())


def test_a_cross_term_that_is_known_to_be_zero_can_be_infeasible():
    game = double_integrator(1, 1)
    structure = isdg.Structure(cross_term=True, known={"N[x1,u1]": 0, "N[x2,u1]": 0})
    player = isdg.identify(game.system, gains=game.gains, structure=structure).players[0]
    assert player.status == "infeasible" and player.certificate.verify()


@pytest.mark.parametrize("time", ["continuous", "discrete"])
@pytest.mark.parametrize("seed", range(2))
def test_the_set_holds_the_planted_cost_and_only_best_responses(time, seed):
    game = crossed_game(seed, time=time)
    result = isdg.identify(game.system, gains=game.gains, structure=CROSSED, normalization="control")
    for i, (player, cost) in enumerate(zip(result.players, game.costs)):
        cone = player.solution_set.normalized("trace")
        assert player.certificate.verify() and cone.contains(cost)
        assert not cone.contains(isdg.Cost(cost.Q, cost.R, 0.9 * cost.N))
        members = [player.cost, cone.chebyshev_center().cost, *cone.sample(3, seed=0)]
        assert max(gap(game.system, game.gains, i, member) for member in members) < 1e-6
        low, high = cone.bounds()
        N = cost.N / (np.trace(cost.Q) + sum(map(np.trace, cost.R)))
        assert (low.N <= N).all() and (N <= high.N).all()
        name = f"N[x1,{game.system.controls[i][0]}]"
        assert cone.extreme_point(name).cost.N[0, 0] == pytest.approx(high.N[0, 0], abs=1e-5)


def test_intervals_cover_the_cross_term(comfortable):
    truth, covered = TRUTH.N[0, 0] / TRUTH.R[0][0, 0], 0
    for seed in range(20):
        data = recording(comfortable, 30, seed, noise=0.02)
        player = isdg.identify(SPRING, data, structure=COMFORT, normalization="control").players[0]
        low, high = player.intervals(entries=["N[x1,u1]"])
        covered += low.N[0, 0] <= truth <= high.N[0, 0]
        assert high.N[0, 0] - low.N[0, 0] < 0.3 * abs(truth)
    assert covered >= 17


def test_rounded_gains_enclose_the_cross_term(comfortable):
    gains = [np.round(comfortable.gains[0], 3)]
    player = isdg.identify(
        SPRING, gains=gains, tolerance=5e-4, structure=COMFORT, normalization="control"
    ).players[0]
    low, high = player.intervals()
    N = TRUTH.N / TRUTH.R[0]
    assert player.within_tolerance and (low.N <= N).all() and (N <= high.N).all()
    assert_allclose(high.N, low.N, rtol=0.02)


def test_a_result_file_keeps_and_proves_the_cross_term(comfortable, tmp_path):
    result, path = isdg.identify(SPRING, gains=comfortable.gains, structure=COMFORT), tmp_path / "result.json"
    assert "N[x1,u1]" in result.summary() and "N[x1,u1]" in result.to_html()
    result.save(path)
    assert isdg.load_result(path).summary() == result.summary()
    document = json.loads(path.read_text())
    document["players"][0]["cost"]["N"][0][0] *= 0.99
    path.write_text(json.dumps(document))
    assert not all(isdg.verify_file(path))


def test_an_entry_of_a_cross_term_that_was_not_asked_for_names_the_remedy(comfortable):
    with pytest.raises(isdg.InputError, match="cross_term=True"):
        isdg.identify(SPRING, gains=comfortable.gains, structure=isdg.Structure(known={"N[x1,u1]": 1}))


@pytest.mark.parametrize("structure", [COMFORT, isdg.Structure(cross_term=True, diagonal=True)])
def test_a_cross_term_goes_through_a_fitted_plant_to_every_output(comfortable, structure, tmp_path):
    system = SPRING.replace(A=[[0, 1], [-4, "-damping"]], parameters={"damping": {"guess": 1}})
    result = isdg.identify(system, recording(comfortable, 30, 0, noise=0.02), structure=structure)
    assert "N[x1,u1]" in result.summary() and "N[x1,u1]" in result.to_html()
    assert "damping" in isdg.plant_sensitivity(result.players[0])["plant"]
    result.save(tmp_path / "result.json")
    assert isdg.load_result(tmp_path / "result.json").summary() == result.summary()


def test_a_negative_weight_on_a_dependent_output_is_no_cost():
    # Position, velocity, acceleration and force are four outputs of three signals.
    rows, weights = np.array([[1, 0, 0], [0, 1, 0], [-4, -0.5, 1], [0, 0, 1]]), np.array([30, 5, -0.2, 1])
    joint = rows.T * weights @ rows
    cost = isdg.Cost(joint[:2, :2], [joint[2:, 2:]], N=joint[:2, 2:])
    structure = isdg.Structure(outputs=(rows[:3, :2], rows[:3, 2:]), diagonal=True)
    systems = [SPRING, SPRING.replace(A=[[0, 1], [-1, -2]])]
    conditions = [isdg.Condition(one, gains=isdg.solve_nash(one, [cost]).gains) for one in systems]
    player = isdg.identify_pooled(conditions, structure=structure).players[0]
    assert player.status == "infeasible" and player.certificate.verify()
    alone = isdg.identify_pooled(conditions[:1], structure=structure).players[0]
    assert not alone.solution_set.contains(cost)


def test_experiments_are_ranked_under_a_cross_term(comfortable):
    result = isdg.identify(SPRING, gains=comfortable.gains, structure=CROSSED)
    candidates = {"the same": SPRING, "softer": SPRING.replace(A=[[0, 1], [-1, -0.5]])}
    ranking = isdg.rank_experiments(result, candidates, samples=2)
    assert ranking["candidate"][0] == "softer" and ranking["removed"][1] < 1e-6
