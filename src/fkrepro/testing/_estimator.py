"""`check_estimator`."""

from __future__ import annotations

import numpy as np

from fkrepro.core.backward import backward_pass
from fkrepro.core.estimator import AnyEstimator, require_estimator
from fkrepro.core.fitting.space import Space
from fkrepro.core.linear_quadratic import LinearQuadratic
from fkrepro.core.paths import sample_paths
from fkrepro.core.vetting.estimator import estimator_faults
from fkrepro.plugins.bases.chebyshev import Chebyshev
from fkrepro.plugins.problems.paper import linear_quadratic
from fkrepro.plugins.truths.riccati import solve_riccati
from fkrepro.runtime import seeds
from fkrepro.testing._shared import (
    check_travels,
    close,
    failing_as_assertion,
    require,
    require_none,
)

# A prime, so that no other axis can be mistaken for that of the samples.
_SAMPLES = 67


def check_estimator(estimator: AnyEstimator) -> None:
    """Check shapes, batching, determinism and untouched inputs, of each method of an estimator.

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
            problem = _random_problem(dim)
            truth, basis = solve_riccati(problem), Chebyshev(2)
            space = Space(basis, dim)
            require_none(estimator_faults(name, estimator, problem, truth.policy, space, drift))
            paths = sample_paths(problem, truth.policy, drift=drift, samples=_SAMPLES)
            x = paths.states[1]
            found, exact = backward_pass(paths, estimator, basis)(1, x), truth.value(1, x)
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


def _random_problem(dim: int) -> LinearQuadratic:
    rng, identity = seeds.generator(0, "check_estimator", dim), np.eye(dim)
    return linear_quadratic(
        x0=rng.normal(size=dim),
        horizon=0.4,
        steps=4,
        A=rng.normal(size=(dim, dim)),
        B=rng.normal(size=(dim, 2)),
        sigma=identity + rng.uniform(-0.3, 0.3, (dim, dim)),
        Q=identity,
        R=np.eye(2),
        Qf=np.diag(np.arange(1.0, dim + 1)),
        suboptimal_gain=rng.normal(size=(2, dim)),
    )
