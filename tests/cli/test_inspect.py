import json

import numpy as np
import pytest
import scipy.io

from isdg_opt.cli.main import run

GAME = {"A": [[0, 1], [0, 0]], "B": [[[0], [1]]], "K": [[[1, 2]]], "units": {"x1": "m"}}
LOG = "trial,t/ms,x1 [mm],x2,u,f,mode\n1,0,500,1,3,1,2\n1,20,,1,3,1,2\n1,40,700,1,5,1,2\n1,60,0,0,0,0,1\n"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "game.json").write_text(json.dumps(GAME))
    (tmp_path / "log.csv").write_text(LOG)

    def command(*arguments, code=0):
        with pytest.raises(SystemExit) as stop:
            run(list(arguments))
        assert stop.value.code == code
        return " ".join("".join(capsys.readouterr()).split())

    return command


def test_inspect_shows_columns_units_clock_trials_and_dropped_rows(command):
    shown = command("inspect", "game.json", "log.csv", "--column", "u1=u - f", "--where", "mode == 2")
    for part in (
        "States: x1 [m], x2",
        "x1 column 3 ('x1 [mm]') mm m 0.5 0.7",
        "u1 u - f 2 4",
        "Clock: column 2 ('t/ms'), from 0 to 0.04 s",
        "Trials: 1 of 2 samples, by column 1 ('trial')",
        "2 of 4 kept, 1 dropped for missing values, 1 left out",
    ):
        assert part in shown


def test_inspect_without_a_game_lists_what_a_file_holds(command):
    scipy.io.savemat("log.mat", {"rec": {"Y": np.ones((5, 2))}})
    shown = command("inspect", "log.csv", "log.mat")
    assert "2 t/ms ms clock" in shown and "rec.Y 5x2 numbers" in shown
    assert "--where needs a game" in command("inspect", "log.csv", "--where", "mode == 2", code=2)


@pytest.mark.parametrize("name", ["log.csv", "log.mat"])
def test_simulate_keeps_the_data_that_it_replaces(name, command, tmp_path):
    (tmp_path / name).write_text(LOG)
    simulate = ["simulate", "game.json", "--duration", "0.1", "--trials", "2", "-o", name]
    assert f"is now in {name}.bak1" in command(*simulate)
    assert ".bak" not in command(*simulate)
    command(*simulate, "--seed", "1")
    assert sorted(path.suffix for path in tmp_path.glob("*.bak*")) == [".bak1", ".bak2"]
    assert (tmp_path / f"{name}.bak1").read_text() == LOG
