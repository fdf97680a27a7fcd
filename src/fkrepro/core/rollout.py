"""Closed-loop simulation, in which a path may escape without stopping the others.

`paths.walk` differs on purpose. It feeds a regression, so it keeps K, W and Σ for each step and
refuses any path that is not finite. A rollout judges a policy, for which an escape is a result.
"""

from dataclasses import dataclass

import numpy as np

from fkrepro.core.interfaces import GroundTruth, Policy
from fkrepro.core.paths import draw_starts
from fkrepro.core.problem import Problem, compact_noise_matrix
from fkrepro.core.vetting import calls
from fkrepro.numerics.arrays import Array, empty_states, matvec, spread_points, transform
from fkrepro.numerics.limits import ESCAPED
from fkrepro.runtime import seeds

SHOWN_PATHS = 200
"""How many paths are kept for a plot. They are enough for its band of 90%."""

# This many evenly spread starts, each with its mirror image, give a smooth mean about four digits.
_QUADRATURE_STARTS = 2**13
# A cost that is quadratic in the state passes this where the state escapes.
_ESCAPED_COST = ESCAPED**2


@dataclass(frozen=True, eq=False, kw_only=True)
class Rollouts:
    """The costs of paths that followed a policy, and the course of the first few.

    Attributes:
        costs: The total cost of each path, ``(count,)``. It is infinite for one that escaped.
        states: The states of the kept paths, ``(N + 1, kept, n)``. They are NaN from an escape on.
        controls: Their controls, ``(N, kept, m)``, which are NaN from then on too.
    """

    costs: Array
    states: Array
    controls: Array

    @property
    def mean(self) -> float:
        """The mean cost, which is infinite if any path escaped."""
        return float(self.costs.mean())

    @property
    def standard_error(self) -> float:
        """The standard error of the mean cost, which is infinite if any path escaped."""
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
    """Simulate ``count`` paths under ``policy``, by equation (31), and add up the cost of each.

    A path that escapes to infinity, or meets NaN, gets an infinite cost.

    Args:
        problem: The dynamics and costs.
        policy: The policy that the paths follow.
        count: The number of paths.
        seed: With the same seed and count, every policy meets the same noise.
        keep: The number of paths whose states and controls are recorded.
        noise: A factor on Σ and on the spread of the start.
        antithetic: Whether the second half of an even ``count`` meets the opposite noise of the
            first. The mean is then more accurate, but `Rollouts.standard_error` does not hold.
        start: The initial states. By default they are drawn as X₀.
    """
    n = problem.state_dim
    m = problem.control_dim
    keep = min(keep, count)
    stream = seeds.generator(seed, "rollout")
    if start is None:
        offsets = draw_starts(problem, count, seed) - problem.x0
        start = problem.x0 + noise * offsets
        if antithetic:
            start[count // 2 :] = 2 * problem.x0 - start[: count // 2]  # mirrored in x₀

    x = empty_states(count, n)
    x[:] = start
    costs = np.zeros(count)
    states = empty_states(problem.steps + 1, keep, n)
    controls = empty_states(problem.steps, keep, m)
    states[0] = x[:keep]
    with np.errstate(all="ignore"):
        for i in range(problem.steps):
            u = calls.control("policy", policy, i, x, m)
            costs += problem.step_cost(i, x, u)
            x_next = np.empty_like(x)  # keeps the memory layout of x
            np.add(x, problem.displacement(i, x, u), out=x_next)
            if noise != 0:
                w = _draw_noise(stream, count, n, antithetic=antithetic)
                x_next += matvec(compact_noise_matrix(problem, i, x, u) * noise, w)
            x = x_next
            states[i + 1] = x[:keep]
            controls[i] = u[:keep]

            is_bounded = np.abs(x).max(axis=1) < ESCAPED
            has_escaped = ~(is_bounded & np.isfinite(costs))
            if has_escaped.any():
                x[has_escaped] = problem.x0  # so that no function meets a state that is not finite
                costs[has_escaped] = np.inf
                states[i + 1, has_escaped[:keep]] = np.nan
                controls[i, has_escaped[:keep]] = np.nan
        costs += problem.terminal_value(x)
        # A cost that is NaN or huge also counts as an escape.
        costs = np.where(np.abs(costs) < _ESCAPED_COST, costs, np.inf)
    return Rollouts(costs=costs, states=states, controls=controls)


def _draw_noise(stream: np.random.Generator, count: int, n: int, *, antithetic: bool) -> Array:
    """Draw W as ``(count, n)``. If ``antithetic``, its second half is minus its first."""
    # Drawn as (n, count) and transposed, the samples are adjacent in memory, as those of x are.
    if not antithetic:
        return stream.standard_normal((n, count)).T
    half = stream.standard_normal((n, count // 2))
    return np.hstack([half, -half]).T


def optimum(problem: Problem, truth: GroundTruth) -> float:
    """Return the least expected cost: V*₀(x₀) or, with a random start, the mean of V*₀(X₀).

    That mean is taken by quasi-Monte Carlo. The starts are adjusted to have exactly the mean and
    the covariance of X₀, so the result is exact for a quadratic value.
    """
    if problem.x0_spread is None:
        return calls.true_value(truth.value, 0, problem.x0).item()
    from scipy.special import ndtri  # slow to import

    uniform = (spread_points(_QUADRATURE_STARTS, problem.state_dim) + 1) / 2  # [-1, 1] to [0, 1]
    normal = ndtri(uniform)  # the inverse of the normal distribution function
    # Whitening makes the second moments exactly the identity, and mirror images make the mean 0.
    covariance = normal.T @ normal / _QUADRATURE_STARTS
    # With the Cholesky factor L of that covariance, each point z becomes L⁻¹z.
    whitened = transform(np.linalg.inv(np.linalg.cholesky(covariance)), normal)
    offsets = transform(problem.x0_spread, np.vstack([whitened, -whitened]))
    return float(np.mean(truth.value(0, problem.x0 + offsets)))
