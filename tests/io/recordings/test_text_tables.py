import csv
import io
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from isdg_opt.errors import InputError
from isdg_opt.io.recordings.trajectories import load_trajectories, save_trajectories, trajectories_to_csv
from isdg_opt.model.trajectories import Trajectories

HEADER = "t,angle,rate,human,motor\n"
BODY = "0,1.5,-2,0.25,1200.5\n0.5,2.5,-3,0.5,7\n1,3.5,-4,0.75,8\n"
CLEAN = HEADER + BODY
TRUTH = [[0, 0, 1.5, -2, 0.25, 1200.5], [0, 0.5, 2.5, -3, 0.5, 7], [0, 1, 3.5, -4, 0.75, 8]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
NUMBERS = {"t": 1, "angle": 2, "rate": "3", "human": 4, "motor": 5}


def with_times(*times, heading="t"):
    rows = (f'"{time}",{line.partition(",")[2]}\n' for time, line in zip(times, BODY.splitlines()))
    return heading + HEADER[1:] + "".join(rows)


def beside(heading, *cells):
    return "".join(f"{cell},{line}\n" for cell, line in zip([heading, *cells], CLEAN.splitlines()))


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": CLEAN.replace("angle", "angle [°]").encode("cp1252"),
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n", "\n,,,,\n")},
    **{repr(mark): CLEAN.replace(",", mark) for mark in ("\t", ";", "|", "   ", " , ")},
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("1200", "1.200"),
    "declared delimiter": "sep=;\n" + GERMAN,
    "quoted": "".join('"' + line.replace(";", '","') + '"\n' for line in GERMAN.splitlines()),
    "titles": 'Run 4 of "the study\nDate,8,10,2019\nSignals,motor,human,rate,angle\n\n' + CLEAN,
    "units in names": "Time (s),ANGLE [rad], Rate (rad/s),Human [N m],Motor\n" + BODY,
    "names on two lines": 't,"angle\n[rad]",rate,human,motor\n' + BODY,
    "units row": HEADER + "s,rad,1/s,1,N m\n" + BODY,
    "units row of dashes": HEADER + "-,-,-,-,-\n" + BODY,
    "NumPy header": "# t [s] angle [rad] rate human motor\n" + BODY.replace(",", " "),
    "other order": "".join(",".join(line.split(",")[::-1]) + "\n" for line in CLEAN.splitlines()),
    "remarks": beside("note", '"a, b"', '"two\nlines"', '5" wheel'),
    "ditto marks": "".join(f'{line},"\n' for line in CLEAN.splitlines()),
    "comments": CLEAN.replace("0.5,2.5", "# paused\n0.5,2.5"),
    "repeated header": CLEAN.replace("0.5,2.5", HEADER + "0.5,2.5"),
    "totals": beside("trial", 1, 1, 1) + "Total,1.5,7.5,-9,1.5,1215.5\nEnd of file\n",
    "number styles": CLEAN.replace("-2", "−2").replace("0.25", "2.5D-1").replace("7\n", "+7.\n"),
    "milliseconds": with_times(0, 500, 1000, heading="time [ms]"),
    "milliseconds by suffix": with_times(0, 500, 1000, heading="time_ms"),
    "milliseconds by units row": with_times(0, 500, 1000).replace("motor\n", "motor\n[ms],,,,\n"),
    "midnight": with_times("2024-02-29T23:59:59.5", "2024-03-01T00:00:00", "2024-03-01 00:00:00.500"),
    "zones": with_times("2024-03-31T01:59:59.5+01:00", "2024-03-31T03:00:00+02:00", "2024-03-31T01:00:00.5Z"),
    "one unclear date": with_times(
        *(f"01/02/2024 {t}" for t in ("11:59:59.5 AM", "12:00 PM", "12:00:00.5 PM"))
    ),
    "dotted dates": with_times("01.02.2024 23:59:59,5", "02.02.2024 00:00:00", "02.02.2024 00:00:00,5"),
    "minutes and seconds": with_times("09:59.5", "10:00.0", "10:00.5"),
}


@pytest.mark.parametrize("name", SAME)
def test_a_file_as_people_save_it_reads_like_a_clean_one(name, system, write, rows_of):
    data = load_trajectories(write(SAME[name]), system)
    assert_array_equal(rows_of(data), TRUTH)
    assert (data.dropped_rows, data.rows) == (0, None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("2.5", "2.5x"), r"row 3, column 2 \('angle'\): '2.5x' is not a number"),
        (CLEAN.replace("1.5", "oops"), r"row 2, column 2 .* not a number"),
        (CLEAN.replace("2.5", "2_5"), "'2_5' is not a number"),
        (CLEAN.replace("2.5", "1e999"), "row 3, column 2 .* infinite"),
        (CLEAN.replace("2.5", '"2,5"'), "row 3, column 2 .* decimal mark"),
        (CLEAN.replace("2.5", '"2,500"'), "could mean 2.500 or 2500"),
        (CLEAN.replace("2.5", "2,5"), "row 3, column 6: the row has 6 cells"),
        ("t;angle;rate;human;motor\n0;1.234;2;3;4\n", "row 2, column 2 .* could mean 1.234 or 1234"),
        (CLEAN.replace("angle", "angel"), "row 1: there is no column for 'angle'.*'angle=angel'"),
        (beside("angle", 1, 2, 3), "column 1 .* and column 3 .* could each be 'angle'"),
        (beside("Time", 1, 2, 3).replace(",t,", ",T,"), "could each be 't'"),
        (CLEAN + BODY, "row 5, column 1 .* 0 follows 1 in row 4.*trial"),
        (with_times(0, 0, 1), "row 3, .*--dt"),
        (with_times("12:30", "12:31", "12:32"), "row 2, .* not a clear time"),
        (with_times("01/02/2024 10:00", "01/03/2024 10:00", "01/04/2024 10:00"), "day or the month first"),
        (with_times("10:00:00", "10:00:01Z", "10:00:02"), "row 3, .* time zone"),
        (with_times(45352.5, 45352.50001, 45352.50002), r"'t \[d\]'"),
        (with_times(1.7e12, 1.7e12 + 10, 1.7e12 + 20), r"'t \[ms\]'"),
        (beside("trial", 1, "", ""), "row 3, column 1 .* no trial"),
        (beside("trial", 1, 2, 1), "row 4, column 1 .* appears again"),
        (beside("trial", 1, "# 1", 1), "row 3, column 1: .* comment sign"),
        (CLEAN.replace("t,a", "n,a"), "no column named t"),
        (("time stamp" + CLEAN[1:]).replace(",", " "), "5 cells, but the header has 6"),
        (BODY, "no header"),
        (HEADER, "no data"),
        (HEADER + "0,1,2,3,\n", r"no complete row: column 5 \('motor'\)"),
        ("", "empty"),
    ],
)
def test_what_is_unclear_is_refused_with_its_place(text, message, system, write):
    with pytest.raises(InputError, match=f"data.csv.*{message}"):
        load_trajectories(write(text), system)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (BODY, {"columns": NUMBERS}),
        ("Date,8,10,2019\n" + BODY, {"columns": NUMBERS}),
        ("Date,8,10,2019,\na,b,c,d,e\ns,m,m,N,N\n" + BODY, {"columns": NUMBERS}),
        (GERMAN.partition("\n")[2].replace(";", " "), {"columns": NUMBERS}),
        (
            CLEAN.replace("angle", "угол").encode("cp1251"),
            {"columns": {"angle": "Угол"}, "encoding": "cp1251"},
        ),
        (CLEAN.replace("angle", "Höhe").encode() + b"# caf\xe9", {"columns": {"Angle": "höhe"}}),
        (CLEAN.replace("angle", "rate - 1"), {"columns": {"angle": "rate - 1"}}),
        (CLEAN.replace("1200.5", '"1,200.5"'), {"decimal": "."}),
        (CLEAN.replace(",", ":"), {"delimiter": ":"}),
        (with_times(7, 7, 8), {"dt": 0.5}),
        (CLEAN + "1.5,0,0,0,\n2,1,1,1,1\n", {"window": (None, 1)}),
    ],
)
def test_options(text, options, system, write, rows_of):
    data = load_trajectories(write(text), system, **options)
    assert_array_equal(rows_of(data), TRUTH)
    assert data.dropped_rows == 0


@pytest.mark.parametrize(("mark", "value"), [(",", 1.234), (".", 1234)])
def test_the_decimal_mark_settles_a_doubtful_number(mark, value, system, write):
    path = write("t;angle;rate;human;motor\n0;1,234;2;3;4\n")
    assert load_trajectories(path, system, decimal=mark).x[0, 0, 0] == value


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": {"angel": "angle"}}, "not one of 'angle'"),
        ({"columns": {"angle": 9}}, "no column for '9'"),
        ({"columns": {"angle": "rate"}}, "would be read as 'rate' too"),
        ({"columns": {"t": "d/dt t"}}, "read as it is"),
        ({"columns": {"t": "t"}, "dt": 1}, "Leave one out"),
        ({"window": (2, 1)}, "start before stop"),
        ({"window": (5, None)}, "times run from 0 to 1 s"),
        ({"dt": 0}, "dt must be"),
        ({"decimal": ";"}, "decimal mark"),
        ({"delimiter": "::"}, "delimiter"),
        ({"encoding": "rot13"}, "Unknown encoding"),
    ],
)
def test_bad_options(options, message, system, write):
    with pytest.raises(InputError, match=message):
        load_trajectories(write(CLEAN), system, **options)


@pytest.mark.parametrize(
    "row", ["0.5,,-3,1,7", "0.5,NaN,-3,1,7", "#N/A,2,-3,1,7", "0.5,2,-3", "# 0.5,2,-3,1,7"]
)
def test_an_incomplete_row_is_dropped_reported_and_leaves_a_gap(row, system, write, rows_of):
    data = load_trajectories(write(CLEAN.replace("0.5,2.5,-3,0.5,7", row)), system)
    assert_array_equal(rows_of(data), TRUTH[::2])
    assert (data.dropped_rows, data.rows[0].tolist()) == (1, [0, 2])
    assert "Dropped 1 row" in data.notes[-1] and "row 3" in data.notes[-1]


def test_a_row_that_lost_a_cell_is_not_read_shifted(system, write):
    text = HEADER.replace("\n", ",volts\n") + "0,1,2,3,4,12\n1,1,3,4,12\n2,1,2,3,4,12\n"
    assert load_trajectories(write(text), system).t.tolist() == [0, 2]


def test_without_a_clock_a_lost_sample_takes_its_time(system, write):
    path = write("angle,rate,human,motor\n1,1,1,1\n,,,\n2,2,2,2\n3,3,3,3\n4,4,4,4\n,,,\n")
    data = load_trajectories(path, system, dt=0.1, window=(0, 0.3))
    assert_allclose(data.t, [0, 0.2, 0.3])
    assert data.dropped_rows == 1


def test_trials_may_take_turns_and_come_from_several_files(system, write):
    mixed = write("trial," + HEADER + "b,0,1,0,0,0\na,0,2,0,0,0\nb,1,3,0,0,0\na,1,4,0,0,0\n", "mixed.csv")
    data = load_trajectories([mixed, write(CLEAN)], system)
    assert [x[:, 0].tolist() for x in data.x] == [[1, 3], [2, 4], [1.5, 2.5, 3.5]]
    assert "more than once" in load_trajectories([mixed, mixed], system).notes[0]


def test_derivatives_are_centred_and_never_cross_a_gap_or_a_trial(system, write):
    t = np.array([0, 1, 3, 4, 4.5, 6, 7, 9])
    rows = [f"{k},{s},{'' if (k, s) == (2, 4) else k * s**2},{s}\n" for k in (1, 2) for s in t]
    columns = {"rate": "d/dt angle", "human": "y - mean", "motor": "y - 2.5"}
    data = load_trajectories(write("trial,t,angle,y\n" + "".join(rows)), system, columns=columns)
    assert [clock.tolist() for clock in data.t] == [[1, 3, 4, 4.5, 6, 7], [1, 6, 7]]
    assert data.rows[1].tolist() == [1, 5, 6]
    for k, clock in enumerate(data.t):
        assert_allclose(data.x[k][:, 1], 2 * (k + 1) * clock)
        assert_allclose(data.u[0][k][:, 0], clock - clock.mean())
        assert_allclose(data.u[1][k][:, 0], clock - 2.5)


@pytest.mark.parametrize(
    "names",
    [
        ["=1+1", "-x", "@y", "a;=b"],
        ["x", "X", "T", "Trial"],
        ["t", "trial", "time", "u1"],
        ["x(1)", "x(2)", 'a "b", c', "nan"],
        ["#a", "θ [rad]", "θ", "1"],
    ],
)
def test_any_names_round_trip_and_none_becomes_a_formula(names, system, write, rows_of):
    renamed = system.replace(states=names[:2], controls=[[names[2]], [names[3]]])
    text = trajectories_to_csv(load_trajectories(write(CLEAN), system), renamed)
    assert not any(cell[0] in "=+-@" for cell in next(csv.reader(io.StringIO(text))))
    assert_array_equal(rows_of(load_trajectories(write(text), renamed)), TRUTH)


@pytest.mark.parametrize("suffix", ["csv", "tsv", "npz", "mat"])
@pytest.mark.parametrize("controls", [[["human"], ["motor"]], [["u2"], ["u1"]]])
def test_saving_keeps_every_digit_and_every_gap(suffix, controls, system, tmp_path, rows_of):
    system = system.replace(controls=controls)
    rng = np.random.default_rng(0)
    t = [np.sort(rng.random(size)) for size in (4, 3)]
    x, *u = ([rng.normal(size=(len(s), w)) * 10.0 ** rng.integers(-200, 200) for s in t] for w in (2, 1, 1))
    data = Trajectories(t, x, u, rows=[[0, 1, 4, 5], None])
    save_trajectories(data, system, tmp_path / f"data.{suffix}")
    loaded = load_trajectories(tmp_path / f"data.{suffix}", system)
    assert_array_equal(rows_of(loaded), rows_of(data))
    assert (loaded.rows[0].tolist(), loaded.rows[1]) == ([0, 1, 4, 5], None)


def test_a_long_file_is_read_whole(system, write):
    text = HEADER + "".join(f"{k},{-k},0,0,0\n" for k in range(41_000))
    assert_array_equal(load_trajectories(write(text), system).x[0, :, 0], -np.arange(41_000))


def test_csv_needs_no_optional_package(write, request):
    path = write("t,x1,u1\n0,2,3\n")
    script = f"""
import sys
sys.modules.update(dict.fromkeys(["pandas", "openpyxl", "pyarrow", "h5py"]))
from isdg_opt.io.recordings.trajectories import load_trajectories
from isdg_opt.model.system import System
print(load_trajectories({str(path)!r}, System(1, 1)).x.item())
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, cwd=request.config.rootpath)
    assert result.stdout.strip() == b"2.0", result.stderr
