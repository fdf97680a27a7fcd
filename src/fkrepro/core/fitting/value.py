"""The result of a backward pass, as functions that a user can call at any states."""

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
from fkrepro.numerics.diagonal import NoiseMatrix, broadcast, reshaped

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class FittedFunction:
    """One fitted function Ṽ, of any states ``(..., n)``.

    A fit that has diverged is still a result: it gives infinity or NaN, without a warning.
    """

    _fit: Fitted
    takes_diagonal_noise = True

    def __call__(self, x: ArrayLike) -> Array:
        """Return Ṽ(x), as ``(...)``."""
        return self._evaluate(lambda points: self._fit.value(self._fit.at(points)), x)

    def gradient(self, x: ArrayLike) -> Array:
        """Return ∇Ṽ(x), as ``(..., n)``."""
        return self._evaluate(lambda points: self._fit.gradient(self._fit.at(points)), x)

    def hessian(self, x: ArrayLike) -> Array:
        """Return ∇²Ṽ(x), as ``(..., n, n)``."""
        return self._evaluate(lambda points: self._fit.hessian(self._fit.at(points)), x)

    def expectation(self, x: Array, sigma: NoiseMatrix) -> Array:
        """Return E Ṽ(x + ΣW), for Σ of the shape ``(n, n)`` or ``(..., n, n)``."""
        return self._evaluate(
            lambda points: self._fit.expectation(points, _sigma_of_batch(sigma, x)), x
        )

    def noise_term(self, x: Array, sigma: NoiseMatrix) -> Array:
        """Return ½tr(Σᵀ∇²Ṽ(x)Σ), for Σ of the shape ``(n, n)`` or ``(..., n, n)``."""
        fit = self._fit
        sigma = _sigma_of_batch(sigma, x)
        return self._evaluate(lambda points: fit.m_bar(fit.at(points), sigma).trace() / 2, x)

    def taylor_mean(self, x: Array, sigma: NoiseMatrix) -> Array:
        """Return Ṽ(x) + ½tr(Σᵀ∇²Ṽ(x)Σ), which is E Ṽ(x + ΣW) to second order."""
        fit = self._fit
        sigma = _sigma_of_batch(sigma, x)

        def of_batch(points: Array) -> Array:
            """Return Ṽ + ½tr(Σᵀ∇²Ṽ Σ) at the states ``points (1, 1, count, n)``."""
            at = fit.at(points)
            return fit.value(at) + fit.m_bar(at, sigma).trace() / 2

        return self._evaluate(of_batch, x)

    def _evaluate(self, of_batch: Callable[[Array], Array], x: ArrayLike) -> Array:
        """Apply ``of_batch`` to a user's states ``x (..., n)``, and keep their leading axes.

        That function takes states as a batch of one trial and basis size, ``(1, 1, points, n)``.
        """
        states = validation.states(x, self._fit.space.dim)
        with np.errstate(all="ignore"):
            result = of_batch(states.reshape(1, 1, -1, states.shape[-1]))
        shape_at_a_point = result.shape[3:]  # what follows the axes (1, 1, points)
        shape = states.shape[:-1] + shape_at_a_point
        return np.array(result).reshape(shape)[()]  # a single number becomes a scalar


def _sigma_of_batch(sigma: NoiseMatrix, x: Array) -> NoiseMatrix:
    """Return Σ as one matrix ``(n, n)``, or as ``(1, 1, points, n, n)`` for the states ``x``."""
    if sigma.ndim == 2:
        return sigma
    return reshaped(broadcast(sigma, x.shape[:-1]), (1, 1, -1))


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
        """Hold the ``fits`` of the steps 0 to N, each for one trial and one basis size."""
        self.fits = tuple(fits)
        self.warns_if_flat = True

    def __repr__(self) -> str:
        space = self.fits[0].space
        has_default_repr = " at 0x" in repr(space.basis)  # as in <Basis object at 0x7f…>
        basis = space.name if has_default_repr else repr(space.basis)
        is_linear_combination = isinstance(self.fits[0], Fit)
        description = f"on {space.size} functions" if is_linear_combination else "a function"
        last_step = len(self.fits) - 1
        return (
            f"<ValueFunction: steps 0 to {last_step}, "
            f"each {description} of {space.dim} states from {basis}>"
        )

    def __call__(self, i: int, x: ArrayLike) -> Array:
        """Return Ṽᵢ(x), as ``(...)``, at the states ``x (..., n)``."""
        return self.at_step(i)(x)

    def gradient(self, i: int, x: ArrayLike) -> Array:
        """Return ∇Ṽᵢ(x), as ``(..., n)``, at the states ``x (..., n)``."""
        self._warn_if_flat(i)
        return self.at_step(i).gradient(x)

    def hessian(self, i: int, x: ArrayLike) -> Array:
        """Return ∇²Ṽᵢ(x), as ``(..., n, n)``, at the states ``x (..., n)``."""
        self._warn_if_flat(i)
        return self.at_step(i).hessian(x)

    def taylor_mean(self, i: int, x: Array, sigma: NoiseMatrix) -> Array:
        """Return Ṽᵢ(x) + ½tr(Σᵀ∇²Ṽᵢ(x)Σ), for Σ of the shape ``(n, n)`` or ``(..., n, n)``."""
        return self.at_step(i).taylor_mean(x, sigma)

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
        assert problem is not None  # a backward pass always gives its space the problem
        corners = np.array([fit.frame.corners() for fit in self.fits])  # of each step's samples
        return draw_value(
            self, truth, corners, problem.times, steps=steps, names=state_names, ax=ax
        )

    @property
    def has_spread_start(self) -> bool:
        """Whether the samples of step 0 fill every direction, so that Ṽ₀ has all its slopes."""
        space = self.fits[0].space
        spread = None if space.problem is None else space.problem.x0_spread
        return spread is not None and np.linalg.matrix_rank(spread) == space.dim

    def at_step(self, i: int) -> FittedFunction:
        """Return Ṽᵢ as a function of the states alone."""
        return FittedFunction(self._fit_of_step(i))

    def without_warnings(self) -> ValueFunction:
        """Return a copy whose derivatives do not warn at a step whose samples coincide in a state.

        The fit is flat along such a state, and callers that allow for this need no warning.
        """
        silent = copy(self)
        silent.warns_if_flat = False
        return silent

    def _fit_of_step(self, i: int) -> Fitted:
        """Return the fit of step i, or raise if there is no such step."""
        return self.fits[validation.step_index(i, len(self.fits) - 1)]

    def _warn_if_flat(self, i: int) -> None:
        """Warn if the samples of step i coincide in a state, so that Ṽᵢ has no slope along it."""
        if not self.warns_if_flat:
            return
        low, high = self._fit_of_step(i).frame.corners()
        if (low == high).any():
            warnings.warn(
                f"The samples of step {i} coincide in the states {np.flatnonzero(low == high)}, "
                "so the fit knows no slope along them. Give the problem an x0_spread.",
                stacklevel=3,  # the caller of `gradient` or `hessian`
            )
