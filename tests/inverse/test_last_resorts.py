"""Games near the edge of what costs explain. A search found each to need one of the later attempts."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

import isdg_opt as isdg
from experiments.structured import structured_game


def disturbed(K, rng, least, most):
    """Each entry has a relative error, whose size lies between these powers of ten."""
    return K * (1 + 10 ** rng.uniform(least, most) * rng.standard_normal(K.shape))


@pytest.mark.parametrize(
    ("family", "seed", "status"),
    [
        pytest.param("small", 235, "infeasible", id="the early fit"),
        pytest.param("mixed units", 33, "feasible", id="a barely definite fit"),
        pytest.param("follower", 27, "infeasible", id="the second program"),
        pytest.param("follower", 139, "infeasible", id="further rounds of the fit"),
        pytest.param("mixed units", 112, "boundary", id="lifting the fit"),
    ],
)
def test_a_slightly_wrong_gain_is_decided(family, seed, status):
    game = structured_game(family, seed)
    K = disturbed(game.gains[0], np.random.default_rng([seed, 7]), -8, -3.5)
    player = replace(game, gains=[K, *game.gains[1:]]).identify()
    assert player.status == status and player.certificate.verify()


@pytest.mark.parametrize(
    ("seed", "status"),
    [
        pytest.param(1461, "infeasible", id="the first witness"),
        pytest.param(1311, "feasible", id="a shaped V"),
    ],
)
def test_a_disturbed_regulator_with_a_nearly_singular_cost_is_decided(seed, status):
    rng, n, m = np.random.default_rng([seed, 7]), 10 + seed % 4, 1 + seed % 3
    A, B = rng.normal(size=(n, n)) / n**0.5, rng.normal(size=(n, m))
    Q = np.diag(rng.uniform(0, 1, n) * (rng.uniform(size=n) < 0.6) + 1e-9)
    K = disturbed(B.T @ solve_continuous_are(A, B, Q, np.eye(m)), rng, -7, -1)
    player = isdg.identify(isdg.System(A, [B]), gains=[K]).players[0]
    assert player.status == status and player.certificate.verify()


@pytest.mark.parametrize(
    ("seed", "farthest"),
    [pytest.param(423, 0.5, id="lifted starts"), pytest.param(147, 0.01, id="an idle maximiser")],
)
def test_a_disturbed_saddle_point_has_a_nearest_cost(seed, farthest):
    rng, n = np.random.default_rng([seed, 7]), 2 + seed % 3
    system = isdg.System(rng.normal(size=(n, n)) - np.eye(n) / 2, [rng.normal(size=(n, 1)) for _ in range(2)])
    Q, R, B = np.diag(rng.uniform(0.5, 3, n)), np.diag([1, -(10 ** rng.uniform(0.5, 2))]), np.hstack(system.B)
    K = disturbed(np.linalg.solve(R, B.T @ solve_continuous_are(system.A, B, Q, R)), rng, -2, 0)
    result = isdg.identify(
        system, gains=[K[:1], K[1:]], structure=isdg.Structure(diagonal=True), play="zero-sum"
    )
    assert result.players[0].status == "infeasible" and result.players[0].nearest.distance < farthest
