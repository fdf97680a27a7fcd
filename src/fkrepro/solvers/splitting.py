"""A policy's mean cost by splitting, which also finds losses that are too rare to be sampled.

A control that sets the noise can double its stake after each loss. Its ruin is then too rare to be
drawn, even under wider noise, so its sampled cost can fall below the optimum. Splitting (Kahn and
Harris, 1951) follows the losses down: after each step, the paths that took the largest risks are
copied, and the copies share their weight, so that the weighted mean still estimates the same cost.
"""

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.paths import draw_starts
from fkrepro.core.problem import Problem
from fkrepro.numerics.arrays import Array, matvec
from fkrepro.numerics.limits import ESCAPED, TINY
from fkrepro.runtime import seeds
from fkrepro.solvers.task import UncheckedPolicy

# This is enough to find a ruin, and few beside the rollouts that compare the candidates.
_PATHS = 1024


def mean_cost_by_splitting(problem: Problem, policy: UncheckedPolicy, seed: int) -> float:
    """Return the policy's mean cost, from a simulation that also reaches very rare, large losses.

    After each step the paths are resampled, so that those with large noise are copied more often.
    Weights undo that bias. The result is infinite if a path escapes or meets NaN.
    """
    rng = seeds.generator(seed, "stress")
    x = draw_starts(problem, _PATHS, seed)
    costs = np.zeros(_PATHS)
    weights = np.ones(_PATHS)
    for i in range(problem.steps):
        u = policy(i, x)
        noise = matvec(problem.noise_matrix(i, x, u), rng.standard_normal(x.shape))
        costs = costs + problem.step_cost(i, x, u)
        x = x + problem.displacement(i, x, u) + noise
        if not (np.abs(x) < ESCAPED).all():
            return np.inf
        # A path's risk is its squared noise divided by the weighted mean of that over all paths,
        # and then averaged over the n coordinates.
        mean_square = weights @ noise**2 / _PATHS  # (n,), from the noise (paths, n)
        relative_risk = (noise**2 / (mean_square + TINY)).mean(axis=1)
        importance = 1 + relative_risk  # a path that took no risk must keep a chance to go on
        chosen, weights = _resample(weights, importance, rng)
        x = x[chosen]
        costs = costs[chosen]
    mean = weights @ (costs + problem.terminal_value(x)) / weights.sum()
    return np.inf if np.isnan(mean) else float(mean)


def _resample(
    weights: Array, importance: Array, rng: np.random.Generator
) -> tuple[NDArray[np.intp], Array]:
    """Draw as many paths as there are, each with a chance in proportion to weight × ``importance``.

    Return their indices and new weights. Those weights undo the importance, so that weighted means
    stay unbiased. This is systematic resampling, which takes one random number for all paths.
    """
    count = len(weights)
    cumulative = np.cumsum(weights * importance) / count
    mean_product = cumulative[-1]  # of weight and importance
    evenly_spaced = (np.arange(count) + rng.random()) / count * mean_product
    chosen = cumulative.searchsorted(evenly_spaced)
    # A path is drawn weight·importance/mean_product times on average, so the new weights of its
    # copies add up to its old weight.
    return chosen, mean_product / importance[chosen]
