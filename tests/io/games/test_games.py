import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from isdg_opt.errors import DataWarning, InputError
from isdg_opt.io.array_files.matrices import save_matrices
from isdg_opt.io.games.game_file import game_from_dict, game_to_json, load_game, save_game

A, C = [[0.0, 1 / 3], [-2.0, 0.5]], [[0.1, 0.2], [0.0, 0.3]]
B = [[[0.0], [1.0]], [[1.0, 2.0], [3.0, 4.0]]]
D = [[[0.5], [0.0]], [[0.0, 0.1], [0.2, 0.0]]]
K = [[[1.0, 2.0]], [[3.0, 4.0], [5.0, 6.0]]]
Q = [[[2.0, 1.0], [1.0, 2.0]], [[1.0, 0.0], [0.0, 3.0]]]
R = [[[[1.0]], [[0.0, 0.0], [0.0, 0.0]]], [[[0.5]], [[2.0, 0.0], [0.0, 4.0]]]]
GAME = {
    "format": 1,
    "time": "discrete",
    "players": ["Zoë", "robot"],
    "states": ["θ", "rate"],
    "controls": [["hand"], ["left", "right"]],
    "A": A,
    "B": B,
    "noise": [{"C": C, "D": D}],
    "E": [[1.0], [2.0]],
    "discount": 0.1,
    "Q": Q,
    "R": R,
    "K": K,
}
PLAIN = {"A": A, "C": C, "E": GAME["E"], "discount": 0.1, "time": "discrete"}
SMALL = {"A": A, "B": B}


def cells(*items):
    array = np.empty(len(items), object)
    for k, item in enumerate(items):
        array[k] = np.array(item) if isinstance(item, list) else item
    return array


def numbered():
    lists = {"B": B, "D": D, "K": K, "Q": Q}
    variables = {f"{key}{i + 1}": item for key, items in lists.items() for i, item in enumerate(items)}
    names = {"players": ["Zoë", "robot"], "states": ["θ", "rate"], "controls": ["hand", "left", "right"]}
    return PLAIN | variables | names | {"R11": R[0][0], "R21": R[1][0], "R2_2": R[1][1]}


@pytest.mark.parametrize("suffix", ["json", "toml", "npz", "mat"])
@pytest.mark.parametrize(
    "document",
    [GAME, GAME | {"noise": [{"C": C, "D": D}, {"C": A, "D": B}]}, {"A": 1, "B": 2, "Q": 3, "R": 4, "K": 5}],
)
def test_a_saved_game_loads_exactly(suffix, document, tmp_path):
    game = game_from_dict(document)
    save_game(game, tmp_path / f"game.{suffix}")
    assert load_game(tmp_path / f"game.{suffix}").to_dict() == game.to_dict()


def test_json_has_one_matrix_row_a_line():
    text = game_to_json(game_from_dict(GAME | {"meta": {"anything": [True, None]}}))
    assert json.loads(text) == GAME
    assert "    [-2.0, 0.5]" in text.splitlines()


def test_numbers_stand_for_matrices_in_toml(write):
    text = "A = 1\nB = [1, 2]\nQ = [3, 4]\nR = [[5, 6], [7, 8]]\n[meta]\nday = 2024-01-01\n"
    game = load_game(write(text, "game.toml", "utf-16"))
    assert [[block.item() for block in cost.blocks] for cost in game.costs] == [[3, 5, 6], [4, 7, 8]]


def test_numbered_variables(tmp_path):
    np.savez(tmp_path / "game.npz", **numbered())
    scipy.io.savemat(tmp_path / "game.mat", numbered() | {"A": scipy.sparse.csc_array(A)})
    scipy.io.savemat(tmp_path / "struct.mat", {"game": numbered()})
    for name in ("game.npz", "game.mat", "struct.mat"):
        assert load_game(tmp_path / name).to_dict() == GAME


def test_cell_arrays(tmp_path):
    variables = PLAIN | {key: cells(*GAME[key]) for key in ("B", "K", "Q", "states", "players")}
    variables |= {"D": cells(*D)[:, None], "controls": cells("hand", cells("left", "right"))}
    variables["R"] = cells(R[0][0], [], *R[1]).reshape(2, 2)
    scipy.io.savemat(tmp_path / "game.mat", variables)
    assert load_game(tmp_path / "game.mat").to_dict() == GAME


def test_version_7_3(tmp_path, save_v73):
    variables = {key: value if key == "time" else np.array(value) for key, value in PLAIN.items()}
    variables |= {key: list(map(np.array, items)) for key, items in zip("BDKQ", (B, D, K, Q))}
    variables |= {key: GAME[key] for key in ("states", "players", "controls")}
    variables["R"] = [list(map(np.array, row)) for row in R]
    assert load_game(save_v73(tmp_path / "game.mat", {"game": variables})).to_dict() == GAME


def test_stacks_are_split_only_where_the_player_axis_is_clear(tmp_path):
    stack = np.arange(6.0).reshape(3, 2, 1)
    np.savez(tmp_path / "first.npz", A=A, B=stack)
    scipy.io.savemat(tmp_path / "last.mat", {"A": A, "B": stack.transpose(1, 2, 0)})
    for name in ("first.npz", "last.mat"):
        assert_array_equal(load_game(tmp_path / name).system.B, stack)
    scipy.io.savemat(tmp_path / "either.mat", {"A": A, "B": np.arange(8.0).reshape(2, 2, 2)})
    with pytest.raises(InputError, match="which axis counts the players"):
        load_game(tmp_path / "either.mat")


def test_other_variables_of_a_workspace_are_named_in_a_warning(tmp_path):
    scipy.io.savemat(tmp_path / "game.mat", {"A": A, "B": B[0], "k1": 3.0, "ans": "x"})
    with pytest.warns(DataWarning, match="'k1', 'ans'"):
        assert load_game(tmp_path / "game.mat").gains is None


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"B1": B[0], "B3": B[0]}, "leaving none out"),
        ({"B0": B[0], "B1": B[0]}, "Number them from B1"),
        ({"B": B[0], "B1": B[0]}, "Both B and B1"),
        ({"b": B[0]}, "has no B, only 'A', 'b'"),
        ({"B1": B[0], "B2": B[1], "K1": K[0]}, "K is given for 1 player, but B for 2"),
        ({"B1": B[0], "B2": B[0], "Q1": Q[0], "Q2": Q[1], "R11": 1}, "R2_2 is missing"),
        ({"B1": B[0], "Q": Q[0], "R11": 1, "R12": 1}, "R12 does not fit B"),
        ({"B": B[0], "C1": C}, "C1 has no place"),
        ({"B": B[0], "Time": "discrete"}, "Did you mean 'time'"),
        ({"B": np.array(B[0]) * 1j}, "complex"),
    ],
)
def test_bad_variables(variables, message, tmp_path):
    scipy.io.savemat(tmp_path / "game.mat", {"A": A} | variables)
    with pytest.raises(InputError, match=f"game.mat.*{message}"):
        load_game(tmp_path / "game.mat")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SMALL | {"sates": ["a", "b"]}, "unknown key 'sates'. Did you mean 'states'"),
        (SMALL | {"k": K}, "Did you mean 'K'"),
        (SMALL | {"B2": B[1]}, "Did you mean 'B'. It is a list"),
        (SMALL | {"format": 2, "new": 1}, "format 2.*Upgrade"),
        (SMALL | {"Q": Q}, "only one of Q and R"),
        (SMALL | {"Q": Q, "R": [R[0]]}, "R must be 2 lists"),
        (SMALL | {"Q": [Q[0], A], "R": R}, "cost of player 2, Q is not symmetric"),
        (SMALL | {"A": [[0, True], [0, 0]]}, "A, item 1, item 2 is true"),
        (SMALL | {"time": None}, "time has no value"),
        ({"A": A}, "has no B"),
        ([A], "named matrices"),
        ('{"A": 1,\n "A": 2}', "line 2, column 2: the key 'A' is given twice"),
        ('{"A": NaN}', "NaN is not a finite number"),
        ('{"A": 1,}', "Remove the comma"),
    ],
)
def test_bad_documents(text, message, write):
    with pytest.raises(InputError, match=f"game.json.*{message}"):
        load_game(write(text if isinstance(text, str) else json.dumps(text), "game.json"))


def test_saved_matrices_are_what_scipy_and_numpy_read(tmp_path):
    values = {"R": [[np.eye(2), np.array(A)]], "status": ["feasible", "no"], "gap": [1, 2], "none": None}
    save_matrices(tmp_path / "out.mat", values)
    matlab = scipy.io.loadmat(tmp_path / "out.mat")
    assert_array_equal(matlab["R"][0, 0][0, 1], A)
    assert (matlab["status"][0, 1].item(), matlab["gap"].dtype, "none" in matlab) == ("no", float, False)
    save_matrices(tmp_path / "out.npz", values)
    with np.load(tmp_path / "out.npz") as numpy:
        assert numpy.files == ["R1_1", "R1_2", "status", "gap"]
        assert_array_equal(numpy["R1_2"], A)


@pytest.mark.parametrize(
    ("name", "values"),
    [("a.mat", {"_x": 1}), ("a.npz", {"x": object()}), ("a.npz", {"B": [np.eye(1)], "B1": 1}), ("a.csv", {})],
)
def test_what_cannot_be_saved_leaves_no_file(name, values, tmp_path):
    with pytest.raises(InputError):
        save_matrices(tmp_path / name, values)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("suffix", ["json", "toml", "npz", "mat"])
@pytest.mark.parametrize(
    "more",
    [
        {
            "states": ["θ", "x 2"],
            "limits": {"u1": 4, "u2_1": [None, 2]},
            "units": {"θ": "rad"},
            "delay": [0.1, 0],
        },
        {
            "A": [[0, 1], ["?", "-d/m"]],
            "B": [[[0], ["1/m"]], B[1]],
            "noise": [{"C": [["0.1*d", 0], [0, 0]]}],
            "parameters": {"m": {"guess": 7}, "d": {"value": 5, "error": 0.5}, "lag": {"guess": 0.1}},
            "delay": ["lag", 0],
        },
        {"D": "proportional"},
    ],
)
def test_limits_units_parameters_and_delays_are_kept_in_every_format(suffix, more, tmp_path):
    game = game_from_dict(SMALL | more)
    save_game(game, tmp_path / f"game.{suffix}")
    assert more.keys() <= game.to_dict().keys()
    assert load_game(tmp_path / f"game.{suffix}").to_dict() == game.to_dict()


def test_structs_and_cells_as_a_matlab_user_writes_them(tmp_path):
    more = {
        "limits": {"u1": [-np.inf, 4]},
        "units": {"x1": "m"},
        "parameters": {"m": {"guess": 7}},
        "delay": 0.1,
    }
    scipy.io.savemat(tmp_path / "game.mat", {"A": cells(0, 1, 0, "-1/m").reshape(2, 2), "B": B[0]} | more)
    expected = game_from_dict({"A": [[0, 1], [0, "-1/m"]], "B": [B[0]]} | more)
    assert load_game(tmp_path / "game.mat").to_dict() == expected.to_dict()


@pytest.mark.parametrize("name", ["time", "Time", "states", "limits", "Units", "delay", "parameters"])
def test_a_workspaces_own_vector_is_not_taken_for_a_key(name, tmp_path):
    scipy.io.savemat(tmp_path / "game.mat", {"A": A, "B": B[0], name: np.arange(101.0)})
    with pytest.warns(DataWarning, match=f"not read: '{name}'"):
        assert load_game(tmp_path / "game.mat").to_dict() == game_from_dict({"A": A, "B": [B[0]]}).to_dict()


@pytest.mark.parametrize(
    ("more", "channels"),
    [
        ({"C": np.eye(2)}, 1),
        ({"C": C, "D": [[0], [0]]}, 1),
        ({"C": [[1, 0]], "D": 0}, 0),
        ({"C": [[1, 0], [1, 0.3]]}, 1),
        ({"C": [[0.5, 0], A[1]], "D": B[0]}, 1),
    ],
)
def test_an_output_matrix_draws_a_warning(more, channels, tmp_path):
    scipy.io.savemat(tmp_path / "game.mat", {"A": A, "B": B[0]} | more)
    with pytest.warns(DataWarning) as caught:
        assert len(load_game(tmp_path / "game.mat").system.noise) == channels
    assert "output matrix" in str(caught[0].message)


def test_an_unrelated_variable_that_cannot_be_read_stops_nothing(tmp_path, save_v73):
    path = save_v73(tmp_path / "game.mat", {"A": np.array(A), "B": np.array(B[0]), "note": "\ud83d"})
    with pytest.importorskip("h5py").File(path, "r+") as file:
        file.create_group("H").attrs["MATLAB_sparse"] = 1
    with pytest.warns(DataWarning, match="'H', 'note'"):
        assert_array_equal(load_game(path).system.A, A)
