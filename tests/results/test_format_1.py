"""The files in format-1/ were written by the first release. Never regenerate them."""

import json
from pathlib import Path

import numpy as np
import pytest

import isdg_opt as isdg

FOLDER = Path(__file__).with_name("format-1")
TRUE = sorted(path for path in FOLDER.glob("*.json") if path.stem != "false")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("path", TRUE, ids=lambda path: path.stem)
def test_a_true_file_opens_whole_and_verifies(path, tmp_path):
    saved, result = json.loads(path.read_text())["players"], isdg.load_result(path)
    decided = [entry["status"] != "undecided" for entry in saved]
    assert list(map(bool, isdg.verify_file(path))) == decided
    for player, entry in zip(result.players, saved, strict=True):
        assert (player.status, player.gain_gap) == (entry["status"], entry["gain_gap"])
        assert (player.cost and player.cost.to_dict()) == entry["cost"]
    result.save(tmp_path / "new.json")
    assert json.loads((tmp_path / "new.json").read_text())["format"] == 2
    assert list(map(bool, isdg.verify_file(tmp_path / "new.json"))) == decided


def test_a_false_verdict_opens_with_a_warning_and_fails(tmp_path):
    # The gain is optimal for Q = I and R = I, with one input 1e-5 as strong as the other.
    path = FOLDER / "false.json"
    for _ in range(2):
        with pytest.warns(isdg.DataWarning, match="Run identify again"):
            result = isdg.load_result(path)
        assert result.players[0].status == "infeasible"
        assert not isdg.verify_file(path)[0]
        assert not result.players[0].certificate.verify()
        result.save(path := tmp_path / "again.json")
    assert isdg.check_equilibrium(result.system, [isdg.Cost(np.eye(2), [np.eye(2)])], result.gains)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("boundary", lambda entry: entry["cost"].update(Q=[[0.6, 0], [0, 0]], R=[[[0.4]]])),
        ("boundary", lambda entry: entry.update(gain_gap=5e-7)),
        ("infeasible", lambda e: e["certificate"]["witness"]["conditions"][0].update(gain_change=[[1, 0]])),
    ],
)
def test_an_altered_old_file_fails(tmp_path, name, change):
    document = json.loads((FOLDER / f"{name}.json").read_text())
    change(document["players"][0])
    (tmp_path / "r.json").write_text(json.dumps(document))
    assert not isdg.verify_file(tmp_path / "r.json")[0]


def test_the_reference_forgeries(reference):
    paths = sorted((reference / "faults/forged").glob("*.json"))
    assert paths
    for path in paths:
        (check,) = isdg.verify_file(path)
        if path.stem == "hidden_rules":
            assert check
            assert "Q diagonal; Q[x1,x1] = 100 R[u1,u1]" in check.message
            continue
        assert not check, path.stem
        with pytest.warns(isdg.DataWarning, match="again"):
            isdg.load_result(path)
