import dataclasses
import json

import numpy as np
import pytest

from isdg_opt.errors import InputError
from isdg_opt.model.coordinates import join, smat, split, svec
from isdg_opt.model.cost import Cost, Weights
from isdg_opt.model.entries import all_entries, as_entry, as_function, as_normalization
from isdg_opt.model.structure import Structure
from isdg_opt.model.system import System

SYSTEM = System(-np.eye(2), [np.eye(2), [0, 1]], states=["p", "v"], controls=[["f", "g"], ["h"]])
COST = Cost([[4, 1], [1, 3]], [[[2, 0.5], [0.5, 6]], 7])


@pytest.mark.parametrize(
    ("R", "sizes"),
    [(1, [1]), ([1, 2], [1, 1]), (np.eye(2), [2]), ([[1, 0], [0, 1]], [2]), ([np.eye(2), 0], [2, 1])],
)
def test_the_forms_of_r(R, sizes):
    assert [len(weight) for weight in Cost(1, R).R] == sizes


def test_round_off_is_accepted_and_a_cost_is_immutable():
    cost = Cost([[1, 1 + 1e-14], [1, 1]], 1)
    np.testing.assert_array_equal(cost.Q, cost.Q.T)
    assert not any(block.flags.writeable for block in cost.blocks)
    with pytest.raises(dataclasses.FrozenInstanceError):
        cost.blocks = ()


@pytest.mark.parametrize(
    ("Q", "R", "message"),
    [
        ([[1, 0.1], [0, 1]], 1, "Q is not symmetric"),
        ([[1, 2], [2, 1]], 1, "Q is not positive semidefinite: it has the eigenvalue -1"),
        (1, [1, -1], "R on player 2 is not positive semidefinite"),
        ([1, 2], 1, "Q is 1×2, but must be square"),
        (1, [], "R is empty"),
        (np.inf, 1, "infinite"),
    ],
)
def test_bad_costs_are_explained(Q, R, message):
    with pytest.raises(InputError, match=message):
        Cost(Q, R)


def test_coordinates_keep_the_inner_product():
    X, Y = (M + M.T for M in np.random.default_rng(0).standard_normal((2, 5, 5)))
    assert svec(X) @ svec(Y) == pytest.approx(np.trace(X @ Y))
    np.testing.assert_allclose(smat(svec(np.array([X, Y]))), [X, Y])
    for block, expected in zip(split(join(COST.blocks), (2, 2, 1)), COST.blocks, strict=True):
        np.testing.assert_allclose(block, expected)


@pytest.mark.parametrize(
    ("function", "value"),
    [
        ("Q[v,p]", 1),
        ("Q[v]", 3),
        ("R[f, g]", 0.5),
        (("R", 1, 0, 0), 7),
        ({"Q[p]": 2, ("Q", 0, 1): -1}, 7),
        (Weights([[0, 1], [1, 0]], [np.zeros((2, 2)), -1]), -5),
        ([0, 1, 0, 0, 2, 0, 0], 2),
    ],
)
def test_linear_functions_of_a_cost(function, value):
    assert as_function(SYSTEM, function) @ join(COST.blocks) == pytest.approx(value)


def test_every_entry_is_found_by_its_label():
    entries = all_entries(SYSTEM.weight_sizes)
    assert [as_entry(SYSTEM, entry.label(SYSTEM)).of(COST) for entry in entries] == [4, 1, 3, 2, 0.5, 6, 7]


@pytest.mark.parametrize("entry", ["Q[f]", "R[f,h]", "Q", ("Q", 0, 2), ("R", 2, 0, 0), ("R", -1, 0, 0)])
def test_unknown_entries_are_refused(entry):
    with pytest.raises(InputError, match="not an entry of this game's costs"):
        as_entry(SYSTEM, entry)


@pytest.mark.parametrize(("name", "value"), [("trace", 22), ("control", 4), ("Q[p]", 4)])
def test_normalizations(name, value):
    assert as_normalization(SYSTEM, 0, name).vector @ join(COST.blocks) == pytest.approx(value)


def test_a_structure_round_trips_through_json():
    structure = Structure(
        diagonal="R",
        cross_weights=False,
        blocks=[["p"], range(1, 2)],
        pattern=np.eye(2, dtype=bool),
        known={("Q", 0, 0): 1},
        ratios={("Q[p]", "Q[v]"): 2},
        bounds={"R[h]": (0, np.inf)},
    )
    copy = Structure(**json.loads(json.dumps(structure.to_dict(), allow_nan=False)))
    assert copy.to_dict() == structure.to_dict()
    assert (copy.known, copy.bounds) == (((("Q", 0, 0), 1),), (("R[h]", (0, None)),))
    assert Structure().to_dict() == {}
    with pytest.raises(dataclasses.FrozenInstanceError):
        structure.diagonal = True


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"diagonal": "yes"}, "diagonal must be"),
        ({"cross_weights": "no"}, "cross_weights must be"),
        ({"blocks": [0, 1]}, "list of groups"),
        ({"pattern": [[1, 1], [0, 1]]}, "must be symmetric"),
        ({"known": {"Q[p]": [1, 2]}}, "must be one number"),
        ({"ratios": {"Q[p]": 2}}, "pair of entries"),
        ({"bounds": {"Q[p]": (2, 1)}}, "Swap them"),
        ({"constraints": []}, "must be a function"),
    ],
)
def test_bad_structures_are_explained(arguments, message):
    with pytest.raises(InputError, match=message):
        Structure(**arguments)
