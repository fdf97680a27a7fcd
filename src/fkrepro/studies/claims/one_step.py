"""One step of the backward pass, with quadrature nodes in place of samples.

The estimators run unchanged on a real `Step`, so their means and variances come out exact. The
other side of each theorem is computed apart from them, with numpy.polynomial.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval2d

from fkrepro.core.estimator import Estimator
from fkrepro.core.fitting.fit import Fit
from fkrepro.core.fitting.regression import Regression
from fkrepro.core.fitting.space import Space
from fkrepro.core.paths import Transition
from fkrepro.core.problem import Problem
from fkrepro.core.step import Step
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.quadrature import gauss_hermite
from fkrepro.plugins.bases.chebyshev import Chebyshev
from fkrepro.runtime import seeds

# Not symmetric, so that confusing Σ with Σᵀ shows.
_SIGMA = np.array([[0.3, 0.2], [-0.05, 0.25]])
_X, _SAMPLING_DRIFT, _COST = np.array([0.4, -0.3]), np.array([0.1, 0.05]), 0.7
_DIRECTION: Array = np.array([0.6, -0.8])
NOISE, _WEIGHTS = gauss_hermite(2, 40)


def mean(values: Array) -> float:
    """E of a function of W that is given at the nodes `NOISE`."""
    return float(_WEIGHTS @ values)


def variance(values: Array) -> float:
    """Its variance."""
    return mean((values - mean(values)) ** 2)


@dataclass(frozen=True)
class Specimen:
    """A step in two dimensions with ‖D‖ = ``distance``.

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
        """D."""
        return self.distance * _DIRECTION

    @cached_property
    def expansion(self) -> tuple[float, Array, Array]:
        """Ȳ, Z̄ and M̄."""
        gradient = np.array([self._derivative(0), self._derivative(1)])
        hessian = np.array([[self._derivative(j, k) for k in (0, 1)] for j in (0, 1)])
        return self._derivative(), _SIGMA.T @ gradient, _SIGMA.T @ hessian @ _SIGMA

    @property
    def fourth_order_mean(self) -> float:
        """E of the expansion's fourth-order term, from the normal moments and with no nodes."""
        c = _SIGMA @ _SIGMA.T
        axes = product((0, 1), repeat=4)
        terms = (c[i, j] * c[k, m] * self._derivative(i, j, k, m) for i, j, k, m in axes)
        return float(sum(terms) / 8)

    @property
    def true_value(self) -> float:
        """Yᵢ = L + E_Q V(X')."""
        return _COST + mean(self.true_next(NOISE + self.correction))

    def fitted_next(self, w: Array) -> Array:
        """Ṽ(X')."""
        return _polynomial(self._powers, _next_state(w))

    def fit_error(self, w: Array) -> Array:
        """δ^Ṽ = V(X') - Ṽ(X')."""
        return self.misfit * np.sin(_next_state(w) @ [2.0, -1.0])

    def true_next(self, w: Array) -> Array:
        """Y' = V(X')."""
        return self.fitted_next(w) + self.fit_error(w)

    def remainder(self, w: Array) -> Array:
        """δ^hot: what Ṽ(X') has beyond its second-order expansion."""
        y, z, m = self.expansion
        remainder: Array = self.fitted_next(w) - y - w @ z - ((w @ m) * w).sum(axis=-1) / 2
        return remainder

    def total_error(self, w: Array) -> Array:
        """δ^ΔY = δ^Ṽ + δ^hot."""
        return self.fit_error(w) + self.remainder(w)

    def targets(self, estimator: Estimator) -> Array:
        """Ŷᵢ at the nodes."""
        return np.asarray(estimator.targets(self.step), dtype=float).ravel()

    def bias(self, estimator: Estimator) -> float:
        """E_P[Yᵢ - Ŷᵢ]."""
        return self.true_value - mean(self.targets(estimator))

    def residual(self, estimator: Estimator) -> Array:
        """ΔY - ΔŶ, for an estimator of the form Ŷᵢ = Ṽ(X') - ΔŶ."""
        estimated = self.fitted_next(NOISE) - self.targets(estimator)
        return self.true_next(NOISE) - self.true_value - estimated

    def as_problem(self) -> tuple[Problem, Array]:
        """A problem with this one step, and the control that takes it."""
        problem = Problem(
            x0=_X,
            horizon=1,
            steps=1,
            drift=lambda t, x, u: u,
            diffusion=_SIGMA,
            running_cost=lambda t, x, u: _COST,
            terminal_cost=lambda x: 0.0,
            control_bounds=([-np.inf] * 2, [np.inf] * 2),
        )
        return problem, self.step.policy_drift[0, 0, 0]

    @cached_property
    def fit(self) -> Fit:
        """Ṽ, as the regression of the backward pass recovers it from the nodes."""
        regression = Regression(Space(Chebyshev(self.degree), 2), 1, _next_state(NOISE)[None, None])
        return regression.fit(self.fitted_next(NOISE)[None, None])

    @cached_property
    def step(self) -> Step:
        """What an estimator sees."""

        def batched(values: Array) -> Array:
            return np.broadcast_to(values, (1, 1, *NOISE.shape))

        transition = Transition(
            index=0,
            x=batched(_X),
            x_next=batched(_next_state(NOISE)),
            policy_drift=batched(_SAMPLING_DRIFT + _SIGMA @ self.correction),
            sampling_drift=batched(_SAMPLING_DRIFT),
            sigma=_SIGMA,
            noise=batched(NOISE),
            cost=np.full((1, 1, len(NOISE)), _COST),
            on_policy=self.distance == 0,
            control=batched(np.zeros(2)),
        )
        fit = self.fit
        return Step(transition, fit, fit.at(transition.x_next), fit.at(transition.x_mean))

    def _derivative(self, *axes: int) -> float:
        """A partial derivative of Ṽ at X̄."""
        powers = self._powers
        for axis in axes:
            powers = polyder(powers, axis=axis).astype(float)
        return float(_polynomial(powers, _X + _SAMPLING_DRIFT))

    @cached_property
    def _powers(self) -> Array:
        total = np.add.outer(np.arange(self.degree + 1), np.arange(self.degree + 1))
        powers = seeds.generator(self.seed, "one step").uniform(-0.3, 0.3, total.shape)
        powers[[2, 0], [0, 2]] += 1.5
        return np.where(total <= self.degree, powers, 0.0)


def _next_state(w: Array) -> Array:
    state: Array = _X + _SAMPLING_DRIFT + w @ _SIGMA.T
    return state


def _polynomial(powers: Array, x: Array) -> Array:
    return np.asarray(polyval2d(x[..., 0], x[..., 1], powers), dtype=float)
