"""`check_estimator`."""

from __future__ import annotations

import numpy as np

from fkrepro.core.backward import backward_pass
from fkrepro.core.estimator import AnyEstimator, require_estimator
from fkrepro.core.fitting.space import Space
from fkrepro.core.paths import sample_paths
from fkrepro.core.vetting.estimator import estimator_faults
from fkrepro.plugins.bases.chebyshev import Chebyshev
from fkrepro.plugins.truths.riccati import solve_riccati
from fkrepro.runtime.copies import own_copy
from fkrepro.testing._shared import (
    check_own_function,
    check_travels,
    close,
    failing_as_assertion,
    random_problem,
    require,
    require_none,
)

# A prime, so that no other axis can be mistaken for that of the samples.
_SAMPLES = 67


def check_estimator(estimator: AnyEstimator) -> None:
    """Check shapes, batching, determinism and untouched inputs, of each method of an estimator.

    The function that ``fit`` returns must agree with its own derivatives and expectation.
    If the estimator declares ``exact_on_lq = True``, it must also recover the Riccati value of
    linear-quadratic problems to round-off, on-policy and off-policy.

    Args:
        estimator: An instance.

    Example:
        >>> from fkrepro.testing import check_estimator
        >>> check_estimator(fk.make_estimator("multi_step"))
    """
    name = type(estimator).__name__
    with failing_as_assertion(name):
        require_estimator(estimator)
        for attribute in ("label", "math_label", "formula"):
            text = getattr(estimator, attribute, None)
            require(isinstance(text, str | None), f"{name}.{attribute} must be a string.")
        for dim, drift in ((1, None), (1, "suboptimal"), (3, None), (3, "suboptimal")):
            problem = random_problem(dim)
            truth, basis = solve_riccati(problem), Chebyshev(2)
            space = Space(basis, dim)
            require_none(estimator_faults(name, estimator, problem, truth.policy, space, drift))
            paths = sample_paths(problem, truth.policy, drift=drift, samples=_SAMPLES)
            x = paths.states[1]
            value = backward_pass(paths, own_copy(estimator), basis)
            found, exact = value(1, x), truth.value(1, x)
            check_own_function(f"{name}.fit's function", value, x)
            require(
                np.isfinite(found).all(), f"{name} returned infinity. Look for a division by 0."
            )
            require(
                close(found, exact) or not getattr(estimator, "exact_on_lq", False),
                f"{name} declares exact_on_lq, but is off by {np.abs(found - exact).max():.2g} on "
                f"a {dim}-D linear-quadratic problem, {'off' if drift else 'on'}-policy. Check "
                "the signs, and Σ against its transpose, or remove the declaration.",
            )
    check_travels(name, estimator)
