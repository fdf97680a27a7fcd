"""Problems with linear dynamics and quadratic costs."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core import compat
from fkrepro.core.interfaces import SamplingDrift, plain_signature
from fkrepro.core.problem import Attribute, Problem
from fkrepro.core.vetting import noise
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array, dot, frozen, quadratic_form, transform

# The round-off of a matrix entry of size 1.
_DOUBLE_ROUND_OFF = 1e-14
# The same for a matrix that the user has computed in single precision.
_SINGLE_ROUND_OFF = 5e-7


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
        """Build the problem with f = Ax + Bu, ℓ = xᵀQx + 2xᵀNu + uᵀRu and g = xᵀQf x.

        Raise if a matrix has the wrong shape, or if a cost could fall below zero.
        """
        n = len(validation.array("x0", x0, (None,)))
        self.state_dim = n
        self.B = validation.array("B", B, (n, None))
        m = self.B.shape[1]
        self.control_dim = m  # `_checked` needs both dimensions before `Problem` sets them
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
        self._require_consistent()

    def __setattr__(self, name: str, value: object) -> None:
        """Set an attribute, and keep each pair of names for one matrix in agreement.

        ``sigma`` is a second name for a constant ``diffusion``, and ``N`` for ``cross_weight``.
        """
        if not self._is_built:
            super().__setattr__(name, value)
            return
        # An older program may store a count as N. That stays a plain attribute, and is no matrix.
        if name == "N" and not compat.is_count_named_n(self, value):
            name = "cross_weight"
        if name == "cross_weight":
            # The property N may have cached the old matrix, which must go. A count there stays.
            holds_old_matrix = np.ndim(vars(self).get("N", 0)) == 2
            if holds_old_matrix:
                del self.N
        super().__setattr__(name, value)
        if name == "sigma":
            super().__setattr__("diffusion", value)
        elif name == "diffusion" and not callable(value):
            super().__setattr__("sigma", value)

    @cached_property
    def N(self) -> Array:
        """The matrix N of the cost 2xᵀNu, which is also named ``cross_weight``."""
        return self.cross_weight

    def discrete_dynamics(self) -> tuple[Array, Array]:
        """Return A_d and B_d with x + F(x, u) = A_d x + B_d u, which holds under any integrator."""
        n = self.state_dim
        # The images of the unit vectors of (x, u) are the columns of [A_d, B_d].
        x, u = np.hsplit(np.eye(n + self.control_dim), [n])
        matrix = (x + self.displacement(0, x, u)).T
        return matrix[:, :n], matrix[:, n:]

    def _require_consistent(self) -> None:
        """Raise if the attributes disagree, or if N lets the running cost fall below zero."""
        super()._require_consistent()
        if self.cross_weight.any():
            joint = np.block([[self.Q, self.cross_weight], [self.cross_weight.T, self.R]])
            _require_positive("[[Q, N], [Nᵀ, R]]", joint, definite=False)

    @classmethod
    def _arguments(cls) -> set[str]:
        """Return the names of the attributes that define the problem, its matrices among them."""
        return super()._arguments() | {"A", "B", "sigma", "Q", "R", "Qf", "cross_weight"}

    def _checked(self, name: str, value: Attribute) -> Attribute:
        """Return ``value``, checked and converted for the attribute ``name``. Raise if it is wrong.

        The matrices are checked here, and every other attribute by `Problem`.
        """
        n = self.state_dim
        m = self.control_dim
        match name:
            case "A":
                return validation.array(name, value, (n, n))
            case "B" | "cross_weight":
                return validation.array(name, value, (n, m))
            case "Q" | "Qf":
                return _cost_matrix(name, value, n, definite=False)
            case "R":
                return _cost_matrix(name, value, m, definite=True)
            case "sigma":
                return noise.constant_matrix(name, value, n)
        return super()._checked(name, value)

    def _drift(self, t: float, x: Array, u: Array) -> Array:
        """Return f = Ax + Bu."""
        return transform(self.A, x) + transform(self.B, u)

    def _running_cost(self, t: float, x: Array, u: Array) -> Array:
        """Return ℓ = xᵀQx + uᵀRu + 2xᵀNu."""
        cost = quadratic_form(self.Q, x) + quadratic_form(self.R, u)
        if self.cross_weight.any():
            cost = cost + 2 * dot(x, transform(self.cross_weight, u))
        return cost

    def _terminal_cost(self, x: Array) -> Array:
        """Return g = xᵀQf x."""
        return quadratic_form(self.Qf, x)


def _cost_matrix(key: str, value: ArrayLike, size: int, *, definite: bool) -> Array:
    """Return the symmetric part of the user's square matrix ``key``. Raise unless it is positive.

    It must be positive definite if ``definite``, and positive semidefinite otherwise.
    """
    matrix = validation.array(key, value, (size, size))
    symmetric = (matrix + matrix.T) / 2
    _require_positive(key, symmetric, definite=definite)
    return frozen(symmetric)


def _require_positive(key: str, matrix: Array, *, definite: bool) -> None:
    """Raise unless a symmetric matrix is positive ``definite``, or else semidefinite.

    If round-off alone may keep it from being semidefinite, only warn.
    """
    size = len(matrix)
    # A positive diagonal matrix needs no eigenvalues, which take seconds for thousands of states.
    if np.count_nonzero(matrix) == size and (matrix.diagonal() > 0).all():
        return
    # A definite matrix must clear round-off. A semidefinite one may fall short by round-off, even
    # by that of single precision.
    threshold = _DOUBLE_ROUND_OFF if definite else -_SINGLE_ROUND_OFF
    if np.linalg.eigvalsh(_with_unit_diagonal(matrix)).min() > threshold * size:
        return
    eigenvalues = np.linalg.eigvalsh(matrix)
    lowest = eigenvalues.min()
    kind = "definite" if definite else "semidefinite"
    bound = "above zero" if definite else "zero or more"
    message = (
        f"{key}={matrix.tolist()} is not positive {kind}: it has the eigenvalue "
        f"{lowest:.3g}. Make every eigenvalue {bound}, so that the cost has a minimum."
    )
    # Scaling to a unit diagonal magnifies any round-off in a diagonal entry that should be zero.
    # So a semidefinite matrix is refused only if it also fails without that scaling.
    is_beyond_round_off = lowest < -_DOUBLE_ROUND_OFF * size * eigenvalues.max()
    if definite or is_beyond_round_off:
        raise FkreproError(message)
    warnings.warn(f"{message} Ignore this if it is only round-off.", stacklevel=2)


def _with_unit_diagonal(matrix: Array) -> Array:
    """Return Mⱼₖ/√|MⱼⱼMₖₖ|, which is as definite as M but does not depend on the user's units."""
    roots = np.sqrt(np.abs(matrix.diagonal()))
    with np.errstate(all="ignore"):
        scaled = np.where(matrix == 0, 0, matrix / roots / roots[:, None])
    # A zero on the diagonal gives infinities, which have no eigenvalues. Any entry beyond ±1 makes
    # the matrix indefinite, so clipping at ±2 changes no verdict.
    return scaled.clip(-2, 2)
