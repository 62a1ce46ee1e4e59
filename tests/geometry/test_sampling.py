import numpy as np
import pytest
from scipy import stats

import isdg_opt as isdg
from tests import textbook
from tests.textbook import DIAGONAL, flat, player_of


def test_samples_of_a_simplex_are_uniform(hidden):
    samples = hidden(3, structure=DIAGONAL).sample(600, seed=0)
    shares = np.array([cost.Q.diagonal() / [0.75, 1, 1, 1] for cost in samples])
    for share in shares.T:
        assert stats.kstest(share, stats.beta(1, 3).cdf).pvalue > 0.005
    assert stats.kstest(shares[:, 0] + shares[:, 2], stats.beta(2, 2).cdf).pvalue > 0.005


def test_samples_of_a_disc_are_uniform(hidden):
    structure = isdg.Structure(blocks=[[1, 2]], constraints=lambda Q, R: [Q[1, 1] + Q[2, 2] == 0.6])
    Q = np.array([cost.Q for cost in hidden(2, structure=structure).sample(500, seed=0)])
    assert stats.kstest(((Q[:, 1, 1] - 0.3) ** 2 + Q[:, 1, 2] ** 2) / 0.09, "uniform").pvalue > 0.005


def test_the_seed_decides(curved):
    first, again, other = ([flat(cost) for cost in curved[1].sample(4, seed)] for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


def test_every_sample_at_twenty_states_is_admissible():
    game = isdg.random_game(20, (2, 2), seed=0)
    cone = player_of(game).solution_set
    samples = cone.sample(8, seed=0)
    for cost in samples:
        assert textbook.is_admissible(cost, 0)
        assert cone.contains(cost, tolerance=1e-9)
        assert np.trace(cost.Q) + sum(map(np.trace, cost.R)) == pytest.approx(1)
    assert np.linalg.matrix_rank([flat(cost) for cost in samples], 1e-3) == 8
