"""The conformance check of an estimator."""

from __future__ import annotations

import numpy as np

from fkrepro.core.backward import backward_pass
from fkrepro.core.estimator import AnyEstimator, require_estimator
from fkrepro.core.fitting.space import Space
from fkrepro.core.paths import sample_paths
from fkrepro.core.vetting.estimator import estimator_faults
from fkrepro.plugins.bases.chebyshev import Chebyshev
from fkrepro.plugins.truths.riccati import solve_riccati
from fkrepro.results.models import check_tolerance_of
from fkrepro.runtime.copies import copy_object
from fkrepro.runtime.factories import specimen_of, with_factory
from fkrepro.testing.assertions import (
    are_close,
    check_can_be_pickled,
    failing_as_assertion,
    require,
    require_no_faults,
)
from fkrepro.testing.fits import check_fitted_function, random_lq_problem

# A prime, so that no other axis can be mistaken for that of the samples.
_SAMPLES = 67


def check_estimator(estimator: AnyEstimator) -> None:
    """Check shapes, batching, determinism and untouched inputs, of each method of an estimator.

    The functions that ``fit`` and ``fit_terminal`` return must agree with their own derivatives and
    expectation. Their ``z`` must be finite and have the right shape, but need not agree with them.
    If the estimator declares ``exact_on_lq = True``, it must also recover the Riccati value of
    linear-quadratic problems to round-off, on-policy and off-policy.

    Args:
        estimator: An instance, or a function that builds one.

    Example:
        >>> from fkrepro.testing import check_estimator
        >>> check_estimator(fk.make_estimator("multi_step"))
    """
    estimator = with_factory(estimator)
    name = type(specimen_of(estimator)).__name__
    with failing_as_assertion(name):
        require_estimator(estimator)
        check_tolerance_of(name, estimator)  # it raises if a declared tolerance is invalid
        for attribute in ("label", "math_label", "formula"):
            text = getattr(estimator, attribute, None)
            require(isinstance(text, str | None), f"{name}.{attribute} must be a string.")
        for dim in (1, 3):  # a wrong transpose shows only with several states
            for drift in (None, "suboptimal"):
                _check_on_lq(name, estimator, dim, drift)
    check_can_be_pickled(name, estimator)


def _check_on_lq(name: str, estimator: AnyEstimator, dim: int, drift: str | None) -> None:
    """Check the estimator's backward pass on a linear-quadratic problem with ``dim`` states.

    The paths follow the sampling ``drift`` of this name, or the optimal policy if it is ``None``.
    The fit must be finite and, if the estimator declares ``exact_on_lq``, equal Riccati's value.
    """
    problem = random_lq_problem(dim)
    truth = solve_riccati(problem)
    basis = Chebyshev(2)
    space = Space(basis, dim)
    require_no_faults(estimator_faults(name, estimator, problem, truth.policy, space, drift=drift))

    paths = sample_paths(problem, truth.policy, drift=drift, samples=_SAMPLES)
    value = backward_pass(paths, copy_object(estimator), basis)
    x = paths.states[1]  # the first step at which the samples differ
    fitted = value(1, x)
    check_fitted_function(f"{name}.fit's function", value, x)
    last = problem.steps
    check_fitted_function(f"{name}.fit_terminal's function", value, paths.states[last], last)
    require(np.isfinite(fitted).all(), f"{name} returned infinity. Look for a division by 0.")

    if getattr(estimator, "exact_on_lq", False):
        exact = truth.value(1, x)
        sampling = "off-policy" if drift else "on-policy"
        require(
            are_close(fitted, exact),
            f"{name} declares exact_on_lq, but is off by {np.abs(fitted - exact).max():.2g} on "
            f"a {dim}-D linear-quadratic problem, {sampling}. Check the signs, and Σ against its "
            "transpose, or remove the declaration.",
        )
