import ast
import copy
import json
import sys
from pathlib import Path

import numpy as np
import pytest
from flint import arb_mat

import isdg_opt as isdg
from isdg_opt import checker
from isdg_opt.checker.balls import definite
from isdg_opt.checker.verify import verify_document
from tests import textbook
from tests.textbook import DIAGONAL, double_integrator

STATUSES = ["feasible", "boundary", "infeasible"]


@pytest.fixture(scope="module")
def documents():
    game = isdg.random_game(3, (2, 1), seed=1, diagonal=True, cross_weights=False)
    singular = isdg.solve_nash(game.system, [isdg.Cost(c.Q * [1, 0, 1], c.R) for c in game.costs]).gains
    gains = [game.gains, singular, [game.gains[0] + 0.1, game.gains[1]]]
    results = [isdg.identify(game.system, gains=K, structure=DIAGONAL) for K in gains]
    assert [result.players[0].status for result in results] == STATUSES
    return {status: json.loads(result.to_json()) for status, result in zip(STATUSES, results)}


def altered(document, path, change):
    document = place = copy.deepcopy(document)
    for key in path[:-1]:
        place = place[key]
    place[path[-1]] = change(place[path[-1]])
    return document


def nudge(value):
    array = np.array(value)
    array.flat[0] += 1e-3 * np.abs(array).max()
    return array.tolist()


PLAYER = ("players", 0)
PATHS = [
    ("game", "A"),
    ("game", "B", 0),
    ("game", "B", 1),
    ("game", "noise", 0, "C"),
    ("game", "noise", 0, "D", 0),
    ("game", "K", 0),
    ("game", "K", 1),
    (*PLAYER, "gain"),
    (*PLAYER, "cost", "Q"),
    (*PLAYER, "cost", "R", 0),
]


@pytest.mark.parametrize("status", STATUSES)
def test_an_untouched_file_verifies(documents, status):
    assert all(verify_document(documents[status]))


@pytest.mark.parametrize("path", PATHS, ids=str)
@pytest.mark.parametrize("status", STATUSES)
def test_an_altered_number_fails(documents, status, path):
    assert not verify_document(altered(documents[status], path, nudge))[0]


@pytest.mark.parametrize("status", STATUSES)
def test_an_altered_claim_fails(documents, status):
    document = documents[status]
    assert not verify_document(altered(document, ("game", "time"), lambda _: "discrete"))[0]
    assert not verify_document(altered(document, ("game",), lambda game: game | {"discount": 0.1}))[0]
    assert not verify_document(altered(document, ("game",), lambda game: game | {"C": game["A"]}))[0]
    assert not verify_document(altered(document, (*PLAYER, "gain_gap"), lambda gap: gap + 0.01))[0]
    assert not verify_document(altered(document, (*PLAYER, "certificate"), lambda _: {"claim": status}))[0]
    for other in {*STATUSES, "undecided", "optimal"} - {status}:
        relabelled = altered(document, (*PLAYER, "status"), lambda _, other=other: other)
        assert not verify_document(relabelled)[0]
        relabelled["players"][0]["certificate"]["claim"] = other
        assert not verify_document(relabelled)[0], other


@pytest.mark.parametrize("part", ["gain_change", "moment_change", "X"])
@pytest.mark.parametrize("change", [nudge, lambda value: (-np.array(value)).tolist()])
def test_an_altered_witness_fails(documents, part, change):
    path = (*PLAYER, "certificate", "witness", "conditions", 0, part)
    assert not verify_document(altered(documents["infeasible"], path, change))[0]


def test_an_error_cannot_hide_in_a_tiny_unit():
    document = isdg.identify(double_integrator(1, 2).system, gains=[[[1, 2]]]).to_dict()
    document["players"][0]["certificate"]["units"][0][0] -= 30
    document["players"][0]["cost"]["Q"][0][0] *= 1000
    assert "best response" in verify_document(document)[0].message


def test_a_missing_or_repeated_player_fails(documents):
    for change in (lambda players: players[:1], lambda players: players[:1] * 2):
        assert not all(verify_document(altered(documents["feasible"], ("players",), change)))


def test_a_witness_for_diagonal_costs_does_not_cover_all_costs():
    game = isdg.random_game(3, (1,), seed=4)
    document = isdg.identify(game.system, gains=[game.gains[0] * [1, 1, 3]], structure=DIAGONAL).to_dict()
    assert (document["players"][0]["status"], bool(verify_document(document)[0])) == ("infeasible", True)
    assert isdg.identify(game.system, gains=[game.gains[0] * [1, 1, 3]]).players[0].status == "feasible"
    assert not verify_document(altered(document, (*PLAYER, "rules", "patterns"), lambda _: [None, None]))[0]


def test_the_proved_distances_are_small_and_cover_a_planted_error():
    exact = textbook.player_of(double_integrator(1, 2))
    assert exact.certificate.verify().gain_distance < 1e-14
    document = isdg.identify(double_integrator(1, 2).system, gains=[[[1, 2]]]).to_dict()
    document["game"]["K"] = [[[1, 2 + 1e-8]]]
    document["players"][0]["gain"] = [[1, 2 + 1e-8]]
    assert verify_document(document)[0].gain_distance == pytest.approx(1e-8 / np.sqrt(5), rel=1e-5)


def test_definiteness_is_decided_beyond_floating_point():
    assert definite(arb_mat([[1, 1], [1, 1 + 2.0**-50]]))
    assert not definite(arb_mat([[1, 1], [1, 1]]))
    assert not definite(arb_mat([[1, 1], [1, 1 - 2.0**-50]]))


def test_the_checker_imports_no_solver_and_nothing_of_the_search():
    for path in Path(checker.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            for name in [node.module] if isinstance(node, ast.ImportFrom) else names:
                standard = name.split(".")[0] in {*sys.stdlib_module_names, "numpy", "flint"}
                assert (
                    standard
                    or name in ("scipy.linalg", "isdg_opt.printing")
                    or name.startswith("isdg_opt.checker")
                ), name
