"""The ground truth of `hjb_log`, from the Bellman equation along the radius r = ‖x‖.

With Ū(ρ) = E V_{i+1}(y + ΣW) for ‖y‖ = ρ, the best step to the radius ρ has u = -∇Ū and starts at
r = ρ + 2Δt·Ū'(ρ). So each ρ gives one point (r, Vᵢ(r)), and nothing has to be minimised.
Functions are tabulated against z = ln(1 + r²), in which V - g is smooth and tends to zero.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core.probing.fingerprint import is_as_built
from fkrepro.core.problem import Problem
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import Array, dot
from fkrepro.numerics.quadrature import gauss_hermite
from fkrepro.plugins.problems.brownian import HjbLog
from fkrepro.plugins.truths._shared import BuiltInTruth

# In z, so r is about 3·10⁶. The nodes crowd toward r = 0, where g curves most.
_FARTHEST = 30.0
_NODES = _FARTHEST * np.linspace(0, 1, 201) ** 2

Profile = Callable[[Array], Array]


@dataclass(frozen=True, eq=False, repr=False)
class RadialSolution(BuiltInTruth):
    """V*ᵢ(x) = g(x) + excessᵢ(z) and π*ᵢ(x) = -gainᵢ(z)·x/(1 + ‖x‖²)."""

    problem: Problem
    excesses: tuple[Profile, ...]
    gains: tuple[Profile, ...]

    def __repr__(self) -> str:
        return f"<RadialSolution: a function of |x| in {self.problem.state_dim} dimensions>"

    def _value(self, i: int, x: ArrayLike) -> Array:
        i = validation.step_index(i, self.problem.steps)
        points = validation.states(x, self.problem.state_dim)
        return _value(self.excesses[i], dot(points, points))

    def policy(self, i: int, x: ArrayLike) -> Array:
        i = validation.step_index(i, self.problem.steps - 1)
        points = validation.states(x, self.problem.state_dim)
        squared = dot(points, points)
        gain = self.gains[i](np.minimum(np.log1p(squared), _FARTHEST)) / (1 + squared)
        return -gain[..., None] * points


def solve_radial(problem: HjbLog) -> RadialSolution:
    """The backward recursion."""
    from scipy.interpolate import CubicSpline  # slow to import, and only needed here

    dt, squared = problem.dt, np.expm1(_NODES)
    reached, weights = _after_noise(np.sqrt(squared), problem.state_dim, math.sqrt(2 * dt))
    excesses: list[Profile] = [np.zeros_like]
    gains: list[Profile] = []
    for _ in range(problem.steps):
        mean = _value(excesses[-1], reached) @ weights
        slope = 2 * CubicSpline(_NODES, mean)(_NODES, 1) / (1 + squared)  # Ū'(ρ)/ρ
        stretch = 1 + 2 * dt * slope  # r/ρ
        z = np.log1p(squared * stretch**2)
        excesses.append(CubicSpline(z, dt * slope**2 * squared + mean - (z - math.log(2))))
        gains.append(CubicSpline(z, slope / stretch * np.exp(z)))
    return RadialSolution(problem, (*excesses[::-1],), (*gains[::-1],))


def _value(excess: Profile, squared_radius: Array) -> Array:
    z = np.log1p(squared_radius)
    return z - math.log(2) + excess(np.minimum(z, _FARTHEST))


def _after_noise(radii: Array, dim: int, deviation: float) -> tuple[Array, Array]:
    """Nodes for ‖y + ΣW‖², and their weights: Gaussian along y, and chi-squared across it."""
    order = 8 + math.ceil(32 * min(deviation, 3))  # wider noise meets more of g's curvature
    along, along_weights = gauss_hermite(1, order)
    across, across_weights = _gauss_laguerre(dim - 1, order)
    nodes = (radii[:, None, None] + deviation * along) ** 2 + deviation**2 * across
    return nodes.reshape(len(radii), -1), np.outer(along_weights, across_weights).ravel()


def _gauss_laguerre(freedom: int, order: int) -> tuple[Array, Array]:
    """A rule for the χ² law, after Golub and Welsch. SciPy's weights overflow past 340 states."""
    if freedom == 0:
        return np.zeros(1), np.ones(1)
    k, shape = np.arange(order), freedom / 2
    jacobi = np.diag(2 * k + shape) + np.diag(np.sqrt(k[1:] * (k[:-1] + shape)), -1)
    nodes, vectors = np.linalg.eigh(jacobi)
    return 2 * nodes, vectors[0] ** 2


@hookimpl
def fkrepro_ground_truth(problem: Problem) -> RadialSolution | None:
    if isinstance(problem, HjbLog) and is_as_built(problem):
        return solve_radial(problem)
    return None
