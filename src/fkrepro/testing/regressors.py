"""The conformance check of a regressor that serves in place of a basis."""

import numpy as np

from fkrepro.core.backward import backward_pass
from fkrepro.core.fitting.basis import Regressor
from fkrepro.core.paths import sample_paths
from fkrepro.core.vetting.regressor import regressor_faults
from fkrepro.plugins.estimators.paper import EulerMaruyamaNoiseless
from fkrepro.plugins.truths.riccati import solve_riccati
from fkrepro.testing.assertions import require, require_no_faults
from fkrepro.testing.fits import check_fitted_function, random_lq_problem

# Enough for any regressor to learn something.
_SAMPLES = 100


def check_regressor(name: str, model: Regressor, dim: int) -> None:
    """Check that a regressor can be copied and seeded, learns, and fits its own derivatives."""
    require_no_faults(regressor_faults(model, dim=dim, samples=_SAMPLES))
    problem = random_lq_problem(dim)
    paths = sample_paths(problem, solve_riccati(problem).policy, samples=_SAMPLES)
    value = backward_pass(paths, EulerMaruyamaNoiseless(), model)
    x = paths.states[-1]
    g = paths.costs[-1]  # the terminal costs, at the final states x
    error_of_model = np.abs(value(problem.steps, x) - g).mean()
    error_of_constant = np.abs(g - g.mean()).mean()
    require(
        error_of_model < error_of_constant,
        f"{name} fits a quadratic in {dim}-D no better than a constant does. Check that predict "
        "uses what fit has learnt, and that both work on X and y of about the size 1.",
    )
    check_fitted_function(f"{name}.predict", value, paths.states[1])
