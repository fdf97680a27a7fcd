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
        n = step.x.shape[-1]
        mean = step.x + step.policy_drift
        kicks = (n**0.5 * step.diffusion[..., :, j] for j in range(n))
        total = sum(step.value(mean + kick) + step.value(mean - kick) for kick in kicks)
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
        self.sigma, self.well, self.width = sigma, well, width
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
        p, variance, position = self.problem, self._variance(i), np.asarray(x, float)[..., 0]
        wells = [-((position - centre) ** 2) / (2 * variance) for centre in (p.well, -p.well)]
        value: Array = -(p.sigma**2) * (np.logaddexp(*wells) - np.log(8 * np.pi * variance) / 2)
        return value

    def policy(self, i: int, x: ArrayLike) -> Array:
        p, variance, x = self.problem, self._variance(i), np.asarray(x, float)
        u: Array = p.sigma**2 * (p.well * np.tanh(p.well * x / variance) - x) / variance
        return u

    def _variance(self, i: int) -> float:
        p = self.problem
        return p.width**2 + p.sigma**2 * (p.horizon - i * p.dt)


@fk.hookimpl
def fkrepro_estimators() -> dict[str, Callable[..., SigmaPoint]]:
    return {"sigma_point": SigmaPoint}


@fk.hookimpl
def fkrepro_problems() -> dict[str, Callable[..., fk.Problem]]:
    return {"double_well": DoubleWell}


@fk.hookimpl
def fkrepro_ground_truth(problem: fk.Problem) -> ClosedForm | None:
    return ClosedForm(problem) if isinstance(problem, DoubleWell) else None
