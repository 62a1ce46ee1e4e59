import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from isdg_opt.io.games.game_file import load_game
from isdg_opt.io.recordings.trajectories import load_trajectories


def test_every_game_loads(reference):
    paths = [*reference.glob("cases/*/*.json"), *reference.glob("recordings/*/*.json")]
    assert paths
    for path in paths:
        document, loaded = json.loads(path.read_text()), load_game(path).to_dict()
        for key in document.keys() & {"A", "B", "K", "noise", "time", "states", "controls"}:
            assert loaded[key] == document[key], (path.name, key)
        assert ("Q" in loaded) == ("Q" in document)


def test_every_recording_loads(reference, rows_of):
    paths = list(reference.glob("recordings/*/*.csv"))
    assert paths
    for path in paths:
        game = path.with_name("platoon.json") if path.parent.name == "platoon" else path.with_suffix(".json")
        data = load_trajectories(path, load_game(game).system)
        assert_array_equal(rows_of(data), np.loadtxt(path, delimiter=",", skiprows=1))


def test_the_bicycle_logger_gives_the_firmware_gain(reference):
    folder = reference / "recordings" / "bicycle"
    columns = {"lean": "lean_angle", "steer": "fork_angle", "steer_rate": "fork_rate", "u": "command_fork"}
    system = load_game(folder / "v4.0.json").system
    data = load_trajectories(folder / "raw" / "logger_v4.0.log", system, columns=columns, dt=0.01)
    assert (data.n_samples, data.dropped_rows) == (2999, 0)
    gain = np.linalg.lstsq(data.x[0], data.u[0][0])[0].ravel()
    assert_allclose(gain, [0, 0, 2 * (6.5 - 4), 0], atol=0.5)


def test_the_platoon_as_published(reference):
    folder = reference / "recordings" / "platoon"
    path = folder / "raw" / "dynamic_part22.csv"
    columns = {f"v{i}": f"Speed{i + 7} - mean" for i in range(3)}
    columns |= {f"u{i}": f"d/dt Speed{i + 7}" for i in range(3)} | {"gap1": "IVS7", "gap2": "IVS8"}
    data = load_trajectories(path, load_game(folder / "platoon.json").system, columns=columns)
    table = np.genfromtxt(path, delimiter=",", skip_header=5, names=True)
    kept = data.rows[0]
    assert data.dropped_rows == len(table) - len(kept) > 2
    assert_array_equal(data.x[0, :, 3], table["IVS8"][kept])
    assert_allclose(data.x[0, :, 0], table["Speed7"][kept] - table["Speed7"][kept].mean(), atol=1e-12)
    assert_allclose(data.u[2][0, :, 0], np.gradient(table["Speed9"], table["Time"])[kept], atol=1e-9)


@pytest.mark.parametrize(
    ("names", "twin"),
    [
        (["day1_rad.csv", "day2_deg.csv"], ["day1_rad.csv", "day2_rad.csv"]),
        *(([name], ["clean_trials.csv"]) for name in ("t_slash_ms.csv", "ros_simtime.csv", "trial_none.csv")),
        (["pandas_multi.xlsx"], ["clean_trials.csv"]),
        *(([name], ["clean.csv"]) for name in ("one.lvm", "seg.lvm", "dspace.mat", "simulink_scope.mat")),
        *(([name], ["clean.csv"]) for name in ("dspace.csv", "ros_wall.csv", "vicon2.csv", "named_v4.mat")),
        *(
            ([name], ["clean.csv"])
            for name in ("pandas_timedelta.csv", "matlab_timetable.csv", "r_table.txt")
        ),
        (["plotj_topics.csv"], ["clean.csv"]),
        (["human_50hz.csv", "robot_25hz.csv"], ["clean.csv"]),
    ],
)
def test_a_lab_export_reads_like_its_twin(names, twin, reference, rows_of):
    folder = reference / "faults" / "files"
    system = load_game(folder / "game.json").system
    found, clean = (
        rows_of(load_trajectories([folder / n for n in files], system)) for files in (names, twin)
    )
    # The file in degrees was rounded to six decimals.
    assert_allclose(found, clean[:: 2 if "robot_25hz.csv" in names else 1], rtol=0, atol=1e-8)
