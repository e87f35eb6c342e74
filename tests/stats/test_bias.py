"""The t-test behind a bias allows for skew."""

import numpy as np
import pytest
from scipy.stats import ttest_1samp

from ratestudy.stats.bias import _chances_above


def test_a_long_tail_below_raises_fewer_false_alarms_than_in_students_test():
    values = 0.7 + (1.5 - np.random.default_rng(5).exponential(1.5, (32, 20_000)))
    ours = np.sum(_chances_above(values, 0.7) < 0.01)
    students = np.sum(ttest_1samp(values, 0.7, alternative="greater").pvalue < 0.01)
    assert 0 < ours < students - 4 * students**0.5


def test_a_long_tail_above_leaves_students_test_as_it_is():
    values = np.array([[0.9], [1.0], [1.2], [1.3], [3.1]])
    students = ttest_1samp(values, 0.7, alternative="greater").pvalue
    assert _chances_above(values, 0.7) == pytest.approx(students, rel=1e-6)
