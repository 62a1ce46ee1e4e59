"""Verdicts in games whose numbers lie far apart, and at the edge of the tolerance."""

import json

import numpy as np
import pytest
from scipy.linalg import block_diag, expm

import isdg_opt as isdg
from experiments.planted import FAMILIES, planted
from tests import textbook
from tests.textbook import double_integrator, player_of

UNREACHED = isdg.System([[0, 1, 0], [0, 0, 0], [0, 0, -1]], [[[0], [1], [0]]])


def test_the_reference_faults(reference):
    paths = sorted((reference / "faults/verdicts").glob("*.json"))
    assert paths
    for path in paths:
        structure = isdg.Structure(**json.loads(path.read_text())["meta"]["structure"])
        game = isdg.load_game(path)
        for player in isdg.identify(game.system, gains=game.gains, structure=structure).players:
            assert player.status in ("feasible", "boundary"), path.stem
            assert player.certificate.verify(), path.stem


@pytest.mark.parametrize("family", FAMILIES[:-1])
def test_a_planted_gain_is_proved_optimal(family):
    for seed in range(3):
        player = planted(family, seed).identify()
        assert player.status in ("feasible", "boundary")
        assert player.certificate.verify()


@pytest.mark.parametrize(
    ("shortfall", "status"), [(1e-8, "boundary"), (1e-6, "boundary"), (1e-5, "infeasible")]
)
def test_infeasible_begins_where_the_tolerance_ends(shortfall, status):
    assert player_of(double_integrator(1, np.sqrt(2) - shortfall)).status == status


@pytest.mark.parametrize("seed", [0, 1, 10])
def test_a_fast_mode_is_balanced_from_any_units(seed):
    game, rng = planted("spread poles", seed), np.random.default_rng(seed)
    T, *S = (np.diag(10 ** rng.uniform(-6, 6, size)) for size in game.system.weight_sizes)
    system, gains = textbook.transformed(game, T, S)
    player = isdg.identify(system, gains=gains, structure=game.structure, players=[0]).players[0]
    assert player.status in ("feasible", "boundary")


def test_a_deadbeat_gain_is_optimal_for_a_vanishing_R():
    system = isdg.System([[1, 1], [0, 1]], [[[0.5], [1]]], time="discrete")
    player = isdg.identify(system, gains=[[[1, 1.5]]]).players[0]
    assert player.status in ("feasible", "boundary")
    assert textbook.gap(system, [player.gain], 0, player.cost) <= 1e-6


@pytest.mark.parametrize("speed", [1, 1.4142])
def test_a_part_that_is_harmless_does_not_hide_an_infeasible_one(speed):
    axis = double_integrator(1, 1).system
    both = isdg.System(block_diag(axis.A, axis.A), [block_diag(*axis.B * 2)])
    twins = isdg.System(axis.A, [np.hstack(axis.B * 2)])
    for system, gain in (
        (UNREACHED, [[1, speed, 0]]),
        (both, block_diag([1, speed], [1, 2])),
        (twins, [[0.5, speed / 2]] * 2),
    ):
        assert isdg.identify(system, gains=[gain]).players[0].status == "infeasible"


@pytest.mark.parametrize("huge", [1e6, 1e8, 1e10])
@pytest.mark.parametrize(("position", "status"), [(1, "feasible"), (100, "infeasible")])
def test_a_structure_may_force_weights_far_apart(huge, position, status):
    structure = isdg.Structure(diagonal=True, known={"R[u1]": 1, "Q[x1]": position, "Q[x3]": huge})
    player = isdg.identify(UNREACHED, gains=[[[1, np.sqrt(3), 0]]], structure=structure).players[0]
    assert player.status == status
    assert player.certificate.verify()


def test_control_that_is_nearly_free_is_feasible():
    # A stiff motor held for 1 ms. Its gain is deadbeat to nine digits, so a larger R gives it too.
    drift = np.array([[0, 1, 0, 0], [0, -1.1, 8487, 0], [0, -9964, -1.45e6, 3.6e5], [0, 0, 0, 0]])
    A, B = np.split(expm(1e-3 * drift)[:3], [3], axis=1)
    system, cost = isdg.System(A, [B], time="discrete"), isdg.Cost(np.diag([42, 453, 142]), 0.005)
    gains = isdg.solve_nash(system, [cost]).gains
    player = isdg.identify(system, gains=gains, structure=isdg.Structure(diagonal=True)).players[0]
    assert player.status == "feasible" and player.certificate.verify()


def test_an_unstable_rounded_gain_names_the_rounding():
    with pytest.raises(isdg.UnstableError, match="Rounding alone"):
        isdg.identify(double_integrator(1, 1).system, gains=[[[0, 30]]], tolerance=0.5)
