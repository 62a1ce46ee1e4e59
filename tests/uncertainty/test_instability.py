import numpy as np
import pytest
from scipy import stats

import isdg_opt as isdg

SYSTEM = isdg.System(A=1, B=[1])


def unstable(gain, noise, **options):
    starts = np.linspace(0.5, 1.5, 40)
    data = isdg.simulate(
        SYSTEM, [gain], starts, 0.5, 0.05, seed=1, sensor_noise=(0, noise), allow_unstable=True
    )
    with pytest.warns(isdg.DataWarning, match="unstable"):
        return isdg.identify(SYSTEM, data, "least-squares", **options)


@pytest.mark.parametrize(("gain", "within"), [(0.98, True), (0.5, False)])
def test_an_unstable_estimate_is_reported_with_its_distance_from_stability(gain, within):
    result = unstable(gain, 0.5)
    K, error = result.gains[0].item(), result.estimate.standard_errors[0].item()
    assert result.instability.growth == pytest.approx(2 * (1 - K))
    assert result.instability.p_value == pytest.approx(
        stats.t.sf((1 - K) / error, result.estimate.dof), rel=1e-2
    )
    assert result.instability.within_noise == within
    assert (result.players[0].status, result.players[0].cost) == ("undecided", None)
    assert f"{'within' if within else 'beyond'} the noise" in " ".join(result.summary().split())


def test_the_nearest_stabilising_gains_are_used_only_on_request():
    result = unstable(0.98, 0.5, stabilize=True)
    estimated = result.estimate.gains[0].item()
    assert result.gains[0].item() == pytest.approx(1 + 0.1 * (1 - estimated), abs=1e-4)
    assert result.players[0].status == "infeasible"
    assert "nearest stabilising" in " ".join(result.summary().split())


def test_an_exact_unstable_recording_is_not_blamed_on_noise():
    assert unstable(0.5, 0).instability.p_value is None


def test_the_platoon_is_unstable_within_its_noise(reference):
    system = isdg.load_game(reference / "recordings/platoon/platoon.json").system
    data = isdg.load_trajectories(reference / "recordings/platoon/humans_part22.csv", system)
    with pytest.warns(isdg.DataWarning):
        found = isdg.identify(system, data, "least-squares").instability
    assert found.within_noise
    assert isdg.is_stable(system, found.nearest_gains)
