"""The ground truths that a Riccati recursion gives: linear-quadratic ones, and that of `merton`."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core.linear_quadratic import LinearQuadratic
from fkrepro.core.probing.fingerprint import is_as_built
from fkrepro.core.problem import Problem
from fkrepro.errors import FkreproError
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import HUGE, Array, frozen, quadratic_form, transform
from fkrepro.plugins.problems.controlled_noise import Merton, Reaching
from fkrepro.plugins.truths._shared import BuiltInTruth


@dataclass(frozen=True, eq=False, repr=False)
class RiccatiSolution(BuiltInTruth):
    """V*ᵢ = eᵀPᵢe + cᵢ and π*ᵢ = -Gᵢe, with P in ``curvatures``, c in ``offsets``, e = x - goal."""

    curvatures: Array
    offsets: Array
    gains: Array
    goal: Array | float = 0.0

    def __repr__(self) -> str:
        steps, m, n = self.gains.shape
        return f"<RiccatiSolution: {n} states, {m} controls, {steps} steps>"

    def _value(self, i: int, x: ArrayLike) -> Array:
        i = validation.step_index(i, len(self.gains))
        points = validation.states(x, self.gains.shape[-1]) - self.goal
        value: Array = quadratic_form(self.curvatures[i], points) + self.offsets[i]
        return value

    def policy(self, i: int, x: ArrayLike) -> Array:
        i = validation.step_index(i, len(self.gains) - 1)
        return transform(-self.gains[i], validation.states(x, self.gains.shape[-1]) - self.goal)


def solve_riccati(problem: LinearQuadratic) -> RiccatiSolution:
    """The discrete Riccati recursion, in Joseph form.

    The textbook update Q + AᵀPA - … cancels large terms, and loses 8 digits on the cart-pole.
    The Joseph form adds two positive semidefinite terms: this step's cost, and the rest.
    """
    a, b = problem.discrete_dynamics()
    q, r, cross = (m * problem.dt for m in (problem.Q, problem.R, problem.cross_weight))
    covariance = problem.sigma @ problem.sigma.T * problem.dt
    curvatures, offsets, gains = [problem.Qf], [0.0], []
    for i in reversed(range(problem.steps)):
        later = curvatures[-1]
        with np.errstate(all="ignore"):
            gain = np.linalg.solve(r + b.T @ later @ b, b.T @ later @ a + cross.T)
            closed_loop = a - b @ gain
            cost = q + gain.T @ r @ gain - cross @ gain - gain.T @ cross.T
            curvature = cost + closed_loop.T @ later @ closed_loop
        if not np.abs(curvature).max() < HUGE:
            raise FkreproError(
                f"The optimal value blows up at step {i}: B cannot hold an unstable mode of A. "
                "Check A and B, or use more steps or a shorter horizon."
            )
        curvatures.append((curvature + curvature.T) / 2)
        offsets.append(offsets[-1] + float(np.sum(later * covariance)))
        gains.append(gain)
    return RiccatiSolution(*(frozen(np.array(each[::-1])) for each in (curvatures, offsets, gains)))


def solve_reaching(problem: Reaching) -> RiccatiSolution:
    """With Σ = Cu, the noise costs u²·CᵀPC. So it adds to R, where it would add to the offset."""
    x, u = np.hsplit(np.eye(problem.state_dim + 1), [problem.state_dim])
    a, b = np.hsplit((x + problem.displacement(0, x, u)).T, [problem.state_dim])
    r, c = problem.step_cost(0, x[-1], u[-1]), problem.noise_matrix(0, x[-1], u[-1])
    curvatures, gains = [np.diag(problem._weights)], []
    for _ in range(problem.steps):
        later = curvatures[-1]
        effort = r + np.trace(c.T @ later @ c)
        gains.append(b.T @ later @ a / (effort + b.T @ later @ b))
        closed_loop = a - b @ gains[-1]
        curvatures.append(effort * gains[-1].T @ gains[-1] + closed_loop.T @ later @ closed_loop)
    offsets, goal = np.zeros(problem.steps + 1), problem._target
    return RiccatiSolution(np.array(curvatures[::-1]), offsets, np.array(gains[::-1]), goal)


@dataclass(frozen=True, eq=False, repr=False)
class MertonSolution(BuiltInTruth):
    """V*ᵢ = exp(-ηX - Σⱼ [aⱼVⱼ² + bⱼVⱼ + cⱼ]), with a, b and c of each step in ``exponents``.

    One step multiplies the mean of exp(-ηX) by exp Σⱼ(η²uⱼ²/2 - ηuⱼλⱼVⱼ)Δt, which is least at
    uⱼ = λⱼVⱼ/η. Each factor's next value is normal, so the exponent stays a quadratic in it.
    """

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
def fkrepro_ground_truth(problem: Problem) -> RiccatiSolution | MertonSolution | None:
    if isinstance(problem, Merton) and problem.has_euler_steps and is_as_built(problem):
        return solve_merton(problem)
    if isinstance(problem, Reaching) and is_as_built(problem):
        return solve_reaching(problem)
    if not isinstance(problem, LinearQuadratic) or callable(problem.diffusion):
        return None
    return solve_riccati(problem) if is_as_built(problem, but="diffusion") else None
