import numpy as np
import pytest

from isdg_opt.model.system import System


@pytest.fixture
def system():
    """Two states and two players with one control each."""
    B = [[[0], [1]], [[1], [0]]]
    return System([[0, 1], [0, 0]], B, states=["angle", "rate"], controls=[["human"], ["motor"]])


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file, exactly as given."""

    def write(content, name="data.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content.encode(encoding) if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def rows_of():
    """A recording as one matrix: the trial from 0, time, the states and the controls."""

    def rows_of(data):
        trials = map(data.trial, range(data.n_trials))
        return np.vstack([np.column_stack([0 * t + k, t, x, *u]) for k, (t, x, u, _) in enumerate(trials)])

    return rows_of


@pytest.fixture
def save_v73():
    """Write variables as MATLAB's ``save -v7.3`` lays them out. A list is a row of cells."""
    h5py = pytest.importorskip("h5py")

    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, item in value.items():
                put(node, field, item)
        elif isinstance(value, list):
            cells = group.file.require_group("#refs#").create_group(str(id(value)))
            references = [[put(cells, str(k), item).ref] for k, item in enumerate(value)]
            node, kind = group.create_dataset(name, data=references, dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=[[ord(c)] for c in value], dtype="u2"), "char"
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T, dtype="f8"), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    def save(path, variables):
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, value in variables.items():
                put(file, name, value)
        with open(path, "r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
        return path

    return save


@pytest.fixture
def table(write):
    """Write columns, given by their headings, as a CSV file with every digit."""

    def table(columns, name="data.csv"):
        cells = [column.tolist() if isinstance(column, np.ndarray) else column for column in columns.values()]
        return write("".join(",".join(map(str, row)) + "\n" for row in [columns, *zip(*cells)]), name)

    return table
