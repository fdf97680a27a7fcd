"""What studies make of a ground truth that is not exact."""

from copy import copy
from types import SimpleNamespace

import numpy as np
import pytest
from support import random_lq, rest

import fkrepro as fk

PROBLEM = random_lq(0, n=1, m=1, steps=4)
SMALL = {"samples": 64, "trials": 8, "workers": 1, "region_paths": 200, "region": "paths"}


def truth_with(**attributes):
    exact = fk.ground_truth(PROBLEM)
    return SimpleNamespace(**{"value": exact.value, "policy": exact.policy} | attributes)


def test_errors_that_the_truth_cannot_resolve_share_a_rank():
    exact = fk.compare(PROBLEM, truth=truth_with(), **SMALL)
    assert exact.noise_floor == 0
    assert "truth_floor" not in exact.errors
    assert exact.ranking["rank"].max() > 1

    rough = fk.compare(PROBLEM, truth=truth_with(absolute_error=10.0), **SMALL)
    assert (rough.ranking["rank"] == 1).all()
    assert (rough.by("start_error").ranking["rank"] == 1).all()
    assert rough.by("gradient_rae").noise_floor == 0
    assert list(rough.errors)[: len(exact.errors)] == list(exact.errors)
    assert "rollouts" not in repr(rough)


def test_the_floor_is_the_rae_of_a_value_that_errs_as_declared():
    errors = np.array([0.05, 0.04, 0.03, 0.02, 0.01])
    truth = truth_with(absolute_error=errors)
    result = fk.compare(PROBLEM, truth=truth, **SMALL | {"region": "box"})
    region = fk.confidence_region(PROBLEM, truth, paths=200)
    rae = region.rae(lambda i, x: truth.value(i, x) + errors[i])
    assert result.noise_floor == pytest.approx(rae.mean())
    assert result.by("start_error").noise_floor == pytest.approx(0.05 / truth.value(0, PROBLEM.x0))


def test_a_study_of_time_grids_keeps_the_floor():
    result = fk.compare(PROBLEM, truth=truth_with(absolute_error=0.1), steps=[2, 4], **SMALL)
    assert result.noise_floor > 0
    assert "reaches the noise floor" in " ".join(result.rates["note"])


@pytest.mark.parametrize("declared", [-1, [0.1, 0.2], "small", np.nan])
def test_a_declared_error_that_is_no_size_is_refused(declared):
    with pytest.raises(fk.FkreproError, match="absolute_error"):
        fk.compare(PROBLEM, truth=truth_with(absolute_error=declared), **SMALL)


@pytest.mark.parametrize("constant", [0, 1e6])
def test_evaluate_says_when_a_policy_beats_a_ground_truth(constant):
    problem = copy(PROBLEM)
    problem.terminal_cost = lambda x: PROBLEM.terminal_cost(x) + constant
    optimal = fk.ground_truth(PROBLEM).policy
    with pytest.warns(UserWarning, match="against= is not optimal"):
        fk.evaluate(problem, optimal, 2000, against=truth_with(policy=rest))


@pytest.mark.filterwarnings("error")
def test_evaluate_lets_a_policy_beat_one_that_claims_nothing():
    optimal = fk.ground_truth(PROBLEM)
    for rival in (rest, truth_with(policy=rest, continuous_time=True)):
        assert fk.evaluate(PROBLEM, optimal, 2000, against=rival).gap < 0
