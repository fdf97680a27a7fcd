"""Proximal Newton steps on a quadratic with an L1 term plus a smooth function, over a box.

`minimise` needs no gradient, but searches one control at a time. These steps move all at once.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fkrepro.numerics.arrays import HUGE, ROUND_OFF, TINY, Array
from fkrepro.numerics.minimisers.quadratic import Quadratic, times

# A step that gains less than this share of all gains so far is the last.
_CONVERGED = 1e-10
# A learnt step length stays in this range, and a step that fails is tried again at a third.
_SHORTEST, _LONGEST, _BACK_OFF = 0.1, 2, 3
# BFGS keeps at least this share of the curvature along a step that gained, and doubles it along
# one that failed.
_KEPT, _RAISED = 0.1, 2.0


@dataclass(frozen=True, eq=False)
class Composite:
    """cost(u) + smooth(u) between ``low`` and ``high``, with the shapes of `Quadratic`.

    ``smooth`` returns its value and its gradient. The methods take a positive definite guess at
    its Hessian, and never return a worse control than ``u``.
    """

    cost: Quadratic
    smooth: Callable[[Array], tuple[Array, Array]]
    low: Array
    high: Array

    def quasi_newton(self, u: Array, hessian: Array, steps: int) -> Array:
        """Each sample learns a Hessian of its own by BFGS. That suits a few controls."""
        q, slope = self._at(u)
        for left in reversed(range(steps)):
            tried = self.model_minimum(u, slope, hessian)
            tried_q, tried_slope = self._at(tried)
            better = tried_q <= q
            if left:
                hessian = _bfgs(hessian, tried - u, tried_slope - slope, better)
                q, slope = np.where(better, tried_q, q), np.where(better, tried_slope, slope)
            u = np.where(better, tried, u)
        return u

    def scaled_newton(self, u: Array, hessian: Array, steps: int) -> Array:
        """The Hessian stays, and each sample learns a step length. That suits many controls."""
        q, slope = self._at(u)
        start, length = q, np.ones(u.shape[-1])
        for _ in range(steps):
            newton = self.model_minimum(u, slope, hessian) - u
            tried = np.clip(u + length * newton, self.low, self.high)
            tried_q, tried_slope = self._at(tried)
            step, better = tried - u, tried_q <= q
            known = times(self.cost.curvature, step)
            expected = (step * (known + times(hessian, step))).sum(axis=0)
            found = (step * (known + tried_slope - slope)).sum(axis=0)
            learnt = np.clip(expected / np.maximum(found, TINY), _SHORTEST, _LONGEST)
            going = ~(np.abs(q - tried_q) <= _CONVERGED * (start - q))
            length = np.where(better, learnt, length / _BACK_OFF) * going
            u, q = np.where(better, tried, u), np.where(better, tried_q, q)
            slope = np.where(better, tried_slope, slope)
            if not (length > 0).any():
                break
        return u

    def model_minimum(self, u: Array, slope: Array, hessian: Array) -> Array:
        """The minimum if ``smooth`` were the quadratic with this slope and Hessian at ``u``."""
        model = self.cost.plus(slope - times(hessian, u), hessian)
        return model.convex_minimum(self.low, self.high, u)

    def _at(self, u: Array) -> tuple[Array, Array]:
        value, slope = self.smooth(u)
        return self.cost(u) + value, slope


def pulled_back(hessian: Array, effect: Array) -> Array:
    """BᵀHB for one H and ``effect`` B ``(n, m, count)``, made just positive definite."""
    through = (hessian @ effect.reshape(len(effect), -1)).reshape(effect.shape)
    product: Array = np.einsum("ajp,akp->jkp", effect, through)
    product += np.eye(len(product))[..., None] * (
        ROUND_OFF * np.einsum("jjp->jp", product) + 1 / HUGE
    )
    return product


def absolute(hessian: Array) -> Array:
    """The symmetric matrix with the signs of its eigenvalues dropped."""
    curvatures, axes = np.linalg.eigh(hessian)
    positive: Array = (axes * np.abs(curvatures)) @ axes.T
    return positive


def _bfgs(hessian: Array, step: Array, change: Array, gained: NDArray[np.bool_]) -> Array:
    """With a floor under the curvature along the step. A failed step raises the floor."""
    predicted = times(hessian, step)
    expected, found = (step * predicted).sum(axis=0), (step * change).sum(axis=0)
    floor = np.where(gained, _KEPT, _RAISED)
    change = np.where(found < floor * expected, floor * predicted, change)
    learnt = change * change[:, None] / np.maximum(found, floor * expected)
    return np.where(
        expected > HUGE**-2, hessian + learnt - predicted * predicted[:, None] / expected, hessian
    )
