"""Problems with linear dynamics and quadratic costs."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core.interfaces import SamplingDrift, plain_signature
from fkrepro.core.problem import Problem
from fkrepro.core.vetting import noise
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array, dot, frozen, quadratic_form, transform

# The round-off of an entry of size 1. A matrix may have been computed in single precision.
_DOUBLE, _SINGLE = 1e-14, 5e-7


class LinearQuadratic(Problem):
    """f = Ax + Bu, ℓ = xᵀQx + 2xᵀNu + uᵀRu and g = xᵀQf x, with unbounded controls.

    Only the symmetric parts of Q, R and Qf enter the cost, so those are what we keep. The
    arguments that are not listed are those of `Problem`.

    Args:
        A: n × n.
        B: n × m.
        sigma: A constant σ, in any form that `Problem` takes. It is kept as a square matrix.
        Q: n × n, positive semidefinite.
        R: m × m, positive definite.
        Qf: n × n, positive semidefinite.
        N: n × m, zero by default. [[Q, N], [Nᵀ, R]] must be positive semidefinite.

    Example:
        >>> problem = fk.LinearQuadratic(
        ...     x0=[1], horizon=1, steps=10, A=0, B=1, sigma=0.5, Q=1, R=1, Qf=1, N=0.5
        ... )
        >>> print(fk.ground_truth(problem).policy(0, [1]).round(3))
        [-1.028]
    """

    @plain_signature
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
        N: ArrayLike | None = None,
        x0_spread: ArrayLike | None = None,
    ) -> None:
        self.state_dim = n = len(validation.array("x0", x0, (None,)))
        self.B = validation.array("B", B, (n, None))
        self.control_dim = m = self.B.shape[1]
        self.A: Array = self._checked("A", A)
        self.sigma: Array = self._checked("sigma", sigma)
        self.Q: Array = self._checked("Q", Q)
        self.R: Array = self._checked("R", R)
        self.Qf: Array = self._checked("Qf", Qf)
        self.cross_weight = validation.array("N", np.zeros((n, m)) if N is None else N, (n, m))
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
            x0_spread=x0_spread,
        )
        self.require_consistent()

    def __setattr__(self, name: str, value: Any) -> None:
        """``sigma`` is a second name for a constant ``diffusion``, and ``N`` for `cross_weight`."""
        # A subclass may keep its number of steps under the name N.
        if self._is_built and name == "N" and not (isinstance(value, int | np.integer) and value):
            name = "cross_weight"
        if self._is_built and name == "cross_weight" and np.ndim(vars(self).get("N", 0)) == 2:
            del self.N
        super().__setattr__(name, value)
        if self._is_built and name in ("sigma", "diffusion") and not callable(value):
            super().__setattr__("diffusion" if name == "sigma" else "sigma", value)

    @cached_property
    def N(self) -> Array:
        """`cross_weight`, which is the name that our own code reads."""
        return self.cross_weight

    def discrete_dynamics(self) -> tuple[Array, Array]:
        """The matrices of x + F(x, u) = A_d x + B_d u, which is linear under any integrator."""
        n = self.state_dim
        x, u = np.hsplit(np.eye(n + self.control_dim), [n])
        columns = (x + self.displacement(0, x, u)).T
        return columns[:, :n], columns[:, n:]

    @classmethod
    def _arguments(cls) -> set[str]:
        return {*super()._arguments(), "A", "B", "sigma", "Q", "R", "Qf", "cross_weight"}

    def _checked(self, name: str, value: Any) -> Any:
        n, m = self.state_dim, self.control_dim
        shapes = {"A": (n, n), "B": (n, m), "cross_weight": (n, m)}
        if name in shapes:
            return validation.array(name, value, shapes[name])
        if name in ("Q", "Qf", "R"):
            return _cost_matrix(name, value, m if name == "R" else n, definite=name == "R")
        return noise.constant(name, value, n) if name == "sigma" else super()._checked(name, value)

    def require_consistent(self) -> None:
        super().require_consistent()
        if self.cross_weight.any():
            joint = np.block([[self.Q, self.cross_weight], [self.cross_weight.T, self.R]])
            _require_positive("[[Q, N], [Nᵀ, R]]", joint, definite=False)

    def _drift(self, t: float, x: Array, u: Array) -> Array:
        return transform(self.A, x) + transform(self.B, u)

    def _running_cost(self, t: float, x: Array, u: Array) -> Array:
        cost = quadratic_form(self.Q, x) + quadratic_form(self.R, u)
        if self.cross_weight.any():
            cost = cost + 2 * dot(x, transform(self.cross_weight, u))
        return cost

    def _terminal_cost(self, x: Array) -> Array:
        return quadratic_form(self.Qf, x)


def _cost_matrix(key: str, value: ArrayLike, size: int, *, definite: bool) -> Array:
    given = validation.array(key, value, (size, size))
    matrix = (given + given.T) / 2
    _require_positive(key, matrix, definite=definite)
    return frozen(matrix)


def _require_positive(key: str, matrix: Array, *, definite: bool) -> None:
    """Judge the matrix in the units that make its diagonal 1, so that the user's do not matter."""
    size, roots = len(matrix), np.sqrt(np.abs(matrix.diagonal()))
    with np.errstate(all="ignore"):
        scaled = np.where(matrix == 0, 0, matrix / roots / roots[:, None]).clip(-2, 2)
    lowest = np.linalg.eigvalsh(scaled)[0]
    if lowest > (_DOUBLE if definite else -_SINGLE) * size:
        return
    eigenvalues = np.linalg.eigvalsh(matrix)
    kind, bound = ("definite", "above zero") if definite else ("semidefinite", "zero or more")
    message = (
        f"{key}={matrix.tolist()} is not positive {kind}: it has the eigenvalue "
        f"{eigenvalues[0]:.3g}. Make every eigenvalue {bound}, so that the cost has a minimum."
    )
    # An entry that should be zero has no unit of its own, and may hold another's round-off.
    if definite or eigenvalues[0] < -_DOUBLE * size * eigenvalues[-1]:
        raise FkreproError(message)
    warnings.warn(f"{message} Ignore this if it is only round-off.", stacklevel=2)
