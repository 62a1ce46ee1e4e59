import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import isdg_opt as isdg
from isdg_opt.cli.main import run
from tests.textbook import double_integrator

COMMANDS = [
    "demo",
    "init",
    "identify",
    "compare",
    "verify",
    "explore",
    "rank",
    "predict",
    "solve",
    "simulate",
]


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that holds the paper's game, and gives its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)
    game = isdg.example_game("paper")
    isdg.save_game(game, "game.json")
    isdg.save_game(isdg.Game(game.system, game.costs), "costs.json")
    isdg.save_game(isdg.Game(game.system.replace(A=2), game.costs), "changed.json")
    isdg.save_game(isdg.Game(game.system, gains=[0, 0]), "unstable.json")

    def call(*arguments):
        with pytest.raises(SystemExit) as end:
            run([*arguments[0].split(), *arguments[1:]])
        return end.value.code, *capsys.readouterr()

    return call


def test_help_and_version_do_not_import_cvxpy():
    code = (
        "import sys\nfrom isdg_opt.cli.main import run\n"
        f"for arguments in [['--help'], ['--version'], *([c, '--help'] for c in {COMMANDS})]:\n"
        "    try: run(arguments)\n    except SystemExit as end: assert end.code == 0\n"
        "assert 'cvxpy' not in sys.modules and 'numpy' not in sys.modules"
    )
    text = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert text.count("Example") == 1 + len(COMMANDS)
    assert isdg.__version__ in text


def test_targets_from_solving_to_comparing(cli):
    system = isdg.System([[0, 1], [0, -1]], [[[0], [1]], [[0], [1]]])
    costs = [isdg.Cost(np.diag([9, 1]), row, target=[r, 0]) for row, r in (([1, 0], 1), ([0, 1], 0.5))]
    isdg.save_game(isdg.Game(system, costs), "pair.json")
    assert "offset" in cli("solve pair.json --json solved.json")[1]
    assert cli("simulate solved.json -o pair.csv --duration 1 --dt 0.02")[0] == 0
    for source in ("solved.json", "pair.json pair.csv"):
        code, out, _ = cli(f"identify {source} --diagonal --no-cross-weights --target x1")
        assert (code, "want different values of x1" in out) == (0, True)
    found = json.loads(cli("compare pair.json pair.csv --diagonal --center mean --json -")[1])
    assert found["nested"]
    assert "cannot tell them apart" in found["conclusion"]
    assert len(json.loads(cli("solve pair.json --all --starts 3 --json -")[1])["equilibria"]) == 1


def test_a_zero_sum_result_is_verified_and_explored(cli):
    system = isdg.System([[0, 1], [-1, -0.5]], [[[0], [1]], [[1], [0]]])
    costs = [isdg.Cost(sign * np.eye(2), [sign, -25 * sign], indefinite=True) for sign in (1, -1)]
    isdg.save_game(isdg.Game(system, costs, isdg.solve_nash(system, costs).gains), "robust.json")
    code, out, _ = cli("identify robust.json --play zero-sum --diagonal --json result.json --matrices r.mat")
    assert (code, "attenuation level is 5 for u2" in " ".join(out.split())) == (0, True)
    assert cli("verify result.json")[0] == 0
    assert (
        "-0.8929" in cli("explore result.json --player 1 --bounds --chebyshev --representative analytic")[1]
    )


def test_demo(cli):
    code, out, _ = cli("demo")
    assert (code, out.count(": feasible"), out.count("is in the set")) == (0, 2, 2)


def test_solve_simulate_identify_verify(cli):
    assert cli("solve costs.json --json solved.json")[0] == 0
    assert np.ravel(isdg.load_game("solved.json").gains) == pytest.approx([1.3515, 1.2080], abs=5e-5)
    Path("run.csv").write_text(cli("simulate costs.json --x0 -1 --trials 3")[1])
    code, out, err = cli(
        "identify costs.json run.csv --json - --table t.tex --matrices m.mat --report r.html"
    )
    assert (code, err) == (0, "")
    document = json.loads(out)
    assert [player["gain"][0][0] for player in document["players"]] == pytest.approx(
        [1.3515, 1.2080], abs=5e-5
    )
    assert "tabular" in Path("t.tex").read_text()
    assert "feasible" in Path("r.html").read_text()
    Path("result.json").write_text(out)
    assert cli("verify result.json")[0] == 0
    document["players"][1]["cost"]["Q"][0][0] *= 1.01
    Path("result.json").write_text(json.dumps(document))
    code, out, _ = cli("verify result.json")
    assert (code, out.count(": verified"), out.count("NOT verified")) == (1, 1, 1)


@pytest.mark.parametrize(
    ("task", "entry", "truth"), [("tracking", "cursor", 500), ("disturbance", "error", 2000)]
)
def test_a_starter_for_a_person_needs_no_flags(cli, task, entry, truth):
    code, text, _ = cli(
        cli(f"init study --task {task}")[1].split("Try: isdg-opt ")[1] + " --json result.json"
    )
    low, high = isdg.load_result("result.json").players[0].intervals(0.99, [f"Q[{entry}]"]).ends[0][:2]
    assert code == 0 and truth / 10 < low < truth < high < 10 * truth and "left out" in text


def test_the_starter_files_lead_back_to_their_costs(cli):
    advice = cli("init study")[1].split("Try: isdg-opt ")[1]
    code, out, _ = cli(advice + " --json - --bootstrap 40")
    assert code == 0
    assert np.diag(json.loads(out)["players"][0]["cost"]["Q"]) == pytest.approx([3600, 400], rel=0.05)
    before = Path("study/game.json").read_bytes()
    assert cli("init study")[0] == 2
    assert Path("study/game.json").read_bytes() == before


def test_the_starter_file_can_be_solved_and_its_optional_keys_may_go(cli):
    assert "Q[position] of Human = 3600" in cli("init study")[1]
    document = json.loads(Path("study/game.json").read_text())
    assert cli("solve study/game.json")[0] == 0
    assert "never reads" in document["meta"]["Q"] and "motor_noise" in document["meta"]["noise"]
    del (
        document["meta"],
        document["Q"],
        document["R"],
        document["noise"],
        document["parameters"]["motor_noise"],
        document["identify_options"],
    )
    Path("bare.json").write_text(json.dumps(document))
    assert "Noise: none" in cli("inspect bare.json study/recording.csv")[1]


def test_inspect_names_every_further_key(cli):
    seen = {"perception": [{"x2 - x1": 0.1}], "exogenous": ["x1"], "coloured_noise": ["u1"], "discount": 0.1}
    system = isdg.System(-np.eye(2), [[[0], [1]]], E=np.eye(2), constant_force=[0, 1], **seen)
    isdg.save_game(system, "seen.json")
    given = cli("inspect seen.json")[1].partition("Also given: ")[2].strip()
    assert set(given.split(", ")) == {*seen, "constant_force", "parameters"}


def test_any_verdict_exits_0_and_no_answer_exits_1(cli):
    isdg.save_game(double_integrator(1, 1), "bad.toml")
    code, out, _ = cli("identify bad.toml")
    assert (code, "infeasible" in out, "would pay" in out) == (0, True, True)
    code, out, err = cli("identify game.json --time-limit 0")
    assert (code, "undecided" in out, "time limit" in err) == (1, True, True)
    isdg.save_game(isdg.Game(isdg.System(1, [0]), [isdg.Cost(1, [1])]), "hopeless.json")
    assert cli("solve hopeless.json")[0] == 1


def test_explore_reaches_the_geometry(cli):
    cli("identify game.json --json result.json")
    code, out, _ = cli(
        "explore result.json --player 1 --bounds --chebyshev --minimax --vertices --sample 3 "
        "--contains game.json --extreme Q[x1]=-1 --function Q[x1]=2 --function R[u1] --ratio R[u1]/Q[x1] "
        "--prior game.json --representative margin --plot set.png --json -"
    )
    (found,) = json.loads(out)["players"]
    assert (code, found["contains"], len(found["samples"]), len(found["vertices"])) == (0, True, 3, 2)
    assert found["chebyshev"]["radius"] == pytest.approx(0.491607, abs=1e-6)
    assert (found["extreme"]["Q"], found["extreme"]["admissible"]) == ([[0]], False)
    assert found["function"]["high"] == pytest.approx(2 * 0.731877 + 0.268123, abs=1e-5)
    assert found["R[u1]/Q[x1]"]["high"] is None
    assert found["nearest"]["Q"] == [[pytest.approx(2 / 3.5)]]
    assert Path("set.png").read_bytes().startswith(b"\x89PNG")


def test_a_structure_file_pooling_ranking_and_prediction(cli):
    Path("prior.toml").write_text('[[players]]\nratios = {"Q[x1]/R[u1]" = 2}\n[[players]]\n')
    document = json.loads(cli("identify game.json --structure prior.toml --json -")[1])
    assert [player["dimension"] for player in document["players"]] == [1, 2]
    cli("solve changed.json --json solved.json")
    document = json.loads(
        cli("identify game.json --condition solved.json --normalization control --json -")[1]
    )
    assert document["players"][1]["cost"]["Q"] == [[pytest.approx(1.5)]]
    cli("identify game.json --json result.json")
    ranking = json.loads(cli("rank result.json game.json changed.json --json -")[1])
    assert ranking["candidates"][0]["candidate"] == "changed.json"
    assert "not a bound" in cli("predict result.json changed.json --samples 5")[1]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("identify missing.json", "no file missing.json"),
        ("identify costs.json", "has no gains K"),
        ("identify unstable.json", "not make the closed loop"),
        ("identify game.json game.json", "game.json"),
        ("identify game.json --method magic", "Unknown method"),
        ("identify game.json --solver mosek", "Unknown solver"),
        ("identify game.json --level 95", "between 0 and 1"),
        ("identify game.json --player 3", "no player"),
        ("identify game.json --window 0:1", "no DATA"),
        ("identify game.json --json game.json", "already an input"),
        ("identify game.json --json nowhere/r.json", "no folder"),
        ("identify game.json --structure game.json", "unknown key"),
        ("identify game.json --normalization Q[y]", "not an entry"),
        ("identify game.json --tolerance -1", "at least 0"),
        ("verify game.json", "not a result file"),
        ("solve unstable.json", "has no costs"),
        ("simulate game.json --x0 1,a", "needs a number"),
        ("simulate game.json --dt 0", "above 0"),
        ("simulate game.json --trials 99999999999", "fewer trials"),
        ("simulate unstable.json", "stable"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(cli, command, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    code, out, err = cli(command)
    assert (code, out) == (2, "")
    assert message in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_ctrl_c_leaves_the_old_file_and_no_partial_one(cli, monkeypatch):
    def interrupt(descriptor):
        raise KeyboardInterrupt

    Path("result.json").write_text("old")
    before = set(Path().iterdir())
    monkeypatch.setattr(os, "fsync", interrupt)
    assert cli("identify game.json --json result.json")[0] == 130
    assert (set(Path().iterdir()), Path("result.json").read_text()) == (before, "old")


def test_names_are_not_terminal_markup(cli):
    game = isdg.example_game("paper")
    system = game.system.replace(players=["[bold]A[/x]", "\x1b[31mB"])
    isdg.save_game(isdg.Game(system, gains=game.gains), "names.json")
    out = cli("identify names.json")[1]
    assert "[bold]A[/x]: feasible" in out
    assert "\x1b" not in out


def test_a_cross_term_is_a_flag(cli):
    isdg.save_game(double_integrator(1, 1), "slow.json")
    assert "--cross-term" in cli("identify slow.json")[1]
    code, out, _ = cli("identify slow.json --cross-term --json crossed.json")
    assert code == 0 and "N[x1,u1]" in out and "Player 1: feasible" in out
    assert cli("verify crossed.json")[0] == 0
    assert "N[x2,u1]" in cli("explore crossed.json --bounds")[1]


def test_a_missing_argument_is_named(cli):
    code, _, err = cli("identify")
    assert code == 2 and "Missing argument" in err and "GAME" in err
