"""What the checks of estimators and regressors share: a problem to fit, and a check of the fit."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fkrepro.core.fitting.functions import FunctionFit
from fkrepro.core.fitting.value import ValueFunction
from fkrepro.core.linear_quadratic import LinearQuadratic
from fkrepro.core.vetting.faults import row_faults
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.differences import gradient_and_hessian
from fkrepro.numerics.quadrature import mean_around
from fkrepro.plugins.problems.paper import linear_quadratic
from fkrepro.runtime import seeds
from fkrepro.testing.assertions import require, require_no_faults

# A user's fitted function may be slow, so it is checked at only this many points.
_POINTS = 9
# It may compute in single precision, so differences below this mean nothing.
_PRECISION = 1e-4
# Finite differences need a step this long to rise above that precision.
_DIFFERENCE_STEP = 0.03
# Such a long step may miss a derivative by this share.
_RELATIVE_TOLERANCE = 0.05
# Noise of this deviation changes the function's mean by more than that precision.
_NOISE = 0.1


def random_lq_problem(dim: int) -> LinearQuadratic:
    """Return a fixed, short linear-quadratic problem with ``dim`` states and random matrices.

    Its σ is not symmetric, so that a missing transpose shows.
    """
    rng = seeds.generator(0, "check_estimator", dim)
    identity = np.eye(dim)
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


def check_fitted_function(name: str, value: ValueFunction, states: Array, i: int = 1) -> None:
    """Check the fit of step ``i`` in ``value``, if it is a function that the user's code returned.

    Any gradient, Hessian or expectation that the function offers must agree with finite differences
    or quadrature of its values. It must also treat each of the ``states`` separately, and so must
    any ``z`` that it has. A fit that is a linear combination of basis functions is not checked.
    """
    fit = value.fits[i]
    if not isinstance(fit, FunctionFit):
        return
    x = states[:_POINTS]
    dim = x.shape[1]
    function = partial(value, i)
    _require_separate_states(name, function, x)
    if fit.has_z.all():  # the user's function has its own estimate of Z = Σᵀ∇V
        _check_z(f"The z of {name}", fit, x)

    gradient, hessian = gradient_and_hessian(function, x, np.full_like(x, _DIFFERENCE_STEP))
    sigma = _NOISE * np.tri(dim)  # it is not symmetric, so that a missing transpose shows
    # We compare only what the noise adds to the mean, which the value itself would swamp.
    from_methods = {
        "expectation": value.at_step(i).expectation(x, sigma) - function(x),
        "gradient": value.gradient(i, x),
        "hessian": value.hessian(i, x),
    }
    from_values = {
        "expectation": mean_around(function, x, sigma) - function(x),
        "gradient": gradient,
        "hessian": hessian,
    }
    users_function = fit.functions[0, 0]  # of the only trial and basis size
    for method, expected in from_values.items():
        if getattr(users_function, method, None):
            error = np.abs(from_methods[method] - expected).max()
            require(
                error <= _RELATIVE_TOLERANCE * np.abs(expected).max() + _PRECISION,
                f"The {method} of {name} disagrees with its values in {dim}-D. It must be with "
                "respect to the very points that the function gets.",
            )


def _check_z(name: str, fit: FunctionFit, states: Array) -> None:
    """Check that a fitted function's own Z = Σᵀ∇V is finite, and treats each state separately.

    The user's code estimates Z apart from V, so Z need not agree with the function's values.
    """

    def z(x: Array) -> Array:
        """Return Z at the states ``(points, n)``, in the same shape."""
        batch = x[None, None]  # a fit takes leading axes for the trial and the basis size
        return fit.z(fit.at(batch)).reshape(x.shape)

    require(np.isfinite(z(states)).all(), f"{name} returned NaN or infinity at its own samples.")
    _require_separate_states(name, z, states)


def _require_separate_states(name: str, function: Callable[[Array], Array], states: Array) -> None:
    """Check that the result for one of the ``states`` does not depend on the others in its batch.

    A dependence below `_PRECISION` is allowed, and so is a function that draws random numbers.
    """
    faults = row_faults(name, function, [states], tolerated=_PRECISION)
    require_no_faults(fault for fault in faults if fault.is_certain)
