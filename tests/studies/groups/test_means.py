import numpy as np
import pytest
from scipy import stats

from isdg_opt.studies.groups.means import Sample, lower_limit, upper_limit


def interval(*samples, shared=0.0):
    return lower_limit(samples, 0.025, shared), upper_limit(samples, 0.025, shared)


def exact(values):
    return Sample(np.array(values, dtype=float), np.zeros(len(values)))


def test_symmetric_samples_get_students_and_welchs_intervals():
    first, second = [1, 2, 3, 4, 5], [0, 5, 7, 9, 11, 16]
    assert interval(exact(first)) == pytest.approx(stats.ttest_1samp(first, 0).confidence_interval())
    welch = stats.ttest_ind(second, first, equal_var=False).confidence_interval()
    assert interval(exact(first).negated(), exact(second)) == pytest.approx(welch)


def test_people_who_agree_by_chance_keep_their_own_errors():
    sample = Sample(np.array([1.99, 2.0, 2.0, 2.01]), np.ones(4))
    assert interval(sample) == pytest.approx(stats.norm.interval(0.95, 2, 0.5))
    assert interval(sample, shared=1.2) == pytest.approx(stats.norm.interval(0.95, 2, 1.3))


@pytest.mark.parametrize(("spread", "error"), [(0.0, 0.3), (0.3, 0.1), (0.6, 0.05)])
def test_twelve_people_with_skewed_weights_and_unequal_errors_are_covered(spread, error):
    rng, truth, covered = np.random.default_rng(0), np.exp(spread**2 / 2), []
    for _ in range(1500):
        weights = rng.lognormal(0, spread, 12)
        errors = error * weights * rng.lognormal(0, 0.5, 12)
        low, high = interval(Sample(rng.normal(weights, errors), errors))
        covered.append(low <= truth <= high)
    assert 0.93 <= np.mean(covered) <= 0.99
