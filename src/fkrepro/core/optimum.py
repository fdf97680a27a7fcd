"""The least expected cost of a problem, from its ground truth."""

import numpy as np

from fkrepro.core.interfaces import GroundTruth
from fkrepro.core.problem import Problem
from fkrepro.core.user_functions import on_rows
from fkrepro.numerics.arrays import spread_points, transform

# Evenly spread starts, each with its mirror image. They give a smooth mean about four digits.
_STARTS = 2**13


def optimum(problem: Problem, truth: GroundTruth) -> float:
    """V*₀(x₀) or, with a random start, the mean of V*₀(X₀)."""
    if problem.x0_spread is None:
        return on_rows("The ground truth's value", truth.value, 0, problem.x0, ()).item()
    from scipy.special import ndtri  # slow to import

    draws = ndtri((spread_points(_STARTS, problem.state_dim) + 1) / 2)
    # With exactly the unit covariance, the mean of a quadratic is exact.
    draws = transform(np.linalg.inv(np.linalg.cholesky(draws.T @ draws / _STARTS)), draws)
    offsets = transform(problem.x0_spread, np.vstack([draws, -draws]))
    return float(np.mean(truth.value(0, problem.x0 + offsets)))
