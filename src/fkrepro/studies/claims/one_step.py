"""One step of the backward pass, with quadrature nodes in place of samples.

The estimators run unchanged on a real `Step`, so their means and variances come out exact. The
other side of each theorem is computed apart from them, with numpy.polynomial.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval2d

from fkrepro.core.estimator import Estimator
from fkrepro.core.fitting.fit import Fit
from fkrepro.core.fitting.regression import Regression
from fkrepro.core.fitting.space import Space
from fkrepro.core.paths import Transition
from fkrepro.core.problem import Problem
from fkrepro.core.step import LoneStepInputs, Step
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.quadrature import gauss_hermite
from fkrepro.plugins.bases.chebyshev import Chebyshev
from fkrepro.runtime import seeds

# The state Xᵢ, the drift K and the cost L are arbitrary, since the theorems hold for any.
_X = np.array([0.4, -0.3])
_SAMPLING_DRIFT = np.array([0.1, 0.05])
_COST = 0.7
# Σ is not symmetric, so that confusing it with Σᵀ shows.
_SIGMA = np.array([[0.3, 0.2], [-0.05, 0.25]])
# The unit vector along D. It lies on no axis, so that every entry of DDᵀ counts.
_DIRECTION: Array = np.array([0.6, -0.8])
# With this many nodes along each axis, the means of V and of Girsanov's weights are exact too.
_NODES_PER_AXIS = 40

NOISE, _WEIGHTS = gauss_hermite(2, _NODES_PER_AXIS)
"""The Gauss-Hermite nodes that stand for the standard normal W, as ``(nodes, 2)``."""


def mean(values: Array) -> float:
    """Return the mean of a function of W, from its ``values`` at the nodes `NOISE`."""
    return float(_WEIGHTS @ values)


def variance(values: Array) -> float:
    """Return the variance of a function of W, from its ``values`` at the nodes `NOISE`."""
    return mean((values - mean(values)) ** 2)


class Expansion(NamedTuple):
    """The terms of Ṽ's Taylor expansion around X̄: Ȳ = Ṽ, Z̄ = Σᵀ∇Ṽ and M̄ = Σᵀ∇²ṼΣ."""

    y_bar: float
    z_bar: Array
    m_bar: Array


@dataclass(frozen=True)
class QuadratureStep:
    """A step in two dimensions with ‖D‖ = ``distance``, in which V and Ṽ are both known.

    Ṽ is a random convex quadratic plus random terms up to ``degree``, and the true V differs
    from it by a wave of height ``misfit``. Methods that take ``w`` give a quantity at X' = X̄ + Σw.
    Under the sampling measure P, w is standard normal; under the policy's measure Q, w - D is.
    """

    seed: int
    distance: float = 0.0
    degree: int = 5
    misfit: float = 0.05

    @property
    def correction(self) -> Array:
        """The drift correction D = Σ⁻¹(F - K)."""
        return self.distance * _DIRECTION

    @property
    def policy_drift(self) -> Array:
        """The move F = K + ΣD that the policy would make."""
        drift: Array = _SAMPLING_DRIFT + _SIGMA @ self.correction
        return drift

    @cached_property
    def expansion(self) -> Expansion:
        """The second-order expansion of Ṽ around X̄, from the polynomial's exact derivatives.

        Its terms are Ȳ = Ṽ, Z̄ = Σᵀ∇Ṽ and M̄ = Σᵀ∇²ṼΣ, all at the mean next state X̄.
        """
        axes = (0, 1)
        gradient = np.array([self._derivative(j) for j in axes])
        hessian = np.array([[self._derivative(j, k) for k in axes] for j in axes])
        return Expansion(
            y_bar=self._derivative(), z_bar=_SIGMA.T @ gradient, m_bar=_SIGMA.T @ hessian @ _SIGMA
        )

    @property
    def fourth_order_mean(self) -> float:
        """The mean of the fourth-order term of Ṽ's expansion, in closed form.

        By Isserlis's theorem it is ⅛ Σ CᵢⱼCₖₘ ∂ᵢⱼₖₘṼ(X̄), where C = ΣΣᵀ.
        """
        c = _SIGMA @ _SIGMA.T
        axes = product((0, 1), repeat=4)  # each of i, j, k and m is one of the two coordinates
        terms = (c[i, j] * c[k, m] * self._derivative(i, j, k, m) for i, j, k, m in axes)
        return float(sum(terms) / 8)

    @property
    def true_value(self) -> float:
        """The value that the targets estimate, Yᵢ = L + E_Q V(X')."""
        return _COST + mean(self.true_next(NOISE + self.correction))

    def fitted_next(self, w: Array) -> Array:
        """Return the fitted value at the next state, Ṽ(X')."""
        return _polynomial(self._coefficients, _next_state(w))

    def fit_error(self, w: Array) -> Array:
        """Return the error of the fit at the next state, δ^Ṽ = V(X') - Ṽ(X').

        We define V by this error: a wave of height ``misfit``, along an arbitrary direction.
        """
        return self.misfit * np.sin(_next_state(w) @ [2.0, -1.0])

    def true_next(self, w: Array) -> Array:
        """Return the true value at the next state, Y' = V(X')."""
        return self.fitted_next(w) + self.fit_error(w)

    def remainder(self, w: Array) -> Array:
        """Return the Taylor remainder, δ^hot = Ṽ(X') - Ȳ - Z̄ᵀw - ½wᵀM̄w."""
        y_bar, z_bar, m_bar = self.expansion
        second_order = ((w @ m_bar) * w).sum(axis=-1) / 2
        remainder: Array = self.fitted_next(w) - y_bar - w @ z_bar - second_order
        return remainder

    def total_error(self, w: Array) -> Array:
        """Return the error of the fit plus the Taylor remainder, δ^ΔY = δ^Ṽ + δ^hot."""
        return self.fit_error(w) + self.remainder(w)

    def targets(self, estimator: Estimator) -> Array:
        """Return the estimator's target Ŷᵢ at each node."""
        return np.asarray(estimator.targets(self._step), dtype=float).ravel()

    def bias(self, estimator: Estimator) -> float:
        """Return the bias of the estimator's targets, E_P[Yᵢ - Ŷᵢ]."""
        return self.true_value - mean(self.targets(estimator))

    def residual(self, estimator: Estimator) -> Array:
        """Return ΔY - ΔŶ at each node, for an estimator of the form Ŷᵢ = Ṽ(X') - ΔŶ."""
        true_difference = self.true_next(NOISE) - self.true_value
        estimated_difference = self.fitted_next(NOISE) - self.targets(estimator)
        return true_difference - estimated_difference

    def as_problem(self) -> Problem:
        """Return a problem of this one step, whose control is the drift: X' = X + u + ΣW."""
        return Problem(
            x0=_X,
            horizon=1,
            steps=1,
            drift=lambda t, x, u: u,
            diffusion=_SIGMA,
            running_cost=lambda t, x, u: _COST,
            terminal_cost=lambda x: 0.0,
            control_bounds=([-np.inf] * 2, [np.inf] * 2),
        )

    @cached_property
    def fit(self) -> Fit:
        """The polynomial Ṽ as a `Fit`, which is the form in which estimators read it.

        It is a regression on Ṽ's values at the nodes. The basis has Ṽ's degree, so the fit is
        exact.
        """
        space = Space(Chebyshev(self.degree), dim=2)
        # The two new axes are the backward pass's: one trial, and one basis size.
        regression = Regression(space, i=1, x=_next_state(NOISE)[None, None])
        return regression.fit(self.fitted_next(NOISE)[None, None])

    @cached_property
    def _step(self) -> Step:
        """The `Step` that an estimator sees, with one sample for each node."""

        def batched(values: Array) -> Array:
            """Return vectors at every node, behind the axes for one trial and one basis size."""
            # NOISE is (nodes, 2): the quadrature nodes of the two-dimensional W.
            return np.broadcast_to(values, (1, 1, *NOISE.shape))

        transition = Transition(
            index=0,
            x=batched(_X),
            x_next=batched(_next_state(NOISE)),
            policy_drift=batched(self.policy_drift),
            sampling_drift=batched(_SAMPLING_DRIFT),
            sigma=_SIGMA,
            noise=batched(NOISE),
            cost=np.full((1, 1, len(NOISE)), _COST),
            on_policy=self.distance == 0,
            control=batched(np.zeros(2)),  # the paper's estimators do not read it
        )
        inputs = LoneStepInputs(
            transition=transition,
            later_fit=self.fit,
            at_next=self.fit.at(transition.x_next),
            at_mean=self.fit.at(transition.x_mean),
        )
        return Step(inputs)

    def _derivative(self, *axes: int) -> float:
        """Return the derivative of Ṽ at X̄ along each of ``axes`` in turn, or Ṽ(X̄) for no axes."""
        coefficients = self._coefficients
        for axis in axes:
            coefficients = polyder(coefficients, axis=axis).astype(float)
        x_bar = _X + _SAMPLING_DRIFT
        return float(_polynomial(coefficients, x_bar))

    @cached_property
    def _coefficients(self) -> Array:
        """The random coefficients of Ṽ. The entry (j, k) is that of x₁ʲx₂ᵏ."""
        powers = np.arange(self.degree + 1)
        total_degree = np.add.outer(powers, powers)
        rng = seeds.generator(self.seed, "one step")
        coefficients = rng.uniform(-0.3, 0.3, total_degree.shape)
        # The squares outweigh the cross term, so that the quadratic part is convex.
        coefficients[2, 0] += 1.5
        coefficients[0, 2] += 1.5
        return np.where(total_degree <= self.degree, coefficients, 0.0)


def _next_state(w: Array) -> Array:
    """Return X' = X + K + Σw for each row of ``w``."""
    state: Array = _X + _SAMPLING_DRIFT + w @ _SIGMA.T
    return state


def _polynomial(coefficients: Array, x: Array) -> Array:
    """Return Σ cⱼₖ x₁ʲx₂ᵏ at the points ``x``, which have the shape ``(..., 2)``."""
    return np.asarray(polyval2d(x[..., 0], x[..., 1], coefficients), dtype=float)
