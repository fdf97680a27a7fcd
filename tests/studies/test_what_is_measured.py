"""A study measures the problem and the policy that it was given, or says that it cannot."""

import warnings

import numpy as np
import pytest

import fkrepro as fk

QUICK = {"samples": 30, "trials": 1, "workers": 1, "region_paths": 30}


class Tabulated(fk.Problem):
    """Its running cost is a table in time, with one entry for each of 8 steps."""

    def __init__(self, spacing=None):
        self.table = np.linspace(1, 9, 9)
        super().__init__(
            x0=[1.0],
            horizon=1.0,
            steps=8,
            drift=lambda t, x, u: -x,
            diffusion=0.5,
            running_cost=lambda t, x, u: self.table[round(t / (spacing or self.dt))] * x[..., 0],
            terminal_cost=lambda x: x[..., 0],
            control_bounds=([0.0], [0.0]),
        )


def test_a_function_that_reads_the_time_step_gets_a_warning_on_coarser_grids():
    def study(problem):
        fk.compare(problem, "em_noiseless", steps=[2, 4], policy=lambda i, x: 0 * x, **QUICK)

    with pytest.warns(UserWarning, match=r"steps=2, the problem's running_cost at t=0\.5 differs"):
        study(Tabulated())
    with warnings.catch_warnings(action="error"):
        study(Tabulated(spacing=1 / 8))
