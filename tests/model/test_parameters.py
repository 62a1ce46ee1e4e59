"""Entries that are expressions in parameters."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from isdg_opt import Game, InputError, System, Trajectories

PUSH = [[0], ["1/mass"]]
LOAD = {
    "A": [[0, 1], [0, "-damping/mass"]],
    "B": [PUSH, PUSH],
    "parameters": {"mass": {"guess": 8}, "damping": {"value": 4, "error": 0.5}},
}


def test_the_matrices_hold_the_entries_at_the_guesses():
    system = pickle.loads(
        pickle.dumps(System(**LOAD, C=np.array([["0", "?"], ["2*pi", "0"]]), E=[0, "mass"]))
    )
    assert_allclose(system.A, [[0, 1], [0, -0.5]])
    assert_allclose(np.hstack(system.B), [[0, 0], [0.125, 0.125]])
    assert_allclose(system.noise[0].C, [[0, 0], [2 * np.pi, 0]])
    assert_allclose(system.E, [[0], [8]])
    assert set(system.uncertain) == {"mass", "damping", "C[x1,x2]"}


def test_proportional_noise_gives_each_control_a_channel_that_follows_B():
    system = System(**LOAD, D="proportional").replace(parameters={"control_noise_2": 0.5, "mass": 2})
    first, second = (np.hstack(channel.D) for channel in system.noise)
    assert_allclose(first, [[0, 0], [0.05, 0]])
    assert_allclose(second, [[0, 0], [0, 0.25]])
    assert system.uncertain == ("damping", "control_noise_1")
    assert len(system.replace(C=np.eye(2)).noise) == 3 and not system.replace(D=None).formulas.proportional


def test_a_copy_and_a_document_keep_the_expressions():
    system = System(**LOAD, D="proportional", delay=[0.1, 0])
    document = Game(system.replace(discount=1)).to_dict()
    assert {key: document[key] for key in ("A", "B")} == {key: LOAD[key] for key in ("A", "B")}
    assert (document["D"], document["delay"]) == ("proportional", [0.1, 0])
    assert document["parameters"]["damping"] == {"value": 4, "error": 0.5}
    assert "damping" not in system.replace(A=system.A).parameters


def test_a_delay_may_name_a_parameter():
    system = System(0, 1, parameters={"lateness": {"guess": 0.2}}, delay="lateness")
    assert (system.delay, system.uncertain, System(0, 1).delay) == (("lateness",), (), (0,))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": [[0, 1], [0, "-damping/mas"]]}, r"A\[x2,x2\]: There is no parameter 'mas'. Did you mean"),
        ({"E": [0, "1/(mass - 8)"]}, r"E\[x2,1\] = 1/\(mass - 8\) is not a finite number at mass = 8"),
        ({"noise": [(None, None), (None, [[0, "1 +"], [0, 0]])]}, r"D2\[x2,u1\]"),
        (
            {"parameters": {"mass": 1, "damping": {"value": 1, "error": -1}}},
            "error of the parameter 'damping'",
        ),
        ({"parameters": {"mass": {"guess": 1, "error": 1}}}, "'mass' has 'guess' and 'error'"),
        ({"parameters": {"mass": {"guess": np.nan}}}, "guess of the parameter 'mass'"),
        (
            {"parameters": {"mass": 1, "damping": 1, "spring": {"guess": 1}}},
            "No entry uses the parameter 'spr",
        ),
        ({"parameters": ["mass"]}, "parameters must map"),
        ({"delay": 0.1}, "for each of 2 players"),
        ({"delay": [-1, 0]}, "delay of Player 1"),
        ({"delay": ["late", 0]}, "'late', which is no parameter"),
        ({"delay": [1.5, 0], "time": "discrete"}, "must be whole"),
    ],
)
def test_bad_input_names_the_entry_or_the_parameter(changes, message):
    with pytest.raises(InputError, match=message):
        System(**(LOAD | changes))


def test_a_player_may_be_unrecorded():
    data = Trajectories(np.arange(5), np.ones((3, 5, 2)), [None, np.ones((3, 5))])
    again = Trajectories.from_trials([data.trial(0), data.trial(2)])
    assert (again.unrecorded, again.n_inputs, again.n_trials) == ((0,), (0, 1), 2)
