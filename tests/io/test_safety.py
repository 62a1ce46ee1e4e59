import io
import os
import struct
import tracemalloc
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from isdg_opt.errors import InputError
from isdg_opt.io import limits
from isdg_opt.io.atomic import write_atomic
from isdg_opt.io.games.game_file import game_from_dict, load_game
from isdg_opt.io.recordings.trajectories import load_trajectories


def mat_bytes(**variables):
    content = io.BytesIO()
    scipy.io.savemat(content, variables)
    return content.getvalue()


def npz_claiming(shape):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive, archive.open("A.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": shape})
    return content.getvalue()


def nested_cells(levels):
    value = 1.0
    for _ in range(levels):
        cell = np.empty(1, object)
        cell[0] = value
        value = cell
    return value


def resized(content, rows, columns):
    return content[:160] + struct.pack("=ii", rows, columns) + content[168:]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.json", "[" * 100_000, "levels of nesting"),
        ("a.toml", "A = " + "[" * 100_000, "levels of nesting"),
        ("a.toml", "a." * 100_000 + "b = 1", "levels of nesting"),
        ("a.npz", npz_claiming((10**6, 10**6)), "unpacks to more"),
        ("a.mat", mat_bytes(A=nested_cells(40)), "levels of nesting"),
        ("a.mat", mat_bytes(A=scipy.sparse.csc_array((10**6, 1000))), "unpacks to more"),
        ("a.mat", resized(mat_bytes(A=nested_cells(1)), 10**4, 10**4), "declared size"),
        ("a.mat", mat_bytes(A=np.eye(2))[:-8], "ends inside"),
        ("a.mat", mat_bytes(A="x").replace(struct.pack("=II", 5, 8), struct.pack("=II", 5, 0)), "dimensions"),
        ("a.mat", mat_bytes(A=2.0).replace(struct.pack("=II", 9, 8), struct.pack("=II", 8, 8)), "data type"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_oversized_and_damaged_games_are_refused_before_allocating(name, content, message, write):
    path = write(content, name)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            load_game(path)
        assert tracemalloc.get_traced_memory()[1] < 30 * 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ({"A": [[0]] * 1001, "B": 1}, "1,000 states"),
        ({"A": 1, "B": [1] * 101}, "100 players"),
        ({"A": 1, "B": [[[1] * 1001]]}, "1,000 controls"),
        ({"A": np.eye(300), "B": np.ones((300, 1)), "noise": [{}] * 1000}, "matrix entries"),
    ],
)
def test_problem_size(document, message):
    with pytest.raises(InputError, match=message):
        game_from_dict(document)


@pytest.mark.parametrize(
    "limit", ["MAX_FILE_BYTES", "MAX_ROWS", "MAX_VALUES", "MAX_COLUMNS", "MAX_LINE_LENGTH"]
)
def test_table_limits(limit, system, write, monkeypatch):
    path = write("t,angle,rate,human,motor\n" + "".join(f"{k},1,2,3,4\n" for k in range(5)))
    monkeypatch.setattr(limits, limit, 4)
    with pytest.raises(InputError, match="which is the limit"):
        load_trajectories(path, system)


def test_nothing_is_unpickled(tmp_path):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    np.savez(tmp_path / "game.npz", A=1.0, B=np.array([Marker()]))
    with pytest.raises(InputError, match=r"B cannot be read\. It is pickled"):
        load_game(tmp_path / "game.npz")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("kind", "message"),
    [("link", "elsewhere"), ("huge", "unpacks to more"), ("loop", "nesting"), ("table", "writetable")],
)
def test_version_7_3_stays_inside_its_file_and_the_limits(kind, message, tmp_path, save_v73):
    h5py = pytest.importorskip("h5py")
    other = save_v73(tmp_path / "other.mat", {"B": 1.0})
    path = save_v73(tmp_path / "game.mat", {"A": 1.0})
    with h5py.File(path, "r+") as file:
        if kind == "link":
            file["B"] = h5py.ExternalLink(str(other), "B")
        elif kind == "loop":
            dataset = file.create_dataset("B", (1, 1), h5py.ref_dtype)
            dataset[0, 0] = dataset.ref
        else:
            dataset = file.create_dataset("B", (10**6, 10**6), "f8", chunks=(10, 10))
            dataset.attrs["MATLAB_class"] = "table" if kind == "table" else "double"
    with pytest.raises(InputError, match=message):
        load_game(path)


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(write, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    path = write("old")
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write_atomic(path, "new")
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


def test_paths_that_cannot_be_used(tmp_path):
    with pytest.raises(InputError, match="there is no folder"):
        write_atomic(tmp_path / "absent" / "a.json", "")
    with pytest.raises(InputError, match="There is no file"):
        load_game(tmp_path / "absent.json")
    with pytest.raises(InputError, match="is a folder"):
        load_game(tmp_path)
