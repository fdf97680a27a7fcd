"""A model is fitted once for each step and trial, and is timed in the pass that is scored."""

from itertools import count

import numpy as np
import pytest
from support import random_lq

import fkrepro as fk

STEPS = 4
SAMPLES = 50
PROBLEM = random_lq(0, 1, steps=STEPS)
PROBLEM.x0_spread = 0.5  # so that step 0 has a fit too
STUDY = {"samples": SAMPLES, "drifts": ["optimal"], "region_paths": 20, "workers": 1}
FITS = []


@pytest.fixture
def fits(monkeypatch):
    """The sizes of all fits so far. The clock counts a second for each, and nothing else."""
    monkeypatch.setattr(f"{__name__}.FITS", [])
    ticks = count()
    monkeypatch.setattr("time.perf_counter", lambda: FITS.count(SAMPLES) + 1e-9 * next(ticks))
    return FITS


class Parabola:
    def fit(self, X, y):
        FITS.append(len(y))
        self.coefficients = np.polyfit(X[:, 0], y, 2)
        return self

    def predict(self, X):
        return np.polyval(self.coefficients, X[:, 0])


class FitsParabola:
    def fit(self, step):
        return Parabola().fit(step.x, step.y_next + step.cost)


@pytest.mark.parametrize("trials", [1, 3])
def test_an_estimators_own_fit_is_not_repeated(fits, trials):
    result = fk.compare(PROBLEM, [FitsParabola(), "em_noisy"], trials=trials, **STUDY)
    assert fits.count(SAMPLES) == trials * STEPS
    seconds = dict(zip(result.seconds["estimator"], result.seconds["seconds"], strict=True))
    assert seconds == pytest.approx({"FitsParabola": STEPS, "em_noisy": 0}, abs=1e-3)


def test_a_regressor_is_not_fitted_again(fits):
    result = fk.compare(PROBLEM, ["em_noisy"], Parabola(), trials=2, **STUDY)
    assert fits.count(SAMPLES) == 2 * (STEPS + 1)
    assert result.seconds["seconds"] == pytest.approx([STEPS + 1], abs=1e-3)


def test_the_timed_trial_has_the_errors_of_any_other_pass():
    """Parabolas are what the quadratics fit, so EM's targets give both the same errors."""
    with_model = fk.compare(PROBLEM, ["em_noiseless"], Parabola(), trials=3, **STUDY)
    with_basis = fk.compare(PROBLEM, ["em_noiseless"], degrees=2, trials=3, **STUDY)
    assert with_model.errors["rae"] == pytest.approx(with_basis.errors["rae"], rel=1e-6)
