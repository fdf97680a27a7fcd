"""Short programs that ran on release 0.3.0, and that rely on more than its documented names."""

import copy
import csv

import numpy as np
import pytest

import fkrepro as fk

QUICK = {"samples": 40, "trials": 2, "workers": 1, "region_paths": 40}

HOOK_THAT_REFINES = """
import copy
import fkrepro as fk

class Coarse(fk.LinearQuadratic):
    pass

@fk.hookimpl
def fkrepro_ground_truth(problem):
    if not isinstance(problem, Coarse) or problem.steps != 3:
        return None
    finer = copy.deepcopy(problem)
    finer.steps = 6
    return fk.ground_truth(finer)

@fk.hookimpl
def fkrepro_problems():
    matrices = dict(A=0, B=1, sigma=0.5, Q=1, R=1, Qf=0.2)
    return {"coarse": lambda steps=3: Coarse(x0=[1.0], horizon=1, steps=steps, **matrices)}
"""


def linear_quadratic():
    return fk.LinearQuadratic(x0=[1.0], horizon=1, steps=3, A=0, B=1, sigma=0.5, Q=1, R=1, Qf=1)


def test_a_truth_may_give_one_control_for_all_states_under_controlled_noise():
    problem = fk.Problem(
        x0=[1.0],
        horizon=1.0,
        steps=4,
        drift=lambda t, x, u: 0 * x,
        diffusion=lambda t, x, u: u[..., None],
        running_cost=lambda t, x, u: 0 * x[..., 0],
        terminal_cost=lambda x: x[..., 0] ** 2,
        control_bounds=([0.5], [1.0]),
    )

    class LeastNoise:
        def value(self, i, x):
            return x[..., 0] ** 2 + 0.5**2 * (1 - i / 4)

        def policy(self, i, x):
            return np.array([0.5])

    result = fk.compare(problem, ["taylor_noiseless"], truth=LeastNoise(), **QUICK)
    assert result.errors["rae"].max() < 1e-9


def test_a_hook_may_change_a_deep_copy_of_its_problem(tmp_path):
    (tmp_path / "refining.py").write_text(HOOK_THAT_REFINES, encoding="utf-8")
    fk.load_plugin(tmp_path / "refining.py")
    refined = fk.ground_truth(fk.make_problem("coarse"))
    fine = fk.ground_truth(fk.make_problem("coarse", steps=6))
    assert refined.value(0, [1.0]) == fine.value(0, [1.0])


def test_an_estimator_may_change_a_deep_copy_of_the_steps_problem():
    class Refining:
        def targets(self, step):
            finer = copy.deepcopy(step.problem)
            finer.steps = 6
            assert step.problem.steps == 3
            return fk.make_estimator("taylor_noiseless").targets(step)

    assert fk.compare(linear_quadratic(), [Refining()], **QUICK).errors["rae"].max() < 1e-9


@pytest.mark.parametrize("workers", [1, 2])
def test_an_estimator_may_look_up_the_steps_problem_in_a_dictionary(workers):
    problem = linear_quadratic()
    other = copy.deepcopy(problem)
    other.Qf = 5 * other.Qf
    truths = {key: fk.ground_truth(key) for key in (other, problem)}

    class Oracle:
        def targets(self, step):
            return truths[step.problem].value(step.index, step.x) + 0 * step.cost

    result = fk.compare(problem, [Oracle()], **QUICK | {"samples": [30, 40], "workers": workers})
    assert result.errors["rae"].max() < 1e-9


def test_the_columns_of_a_comparison_keep_their_positions(tmp_path):
    """Release 0.4.0 moved ``noise_floor``. Since then, a new column goes only at the end."""
    first = ["drift", "estimator", "basis_size", "samples", "trial", "rae", "centred_rae"]
    with_truth = [*first, "gradient_rae", "start_error"]
    with_rollouts = [*first, "start_error", "noise_floor", "reference_error", "start_noise"]

    def header(name, **reference):
        fk.compare(linear_quadratic(), ["em_noisy"], **QUICK, **reference).save(tmp_path / name)
        with (tmp_path / name / "data" / "compare.csv").open(encoding="utf-8") as file:
            return next(csv.reader(file))

    assert header("truth")[: len(with_truth)] == with_truth
    assert header("rollouts", policy=lambda i, x: -x)[: len(with_rollouts)] == with_rollouts
