import itertools

import numpy as np
import pytest
from support import random_lq, simple_problem

import fkrepro as fk
from fkrepro.plugins.bases.chebyshev import Chebyshev
from fkrepro.registry.plugins import Registry
from fkrepro.testing import check_basis, check_estimator, check_problem

ESTIMATORS = [e.name for e in Registry().entries if e.kind == "estimator"]
PROBLEMS = [e.name for e in Registry().entries if e.kind == "problem" and not e.required]


@pytest.mark.parametrize("name", ESTIMATORS)
def test_built_in_estimators_conform(name):
    check_estimator(fk.make_estimator(name))


@pytest.mark.parametrize(("name", "degree"), [("chebyshev", 0), ("chebyshev", 4), ("radial", 3)])
def test_built_in_bases_conform(name, degree):
    check_basis(fk.make_basis(name, degree=degree))


@pytest.mark.parametrize("name", PROBLEMS)
def test_built_in_problems_conform(name):
    check_problem(fk.make_problem(name))


def test_chebyshev_has_15_functions_at_degree_2_in_4_dimensions():
    assert fk.make_basis("chebyshev", degree=2).features(np.zeros(4)).shape == (15,)


def estimator(targets, **declared):
    return type("Broken", (), {"targets": staticmethod(targets), **declared})()


def in_place(step):
    total = step.cost
    total += 1
    return total


COUNTER = itertools.count()


@pytest.mark.parametrize(
    ("broken", "message"),
    [
        (estimator(lambda step: step.z_bar), "sum over the state"),
        (estimator(lambda step: step.y_next - step.y_next.mean()), "alone than in a batch"),
        (estimator(lambda step: step.y_next + next(COUNTER)), "not deterministic"),
        (estimator(in_place), "in place"),
        (estimator(lambda step: step.y_bar + step.cost, exact_on_lq=True), "declares exact_on_lq"),
        (estimator(lambda step: step.y_next, label=3), "label must be a string"),
        (object(), "targets"),
    ],
)
def test_broken_estimators_fail(broken, message):
    with pytest.raises(AssertionError, match=message):
        check_estimator(broken)


def basis(**changes):
    return type("Broken", (Chebyshev,), changes)(degree=2)


def doubling(self, z):
    z *= 2
    return Chebyshev.features(self, z)


@pytest.mark.parametrize(
    ("broken", "message"),
    [
        (basis(features=lambda self, z: z), "returned the shape"),
        (basis(features=doubling), "in place"),
        (basis(derivative=lambda s, z, axes: 2 * Chebyshev.derivative(s, z, axes)), "finite diff"),
        (basis(features=lambda s, z: Chebyshev.features(s, z - z.mean())), "alone than in a batch"),
    ],
)
def test_broken_bases_fail(broken, message):
    with pytest.raises(AssertionError, match=message):
        check_basis(broken)


def test_a_basis_that_overstates_its_degree_fails():
    broken = Chebyshev(2)
    broken.exact_degree = 3
    with pytest.raises(AssertionError, match="declares exact_degree=3"):
        check_basis(broken)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"running_cost": lambda t, x, u: x}, "running_cost returned the shape"),
        ({"drift": lambda t, x, u: x / np.linalg.norm(x)}, "drift gives a point another result"),
        ({"terminal_cost": lambda x: x[..., 0] * np.nan}, "terminal_cost returned NaN"),
        ({"sampling_drifts": {"k": lambda t, x, rng: x + next(COUNTER)}}, "not deterministic"),
    ],
)
def test_broken_problems_fail(changes, message):
    with pytest.raises(AssertionError, match=message):
        check_problem(simple_problem(**changes))


def test_a_wrong_ground_truth_fails():
    problem = random_lq(0, 2)
    truth = fk.ground_truth(problem)
    check_problem(problem, truth, tolerance=0)
    lazy = type("Lazy", (), {"value": truth.value, "policy": lambda _, i, x: -truth.policy(i, x)})
    with pytest.raises(AssertionError, match="but rollouts of"):
        check_problem(problem, lazy())
