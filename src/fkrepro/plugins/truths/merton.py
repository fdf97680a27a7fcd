"""The ground truth of `merton`: V*ᵢ = exp(-ηX - Σⱼ [aⱼVⱼ² + bⱼVⱼ + cⱼ]), with η the risk aversion.

One step multiplies the mean of exp(-ηX) by exp Σⱼ(η²uⱼ²/2 - ηuⱼλⱼVⱼ)Δt, which is least at
uⱼ = λⱼVⱼ/η. Each factor's next value is normal, so the exponent stays a quadratic in it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core.problem import Problem
from fkrepro.fingerprint import is_as_built
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import Array
from fkrepro.plugins.problems.controlled_noise import Merton
from fkrepro.plugins.truths._shared import BuiltInTruth


@dataclass(frozen=True, eq=False, repr=False)
class MertonSolution(BuiltInTruth):
    """``exponents`` holds a, b and c for each step and factor."""

    problem: Merton
    exponents: Array

    def __repr__(self) -> str:
        return f"<MertonSolution: {self.problem.control_dim} assets>"

    def _value(self, i: int, x: ArrayLike) -> Array:
        a, b, c = self.exponents[validation.step_index(i, self.problem.steps)]
        points = validation.states(x, self.problem.state_dim)
        wealth, factors = points[..., 0], points[..., 1:]
        exponent = self.problem._aversion * wealth + ((a * factors + b) * factors + c).sum(axis=-1)
        value: Array = np.exp(-exponent)
        return value

    def policy(self, i: int, x: ArrayLike) -> Array:
        validation.step_index(i, self.problem.steps - 1)
        factors = validation.states(x, self.problem.state_dim)[..., 1:]
        return self.problem._premiums * factors / self.problem._aversion


def solve_merton(problem: Merton) -> MertonSolution:
    """The backward recursion, for V' = kept·V + pull plus noise of this variance."""
    dt, kappa = problem.dt, problem._reversions
    kept, pull = 1 - kappa * dt, kappa * problem._means * dt
    variance = problem._volatilities**2 * dt
    exponents = [np.zeros((3, problem.control_dim))]
    for _ in range(problem.steps):
        a, b, c = exponents[-1]
        widening = 1 + 2 * a * variance
        constant = c + np.log(widening) / 2 - b**2 * variance / (2 * widening)
        a, b = a / widening, b / widening
        curvature = a * kept**2 + problem._premiums**2 * dt / 2
        slope = (2 * a * pull + b) * kept
        exponents.append(np.array([curvature, slope, constant + (a * pull + b) * pull]))
    return MertonSolution(problem, np.array(exponents[::-1]))


@hookimpl
def fkrepro_ground_truth(problem: Problem) -> MertonSolution | None:
    has_euler_steps = problem.integrator == "euler" and problem.substeps == 1
    if isinstance(problem, Merton) and has_euler_steps and is_as_built(problem):
        return solve_merton(problem)
    return None
