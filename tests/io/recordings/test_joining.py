import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from isdg_opt.errors import InputError
from isdg_opt.io.recordings.trajectories import load_trajectories

FAST, SLOW = np.arange(41) / 40, np.arange(21) / 20


def states(t, **more):
    return {"t": t, "angle": np.sin(t), "rate": np.cos(t)} | more


def controls(t, **more):
    return {"t": t, "human": -2 * np.sin(t), "motor": -np.cos(t)} | more


def test_files_at_two_rates_meet_at_the_times_that_they_share(system, table):
    data = load_trajectories([table(states(FAST), "x.csv"), table(controls(SLOW[2:]), "u.csv")], system)
    assert_array_equal(data.t, SLOW[2:])
    assert_array_equal(data.x[0, :, 0], np.sin(SLOW[2:]))
    assert (data.rows, data.dropped_rows) == (None, 0)


@pytest.mark.parametrize("clock", [SLOW + 0.025, np.arange(30) / 30 + 0.011, FAST + 0.0125])
def test_clocks_that_never_meet_do_not_bias_the_gain(clock, system, table):
    data = load_trajectories([table(states(clock), "x.csv"), table(controls(SLOW), "u.csv")], system)
    # The nearest samples would give the other state a gain of about 0.03.
    assert_allclose(np.linalg.lstsq(data.x[0], -data.u[0][0])[0].ravel(), [2, 0], atol=1e-3)
    assert set(data.t) <= set(SLOW) and "interpolated" in data.notes[0]


def test_no_sample_is_used_twice(system, table):
    noise = np.random.default_rng(0).standard_normal(2000)
    t = np.arange(2000) / 100
    paths = [table(states(t + 0.005, angle=noise), "x.csv"), table(controls(t), "u.csv")]
    joined = load_trajectories(paths, system).x[0, :, 0]
    assert len(joined) == 1000 and abs(np.corrcoef(joined[1:], joined[:-1])[0, 1]) < 0.1


def test_lost_samples_are_not_bridged(system, table):
    paths = [table(states(np.delete(FAST, range(9, 14))), "x.csv"), table(controls(SLOW), "u.csv")]
    data = load_trajectories(paths, system)
    assert (data.dropped_rows, np.setdiff1d(range(21), data.rows[0]).tolist()) == (2, [5, 6])


def test_a_wrapped_angle_is_not_interpolated_across_its_jump(system, table):
    flipping = np.where(np.arange(21) % 2, 1, -1) * (math.pi - 0.01)
    paths = [table(states(SLOW + 0.025, angle=flipping), "x.csv"), table(controls(SLOW), "u.csv")]
    assert (
        abs(load_trajectories(paths, system, columns={"angle": "wrap(angle - pi)"}).x[0, :, 0]).max() < 0.011
    )


def test_sparse_rows_with_a_mode_that_is_logged_when_it_changes(system, write):
    rows = [(t, f"{math.sin(t)},{math.cos(t)},,,") for t in FAST.tolist()]
    rows += [(t + 0.0004, f",,{t},{-t},") for t in SLOW.tolist()] + [(0.01, ",,,,2"), (0.51, ",,,,1")]
    text = "".join(f"{1.7e9 + t:.6f},{cells}\n" for t, cells in sorted(rows))
    data = load_trajectories(
        write("__time,/x/angle,/x/rate,/u/human,/u/motor,/mode\n" + text), system, where="mode == 2"
    )
    assert_allclose(data.t, SLOW[1:11], atol=1e-9)
    assert_array_equal(np.hstack([data.x[0, :, 0], data.u[0].ravel()]), [*np.sin(SLOW[1:11]), *SLOW[1:11]])


def test_trials_are_paired_by_label_or_by_order_and_formulas_span_files(system, table):
    both = np.tile(SLOW, 2)
    x = table(states(both, trial=np.repeat(["a", "b"], 21), ref=np.repeat([1, 2], 21)), "x.csv")
    u = table(controls(both, trial=np.repeat(["b", "a"], 21), f=np.repeat([20, 10], 21)), "u.csv")
    assert load_trajectories([x, u], system, columns={"motor": "f + ref"}).u[1][:, 0, 0].tolist() == [11, 22]
    paths = [table(kind(SLOW + k), f"{kind.__name__}{k}.csv") for kind in (states, controls) for k in (0, 5)]
    assert [t[0] for t in load_trajectories(paths, system).t] == [0, 5]
    with pytest.raises(InputError, match="one of each kind for every trial"):
        load_trajectories(paths[:3], system)


def test_ros_topics_with_the_same_heading_are_told_apart_by_their_files(system, table):
    ticks = 1_609_060_363_469_351_911 + 50_000_000 * np.arange(21)
    names = ["angle", "rate", "human", "motor"]
    paths = [
        table({"%time": ticks + 1000 * k, "field.data": SLOW + k}, f"{n}.csv") for k, n in enumerate(names)
    ]
    columns = {name: f"{name}/field.data" for name in names} | {"motor": "{motor/data} - {human/field.data}"}
    data = load_trajectories(paths, system, columns=columns)
    assert_allclose(
        np.hstack([data.t[:, None], data.x[0], data.u[1][0]]), np.c_[SLOW, SLOW, SLOW + 1, 0 * SLOW + 1]
    )


def test_sheets_at_two_rates(system, tmp_path):
    pd = pytest.importorskip("pandas")
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        pd.DataFrame(states(FAST)).to_excel(book, sheet_name="motion")
        pd.DataFrame(controls(SLOW)).to_excel(book, sheet_name="forces")
    assert_allclose(load_trajectories(tmp_path / "log.xlsx", system).x[0, :, 0], np.sin(SLOW))


def test_timestamps_keep_their_distance_between_files(system, table):
    def stamps(t):
        return (np.datetime64("2024-01-31T23:59:59.8") + (1000 * t).round().astype("m8[ms]")).astype(str)

    paths = [
        table(states(FAST) | {"t": stamps(FAST)}, "x.csv"),
        table(controls(SLOW[8:]) | {"t": stamps(SLOW[8:])}, "u.csv"),
    ]
    data = load_trajectories(paths, system)
    assert_allclose(data.u[0][0, :, 0], -2 * data.x[0, :, 0])


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (controls(SLOW + 9), "no times in common .*0 to 1 s.*9 to 10 s"),
        (controls(SLOW, angle=SLOW), "(?s)no column for .*more than one has the same signal"),
        ({"t": SLOW, "human": SLOW}, "no column for"),
        (controls(SLOW[::-1]), "u.csv, row 3.*does not increase"),
        (controls(np.tile(SLOW, 2), trial=np.repeat([1, 2], 21)), "only some of the signals have labels"),
    ],
)
def test_what_cannot_be_joined(second, message, system, table):
    with pytest.raises(InputError, match=message):
        load_trajectories([table(states(FAST), "x.csv"), table(second, "u.csv")], system)
