"""The controls at which a problem is evaluated, to learn how it depends on u."""

import numpy as np
import pytest
from control_problems import scalar_problem

from fkrepro.core.control.probes import Probes


@pytest.mark.parametrize(("low", "high"), [(-3, 1), (-1, 3), (0, 2)])
def test_the_probes_stay_in_the_box_when_the_cost_is_infinite_at_zero(low, high):
    tried = []

    def running_cost(t, x, u):
        tried.extend(np.ravel(u))
        return np.where(u[..., 0] == 0, np.inf, u[..., 0] ** 2)

    problem = scalar_problem(running_cost=running_cost, control_bounds=([low], [high]))
    probes = Probes(problem, reach=np.array([10.0]))
    tried.clear()
    with np.errstate(all="ignore"):
        probes.cost(0, problem.x0[None])
    assert low <= min(tried) < max(tried) <= high
