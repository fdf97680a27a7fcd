"""An example plugin: an estimator, a problem, and that problem's ground truth."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

import fkrepro as fk

Array = NDArray[np.float64]


class SigmaPoint:
    """The mean of Ṽ over the 2n points X + F ± √n·Σeⱼ. It needs no derivative and no Σ⁻¹."""

    label = "Sigma point"
    formula = (
        r"L_i + \frac{1}{2n} \sum_{j, \pm} \tilde{V}_{i+1}(X_i + F_i \pm \sqrt{n} \Sigma_i e_j)"
    )
    exact_on_lq = True

    def targets(self, step: fk.Step) -> Array:
        """Return each sample's cost of this step, plus the mean of Ṽ over its sigma points."""
        n = step.x.shape[-1]
        mean = step.x + step.policy_drift
        offsets = (n**0.5 * step.diffusion[..., :, j] for j in range(n))
        total = sum(step.value(mean + offset) + step.value(mean - offset) for offset in offsets)
        targets: Array = step.cost + total / (2 * n)
        return targets


class DoubleWell(fk.Problem):
    """dX = u dt + σ dW with ℓ = u²/2, and a terminal cost with wells at ±``well``.

    The logarithmic transform ψ = exp(-V/σ²) turns the HJB equation into the heat equation. We
    choose ψ at time T to be two Gaussians, so at time t it is the same two, only wider.
    """

    def __init__(
        self, steps: int = 100, sigma: float = 0.8, well: float = 1.0, width: float = 0.7
    ) -> None:
        self.sigma = sigma
        self.well = well
        self.width = width
        super().__init__(
            x0=[0.2],
            horizon=1.0,
            steps=steps,
            drift=lambda t, x, u: u,
            diffusion=[[sigma]],
            running_cost=lambda t, x, u: u[..., 0] ** 2 / 2,
            terminal_cost=lambda x: ClosedForm(self).value(steps, x),
            control_bounds=([-np.inf], [np.inf]),
            sampling_drifts={"suboptimal": lambda t, x, rng: -0.5 * x},
        )


class ClosedForm:
    """V = -σ² log ψ and u = -∂V/∂x. They are exact in continuous time, so off by O(Δt) here."""

    def __init__(self, problem: DoubleWell) -> None:
        self.problem = problem

    def value(self, i: int, x: ArrayLike) -> Array:
        """Return V at step i, for states of the shape ``(..., 1)``."""
        well = self.problem.well
        variance = self._variance(i)
        position = np.asarray(x, float)[..., 0]
        exponents = [-((position - centre) ** 2) / (2 * variance) for centre in (well, -well)]
        log_psi = np.logaddexp(*exponents) - np.log(8 * np.pi * variance) / 2
        value: Array = -(self.problem.sigma**2) * log_psi
        return value

    def policy(self, i: int, x: ArrayLike) -> Array:
        """Return the optimal control at step i, for states of the shape ``(..., 1)``."""
        well = self.problem.well
        variance = self._variance(i)
        x = np.asarray(x, float)
        u: Array = self.problem.sigma**2 * (well * np.tanh(well * x / variance) - x) / variance
        return u

    def _variance(self, i: int) -> float:
        """Return the variance of each Gaussian of ψ at step i."""
        time_left = self.problem.horizon - i * self.problem.dt
        return self.problem.width**2 + self.problem.sigma**2 * time_left


@fk.hookimpl
def fkrepro_estimators() -> dict[str, Callable[..., SigmaPoint]]:
    """Return this plugin's estimators, by name."""
    return {"sigma_point": SigmaPoint}


@fk.hookimpl
def fkrepro_problems() -> dict[str, Callable[..., fk.Problem]]:
    """Return this plugin's problems, by name."""
    return {"double_well": DoubleWell}


@fk.hookimpl
def fkrepro_ground_truth(problem: fk.Problem) -> ClosedForm | None:
    """Return the closed form for our own problem, and leave any other to the other plugins."""
    return ClosedForm(problem) if isinstance(problem, DoubleWell) else None
