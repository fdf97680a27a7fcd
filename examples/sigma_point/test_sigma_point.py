"""Runs fkrepro's conformance checks on this plugin."""

import pytest
from error_floor import error_floor
from fkrepro_sigma_point import ClosedForm

import fkrepro as fk
from fkrepro.testing import check_estimator, check_problem


def test_the_estimator_conforms():
    check_estimator(fk.make_estimator("sigma_point"))


def test_the_problem_and_its_closed_form_conform():
    problem = fk.make_problem("double_well")
    truth = fk.ground_truth(problem)
    assert isinstance(truth, ClosedForm)
    check_problem(problem, truth)


def test_the_error_floor_is_of_first_order():
    assert error_floor(50) / error_floor(100) == pytest.approx(2, rel=0.05)
