import numpy as np
import pytest
from matplotlib.figure import Figure

import isdg_opt as isdg


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture(scope="session")
def drawn():
    """The artists of an axes that carry a given id."""
    return lambda ax, gid: [artist for artist in ax.get_children() if artist.get_gid() == gid]


@pytest.fixture(scope="session")
def legend():
    return lambda ax: [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.fixture(scope="session")
def paper():
    return isdg.example_game("paper")


@pytest.fixture(scope="session")
def shared():
    return isdg.example_game("shared-control")


@pytest.fixture(scope="session")
def recording(shared):
    starts = [0.2, 0.3] * np.random.default_rng(0).standard_normal((40, 2))
    return isdg.simulate(shared.system, shared.gains, starts, 2.0, 0.02, seed=0, sensor_noise=(0.003, 0.3))


@pytest.fixture(scope="session")
def noisy(shared, recording):
    return isdg.identify(shared.system, recording)


@pytest.fixture(scope="session")
def underdamped():
    """A double integrator's gain is optimal only if k2² ≥ 2 k1, which this one is far from."""
    return isdg.System([[0, 1], [0, 0]], [[[0], [1]]]), [np.array([[4.0, 1.0]])]


@pytest.fixture(scope="session")
def rejected(underdamped):
    starts = np.random.default_rng(0).standard_normal((40, 2))
    data = isdg.simulate(*underdamped, starts, 3.0, 0.05, seed=0, sensor_noise=0.01)
    return isdg.identify(underdamped[0], data)


@pytest.fixture(scope="session")
def hostile(shared, recording):
    system = shared.system.replace(
        states=["<b>x</b>", "$\\alpha"], controls=[["_a"], ["{{7*7}}"]], players=["_$\\oops$", '"><script>']
    )
    return isdg.identify(system, recording)
