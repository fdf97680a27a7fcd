"""Closed-loop simulation, in which a path may escape without stopping the others.

`paths.walk` differs on purpose. It feeds a regression, so it keeps K, W and Σ for each step and
refuses any path that is not finite. A rollout judges a policy, for which an escape is a result.
"""

from dataclasses import dataclass

import numpy as np

from fkrepro.core.interfaces import GroundTruth, Policy
from fkrepro.core.paths import draw_starts
from fkrepro.core.problem import Problem
from fkrepro.core.vetting import calls
from fkrepro.numerics.arrays import Array, empty_states, matvec, spread_points, transform
from fkrepro.numerics.limits import ESCAPED
from fkrepro.runtime import seeds

SHOWN_PATHS = 200
"""Paths that are kept for a plot: enough for its band of 90%."""

# Evenly spread starts, each with its mirror image. They give a smooth mean about four digits.
_STARTS = 2**13


@dataclass(frozen=True, eq=False)
class Rollouts:
    """``costs`` is ``(count,)``, and infinite for a path that escaped.

    ``states`` is ``(N + 1, kept, n)`` and ``controls`` is ``(N, kept, m)``, for the first paths.
    Both are NaN from where a path escapes.
    """

    costs: Array
    states: Array
    controls: Array

    @property
    def mean(self) -> float:
        """The mean cost: infinite if any path escaped."""
        return float(self.costs.mean())

    @property
    def standard_error(self) -> float:
        """The standard error of `mean`."""
        if not np.isfinite(self.mean):
            return np.inf
        return float(self.costs.std(ddof=1) / np.sqrt(len(self.costs)))


def roll_out(
    problem: Problem,
    policy: Policy,
    count: int,
    seed: int,
    *,
    keep: int = 0,
    noise: float = 1.0,
    antithetic: bool = False,
    start: Array | None = None,
) -> Rollouts:
    """Follow ``policy`` from ``start``, or X₀. One ``count`` and ``seed`` give all the same noise.

    ``keep`` is the number of paths to record, and ``noise`` multiplies Σ and the start's spread.
    If ``antithetic``, half of an even ``count`` meet the opposite noise: means get sharper, and
    `standard_error` is void.
    """
    n, m, keep = problem.state_dim, problem.control_dim, min(keep, count)
    stream = seeds.generator(seed, "rollout")
    states = empty_states(problem.steps + 1, keep, n)
    controls = empty_states(problem.steps, keep, m)
    x, costs = empty_states(count, n), np.zeros(count)
    if start is None:
        start = problem.x0 + noise * (draw_starts(problem, count, seed) - problem.x0)
        if antithetic:
            start[count // 2 :] = 2 * problem.x0 - start[: count // 2]
    x[:] = start
    states[0] = x[:keep]
    with np.errstate(all="ignore"):
        for i in range(problem.steps):
            u = calls.control("policy", policy, i, x, m)
            costs += problem.step_cost(i, x, u)
            moved = np.add(x, problem.displacement(i, x, u), out=np.empty_like(x))
            if noise:
                draws = stream.standard_normal((n, count // 2 if antithetic else count))
                draws = np.hstack([draws, -draws]) if antithetic else draws
                moved += matvec(noise * problem.noise_matrix(i, x, u), draws.T)
            x = moved
            states[i + 1], controls[i] = x[:keep], u[:keep]
            escaped = ~((np.abs(x).max(axis=1) < ESCAPED) & np.isfinite(costs))
            if escaped.any():
                # They go on from x₀, so that no function ever meets a state that is not finite.
                x[escaped], costs[escaped] = problem.x0, np.inf
                states[i + 1, escaped[:keep]] = controls[i, escaped[:keep]] = np.nan
        costs += problem.terminal_value(x)
        return Rollouts(np.where(np.abs(costs) < ESCAPED**2, costs, np.inf), states, controls)


def optimum(problem: Problem, truth: GroundTruth) -> float:
    """V*₀(x₀) or, with a random start, the mean of V*₀(X₀)."""
    if problem.x0_spread is None:
        return calls.true_value(truth.value, 0, problem.x0).item()
    from scipy.special import ndtri  # slow to import

    draws = ndtri((spread_points(_STARTS, problem.state_dim) + 1) / 2)
    # With exactly the unit covariance, the mean of a quadratic is exact.
    draws = transform(np.linalg.inv(np.linalg.cholesky(draws.T @ draws / _STARTS)), draws)
    offsets = transform(problem.x0_spread, np.vstack([draws, -draws]))
    return float(np.mean(truth.value(0, problem.x0 + offsets)))
