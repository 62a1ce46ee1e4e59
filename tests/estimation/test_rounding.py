import numpy as np
import pytest

import isdg_opt as isdg
from tests.textbook import DIAGONAL

GAME = isdg.random_game(2, (2, 1), seed=1, diagonal=True, cross_weights=False)


def rounded(data, decimals):
    return isdg.Trajectories(data.t, data.x.round(decimals), [u.round(decimals) for u in data.u])


@pytest.mark.filterwarnings("ignore::isdg_opt.DataWarning")
@pytest.mark.parametrize("decimals", [3, 5, 6])
def test_copies_of_one_rounded_trial_are_no_more_precise_than_it(decimals):
    system = GAME.system.replace(noise=None)
    gains = isdg.solve_nash(system, GAME.costs).gains
    one, many = (
        isdg.identify(
            system,
            rounded(isdg.simulate(system, gains, [1, 1], 2, 0.02, trials), decimals),
            structure=DIAGONAL,
        )
        for trials in (1, 20)
    )
    assert not many.test.rejects(0.01)
    assert (many.estimate.standard_errors[0] > 0.3 * one.estimate.standard_errors[0]).all()
    assert (np.abs(many.gains[0] - gains[0]) < 4 * many.estimate.standard_errors[0]).all()


def test_coarse_rounding_is_named_and_gets_no_long_lag():
    data = rounded(isdg.simulate(GAME.system, GAME.gains, [1, 1], 3, 0.02, 200, seed=0), 2)
    with pytest.warns(isdg.DataWarning) as caught:
        result = isdg.identify(GAME.system, data, structure=DIAGONAL)
    assert any("rounded in steps" in str(warning.message) for warning in caught)
    assert result.estimate.lag == 1
    assert not result.test.rejects()
    assert np.abs(result.gains[0] - GAME.gains[0]).max() < 0.003
