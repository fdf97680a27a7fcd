"""A stochastic optimal control problem, and its discretisation in time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fkrepro.core import noise, user_functions
from fkrepro.core.interfaces import SamplingDrift, plain_signature
from fkrepro.core.vetting.problem import vet_problem
from fkrepro.errors import FkreproError, unknown_name
from fkrepro.numerics import validation
from fkrepro.numerics.arrays import Array, frozen

if TYPE_CHECKING:
    from scipy.optimize import Bounds

ON_POLICY = "optimal"
"""What result tables call the drift of paths that follow the optimal policy."""


class Problem:
    """Minimise E[∫ ℓ(t, X, u) dt + g(X_T)] subject to dX = f(t, X, u) dt + σ(t, X) dW.

    States are ``(..., n)``, controls ``(..., m)`` and costs ``(...)``. With Δt = horizon/steps,
    one step is X' = X + F + ΣW at the cost L, where L = ℓΔt, Σ = σ√Δt and W is standard normal.
    The attributes ``dt``, ``state_dim`` and ``control_dim`` hold Δt, n and m.

    Args:
        x0: The initial state, of length n.
        horizon: The final time T.
        steps: The number of steps N.
        drift: ``f(t, x, u) -> (..., n)``.
        diffusion: σ, as an n × k matrix, or as one or n deviations of independent noise. Or a
            function ``sigma(t, x)`` that gives one of those for each state.
        running_cost: ``l(t, x, u) -> (...)``.
        terminal_cost: ``g(x) -> (...)``.
        control_bounds: ``(low, high)``, each of length m. They may be infinite. A
            ``scipy.optimize.Bounds`` will do too.
        domain: ``(low, high)``, each of length n: the box on which a grid solver works.
        sampling_drifts: Named drifts ``(t, x, rng) -> rate`` for off-policy sampling.
        integrator: ``"euler"`` for the paper's F = fΔt, or ``"rk4"`` for the flow of f over
            the step with the control held.
        substeps: How many steps of the integrator make up F.
        control_affine: Declares that f is affine in u, and that ℓ is a quadratic in u plus
            multiples of ``|uⱼ|``. Any coefficient may depend on t and x. Policy improvement can
            then minimise over u in closed form.

    Example:
        >>> fk.Problem(
        ...     x0=[1.0],
        ...     horizon=1.0,
        ...     steps=10,
        ...     drift=lambda t, x, u: u - x,
        ...     diffusion=0.5,
        ...     running_cost=lambda t, x, u: x[..., 0] ** 2 + u[..., 0] ** 2,
        ...     terminal_cost=lambda x: x[..., 0] ** 2,
        ...     control_bounds=([-1.0], [1.0]),
        ... )
        <Problem: 1 states, 1 controls, 10 steps to T=1>
    """

    _is_vetted = False

    @plain_signature
    def __init__(
        self,
        *,
        x0: ArrayLike,
        horizon: float,
        steps: int,
        drift: Callable[[float, Array, Array], ArrayLike],
        diffusion: ArrayLike | Callable[[float, Array], ArrayLike],
        running_cost: Callable[[float, Array, Array], ArrayLike],
        terminal_cost: Callable[[Array], ArrayLike],
        control_bounds: tuple[ArrayLike, ArrayLike] | Bounds,
        domain: tuple[ArrayLike, ArrayLike] | Bounds | None = None,
        sampling_drifts: Mapping[str, SamplingDrift] | None = None,
        integrator: str = "euler",
        substeps: int = 1,
        control_affine: bool = False,
    ) -> None:
        self.x0 = validation.array("x0", x0, (None,))
        self.state_dim = n = len(self.x0)
        self.horizon = validation.positive("horizon", horizon)
        self.steps = validation.count("steps", steps)
        self.dt = self.horizon / self.steps
        self.drift = validation.function("drift", drift, "f(t, x, u)")
        self.diffusion = (
            diffusion if callable(diffusion) else noise.constant("diffusion", diffusion, n)
        )
        self.running_cost = validation.function("running_cost", running_cost, "l(t, x, u)")
        self.terminal_cost = validation.function("terminal_cost", terminal_cost, "g(x)")
        self.control_bounds = validation.box("control_bounds", control_bounds, None, finite=False)
        self.control_dim = len(self.control_bounds[0])
        self.domain = None if domain is None else validation.box("domain", domain, n, finite=True)
        self.sampling_drifts = _checked_drifts(sampling_drifts or {})
        if integrator not in ("euler", "rk4"):
            raise unknown_name("integrator", integrator, ("euler", "rk4"))
        self.integrator = integrator
        self.substeps = validation.count("substeps", substeps)
        if not isinstance(control_affine, bool):
            raise FkreproError(
                f"control_affine={control_affine!r} is not valid. Use True or False."
            )
        self.control_affine = control_affine

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {self.state_dim} states, {self.control_dim} controls, "
            f"{self.steps} steps to T={self.horizon:g}>"
        )

    @cached_property
    def times(self) -> Array:
        """t₀…t_N."""
        return frozen(np.linspace(0, self.horizon, self.steps + 1))

    def displacement(self, i: int, x: Array, u: Array) -> Array:
        """Fᵢ(x, u): how far the state moves in one step without noise."""
        x, u = _share_leading_axes(x, u)
        h = self.dt / self.substeps
        moved = self._substep(i, i * self.dt, h, x, u)
        for k in range(1, self.substeps):
            moved = moved + self._substep(i, i * self.dt + k * h, h, x + moved, u)
        return moved

    def euler_displacement(self, i: int, x: Array, u: Array) -> Array:
        """f(tᵢ, x, u)Δt under any integrator. It is affine in u whenever f is; F need not be."""
        x, u = _share_leading_axes(x, u)
        rate = user_functions.call(
            "drift", i, x.shape, 1, self.drift, i * self.dt, x, u, copy=False
        )
        return rate * self.dt

    def noise_matrix(self, i: int, x: Array) -> Array:
        """Σᵢ(x): ``(n, n)`` if it is the same for all states, and ``(..., n, n)`` otherwise.

        For an n × k diffusion it is a square matrix with the same ΣΣᵀ, and so the same law.
        """
        if not callable(self.diffusion):
            return frozen(self.diffusion * self.dt**0.5)
        return frozen(noise.at_states(self.diffusion, i, i * self.dt, x) * self.dt**0.5)

    def step_cost(self, i: int, x: Array, u: Array) -> Array:
        """Lᵢ(x, u)."""
        x, u = _share_leading_axes(x, u)
        rate = user_functions.call(
            "running_cost", i, x.shape[:-1], 0, self.running_cost, i * self.dt, x, u, copy=False
        )
        return rate * self.dt

    def terminal_value(self, x: Array) -> Array:
        """V_N(x) = g(x)."""
        return user_functions.call(
            "terminal_cost", self.steps, x.shape[:-1], 0, self.terminal_cost, x
        )

    final_cost = terminal_value  # its name in release 0.1

    def _substep(self, i: int, t: float, h: float, x: Array, u: Array) -> Array:
        def rate(t: float, x: Array, *, copy: bool = True) -> Array:
            return user_functions.call("drift", i, x.shape, 1, self.drift, t, x, u, copy=copy)

        if self.integrator == "euler":
            return h * rate(t, x, copy=False)
        k1 = rate(t, x)
        k2 = rate(t + h / 2, x + h / 2 * k1)
        k3 = rate(t + h / 2, x + h / 2 * k2)
        k4 = rate(min(t + h, self.horizon), x + h * k3, copy=False)
        return h / 6 * (k1 + 2 * (k2 + k3) + k4)


def require_problem(problem: object) -> None:
    """Refuse anything but a `Problem`, such as a problem's name. Vet it the first time."""
    if not isinstance(problem, Problem):
        raise FkreproError(
            f"problem={problem!r} is not a Problem. Build one with fkrepro.make_problem(name), "
            "fkrepro.Problem or fkrepro.LinearQuadratic."
        )
    if not problem._is_vetted:
        vet_problem(problem)
        problem._is_vetted = True


def _checked_drifts(drifts: Mapping[str, SamplingDrift]) -> dict[str, SamplingDrift]:
    if not isinstance(drifts, Mapping):
        raise FkreproError(
            f"sampling_drifts={drifts!r} is not valid. Give each a name: {{'suboptimal': drift}}."
        )
    if ON_POLICY in drifts:
        raise FkreproError(
            f"sampling_drifts has the name {ON_POLICY!r}, which stands for on-policy sampling. "
            "Choose another name."
        )
    return {
        name: validation.function(f"sampling_drifts[{name!r}]", drift, "(t, x, rng) -> rate")
        for name, drift in drifts.items()
    }


def _share_leading_axes(x: Array, u: Array) -> tuple[Array, Array]:
    """Broadcast here, so that a user's function can stack columns of x and u."""
    if x.shape[:-1] == u.shape[:-1]:
        return x, u
    leading = np.broadcast_shapes(x.shape[:-1], u.shape[:-1])
    return np.broadcast_to(x, (*leading, x.shape[-1])), np.broadcast_to(u, (*leading, u.shape[-1]))
