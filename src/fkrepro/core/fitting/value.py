"""The result of a backward pass."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core.fitting.fit import Fit, Fitted
from fkrepro.core.interfaces import GroundTruth
from fkrepro.numerics.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class FittedFunction:
    """One fitted function, of any states ``(..., n)``. A diverged fit is still a result."""

    _fit: Fitted

    def __call__(self, x: ArrayLike) -> Array:
        return self._evaluate(lambda points: self._fit.value(self._fit.at(points)), x)

    def gradient(self, x: ArrayLike) -> Array:
        return self._evaluate(lambda points: self._fit.gradient(self._fit.at(points)), x)

    def hessian(self, x: ArrayLike) -> Array:
        return self._evaluate(lambda points: self._fit.hessian(self._fit.at(points)), x)

    def expectation(self, x: Array, sigma: Array) -> Array:
        """Its mean at x + ΣW, for Σ of the shape ``(n, n)`` or ``(..., n, n)``."""
        return self._evaluate(lambda points: self._fit.expectation(points, _batched(sigma, x)), x)

    def noise_term(self, x: Array, sigma: Array) -> Array:
        """½tr(Σᵀ∇²Ṽ(x)Σ)."""
        fit, sigma = self._fit, _batched(sigma, x)
        return self._evaluate(lambda points: fit.m_bar(fit.at(points), sigma).trace() / 2, x)

    def _evaluate(self, method: Callable[[Array], Array], x: ArrayLike) -> Array:
        points = validation.states(x, self._fit.space.dim)
        with np.errstate(all="ignore"):
            result = method(points.reshape(1, 1, -1, points.shape[-1]))
        return np.array(result).reshape(points.shape[:-1] + result.shape[3:])[()]


def _batched(sigma: Array, x: Array) -> Array:
    if sigma.ndim == 2:
        return sigma
    return np.broadcast_to(sigma, (*x.shape, x.shape[-1])).reshape(1, 1, -1, *sigma.shape[-2:])


class ValueFunction:
    """The fitted values Ṽ₀…Ṽ_N. Without an ``x0_spread``, only Ṽ₀(x₀) is known of Ṽ₀.

    Example:
        >>> problem = fk.make_problem("cartpole_lqr")
        >>> paths = fk.sample_paths(problem, fk.ground_truth(problem).policy, samples=32)
        >>> fk.backward_pass(paths, fk.make_estimator("em_noisy"), fk.make_basis("chebyshev"))
        ... # doctest: +ELLIPSIS
        <ValueFunction: steps 0 to 200, each on 15 functions of 4 states from Chebyshev(...)>
    """

    def __init__(self, fits: Sequence[Fitted]) -> None:
        self.fits, self._warns = tuple(fits), True

    def __repr__(self) -> str:
        space = self.fits[0].space
        own_repr = " at 0x" not in repr(space.basis)
        basis = repr(space.basis) if own_repr else type(space.basis).__name__
        each = f"on {space.size} functions" if isinstance(self.fits[0], Fit) else "a function"
        last = len(self.fits) - 1
        return f"<ValueFunction: steps 0 to {last}, each {each} of {space.dim} states from {basis}>"

    def __call__(self, i: int, x: ArrayLike) -> Array:
        """Ṽᵢ(x): ``(..., n) -> (...)``."""
        return self.at_step(i)(x)

    def gradient(self, i: int, x: ArrayLike) -> Array:
        """∇Ṽᵢ(x): ``(..., n) -> (..., n)``."""
        self._warn_if_flat(i)
        return self.at_step(i).gradient(x)

    def hessian(self, i: int, x: ArrayLike) -> Array:
        """∇²Ṽᵢ(x): ``(..., n) -> (..., n, n)``."""
        self._warn_if_flat(i)
        return self.at_step(i).hessian(x)

    def noise_term(self, i: int, x: Array, sigma: Array) -> Array:
        """½tr(Σᵀ∇²Ṽᵢ(x)Σ), for Σ of the shape ``(n, n)`` or ``(..., n, n)``."""
        return self.at_step(i).noise_term(x, sigma)

    def plot(
        self,
        truth: GroundTruth | None = None,
        steps: Sequence[int] | None = None,
        *,
        state_names: Sequence[str] | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw Ṽᵢ over the range of its samples, for one or two states.

        Args:
            truth: The result of `ground_truth`, to draw V*ᵢ and the error too.
            steps: The steps to show. By default there are four, spread over 1…N.
            state_names: What the axes call the states.
            ax: Your own axes, for one step and no ``truth``.

        Returns:
            A matplotlib figure, with one column for each step.
        """
        from fkrepro.report.values import draw_value  # matplotlib is slow to import

        problem = self.fits[0].space.problem
        assert problem is not None
        corners = np.array([fit.frame.corners() for fit in self.fits])
        return draw_value(self, truth, corners, problem.times, steps, state_names, ax)

    @property
    def has_spread_start(self) -> bool:
        """Whether the samples of step 0 fill every direction, so that Ṽ₀ has all its slopes."""
        space = self.fits[0].space
        spread = None if space.problem is None else space.problem.x0_spread
        return spread is not None and np.linalg.matrix_rank(spread) == space.dim

    def without_warnings(self) -> ValueFunction:
        """The same values, for our own callers, which know where a fit is flat."""
        twin = copy(self)
        twin._warns = False
        return twin

    def _warn_if_flat(self, i: int) -> None:
        low, high = self.at_step(i)._fit.frame.corners()
        if self._warns and (low == high).any():
            warnings.warn(
                f"The samples of step {i} coincide in the states {np.flatnonzero(low == high)}, "
                "so the fit knows no slope along them. Give the problem an x0_spread.",
                stacklevel=3,
            )

    def at_step(self, i: int) -> FittedFunction:
        return FittedFunction(self.fits[validation.step_index(i, len(self.fits) - 1)])
