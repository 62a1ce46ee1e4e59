import dataclasses
import pickle

import numpy as np
import pytest
from scipy import signal, sparse

from isdg_opt.errors import DataWarning, InputError
from isdg_opt.model.cost import Cost
from isdg_opt.model.game import Game
from isdg_opt.model.system import System, as_gains

A = [[0.0, 1.0], [-2.0, -3.0]]
B = np.array([[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]])


@pytest.mark.parametrize(
    ("A", "B", "inputs"),
    [
        (1, 1, (1,)),
        (1, [1, 2], (1, 1)),
        (A, [0, 1], (1,)),
        (A, [[0], [1]], (1,)),
        (A, np.eye(2), (2,)),
        (A, [np.eye(2)], (2,)),
        (A, [np.ones(2), np.ones(2)], (1, 1)),
        (A, [B[:, :2], B[:, 2]], (2, 1)),
        (sparse.csr_array(A), [B.tolist()], (3,)),
    ],
)
def test_scalars_lists_and_arrays_are_read(A, B, inputs):
    system = System(A, B)
    assert system.n_inputs == inputs
    assert all(b.shape == (system.n_states, m) for b, m in zip(system.B, inputs))


def test_a_missing_half_of_a_channel_is_zero():
    system = System(A, [B], noise=[{"C": A}, {"D": [B]}])
    np.testing.assert_array_equal(system.noise[0].C, A)
    np.testing.assert_array_equal(system.noise[1].D[0], B)
    assert not system.noise[0].D[0].any() and not system.noise[1].C.any()


def test_a_system_is_immutable_and_detached_from_its_arguments():
    given = np.array(A)
    system = System(given, [B], C=given, E=given)
    given[0, 0] = 9
    for array in (system.A, system.noise[0].C, system.E):
        assert array[0, 0] == 0
    for array in (system.A, system.B[0], system.noise[0].C, system.noise[0].D[0], system.E):
        with pytest.raises(ValueError, match="read-only"):
            array[0, 0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        system.A = given


def test_replace_and_pickle_keep_the_rest():
    system = System(1, [1, 2], 0.2, [0.3, 0.4], E=1, discount=0.1, states=["p"], players=["a", "b"])
    before = Game(system).to_dict()
    assert Game(pickle.loads(pickle.dumps(system))).to_dict() == before
    assert Game(system.replace(A=5)).to_dict() == before | {"A": [[5.0]]}
    assert Game(system.replace(C=0.7)).to_dict()["noise"] == [{"C": [[0.7]], "D": [[[0.3]], [[0.4]]]}]


@pytest.mark.parametrize("library", ["scipy", "control"])
@pytest.mark.parametrize(("dt", "time"), [((), "continuous"), ((0.1,), "discrete"), ((True,), "discrete")])
def test_state_space_models(library, dt, time):
    matrices = A, B, np.eye(2), np.ones((2, 3))
    if library == "control":
        model = pytest.importorskip("control").ss(*matrices, *dt)
    else:
        model = signal.StateSpace(*matrices, **({"dt": dt[0]} if dt else {}))
    system = System.from_statespace(model, inputs=[2, 1], states=["p", "v"])
    assert (system.time, system.n_inputs, system.noise, system.states) == (time, (2, 1), (), ("p", "v"))
    np.testing.assert_array_equal(system.A, A)
    np.testing.assert_array_equal(np.hstack(system.B), B)
    with pytest.raises(InputError, match="adds up to 2, but the model has 3 inputs"):
        System.from_statespace(model, inputs=[1, 1])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": B}, "A is 2×3, but must be square"),
        ({"A": [[1, 2], [3]]}, "rows of different lengths"),
        ({"A": [[1, 2], [np.nan, 4]]}, r"NaN or infinite value at position \(2, 1\)"),
        ({"A": 1j * np.eye(2)}, "complex"),
        ({"A": [[None, 2], [3, 4]]}, "not a number"),
        ({"B": [B, B.T]}, "B for player 2 has 3 rows, but A is 2×2. Is it transposed?"),
        ({"B": []}, "B is empty"),
        ({"B": [[1, 0], [0, 1]]}, "could be one 2×2 matrix or 2 players' columns"),
        ({"C": 1}, "C is 1×1, but must be 2×2"),
        ({"D": [B.T]}, "D for player 1 is 3×2, but must be 2×3. Is it transposed?"),
        ({"C": A, "noise": []}, "not both"),
        ({"noise": [{"G": A}]}, "Noise channel 1 must be"),
        ({"E": B.T}, "E has 3 rows"),
        ({"time": "sampled"}, "Choose one of: continuous, discrete"),
        ({"discount": -1}, "discount must be one number of at least 0"),
        ({"states": ["a"]}, "states has 1 name"),
        ({"states": ["a", "u1_1"]}, "More than one state or control is named 'u1_1'"),
    ],
)
def test_bad_systems_are_explained(changes, message):
    with pytest.raises(InputError, match=message):
        System(**({"A": A, "B": [B]} | changes))


def test_gains_and_games_are_checked_against_the_system():
    system = System(A, [B[:, :2], B[:, 2]])
    assert [K.shape for K in as_gains(system, [A, [1, 2]])] == [(2, 2), (1, 2)]
    with pytest.raises(InputError, match=r"K for player 2 is 2×1, but must be 1×2\. Is it transposed"):
        Game(system, gains=[A, [[1], [2]]])
    with pytest.raises(InputError, match="1 weight in R, but the game has 2 players"):
        Game(system, [Cost(np.eye(2), 1)] * 2)
    with pytest.raises(InputError, match="Expected a System, not dict"):
        Game({})
    with pytest.raises(InputError, match="Convert it to state-space"):
        System.from_statespace(signal.TransferFunction([1], [1, 1]))


def test_a_model_brings_its_chosen_names_and_says_when_its_time_is_unspecified():
    control = pytest.importorskip("control")
    matrices = A, B, np.eye(2), np.zeros((2, 3))
    named = control.ss(*matrices, states=["p", "v"], inputs=["a", "b", "c"])
    system = System.from_statespace(named, [2, 1])
    assert (system.states, system.controls) == (("p", "v"), (("a", "b"), ("c",)))
    assert System.from_statespace(control.ss(*matrices), inputs=3).states == ("x1", "x2")
    with pytest.raises(InputError, match="adds up to 2"):
        System.from_statespace(named, inputs=2)
    with pytest.warns(DataWarning, match="unspecified"):
        System.from_statespace(control.ss(*matrices, None))
    assert System.from_statespace(control.ss(*matrices, None), time="discrete").discrete
