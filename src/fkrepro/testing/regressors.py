"""The conformance check of a regressor that serves in place of a basis."""

import numpy as np

from fkrepro.core.backward import backward_pass
from fkrepro.core.fitting.basis import Regressor
from fkrepro.core.paths import sample_paths
from fkrepro.plugins.estimators.paper import EulerMaruyamaNoiseless
from fkrepro.plugins.truths.riccati import solve_riccati
from fkrepro.testing.assertions import are_close, require
from fkrepro.testing.fits import check_fitted_function, random_lq_problem

# Enough for any regressor to learn something.
_SAMPLES = 100


def check_regressor(name: str, model: Regressor, dim: int) -> None:
    """Check that a regressor repeats itself, learns a quadratic, and fits its own derivatives."""
    problem = random_lq_problem(dim)
    paths = sample_paths(problem, solve_riccati(problem).policy, samples=_SAMPLES)
    value = backward_pass(paths, EulerMaruyamaNoiseless(), model)
    repeated = backward_pass(paths, EulerMaruyamaNoiseless(), model)
    x = paths.states[-1]
    require(
        are_close(value(1, x), repeated(1, x)),
        f"{name} is not deterministic. Take its randomness from an attribute random_state that "
        "is None by default, which fkrepro then sets from the seed.",
    )

    g = paths.costs[-1]
    error_of_model = np.abs(value(problem.steps, x) - g).mean()
    error_of_constant = np.abs(g - g.mean()).mean()
    require(
        error_of_model < error_of_constant,
        f"{name} fits a quadratic in {dim}-D no better than a constant does. Check that predict "
        "uses what fit has learnt, and that both work on X and y of about the size 1.",
    )
    check_fitted_function(f"{name}.predict", value, paths.states[1])
