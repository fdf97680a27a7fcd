"""A fitted value whose policy stays where the fit has samples.

A step's box is the smallest one, with sides along the axes, that holds that step's samples.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fkrepro.core.fitting.fit import Fitted
from fkrepro.core.fitting.value import ValueFunction
from fkrepro.numerics.arrays import Array, dot
from fkrepro.numerics.diagonal import NoiseMatrix


class Confined(ValueFunction):
    """A value that equals a fit within the box of its samples, and rises as a bowl outside it.

    With e the point of the box that is nearest to x, and d = x − e, it is

        Ṽᵢ(e) + ∇Ṽᵢ(e)·d + Σⱼ cⱼdⱼ².

    A polynomial or a spline can fall without bound out there, and would lure the policy away. The
    bowl goes on from the fit's own edge and slope, so it owes nothing to the truth.

    Args:
        fits: Ṽ₀…Ṽ_N.
        states: The samples of each step, as ``(samples, n)``.
    """

    def __init__(self, fits: Sequence[Fitted], states: Sequence[Array]) -> None:
        """Find the box of each step's sampled ``states``, and how steeply Ṽ rises outside it."""
        super().__init__(fits)
        self._fitted = ValueFunction(fits).without_warnings()
        self._lows = [x.min(axis=0) for x in states]
        self._highs = [x.max(axis=0) for x in states]
        # At an offset d beyond the box, the bowl Σⱼ steepnessⱼ·dⱼ² is added to Ṽ. Each step has
        # one steepness per coordinate, such that an offset of the fit's radius in that coordinate
        # adds the whole range of Ṽ over the samples.
        self._steepness = [
            np.ptp(self._fitted(i, states[i])) / fit.frame.radius.ravel() ** 2
            for i, fit in enumerate(fits)
        ]

    def __call__(self, i: int, x: ArrayLike) -> Array:
        """Return the fitted value at step i, which rises quadratically outside the box of samples.

        Let e be the point of the box that is nearest to x, and d = x − e, which is 0 inside the
        box. The value is Ṽᵢ(e) + (∇Ṽᵢ(e) + steepness·d)ᵀd.
        """
        edge = self._nearest_in_box(i, x)
        beyond = np.asarray(x) - edge
        value = np.array(self._fitted(i, edge))  # a copy, since it is changed below
        is_outside = beyond.any(axis=-1)
        if is_outside.any():
            d = beyond[is_outside]  # (points outside, n)
            mean_slope = self._fitted.gradient(i, edge[is_outside]) + self._steepness[i] * d
            value[is_outside] += dot(mean_slope, d)
        return value

    def gradient(self, i: int, x: ArrayLike) -> Array:
        """Return the fit's gradient at the nearest point of its samples' box, plus the bowl's.

        At the offset d beyond the box, the bowl Σⱼ steepnessⱼ·dⱼ² has the gradient 2·steepness·d.
        """
        edge = self._nearest_in_box(i, x)
        beyond = np.asarray(x) - edge
        return np.asarray(self._fitted.gradient(i, edge) + 2 * self._steepness[i] * beyond)

    def hessian(self, i: int, x: ArrayLike) -> Array:
        """Return the fit's Hessian at the point of its samples' box that is nearest to ``x``.

        The curvature of the bowl outside that box is left out.
        """
        return self._fitted.hessian(i, self._nearest_in_box(i, x))

    def taylor_mean(self, i: int, x: Array, sigma: NoiseMatrix) -> Array:
        """Return Taylor's estimate of the mean value at x + ΣW, which is V(x) + ½tr(Σᵀ∇²ṼᵢΣ).

        V is this confined value. The Hessian is the fit's, at the point of the box nearest to
        ``x``.
        """
        value = self(i, x)
        half_trace = self._fitted.at_step(i).noise_term(self._nearest_in_box(i, x), sigma)
        return value + half_trace

    def is_outside(self, i: int, x: Array) -> NDArray[np.bool_]:
        """Return whether each of the states ``x`` lies outside the box of step i's samples."""
        beyond = x - self._nearest_in_box(i, x)
        return np.asarray(beyond.any(axis=-1))

    def _nearest_in_box(self, i: int, x: ArrayLike) -> Array:
        """Return the point of step i's box that is nearest to ``x``, which is ``x`` if inside."""
        return np.clip(x, self._lows[i], self._highs[i])
