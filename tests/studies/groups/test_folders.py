import pytest

import isdg_opt as isdg
from isdg_opt.studies.groups.folders import find_files


def found(folder, names, pattern=""):
    for name in names.split():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    files, notes = find_files(folder / pattern)
    return {"|".join(filter(None, labels)): len(paths) for labels, paths in files.items()}, " ".join(notes)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("p10.csv p2.xlsx game.json .p3.csv ~$p2.xlsx", "p2 p10"),
        ("subject_1.csv subject_2.csv", "subject_1 subject_2"),
        ("p1_calm.csv p1_fast.csv p2_calm.CSV", "p1|calm p1|fast p2|calm"),
        ("p_1/calm.csv p_1/very_fast.csv p_2/calm.csv", "p_1|calm p_1|very_fast p_2|calm"),
    ],
)
def test_usual_layouts_need_no_pattern(names, expected, tmp_path):
    files, notes = found(tmp_path, names)
    assert list(files) == expected.split() and "read as {participant}" in notes


@pytest.mark.parametrize("names", ["a_p1.csv a_p2.csv a_p3.csv b_p1.csv", "p1_a_1.csv p1_a_2.csv p2_a_1.csv"])
def test_a_doubtful_layout_asks_for_a_pattern(names, tmp_path):
    with pytest.raises(isdg.InputError, match=r"Cannot tell which part .* Give a pattern"):
        found(tmp_path, names)


def test_a_pattern_gathers_trials_and_names_what_it_leaves_out(tmp_path):
    names = "old/p1/p1(a).1.csv old/p1/p1(a).2.csv young/p2/p2(b).1.csv young/p2/p3(b).1.csv"
    files, notes = found(tmp_path, names, "{group}/{participant}/{participant}({condition}).*.csv")
    assert files == {"p1|a|old": 2, "p2|b|young": 1} and "young/p2/p3(b).1.csv" in notes


@pytest.mark.parametrize(
    ("pattern", "words"),
    [
        ("{condition}.csv", "needs {participant}"),
        ("{participant}_{day}.csv", "not {day}"),
        ("{participant}.mat", "for example, p1.csv"),
        ("missing", "no folder"),
    ],
)
def test_a_bad_pattern_is_explained(pattern, words, tmp_path):
    with pytest.raises(isdg.InputError, match=words):
        found(tmp_path, "p1.csv", pattern)
