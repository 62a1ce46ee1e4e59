"""The filter against the joint normal density of a whole trial."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.stats import multivariate_normal

import isdg_opt as isdg
from isdg_opt.estimation.feedback import Estimator
from isdg_opt.estimation.likelihood.filtering import filtered
from isdg_opt.estimation.likelihood.model import VAGUE
from isdg_opt.estimation.likelihood.start import Start
from isdg_opt.estimation.plant.plant_model import gather
from isdg_opt.forward.sampling import stepped
from isdg_opt.model.matrices import Matrices


def test_the_innovations_give_the_density_of_what_was_recorded():
    A, B, E, K = np.array([[1, 0.1], [-0.2, 0.9]]), np.array([[0], [0.1]]), np.diag([0.01, 0.1]), [[2.0, 1.5]]
    system = isdg.System(A, [B], E=E, time="discrete", unmeasured=["x2"])
    data = isdg.simulate(system, [K], np.eye(2), 11, trials=8, seed=0, sensor_noise=(0.02, 0.1))
    y = np.concatenate([data.x, data.u[0]], axis=-1)
    y[:, 1::3, 1] = np.nan
    data = isdg.Trajectories(data.t, y[..., :1], [np.ma.masked_invalid(y[..., 1:])])
    recording = Start.of(0, gather([system], [True], [""])[1][0], data, Estimator()).recording
    values = dict(zip(recording.gain_keys(), K[0]))
    values |= {recording.key("sensor", 0): 0.02**2, recording.key("sensor", 2): 0.1**2}
    first = next(filtered(recording, [values]))
    found = -np.sum(np.log(first.variances) + first.innovations**2 / first.variances) / 2

    # Each state is linear in the first one and in the noises.
    F, H, maps = A - B @ K, np.vstack([[1, 0], -np.array(K)]), [np.eye(2, 24)]
    maps[0] = maps[0] * np.sqrt(VAGUE) * recording.scales.sizes[:2, None]
    for k in range(1, 12):
        maps.append(F @ maps[-1] + E @ np.eye(2, 24, 2 * k))
    outputs, kept = np.vstack([H @ one for one in maps]), ~np.isnan(y[0].ravel())
    covariance = (outputs @ outputs.T + np.diag(np.tile([0.02**2, 0.1**2], 12)))[np.ix_(kept, kept)]
    density = multivariate_normal(cov=covariance).logpdf(y[0].ravel()[kept])
    assert_allclose(found - kept.sum() * np.log(2 * np.pi) / 2, density, rtol=1e-8)


def test_a_step_has_the_true_variance_across_the_direction_of_its_noise():
    """The second moment of ``dx = Ax dt + Cx dW`` obeys a linear equation."""
    A, C, x, h = (
        np.array([[-1, 2], [-3, -2.0]]),
        np.array([[0.3, 0.9], [-1.1, 0.2]]),
        np.array([1, 0.5]),
        0.005,
    )
    moment = expm(h * (np.kron(A, np.eye(2)) + np.kron(np.eye(2), A) + np.kron(C, C))) @ np.kron(x, x)
    truth = moment.reshape(2, 2) - np.outer(*[expm(A * h) @ x] * 2)
    moves = stepped(Matrices(A, C[None], np.zeros((2, 0))), h, 1.0, pairs=True).noise @ x
    assert_allclose(np.linalg.eigvalsh(moves.T @ moves), np.linalg.eigvalsh(truth), rtol=0.01)
