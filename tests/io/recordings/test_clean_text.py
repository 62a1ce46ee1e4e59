import numpy as np
import pytest

from isdg_opt.errors import InputError
from isdg_opt.io import limits
from isdg_opt.io.recordings.readers import delimited
from isdg_opt.io.recordings.trajectories import load_trajectories

HEADER = "note,trial,t,angle,rate,human,motor\n"
VALUES = np.random.default_rng(0).standard_normal((600, 4)).tolist()
CLEAN = HEADER + "".join(
    f"ok,{k // 200},{k % 200 / 8},{a},{b},{c:.3f},{d:.2e}\n" for k, (a, b, c, d) in enumerate(VALUES)
)
LATE = CLEAN.splitlines(keepends=True)[550]


def outcome(path, system, **options):
    try:
        data = load_trajectories(path, system, **options)
    except InputError as error:
        return str(error)
    trials = [data.trial(k) for k in range(data.n_trials)]
    return [[np.asarray(part).tolist() for part in trial] for trial in trials], data.notes, data.dropped_rows


@pytest.mark.parametrize(
    ("text", "is_clean"),
    [
        (CLEAN, True),
        (CLEAN.replace("\n", "\r\n") + "\r\n", True),
        ("\ufeffTitle\n" + CLEAN.replace(",", " ").rstrip(), True),
        (CLEAN.replace(",", ";").replace("\nok;2;", "\nok;02;"), True),
        (CLEAN.replace(LATE, "ok,2,18.625,nan,1,1,1\n"), True),
        (CLEAN.replace(LATE, "ok,2,18.625,inf,1,1,1\n"), True),
        (CLEAN.replace(LATE, LATE + LATE), True),
        *(
            (CLEAN.replace(LATE, row), False)
            for row in ("\n" + LATE, "#" + LATE, HEADER, LATE[3:], "9," + LATE)
        ),
        (CLEAN.replace(LATE, "ok,2,18.625,,1,1,1\n"), False),
        (CLEAN.replace(LATE, "ok,2,18.625,1_0,1,1,1\n"), False),
        (CLEAN.replace("\nok,2,", "\nok,a rather long label,"), True),
        (CLEAN.replace(LATE, LATE.replace("ok,2,", "ok,a rather long label,")), False),
        (CLEAN + "Total,2,99,1,1,1,1\n", False),
    ],
    ids=lambda value: "" if isinstance(value, str) else str(value),
)
def test_the_short_cut_gives_what_the_careful_reader_does(text, is_clean, system, write, monkeypatch):
    path, read_clean, tables = write(text), delimited.read_clean, []
    monkeypatch.setattr(
        delimited, "read_clean", lambda *given: tables.append(read_clean(*given)) or tables[-1]
    )
    quick = outcome(path, system, where="note == 'ok' and trial >= 0"), outcome(path, system)
    assert (tables[-1] is not None) == is_clean
    monkeypatch.setattr(delimited, "read_clean", lambda *given: None)
    assert quick == (outcome(path, system, where="note == 'ok' and trial >= 0"), outcome(path, system))


def test_a_file_one_row_over_the_limit_is_refused_before_it_is_parsed(system, write, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ROWS", 600)
    assert load_trajectories(write(CLEAN), system).n_samples == 600
    monkeypatch.setattr(delimited, "collect", None)
    with pytest.raises(InputError, match="more than 600 rows"):
        load_trajectories(write(CLEAN + LATE), system)
