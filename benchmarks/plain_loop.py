"""Figure 2 the plain way: one fit at a time, with numpy.polynomial and lstsq.

It shares no arithmetic with the batched pass, so it is the speed baseline and a test's reference.
"""

from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.polynomial.chebyshev import chebvander

from fkrepro.core.accuracy import ConfidenceRegion
from fkrepro.core.interfaces import GroundTruth
from fkrepro.core.paths import PathBatch
from fkrepro.core.transition import Transition
from fkrepro.numerics.arrays import Array


def fit(x: Array, y: Array, size: int) -> Chebyshev:
    domain = [x.min(), x.max()]
    design = chebvander((2 * x - domain[0] - domain[1]) / (domain[1] - domain[0]), size - 1)
    return Chebyshev(np.linalg.lstsq(design, y, rcond=None)[0], domain)


def targets(estimator: str, value: Chebyshev, step: Transition) -> Any:
    x, x_next, w = step.x.ravel(), step.x_next.ravel(), step.noise.ravel()
    f, k, cost = step.policy_drift.ravel(), step.sampling_drift.ravel(), step.cost.ravel()
    sigma = step.sigma.item()
    d = (f - k) / sigma
    if estimator.startswith("em"):
        z = sigma * value.deriv()(x_next)
        return value(x_next) + cost + z * (d if estimator == "em_noiseless" else d - w)
    z, m = sigma * value.deriv()(x + k), sigma**2 * value.deriv(2)(x + k)
    if estimator == "taylor_noiseless":
        return cost + value(x + k) + z * d + m * (1 + d**2) / 2
    return value(x_next) + cost - z * w + z * d + m * (1 + d**2 - w**2) / 2


def mean_rae(
    batch: PathBatch, estimator: str, size: int, points: list[Array], true_values: list[Array]
) -> float:
    """One cell of one trial. `points` and `true_values` hold the region of steps 1 to N."""
    x = batch.transitions[-1].x_next[0, 0]
    value, errors = fit(x[:, 0], batch.problem.terminal_value(x), size), []
    for step in reversed(batch.transitions):
        true = true_values[step.index]
        errors.append(abs(value(points[step.index]) - true).sum() / abs(true - true.mean()).sum())
        if step.index > 0:
            value = fit(step.x.ravel(), targets(estimator, value, step), size)
    return float(np.mean(errors))


def region_arrays(
    truth: GroundTruth, region: ConfidenceRegion, last: int
) -> tuple[list[Array], list[Array]]:
    """The last two arguments of `mean_rae`."""
    steps = range(1, last + 1)
    points = [region.points(i)[:, 0] for i in steps]
    return points, [truth.value(i, region.points(i)) for i in steps]
