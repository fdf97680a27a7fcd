"""The result of a backward pass."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from fkrepro.core.fitting.fit import Fit
from fkrepro.core.fitting.space import Features
from fkrepro.numerics import validation
from fkrepro.numerics.arrays import Array


class ValueFunction:
    """The fitted values Ṽ₀…Ṽ_N. At step 0 all samples sit on x₀, so only Ṽ₀(x₀) is known."""

    def __init__(self, fits: Sequence[Fit]) -> None:
        self._fits = tuple(fits)

    def __call__(self, i: int, x: ArrayLike) -> Array:
        """Ṽᵢ(x): ``(..., n) -> (...)``."""
        return self._evaluate(Fit.value, i, x)

    def gradient(self, i: int, x: ArrayLike) -> Array:
        """∇Ṽᵢ(x): ``(..., n) -> (..., n)``."""
        return self._evaluate(Fit.gradient, i, x)

    def hessian(self, i: int, x: ArrayLike) -> Array:
        """∇²Ṽᵢ(x): ``(..., n) -> (..., n, n)``."""
        return self._evaluate(Fit.hessian, i, x)

    def noise_term(self, i: int, x: Array, sigma: Array) -> Array:
        """½tr(Σᵀ∇²Ṽᵢ(x)Σ), for Σ of the shape ``(n, n)`` or ``(..., n, n)``."""
        if sigma.ndim > 2:
            n = x.shape[-1]
            sigma = np.broadcast_to(sigma, (*x.shape, n)).reshape(1, 1, -1, n, n)
        return self._evaluate(lambda fit, at: fit.m_bar(at, sigma).trace() / 2, i, x)

    def _evaluate(self, method: Callable[[Fit, Features], Array], i: int, x: ArrayLike) -> Array:
        fit = self._fits[validation.step_index(i, len(self._fits) - 1)]
        points = validation.states(x, fit.space.dim)
        with np.errstate(all="ignore"):  # a diverged fit is still a result
            result = method(fit, fit.at(points.reshape(1, 1, -1, fit.space.dim)))
        shaped: Array = np.array(result).reshape(points.shape[:-1] + result.shape[3:])[()]
        return shaped
