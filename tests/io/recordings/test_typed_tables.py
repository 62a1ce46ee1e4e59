import datetime
import sys

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from isdg_opt.errors import InputError
from isdg_opt.io.recordings.trajectories import load_trajectories

NAMES = ["angle", "rate", "human", "motor"]
T = np.arange(5) / 4
SIGNALS = np.arange(60.0).reshape(3, 5, 4) + 0.125
X, U1, U2 = SIGNALS[..., :2], SIGNALS[..., 2:3], SIGNALS[..., 3:]
TRUTH = np.array([[k, T[s], *SIGNALS[k, s]] for k in range(3) for s in range(5)])
COLUMNS = dict(zip(["trial", "t", *NAMES], TRUTH.T))


def cells(items):
    array = np.empty(len(items), object)
    for k, item in enumerate(items):
        array[k] = item
    return array


def workbook(path, **sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(path)
    return path


LAYOUTS = {
    "named columns": COLUMNS,
    "named, a row a trial": {"t": T} | dict(zip(NAMES, SIGNALS.transpose(2, 0, 1))),
    "named, a column a trial": {"Time": T} | dict(zip(NAMES, SIGNALS.T)),
    "arrays": {"t": T, "x": X, "u1": U1, "u2": U2},
    "a clock a trial": {"t": np.tile(T, (3, 1)), "x": X, "u": SIGNALS[..., 2:]},
    "trials last": {"t": T, "x": X.transpose(1, 2, 0), "u1": U1[..., 0].T, "u2": U2.transpose(1, 2, 0)},
    "samples across": {"trial": TRUTH[:, 0], "t": TRUTH[:, 1], "x": TRUTH[:, 2:4].T, "u": TRUTH[:, 4:]},
}
MATLAB_LAYOUTS = {
    "a struct": {"run": COLUMNS},
    "players in cells": {"t": T, "x": X, "u": cells([U1, U2])},
    "trials in cells": {"t": T, "x": cells(X), "u1": cells(U1), "u2": cells(U2)},
    "trials in structs": {"runs": cells([{"t": T, "x": X[k], "u": cells([U1[k], U2[k]])} for k in range(3)])},
    "labels in cells": COLUMNS | {"trial": cells(["first"] * 5 + ["second"] * 5 + ["third"] * 5)},
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_npz(name, system, tmp_path, rows_of):
    np.savez(tmp_path / "data.npz", **LAYOUTS[name])
    assert_array_equal(rows_of(load_trajectories(tmp_path / "data.npz", system)), TRUTH)


@pytest.mark.parametrize("name", LAYOUTS | MATLAB_LAYOUTS)
def test_mat(name, system, tmp_path, rows_of):
    scipy.io.savemat(tmp_path / "data.mat", (LAYOUTS | MATLAB_LAYOUTS)[name], do_compression=True)
    assert_array_equal(rows_of(load_trajectories(tmp_path / "data.mat", system)), TRUTH)


def test_mat_v73(system, tmp_path, rows_of, save_v73):
    path = save_v73(tmp_path / "data.mat", {"t": T, "x": X, "u": [U1, U2]})
    assert_array_equal(rows_of(load_trajectories(path, system)), TRUTH)


def test_the_cells_of_u_go_by_player_whatever_the_controls_are_called(system, tmp_path, rows_of):
    scipy.io.savemat(tmp_path / "data.mat", MATLAB_LAYOUTS["players in cells"])
    data = load_trajectories(tmp_path / "data.mat", system.replace(controls=[["u2"], ["u1"]]))
    assert_array_equal(rows_of(data), TRUTH)


@pytest.mark.parametrize("form", ["{}", "log(:,{})"])
def test_columns_of_a_matrix(form, system, tmp_path, rows_of):
    scipy.io.savemat(tmp_path / "data.mat", {"log": TRUTH, "mass": 2.0})
    columns = {name: form.format(k) for k, name in enumerate(COLUMNS, start=1)}
    assert_array_equal(rows_of(load_trajectories(tmp_path / "data.mat", system, columns=columns)), TRUTH)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"t": T, "x": X[:2], "u": SIGNALS[:2, :, 2:]}, "more than one way"),
        ({"t": T[:2], "x": X[0, :2], "u1": T[:2], "u2": T[:2]}, "more than one way"),
        ({"t": T[:4], "x": X, "u1": U1, "u2": U2}, "do not fit"),
        ({"t": T, "x": SIGNALS[0], "u1": U1[0], "u2": U2[0]}, "do not fit"),
        ({"t": T, "x": X, "u1": U1}, "no column for 'motor'"),
        ({"t": T, "x": X, "u": cells([U1, U2])}, "pickled"),
        (COLUMNS | {"rate": TRUTH[:, 3] * 1j}, "complex"),
    ],
)
def test_arrays_that_are_unclear_are_refused(variables, message, system, tmp_path):
    np.savez(tmp_path / "data.npz", **variables)
    with pytest.raises(InputError, match=f"data.npz.*{message}"):
        load_trajectories(tmp_path / "data.npz", system)


def test_a_workbook_with_a_title_units_times_and_numbers_as_text(system, tmp_path, rows_of):
    start = datetime.datetime(2024, 5, 1, 23, 59, 59, 500_000)
    rows = [[k, start + datetime.timedelta(seconds=t), *rest] for k, t, *rest in TRUTH.tolist()]
    rows[0][2] = "0,125"
    table = [["Study 4"], [], list(COLUMNS), [None, None, "rad", "rad/s"], *rows]
    path = workbook(tmp_path / "data.xlsx", notes=[["Nothing here"]], runs=table)
    assert_array_equal(rows_of(load_trajectories(path, system)), TRUTH)


def test_two_sheets_with_data_need_a_choice(system, tmp_path):
    path = workbook(
        tmp_path / "data.xlsx", a=[["t", *NAMES], [0, 1, 1, 1, 1]], b=[["t", *NAMES], [0, 2, 2, 2, 2]]
    )
    with pytest.raises(InputError, match="'a', 'b' all have the columns"):
        load_trajectories(path, system)
    assert [load_trajectories(path, system, sheet=sheet).x.max() for sheet in ("B", 2)] == [2, 1]
    with pytest.raises(InputError, match="no sheet 'c'"):
        load_trajectories(path, system, sheet="c")


def test_a_formula_is_not_run(system, tmp_path):
    path = workbook(tmp_path / "data.xlsx", a=[["t", *NAMES], [0, "=1+1", 1, 1, 1]])
    with pytest.raises(InputError, match="formulas need saved results"):
        load_trajectories(path, system)


def test_dataframes_and_parquet(system, tmp_path, rows_of):
    pd = pytest.importorskip("pandas")
    pytest.importorskip("pyarrow")
    frame = pd.DataFrame(COLUMNS)
    stamps = pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(TRUTH[:, 1], "s")
    for form in (
        frame,
        frame.set_index(["trial", "t"]),
        frame.drop(columns="t").set_index(stamps),
        frame.convert_dtypes().astype({"trial": "category", "angle": str}).assign(extra=[[1]] * 15),
    ):
        form.to_parquet(tmp_path / "data.parquet")
        for source in (form, tmp_path / "data.parquet"):
            assert_allclose(rows_of(load_trajectories(source, system)), TRUTH, rtol=1e-15)
    trials = [part.drop(columns="trial") for _, part in frame.groupby("trial")]
    assert_array_equal(rows_of(load_trajectories(trials, system)), TRUTH)


def test_missing_values_in_a_dataframe(system):
    frame = pytest.importorskip("pandas").DataFrame(COLUMNS).convert_dtypes()
    frame.loc[6, "rate"] = None
    data = load_trajectories(frame, system)
    assert (data.dropped_rows, data.rows[1].tolist()) == (1, [0, 2, 3, 4])


@pytest.mark.parametrize(("name", "module"), [("a.xlsx", "openpyxl"), ("a.parquet", "pyarrow")])
def test_an_absent_reader_names_its_install_command(name, module, system, write, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(sys.modules, "pyarrow.parquet", raising=False)
    with pytest.raises(InputError, match=f"pip install {module}"):
        load_trajectories(write("x", name), system)


@pytest.mark.parametrize("name", ["a.xlsx", "a.parquet", "a.npz", "a.mat", "a.pkl"])
def test_a_damaged_file_is_bad_input(name, system, write):
    with pytest.raises(InputError, match=f"{name}|pip install"):
        load_trajectories(write("not what it claims", name), system)
