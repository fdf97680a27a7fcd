"""The intervals and the ranks of a ranking, on tables whose right answers are known."""

import numpy as np
import pytest
from scipy import stats

from fkrepro.results.table import Table, records
from fkrepro.studies.ranks import rank

TRIALS = np.array([0.10, 0.12, 0.09, 0.11])


def errors_of(estimators, **reference):
    """Return a table of each estimator's RAEs, with constant columns about the ``reference``."""
    rows = [
        (name, trial, rae, *reference.values())
        for name, errors in estimators.items()
        for trial, rae in enumerate(errors)
    ]
    return Table(("estimator", "trial", "rae", *reference), rows)


def interval(**reference):
    (row,) = records(rank(errors_of({"a": TRIALS}, **reference)))
    return [row["low"], row["high"]]


def test_against_a_ground_truth_the_interval_is_students_on_the_log_errors():
    expected = stats.ttest_1samp(np.log(TRIALS), 0).confidence_interval(0.95)
    assert interval() == pytest.approx(np.exp(expected))


def test_the_references_own_error_widens_the_interval_in_quadrature():
    logs = np.log(TRIALS)
    of_trials = stats.t.ppf(0.975, df=3) * stats.sem(logs)
    of_reference = stats.t.ppf(0.975, df=19) * 0.1
    half_width = (of_trials**2 + of_reference**2) ** 0.5
    expected = np.exp([logs.mean() - half_width, logs.mean() + half_width])
    assert interval(noise_floor=0.0, reference_error=0.1) == pytest.approx(expected, rel=1e-3)


def test_the_noise_floor_lowers_the_interval_and_without_a_jackknife_raises_it_too():
    low, high = interval()
    assert interval(noise_floor=0.02) == pytest.approx([low - 0.02, high + 0.02])
    assert interval(noise_floor=0.02, reference_error=1e-9) == pytest.approx([low - 0.02, high])
    assert interval(noise_floor=1.0)[0] == 0
