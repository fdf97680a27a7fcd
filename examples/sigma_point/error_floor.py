"""Prints the RAE that a perfect estimator would have on the double well.

The closed form is the value in continuous time. An estimator aims at the value of the same policy
in discrete time, which we compute here by quadrature, with no sampling and no regression.
"""

from collections.abc import Callable

import numpy as np
from fkrepro_sigma_point import Array, ClosedForm, DoubleWell
from numpy.polynomial.hermite_e import hermegauss
from scipy.interpolate import CubicSpline

import fkrepro as fk


def discrete_value(problem: DoubleWell) -> Callable[[int, Array], Array]:
    """Return the value of the closed form's policy in discrete time, as a function of (i, x)."""
    truth = ClosedForm(problem)
    x = np.linspace(-10, 10, 2001)[:, None]
    nodes, weights = hermegauss(15)
    splines = [CubicSpline(x[:, 0], truth.value(problem.steps, x))]
    for i in reversed(range(problem.steps)):
        u = truth.policy(i, x)
        later = splines[0](x + u * problem.dt + problem.sigma * problem.dt**0.5 * nodes)
        value = u[:, 0] ** 2 / 2 * problem.dt + later @ weights / np.sum(weights)
        splines.insert(0, CubicSpline(x[:, 0], value))
    return lambda i, points: splines[i](points[..., 0])


def error_floor(steps: int) -> float:
    """Return the RAE of the discrete value against the closed form, with so many ``steps``."""
    problem = DoubleWell(steps=steps)
    region = fk.confidence_region(problem, ClosedForm(problem))
    return float(region.rae(discrete_value(problem)).mean())


if __name__ == "__main__":
    for steps in (25, 50, 100, 200):
        print(f"steps={steps}: RAE floor {error_floor(steps):.2g}")
