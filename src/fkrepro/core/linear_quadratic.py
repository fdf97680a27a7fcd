"""Problems with linear dynamics and quadratic costs."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from fkrepro.core.interfaces import SamplingDrift
from fkrepro.core.problem import Problem
from fkrepro.errors import FkreproError
from fkrepro.numerics import validation
from fkrepro.numerics.arrays import Array, frozen, quadratic_form, transform


class LinearQuadratic(Problem):
    """f = Ax + Bu, ℓ = xᵀQx + uᵀRu and g = xᵀQf x, with a constant σ and unbounded controls.

    Q and Qf must be positive semidefinite, and R positive definite. Only their symmetric parts
    enter the cost, so those are what we keep. The other arguments are those of `Problem`.
    """

    def __init__(
        self,
        *,
        x0: ArrayLike,
        horizon: float,
        steps: int,
        A: ArrayLike,
        B: ArrayLike,
        sigma: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        Qf: ArrayLike,
        sampling_drifts: Mapping[str, SamplingDrift] | None = None,
        integrator: str = "euler",
        substeps: int = 1,
    ) -> None:
        n = len(validation.array("x0", x0, (None,)))
        self.A = validation.array("A", A, (n, n))
        self.B = validation.array("B", B, (n, None))
        m = self.B.shape[1]
        self.sigma = validation.array("sigma", sigma, (n, n))
        self.Q = _cost_matrix("Q", Q, n, definite=False)
        self.R = _cost_matrix("R", R, m, definite=True)
        self.Qf = _cost_matrix("Qf", Qf, n, definite=False)
        super().__init__(
            x0=x0,
            horizon=horizon,
            steps=steps,
            drift=self._drift,
            diffusion=self.sigma,
            running_cost=self._running_cost,
            terminal_cost=self._terminal_cost,
            control_bounds=(np.full(m, -np.inf), np.full(m, np.inf)),
            sampling_drifts=sampling_drifts,
            integrator=integrator,
            substeps=substeps,
            control_affine=True,
        )

    def discrete_dynamics(self) -> tuple[Array, Array]:
        """The matrices of x + F(x, u) = A_d x + B_d u, which is linear under any integrator."""
        n = self.state_dim
        x, u = np.hsplit(np.eye(n + self.control_dim), [n])
        columns = (x + self.displacement(0, x, u)).T
        return columns[:, :n], columns[:, n:]

    def _drift(self, t: float, x: Array, u: Array) -> Array:
        return transform(self.A, x) + transform(self.B, u)

    def _running_cost(self, t: float, x: Array, u: Array) -> Array:
        return quadratic_form(self.Q, x) + quadratic_form(self.R, u)

    def _terminal_cost(self, x: Array) -> Array:
        return quadratic_form(self.Qf, x)


def _cost_matrix(key: str, value: ArrayLike, size: int, *, definite: bool) -> Array:
    given = validation.array(key, value, (size, size))
    matrix = (given + given.T) / 2
    eigenvalues = np.linalg.eigvalsh(matrix)
    lowest, round_off = eigenvalues[0], 1e-14 * size * np.abs(eigenvalues).max()
    if lowest <= round_off if definite else lowest < -round_off:
        kind, bound = ("definite", "above zero") if definite else ("semidefinite", "zero or more")
        raise FkreproError(
            f"{key}={given.tolist()} is not positive {kind}: it has the eigenvalue {lowest:.3g}. "
            f"Make every eigenvalue {bound}, so that the cost has a minimum."
        )
    return frozen(matrix)
