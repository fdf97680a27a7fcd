"""The ground truths that a Riccati recursion gives in closed form.

The value of a linear-quadratic problem or of `reaching` is a quadratic, and that of `merton` is the
exponential of one.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core import size
from fkrepro.core.linear_quadratic import LinearQuadratic
from fkrepro.core.probing.fingerprint import is_as_built
from fkrepro.core.problem import Problem, has_euler_steps
from fkrepro.errors import FkreproError
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import Array, frozen, quadratic_form, transform
from fkrepro.numerics.limits import HUGE
from fkrepro.plugins.problems.controlled_noise import Merton, Reaching
from fkrepro.plugins.truths._shared import BuiltInTruth

# Until they are stacked, the arrays of one step carry headers of about this many floats' size.
_OVERHEAD_FLOATS = 32


@dataclass(frozen=True, eq=False, repr=False)
class RiccatiSolution(BuiltInTruth):
    """V*ᵢ = eᵀPᵢe + cᵢ and π*ᵢ = -Gᵢe, where e = x - goal.

    Attributes:
        curvatures: P₀…P_N, as ``(N + 1, n, n)``.
        offsets: c₀…c_N.
        gains: G₀…G_{N-1}, as ``(N, m, n)``.
        goal: The state at which the value is least.
    """

    curvatures: Array
    offsets: Array
    gains: Array
    goal: Array | float = 0.0

    def __repr__(self) -> str:
        steps, m, n = self.gains.shape
        return f"<RiccatiSolution: {n} states, {m} controls, {steps} steps>"

    def _value(self, i: int, x: ArrayLike) -> Array:
        """Return the optimal value V*ᵢ(x) = eᵀPᵢe + cᵢ, where e = x - goal."""
        steps, _, n = self.gains.shape
        i = validation.step_index(i, steps)
        e = validation.states(x, n) - self.goal
        value: Array = quadratic_form(self.curvatures[i], e) + self.offsets[i]
        return value

    def policy(self, i: int, x: ArrayLike) -> Array:
        """Return the optimal control π*ᵢ(x) = -Gᵢ(x - goal): ``(..., n) -> (..., m)``."""
        steps, _, n = self.gains.shape
        i = validation.step_index(i, steps - 1)
        e = validation.states(x, n) - self.goal
        return transform(-self.gains[i], e)


def solve_riccati(problem: LinearQuadratic) -> RiccatiSolution:
    """Solve a linear-quadratic problem by the discrete Riccati recursion, in Joseph form.

    With the matrices A, B, Q, R and N of one step, and from P_N = Qf and c_N = 0:

        Gᵢ = (R + BᵀP_{i+1}B)⁻¹(BᵀP_{i+1}A + Nᵀ)
        Pᵢ = (Q + GᵢᵀRGᵢ - NGᵢ - GᵢᵀNᵀ) + (A - BGᵢ)ᵀP_{i+1}(A - BGᵢ)
        cᵢ = c_{i+1} + tr(P_{i+1}ΣΣᵀ)

    The textbook update Q + AᵀPA - … cancels large terms, and loses 8 digits on the cart-pole.
    The Joseph form only adds two positive semidefinite terms: the cost of this step, and that of
    the later ones. Raise if P blows up.

    The value is Vᵢ(x) = xᵀPᵢx + cᵢ, and the control is -Gᵢx. As a matrix, N is the weight of the
    cost's cross term 2xᵀNu. As a subscript, it is the last step.
    """
    _require_size(problem)
    a, b = problem.discrete_dynamics()
    q = problem.Q * problem.dt
    r = problem.R * problem.dt
    cross = problem.cross_weight * problem.dt
    covariance = problem.sigma @ problem.sigma.T * problem.dt
    curvatures = [problem.Qf]
    offsets = [0.0]
    gains = []
    for i in reversed(range(problem.steps)):
        p_next = curvatures[-1]
        with np.errstate(all="ignore"):
            gain = np.linalg.solve(r + b.T @ p_next @ b, b.T @ p_next @ a + cross.T)
            closed_loop = a - b @ gain
            step_cost = q + gain.T @ r @ gain - cross @ gain - gain.T @ cross.T
            p = step_cost + closed_loop.T @ p_next @ closed_loop
        is_bounded = np.abs(p).max() < HUGE  # false for NaN too
        if not is_bounded:
            raise FkreproError(
                f"The optimal value blows up at step {i}: B cannot hold an unstable mode of A. "
                "Check A and B, or use more steps or a shorter horizon."
            )
        curvatures.append((p + p.T) / 2)  # round-off makes P slightly asymmetric
        noise_cost = float(np.sum(p_next * covariance))  # tr(P_{i+1}ΣΣᵀ)
        offsets.append(offsets[-1] + noise_cost)
        gains.append(gain)
    return RiccatiSolution(
        curvatures=frozen(np.array(curvatures[::-1])),
        offsets=frozen(np.array(offsets[::-1])),
        gains=frozen(np.array(gains[::-1])),
    )


def solve_reaching(problem: Reaching) -> RiccatiSolution:
    """Solve `reaching` by the Riccati recursion for noise that grows with the control.

    With Σ = Cu, the noise of a step costs u²·tr(CᵀP_{i+1}C). So it adds to R, and not to the
    offset. With R̃ = R + tr(CᵀP_{i+1}C):

        Gᵢ = BᵀP_{i+1}A/(R̃ + BᵀP_{i+1}B)
        Pᵢ = R̃·GᵢᵀGᵢ + (A - BGᵢ)ᵀP_{i+1}(A - BGᵢ)

    The value is Vᵢ(x) = eᵀPᵢe and the control is -Gᵢe, with e = x - target. R̃ is a scalar, since
    there is one control.
    """
    _require_size(problem)
    # One step is linear in (x, u), so the unit vectors give its matrices under any integrator.
    n = problem.state_dim
    unit_vectors = np.eye(n + 1)  # each row holds the n states, and then the one control
    unit_x = unit_vectors[:, :n]
    unit_u = unit_vectors[:, n:]
    next_states = unit_x + problem.displacement(0, unit_x, unit_u)  # the rows of [A B]ᵀ
    a = next_states[:n].T  # (n, n)
    b = next_states[n:].T  # (n, 1)
    # The cost is Ru² and the noise is Cu, so the control u = 1 gives R and C.
    r = problem.step_cost(0, np.zeros(n), np.ones(1))
    c = problem.noise_matrix(0, np.zeros(n), np.ones(1))

    curvatures = [np.diag(problem.weights)]  # P_N, from g. The lists grow backward in time.
    gains = []
    for _ in range(problem.steps):
        p_next = curvatures[-1]
        r_tilde = r + np.trace(c.T @ p_next @ c)
        gain = b.T @ p_next @ a / (r_tilde + b.T @ p_next @ b)
        closed_loop = a - b @ gain
        curvatures.append(r_tilde * gain.T @ gain + closed_loop.T @ p_next @ closed_loop)
        gains.append(gain)
    return RiccatiSolution(
        curvatures=np.array(curvatures[::-1]),
        offsets=np.zeros(problem.steps + 1),
        gains=np.array(gains[::-1]),
        goal=problem.target,
    )


@dataclass(frozen=True, eq=False, repr=False)
class MertonSolution(BuiltInTruth):
    """V*ᵢ = exp(-ηX - Σⱼ [aⱼVⱼ² + bⱼVⱼ + cⱼ]) and π*ⱼ = λⱼVⱼ/η, in the symbols of `merton`.

    ``exponents`` holds a, b and c of each step, as ``(N + 1, 3, assets)``.
    """

    problem: Merton
    exponents: Array

    def __repr__(self) -> str:
        return f"<MertonSolution: {self.problem.control_dim} assets>"

    def _value(self, i: int, x: ArrayLike) -> Array:
        """Return V*ᵢ(x) = exp(-ηX - Σⱼ [aⱼVⱼ² + bⱼVⱼ + cⱼ]), for the wealth X and factors Vⱼ."""
        i = validation.step_index(i, self.problem.steps)
        states = validation.states(x, self.problem.state_dim)
        wealth = states[..., 0]
        factors = states[..., 1:]
        a, b, c = self.exponents[i]
        quadratics = (a * factors + b) * factors + c
        exponent = self.problem.constants.risk_aversion * wealth + quadratics.sum(axis=-1)
        value: Array = np.exp(-exponent)
        return value

    def policy(self, i: int, x: ArrayLike) -> Array:
        """Return the best amount uⱼ = λⱼVⱼ/η to hold of each asset, by one rule at every step."""
        validation.step_index(i, self.problem.steps - 1)  # it raises if there is no such step
        states = validation.states(x, self.problem.state_dim)
        factors = states[..., 1:]  # the first state is the wealth
        constants = self.problem.constants
        return constants.premiums * factors / constants.risk_aversion


def solve_merton(problem: Merton) -> MertonSolution:
    """Solve `merton` with Euler steps, by a recursion for the quadratic in the value's exponent.

    The value is V*ᵢ(x) = exp(-ηX - Σⱼ [aⱼVⱼ² + bⱼVⱼ + cⱼ]), for the wealth X, the factors Vⱼ and
    the risk aversion η. The recursion finds a, b and c for each step. The λⱼ are the premiums.

    One step multiplies the mean of exp(-ηX) by exp Σⱼ(η²uⱼ²/2 - ηuⱼλⱼVⱼ)Δt. That is least at
    uⱼ = λⱼVⱼ/η, where it is exp(-Σⱼ λⱼ²Vⱼ²Δt/2). Each factor's next value V' is normal, with the
    mean m = decay·V + shift and the variance s². With d = 1 + 2as²,

        E exp(-aV'² - bV') = exp(-(am² + bm)/d + b²s²/(2d))/√d,

    so the exponent stays a quadratic in V.
    """
    constants = problem.constants
    dt = problem.dt
    decay = 1 - constants.reversions * dt
    shift = constants.reversions * constants.means * dt
    variance = constants.volatilities**2 * dt
    # The rows are a, b and c, with a column for each asset. They start at 0, since g = exp(-ηX).
    exponents = [np.zeros((3, problem.control_dim))]
    for _ in range(problem.steps):
        a_next, b_next, c_next = exponents[-1]
        # The mean over the noise leaves a quadratic in m.
        d = 1 + 2 * a_next * variance
        a_in_m = a_next / d
        b_in_m = b_next / d
        c_in_m = c_next + np.log(d) / 2 - b_next**2 * variance / (2 * d)
        # We substitute m = decay·V + shift, and add the best control's term λ²V²Δt/2.
        a = a_in_m * decay**2 + constants.premiums**2 * dt / 2
        b = (2 * a_in_m * shift + b_in_m) * decay
        c = c_in_m + (a_in_m * shift + b_in_m) * shift
        exponents.append(np.array([a, b, c]))
    return MertonSolution(problem, np.array(exponents[::-1]))


def _require_size(problem: Problem) -> None:
    """Raise if the Riccati matrices P and the gains G of all steps cannot fit in memory."""
    n = problem.state_dim
    floats_per_step = n * (n + problem.control_dim)  # P is (n, n), and G is (m, n)
    # They are held twice, while the lists of the steps are stacked into arrays.
    size.require_truth(problem, 2 * floats_per_step + _OVERHEAD_FLOATS)


@hookimpl
def fkrepro_ground_truth(problem: Problem) -> RiccatiSolution | MertonSolution | None:
    """Solve a linear-quadratic, `merton` or `reaching` problem in closed form.

    Return ``None`` for any other problem, or for one changed so that its closed form fails.
    """
    if isinstance(problem, Merton) and has_euler_steps(problem) and is_as_built(problem):
        return solve_merton(problem)
    if isinstance(problem, Reaching) and is_as_built(problem):
        return solve_reaching(problem)
    # The recursion reads σ from the problem, so any constant σ will do.
    has_constant_noise = not callable(problem.diffusion)
    if (
        isinstance(problem, LinearQuadratic)
        and has_constant_noise
        and is_as_built(problem, but="diffusion")
    ):
        return solve_riccati(problem)
    return None
