"""Where each player wants the states to be, from the offsets of their laws."""

import numpy as np
import pytest

import isdg_opt as isdg
from experiments import play

LOAD = isdg.System(**play.LOAD)
COSTS = [
    isdg.Cost(np.diag([40, 4]), [1, 0], target=[1, 0]),
    isdg.Cost(np.diag([20, 6]), [0, 1], target=[0.5, 0]),
]


def structure(target="x1", **changes):
    return isdg.Structure(**{"diagonal": True, "cross_weights": False, "target": target} | changes)


def exact(system, costs, of, **options):
    found = isdg.solve_nash(system, costs)
    return isdg.identify(system, gains=found.gains, offsets=found.offsets, structure=of, **options)


def recorded(system, costs, seed, sensors=(0.0, 0.2)):
    starts = np.random.default_rng(seed).normal(size=(30, system.n_states))
    return isdg.simulate(
        system, isdg.solve_nash(system, costs), starts, 2, 0.02, seed=seed, sensor_noise=sensors
    )


def covers(found, truth, width):
    low, high = found.interval(0.999)
    return low <= truth <= high <= low + width


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"constant_force": [0.1, -2], "discount": 0.2},
        {"D": [[[0], [0.1]]] * 2},
        {"hold": 0.05, "constant_force": [0, 1]},
    ],
)
def test_exact_laws_give_the_targets(changes):
    result = exact(LOAD.replace(**changes), COSTS, structure())
    for player, cost in zip(result.players, COSTS):
        assert (player.target["x1"].value, *player.target["x1"].interval()) == pytest.approx(
            [cost.target[0]] * 3
        )
    assert "want different values of x1" in result.summary()


def test_two_targets_of_a_player_with_two_inputs():
    system = isdg.System(
        np.block([[np.zeros((2, 2)), np.eye(2)], [np.array([[-1, 0.3], [0.3, -2]]), -np.eye(2)]]),
        [np.eye(4)[:, 2:]],
    )
    cost = isdg.Cost(np.diag([5, 9, 1, 2]), [np.eye(2)], target=[1, -2, 0, 0])
    found = exact(system, [cost], structure(["x1", "x2"])).players[0].target
    assert [one.value for one in found.values()] == pytest.approx([1, -2])
    assert (
        "No targets on the named states alone"
        in exact(system, [cost], structure()).players[0].target["x1"].note
    )
    data = recorded(system, [cost], 0, (0.0, 0.05))
    noisy = isdg.identify(system, data, structure=structure(["x1", "x2"])).players[0].target
    assert covers(noisy["x1"], 1, 0.1)
    assert covers(noisy["x2"], -2, 0.1)
    assert np.isnan(isdg.identify(system, data, structure=structure()).players[0].target["x1"].value)


def test_what_the_offsets_leave_open_is_said():
    # A velocity's target changes no lasting motion, and one offset cannot give two targets.
    found = exact(LOAD, COSTS, structure(["x1", "x2"])).players[0].target
    assert (found["x1"].value, found["x2"].interval(), found["x2"].error) == (
        pytest.approx(1),
        (-np.inf, np.inf),
        np.inf,
    )
    discounted = exact(LOAD.replace(discount=0.5), COSTS, structure(["x1", "x2"]))
    assert all("leave it open" in one.note for one in discounted.players[0].target.values())
    assert "leave it open" in discounted.summary()


def test_a_cost_that_is_open_leaves_a_range():
    player = exact(
        LOAD, COSTS, structure(cross_weights=True, bounds={"R[u2]": (0, 0.005)}), players=[0]
    ).players[0]
    low, high = player.target["x1"].interval()
    assert low - 1e-6 <= 1 <= high + 1e-6
    assert 1e-3 < high - low < 1
    assert "weights that the gains leave open" in player.target["x1"].note


@pytest.mark.parametrize("name", ["known plant", "constant force", "fitted plant", "no velocity"])
def test_intervals_cover_planted_targets(name):
    covered, widths = np.vstack([play.target_run(name, np.random.default_rng(seed)) for seed in range(2)]).T
    assert covered.sum() >= 3
    assert widths.max() < 0.1


def test_targets_are_pooled_saved_and_studied(tmp_path):
    heavy = LOAD.replace(B=[0.5 * b for b in LOAD.B])
    conditions = [
        isdg.Condition(system, recorded(system, COSTS, k)) for k, system in enumerate((LOAD, heavy))
    ]
    result = isdg.identify_pooled(conditions, structure=structure())
    assert covers(result.players[1].target["x1"], 0.5, 0.02)
    result.save(tmp_path / "result.json")
    assert isdg.load_result(tmp_path / "result.json").players[1].target["x1"].interval() == pytest.approx(
        result.players[1].target["x1"].interval()
    )
    assert "want different values" in result._repr_html_()
    study = isdg.identify_study(
        LOAD, {"a": conditions[0].data}, structure=structure(), weights=["target[x1] of Player 2"]
    )
    assert study.table()["estimate"] == pytest.approx([0.5], abs=0.01)


@pytest.mark.parametrize("unmeasured", [None, "x2"])
def test_an_undeclared_force_is_not_taken_for_a_wish(unmeasured):
    system = LOAD.replace(unmeasured=unmeasured)
    pushed = system.replace(constant_force=[0, -1])
    data = recorded(pushed, COSTS, 0, (0.001, 0.2))
    with pytest.warns(isdg.DataWarning, match="constant force that the system does not declare"):
        isdg.identify(system, data, structure=structure())
    result = isdg.identify(pushed, data, structure=structure())
    assert not any("constant force" in doubt.text for doubt in result.doubts)


def test_the_plotted_model_settles_where_the_recording_does():
    data = recorded(LOAD, COSTS, 0)
    lines = isdg.plot_trajectories(isdg.identify(LOAD, data, structure=structure()), signal="x1").get_lines()
    model = next(line for line in lines if line.get_linestyle() == "--")
    assert model.get_ydata()[-1] == pytest.approx(np.mean([x[-1, 0] for x in data.x]), abs=0.02)


def test_a_shared_target():
    system, cost = LOAD.replace(A=[[0, 1], [-3, -1.5]]), isdg.Cost(np.diag([40, 4]), [1, 2], target=[0.7, 0])
    result = isdg.identify(
        system, recorded(system, [cost, cost], 0), structure=structure(), play="cooperative"
    )
    assert covers(result.players[1].target["x1"], 0.7, 0.03)


@pytest.mark.parametrize("sensors", [0.0, (0.0, 0.2)])
def test_an_undeclared_offset_is_named(sensors):
    system = LOAD.replace(E=None)
    data = isdg.simulate(
        system, isdg.solve_nash(system, COSTS), [0, 0], 10, 0.01, seed=0, sensor_noise=sensors
    )
    with pytest.warns(isdg.DataWarning):
        doubts = isdg.identify(system, data, structure=structure(())).doubts
    assert "delay" not in [doubt.kind for doubt in doubts]
    assert any("constant offset" in doubt.text and "--target" in doubt.text for doubt in doubts)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"delay": [0.1, 0]}, "delays"),
        ({"D": "proportional"}, "fitted C or D"),
        ({"unmeasured": ["x1"]}, "where x1 rests"),
    ],
)
def test_what_does_not_combine_is_refused(changes, reason):
    with pytest.raises(isdg.InputError, match=reason):
        isdg.identify(LOAD.replace(**changes), recorded(LOAD, COSTS, 0), structure=structure())


def test_known_gains_need_their_offsets():
    with pytest.raises(isdg.InputError, match="exact gains with offsets"):
        isdg.identify(LOAD, gains=isdg.solve_nash(LOAD, COSTS).gains, structure=structure())


def test_the_reference_recording(reference):
    system = isdg.load_game(reference / "faults/play/two_targets.json").system
    data = isdg.load_trajectories(reference / "faults/play/two_targets.csv", system)
    with pytest.warns(isdg.DataWarning, match="constant offset"):
        assert {doubt.kind for doubt in isdg.identify(system, data).doubts} == {"fit"}
    with pytest.warns(isdg.DataWarning, match="controls are held"):  # So they were, to round-off.
        result = isdg.identify(system, data, structure=structure(), normalization="control")
    np.testing.assert_allclose(
        [p.cost.Q.diagonal() for p in result.players], [[1600, 0.16], [2000, 1]], rtol=1e-3
    )
    costs = [isdg.Cost(p.cost.Q, p.cost.R, target=[p.target["x1"].value, 0]) for p in result.players]
    np.testing.assert_allclose(
        np.ravel(isdg.solve_nash(system, costs).offsets), [20.543667, 14.335291], rtol=1e-5
    )
