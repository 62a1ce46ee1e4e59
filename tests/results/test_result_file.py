import json
import pickle
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import scipy.io

import isdg_opt as isdg
from tests.textbook import DIAGONAL, double_integrator, flat, recording

pytestmark = pytest.mark.filterwarnings("ignore::isdg_opt.DataWarning")
PINNED = isdg.random_game(2, (2, 1), seed=1, diagonal=True, cross_weights=False)
PAPER = isdg.example_game("paper")


def known(game, **options):
    return isdg.identify(game.system, gains=game.gains, **options)


def unstable(**options):
    data = isdg.simulate(
        PAPER.system, [0.3, 0.3], [1.0], 1, 0.1, 30, 0, sensor_noise=0.01, allow_unstable=True
    )
    return isdg.identify(PAPER.system, data, **options)


RESULTS = {
    "feasible": lambda: known(PAPER, normalization="control"),
    "boundary": lambda: known(double_integrator(1, np.sqrt(2))),
    "infeasible": lambda: known(double_integrator(1, 1)),
    "undecided": lambda: known(PAPER, time_limit=0),
    "tolerance": lambda: known(double_integrator(1, 1.41), tolerance=0.005),
    "noisy": lambda: isdg.identify(
        PINNED.system, recording(PINNED, 40, 0), structure=DIAGONAL, center="mean"
    ),
    "structured": lambda: known(
        PINNED, structure=isdg.Structure(outputs=np.eye(2), bounds={("Q", 0, 0): (0.01, None)})
    ),
    "unbounded": lambda: known(PAPER, normalization="Q[x1]"),
    "pooled": lambda: isdg.identify_pooled(
        [
            isdg.Condition(PAPER.system.replace(A=a, discount=0.1), gains=PAPER.gains, name=f"A={a}")
            for a in (1, 0.9)
        ]
    ),
    "one player": lambda: known(PAPER, players=[1]),
    "unstable": unstable,
    "stabilized": lambda: unstable(stabilize=True),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_a_result_loads_back_whole(tmp_path, kind):
    result, path = RESULTS[kind](), tmp_path / "result.json"
    text = result.summary()
    result.save(path)
    json.loads(path.read_text(), parse_constant=pytest.fail)
    loaded = isdg.load_result(path)
    assert loaded.to_json() == path.read_text()
    assert loaded.summary() == text
    assert list(map(bool, isdg.verify_file(path))) == [
        player.status != "undecided" for player in result.players
    ]
    for new, old in zip(loaded.players, result.players):
        if old.cost is not None:
            assert np.array_equal(flat(new.cost), flat(old.cost))
            assert new.certificate.verify()
            assert (new.nearest or new).certificate.verify()
            assert (new.nearest or new).solution_set.contains(old.cost)


def test_a_file_of_format_1_still_opens():
    result = isdg.load_result(Path(__file__).with_name("result-format-1.json"))
    assert [player.status for player in result.players] == ["infeasible", "feasible"]
    assert all(result.verify())
    assert result.estimate.n_trials == 40
    assert result.players[0].intervals().ends.shape == (7, 4)


def test_a_file_says_that_it_lacks_the_users_own_constraints(tmp_path):
    known(PAPER, structure=isdg.Structure(constraints=lambda Q, R: [cp.square(Q) <= 0.1])).save(
        tmp_path / "r.json"
    )
    loaded = isdg.load_result(tmp_path / "r.json")
    assert all(loaded.verify())
    assert "feasible" in loaded.summary()
    with pytest.raises(isdg.InputError, match="cannot hold"):
        loaded.players[0].solution_set.bounds()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.update(format=3), "Upgrade"),
        (lambda d: d.pop("game"), "not a result file"),
        (lambda d: d.update(players=[]), "no players"),
        (lambda d: d["players"][0].pop("source"), "'source' is missing"),
        (lambda d: d["players"][0]["cost"].update(Q=[[7.0]]), "Not proved"),
        (lambda d: d["players"][0]["rules"]["normalization"]["terms"].pop(), "stated scale"),
        (lambda d: d["options"].update(structure=None), "not a list"),
        (lambda d: d["observations"][0].update(estimate=[]), "damaged"),
        (lambda d: d["players"][0].update(status="infeasible"), "not the one"),
        (lambda d: d["players"][0].update(cost=None), "damaged"),
    ],
)
def test_a_damaged_file_is_named(tmp_path, change, message):
    document = known(PAPER).to_dict()
    change(document)
    (tmp_path / "r.json").write_text(json.dumps(document))
    with pytest.raises(isdg.InputError, match=message):
        isdg.load_result(tmp_path / "r.json")


def test_matrices_go_to_matlab(tmp_path):
    result = RESULTS["noisy"]()
    result.save(tmp_path / "r.mat")
    saved = scipy.io.loadmat(tmp_path / "r.mat", simplify_cells=True)
    assert np.array_equal(saved["Q"][1], result.players[1].cost.Q)
    assert np.array_equal(saved["R"][0][0], result.players[0].cost.R[0])
    assert np.array_equal(saved["K_covariance"], result.estimate.covariance)


def test_a_result_can_be_sent_to_another_process():
    game = isdg.random_game(22, (1, 1), seed=0)
    for result in (RESULTS["noisy"](), known(game)):
        text = result.summary()
        assert pickle.loads(pickle.dumps(result)).summary() == text
