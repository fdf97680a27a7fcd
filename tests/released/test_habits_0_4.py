"""Short programs that ran on release 0.4.0, and that rely on more than its documented names."""

import copy

import numpy as np
import pytest

import fkrepro as fk

QUICK = {"samples": 30, "trials": 2, "workers": 1, "region_paths": 40}
SPRING = {
    "x0": [1.0],
    "horizon": 1.0,
    "steps": 3,
    "A": [[0.5]],
    "B": [[1.0]],
    "sigma": [[0.5]],
    "Q": [[3.0]],
    "R": [[1.0]],
    "Qf": [[0.2]],
}
# What release 0.4.0 gives for EM noiseless on that problem.
RELEASED_RAE = [0.1183599, 0.06571796]


def rae_of(problem, estimator="em_noiseless"):
    return fk.compare(problem, {"mine": estimator}, **QUICK).errors["rae"]


def test_a_problem_takes_no_name_that_was_free_for_subclasses():
    problem = fk.LinearQuadratic(**SPRING)
    public_names = {name for name in dir(problem) if not name.startswith("_")}
    released_names = """
        N control_affine control_bounds control_dim cross_weight diffusion discrete_dynamics
        displacement domain drift dt euler_displacement final_cost integrator noise_matrix
        running_cost sampling_drifts state_dim step_cost substeps terminal_cost terminal_value
        times x0_spread
    """
    assert public_names == {*SPRING, *released_names.split()}


@pytest.mark.parametrize("name", ["resting_control", "has_controlled_noise", "bookkeeping"])
def test_a_subclass_keeps_its_own_attribute(name):
    class Mine(fk.LinearQuadratic):
        def __init__(self):
            super().__init__(**SPRING)
            setattr(self, name, "mine")

    problem = Mine()
    np.testing.assert_allclose(rae_of(problem), RELEASED_RAE, rtol=1e-6)
    assert getattr(problem, name) == "mine"


class Shallow(fk.LinearQuadratic):
    def __copy__(self):
        duplicate = object.__new__(type(self))
        vars(duplicate).update(vars(self))
        return duplicate


def test_a_problem_with_its_own_copy_method_may_change_after_use():
    problem = Shallow(**SPRING | {"steps": 2})
    rae_of(problem)
    problem.steps = 3
    np.testing.assert_allclose(rae_of(problem), RELEASED_RAE, rtol=1e-6)


def test_a_shallow_copy_is_vetted_apart_from_its_original():
    problem = Shallow(**SPRING)
    duplicate = copy.copy(problem)
    duplicate.dt = 5.0
    rae_of(problem)
    with pytest.raises(fk.FkreproError, match="dt was set"):
        rae_of(duplicate)


def test_paths_follow_a_noise_matrix_that_is_replaced_on_the_instance():
    problem = fk.LinearQuadratic(**SPRING)
    problem.noise_matrix = lambda i, x, u=None: np.zeros((1, 1))
    evaluation = fk.evaluate(problem, lambda i, x: -x, rollouts=20)
    assert evaluation.standard_error < 1e-12


def test_a_function_that_has_been_given_targets_is_an_estimator_and_no_factory():
    def holder():
        raise AssertionError("It was called as a factory.")

    holder.targets = lambda step: step.cost + step.y_next
    paths = fk.sample_paths(fk.LinearQuadratic(**SPRING), lambda i, x: -x, samples=30)
    basis = fk.make_basis("chebyshev")
    ours, built_in = (
        fk.backward_pass(paths, estimator, basis)(1, np.ones(1))
        for estimator in (holder, fk.make_estimator("em_noiseless"))
    )
    np.testing.assert_allclose(ours, built_in)
