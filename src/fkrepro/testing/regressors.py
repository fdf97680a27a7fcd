"""The conformance check of a regressor that serves in place of a basis."""

from dataclasses import replace

import numpy as np

from fkrepro.core.backward import backward_pass
from fkrepro.core.fitting.basis import Regressor
from fkrepro.core.fitting.models import train
from fkrepro.core.paths import sample_paths
from fkrepro.core.vetting.calls import as_numbers
from fkrepro.core.vetting.regressor import regressor_faults
from fkrepro.numerics.arrays import Array, spread_points
from fkrepro.plugins.estimators.paper import EulerMaruyamaNoiseless
from fkrepro.plugins.truths.riccati import solve_riccati
from fkrepro.results.models import check_tolerance_of
from fkrepro.testing.assertions import are_close, require, require_no_faults
from fkrepro.testing.fits import check_fitted_function, random_lq_problem

# Enough for any regressor to learn something.
_SAMPLES = 100


def check_regressor(name: str, model: Regressor, dim: int) -> None:
    """Check a regressor in a backward pass on a linear-quadratic problem with ``dim`` states.

    We must be able to copy and seed it. It must fit the terminal cost better than a constant does,
    and any derivatives that it offers must agree with its predictions.
    """
    check_tolerance_of(name, model)  # it raises if the model declares an invalid tolerance
    require_no_faults(regressor_faults(model, dim=dim, samples=_SAMPLES))
    _require_fixed_predictions(name, model, dim)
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
    # All paths start at x₀, so step 1 is the first at which the samples differ.
    check_fitted_function(f"{name}.predict", value, paths.states[1], i=1)


def _require_fixed_predictions(name: str, model: Regressor, dim: int) -> None:
    """Check that a trained model predicts the same under any seed."""
    z = spread_points(_SAMPLES, dim)
    targets = z[:, 0]  # any function of the points will do
    trained = train(model, z, targets, seed=0)

    def predict(seed: int) -> Array:
        """Return a copy of the trained model's predictions at ``z``, made under this ``seed``."""
        reseeded = replace(trained, seed=seed)  # its calls seed the global generators with this
        result = reseeded.call("predict", z)
        # The step is only for error messages. We copy in case the model reuses its output array.
        return as_numbers(f"{name}.predict", step=0, result=result, copy=True)

    require(
        are_close(predict(seed=0), predict(seed=1)),
        f"{name}.predict draws random numbers. In PyTorch, call eval() to switch off dropout.",
    )
