import numpy as np
import pytest

import isdg_opt as isdg

ULP = 2.0**-52


def uncontrolled(A, **options):
    return isdg.System(A, [np.ones((len(A), 1))], **options), [np.zeros((1, len(A)))]


@pytest.mark.parametrize("idle", [0, 20])
@pytest.mark.parametrize("time", ["continuous", "discrete"])
@pytest.mark.parametrize(("coupling", "stable"), [(1 - ULP, True), (1, False), (1 + ULP, False)])
def test_the_last_bit_decides_stability(coupling, stable, time, idle):
    # The leading 2×2 block has the determinant (1 - coupling) / 4.
    A = -np.eye(2 + idle) / 2
    A[0, 1], A[1, 0] = 0.5, coupling / 2
    assert isdg.is_stable(*uncontrolled(A + (time == "discrete") * np.eye(len(A)), time=time)) == stable


@pytest.mark.parametrize(("noise", "stable"), [(1 - ULP, True), (1, False), (1 + ULP, False)])
def test_the_last_bit_of_the_noise_decides_stability(noise, stable):
    A = [[-0.5, 1], [-1, -0.5]]
    assert isdg.is_stable(*uncontrolled(A, C=noise * np.eye(2), D=[np.zeros((2, 1))])) == stable


def test_a_marginal_loop_is_refused_without_a_rate():
    system, gains = uncontrolled([[-0.3, 0.3], [0.7, -0.7]])
    with pytest.raises(isdg.UnstableError, match="on the stability boundary"):
        isdg.identify(system, gains=gains)
