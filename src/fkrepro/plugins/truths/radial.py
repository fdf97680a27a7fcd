"""The ground truth of `hjb_log`, from the Bellman equation along the radius r = ‖x‖.

With Ū(ρ) = E V_{i+1}(y + ΣW) for ‖y‖ = ρ, the best step to the radius ρ has u = -∇Ū. It starts at
r = ρ + 2Δt·Ū'(ρ), where Vᵢ(r) = Δt·Ū'(ρ)² + Ū(ρ). So each ρ gives one point of Vᵢ, and nothing has
to be minimised. Functions are tabulated against z = ln(1 + r²), in which g = z - ln 2, and V - g is
smooth and tends to zero.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core import size
from fkrepro.core.probing.fingerprint import is_as_built
from fkrepro.core.problem import Problem
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import Array, dot
from fkrepro.numerics.quadrature import gauss_hermite
from fkrepro.plugins.problems.brownian import HjbLog
from fkrepro.plugins.truths._shared import BuiltInTruth

# The tables end at this z, where r is about 3·10⁶, and are constant beyond it.
_MAX_Z = 30.0
# The values of z at which we tabulate. They crowd toward r = 0, where g curves most.
_NODES = _MAX_Z * np.linspace(0, 1, 201) ** 2

Profile = Callable[[Array], Array]
"""A function of z = ln(1 + r²)."""


@dataclass(frozen=True, eq=False, repr=False)
class RadialSolution(BuiltInTruth):
    """V*ᵢ(x) = g(x) + excessᵢ(z) and π*ᵢ(x) = -gainᵢ(z)·x/(1 + ‖x‖²), where z = ln(1 + ‖x‖²)."""

    problem: Problem
    excesses: tuple[Profile, ...]
    gains: tuple[Profile, ...]

    def __repr__(self) -> str:
        return f"<RadialSolution: a function of |x| in {self.problem.state_dim} dimensions>"

    def _value(self, i: int, x: ArrayLike) -> Array:
        """Return V*ᵢ(x), which depends on ‖x‖ alone."""
        i = validation.step_index(i, self.problem.steps)
        states = validation.states(x, self.problem.state_dim)
        return _value_at_radius(self.excesses[i], dot(states, states))

    def policy(self, i: int, x: ArrayLike) -> Array:
        """Return π*ᵢ(x), which is a multiple of x: ``(..., n) -> (..., n)``."""
        i = validation.step_index(i, self.problem.steps - 1)
        states = validation.states(x, self.problem.state_dim)
        r_squared = dot(states, states)
        # The gains are splines in z = ln(1 + r²). Beyond their last node we use the value there.
        z = np.minimum(np.log1p(r_squared), _MAX_Z)
        gain = self.gains[i](z) / (1 + r_squared)  # the table holds the gain times 1 + r²
        return -gain[..., None] * states


def solve_radial(problem: HjbLog) -> RadialSolution:
    """Solve `hjb_log` backward in time, as a problem in the radius r = ‖x‖ alone.

    Let Ū(ρ) be the mean of the next value after the noise, from the radius ρ. The best step to ρ
    starts at r = ρ + 2Δt·Ū'(ρ), where the value is Δt·Ū'(ρ)² + Ū(ρ). So each ρ gives one point of
    the value and of the policy, and cubic splines in z = ln(1 + r²) join those points.
    """
    from scipy.interpolate import CubicSpline  # slow to import, and only needed here

    # Each step has two splines, and each of those has a knot and four coefficients at every node.
    size.require_truth(problem, 2 * 5 * len(_NODES))
    dt = problem.dt
    rho_squared = np.expm1(_NODES)
    deviation = math.sqrt(2 * dt)  # of one step's noise, since σ = √2·I
    after_noise, weights = _squared_radii_after_noise(
        np.sqrt(rho_squared), problem.state_dim, deviation
    )
    excesses: list[Profile] = [np.zeros_like]  # an excess is V - g, and V_N = g
    gains: list[Profile] = []
    for _ in range(problem.steps):
        # Ū at each ρ. The lists grow backward in time, so their last entry is of the next step.
        u_bar = _value_at_radius(excesses[-1], after_noise) @ weights
        du_bar_dz = CubicSpline(_NODES, u_bar)(_NODES, nu=1)  # nu is the order of the derivative
        # The nodes are z = ln(1 + ρ²), so the chain rule has dz/dρ = 2ρ/(1 + ρ²).
        slope_over_rho = 2 * du_bar_dz / (1 + rho_squared)  # Ū'(ρ)/ρ, which is finite at ρ = 0
        r_over_rho = 1 + 2 * dt * slope_over_rho
        z = np.log1p(rho_squared * r_over_rho**2)  # ln(1 + r²), where the step to each ρ starts
        value = dt * slope_over_rho**2 * rho_squared + u_bar
        g = z - math.log(2)  # the terminal cost ln((1 + r²)/2)
        excesses.append(CubicSpline(z, value - g))
        # The control is -(Ū'(ρ)/r)·x. That gain is tabulated times exp(z) = 1 + r².
        gains.append(CubicSpline(z, slope_over_rho / r_over_rho * np.exp(z)))
    return RadialSolution(problem, excesses=tuple(excesses[::-1]), gains=tuple(gains[::-1]))


def _value_at_radius(excess: Profile, r_squared: Array) -> Array:
    """Return the value V at the states with ‖x‖² = ``r_squared``.

    ``excess`` gives V - g as a function of z = ln(1 + ‖x‖²), where g is the terminal cost.
    """
    z = np.log1p(r_squared)
    g = z - math.log(2)
    return g + excess(np.minimum(z, _MAX_Z))  # the excess is constant beyond its table


def _squared_radii_after_noise(radii: Array, dim: int, deviation: float) -> tuple[Array, Array]:
    """Return quadrature nodes and weights for ‖y + deviation·W‖², with each of ``radii`` as ‖y‖.

    W is standard normal in ``dim`` dimensions. Its component along y is normal, and the squared
    length of its part across y is chi-squared. So the squared radius after the noise is
    (‖y‖ + deviation·along)² + deviation²·across. The nodes are ``(radii, count)``, and the weights
    ``(count,)`` serve every radius.
    """
    # A wider noise spans more of the bend in the terminal cost, so the nodes grow from 8 to 104.
    order = 8 + math.ceil(32 * min(deviation, 3))
    along, along_weights = gauss_hermite(1, order)
    across, across_weights = _chi_squared_rule(dim - 1, order)
    # ``along`` is a column and ``across`` a row, so the shape is (radii, along, across).
    nodes = (radii[:, None, None] + deviation * along) ** 2 + deviation**2 * across
    weights = np.outer(along_weights, across_weights)
    return nodes.reshape(len(radii), -1), weights.ravel()


def _chi_squared_rule(degrees_of_freedom: int, order: int) -> tuple[Array, Array]:
    """Return ``order`` Gauss-Laguerre nodes and their weights, for means under a χ² law.

    By the method of Golub and Welsch, the nodes come from the eigenvalues of the Jacobi matrix, and
    the weights from its eigenvectors. SciPy's own weights overflow past 340 states.
    """
    if degrees_of_freedom == 0:  # a sum of no squares is always 0, so one node is exact
        return np.zeros(1), np.ones(1)
    shape = degrees_of_freedom / 2  # χ²/2 has the gamma law of this shape
    k = np.arange(order)
    # The Jacobi matrix of the Laguerre polynomials for that law has 2k + shape on its diagonal, and
    # √(k(k - 1 + shape)) beside it for k ≥ 1.
    diagonal = 2 * k + shape
    subdiagonal = np.sqrt(k[1:] * (k[:-1] + shape))
    lower_triangle = np.diag(diagonal) + np.diag(subdiagonal, -1)  # eigh reads no more than this
    gamma_nodes, eigenvectors = np.linalg.eigh(lower_triangle)
    first_components = eigenvectors[0]
    return 2 * gamma_nodes, first_components**2


@hookimpl
def fkrepro_ground_truth(problem: Problem) -> RadialSolution | None:
    """Solve an `hjb_log` problem whose functions are unchanged, or else return ``None``."""
    if isinstance(problem, HjbLog) and is_as_built(problem):
        return solve_radial(problem)
    return None
