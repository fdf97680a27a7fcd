"""The error of Z, where the truth or the fit is hard to differentiate."""

from dataclasses import replace

import numpy as np
import pytest
from closed_forms import ORNSTEIN_UHLENBECK, Case, ClosedForm
from scipy.special import ndtr

from fkrepro.core.accuracy import path_region
from fkrepro.core.region import stored_points
from fkrepro.core.slopes import with_slopes

QUARTIC = Case(
    drift=np.zeros_like,
    diffusion=1.0,
    x0=[0.5],
    value=lambda t, x: x[..., 0] ** 4 + 6 * (1 - t) * x[..., 0] ** 2 + 3 * (1 - t) ** 2,
)


class Formula:
    """An estimator whose fit is ``formula(t, x)``, a bare function without derivatives."""

    def __init__(self, formula):
        self.formula = formula

    def fit(self, step):
        t = step.index * step.dt
        return lambda x: self.formula(t, x)

    def fit_terminal(self, step):
        return lambda x: self.formula(1.0, x)


def error_of_z(case, formula, steps=4, **options):
    result = case.compare(steps, [Formula(formula)], trials=1, **options)
    return result.errors["gradient_rae"].item()


def test_a_difference_of_the_truth_does_not_cross_a_jump():
    def digital(t, x):
        return x[..., 0] + (ndtr(x[..., 0] / (1 - t) ** 0.5) if t < 1 else x[..., 0] > 0)

    problem = Case(np.zeros_like, 1.0, [0.0], digital).problem(4)
    truth = ClosedForm(digital, 4)
    region = path_region(problem, truth, paths=100, steps=[4])
    near_the_jump = np.append(np.linspace(-1, 1, 98), [-1e-5, 1e-5])[:, None]
    region.steps[4] = replace(region.steps[4], points=stored_points(near_the_jump))
    assert with_slopes(region, problem, truth).steps[4].slopes.z == pytest.approx(problem.dt**0.5)


def test_steps_without_noise_are_left_out_of_the_mean():
    case = Case(np.zeros_like, lambda t, x: (t < 0.5) + 0 * x, [1.0], lambda t, x: x[..., 0])
    assert error_of_z(case, lambda t, x: x[..., 0] / 2, steps=8) == pytest.approx(0.5)


@pytest.mark.parametrize("steps", [2, 8])
def test_the_horizon_of_a_digital_payoff_is_left_out_of_the_mean(steps):
    def digital(t, x):
        return ndtr(x[..., 0] / (1 - t) ** 0.5) if t < 1 else 1.0 * (x[..., 0] > 0)

    case = Case(np.zeros_like, 1.0, [0.0], digital)
    error = error_of_z(case, lambda t, x: digital(t, x) / 2, steps=steps)
    assert error == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize(("case", "floor"), [(QUARTIC, 1e-6), (ORNSTEIN_UHLENBECK, 1e-5)])
def test_an_exact_fit_without_a_gradient_has_next_to_no_error(case, floor):
    assert error_of_z(case, case.value) < floor


def test_a_fit_with_jumps_keeps_the_wide_difference():
    """A staircase whose steps are as wide as the noise has the slope 1 over that width alone."""
    case = Case(np.zeros_like, 1.0, [1.0], lambda t, x: x[..., 0])
    assert error_of_z(case, lambda t, x: np.floor(2 * x[..., 0]) / 2) < 1e-9


def in_single_precision(offset):
    def formula(t, x):
        return (offset + ORNSTEIN_UHLENBECK.value(t, x)).astype(np.float32) - np.float64(offset)

    return {"truth": ClosedForm(formula, 16), "steps": 16}


@pytest.mark.filterwarnings("error")
def test_a_truth_in_single_precision_gets_wider_differences():
    assert (
        error_of_z(ORNSTEIN_UHLENBECK, ORNSTEIN_UHLENBECK.value, **in_single_precision(30)) < 1e-3
    )


def test_a_truth_with_too_few_digits_for_its_slope_says_so():
    with pytest.warns(UserWarning, match="gradient_rae cannot fall below"):
        error_of_z(ORNSTEIN_UHLENBECK, ORNSTEIN_UHLENBECK.value, **in_single_precision(10_000))
