"""Fits that are any functions: an estimator's own, or the predictions of a regressor.

A derivative that a function lacks is a central difference, one deviation of the noise wide. That
is exact for a quadratic, and unlike a narrow one it survives a function with jumps.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from fkrepro.core import compat
from fkrepro.core.fitting.features import Features, Frame
from fkrepro.core.fitting.fit import Curvature, DenseCurvature
from fkrepro.core.fitting.space import Space
from fkrepro.core.vetting.calls import as_point_results
from fkrepro.errors import FkreproError, describe
from fkrepro.numerics.arrays import Array, dot, matvec
from fkrepro.numerics.diagonal import (
    NoiseMatrix,
    broadcast,
    column,
    columns_of,
    congruence,
    stored_rows,
    transposed,
)
from fkrepro.numerics.limits import DIVERGED_VALUE
from fkrepro.numerics.quadrature import mean_around

Quantity = Literal["value", "gradient", "hessian", "expectation", "z"]
"""What can be asked of a function: its value, or the result of one of its optional methods."""

# Along a state with little noise, differences still span this share of the samples' radius.
_LEAST_WIDTH = 0.01


@dataclass(frozen=True, eq=False)
class FunctionFit:
    """The general case of `Fitted`: any function for each trial and basis size.

    Attributes:
        functions: An array ``(trials, sizes)`` of functions ``(points, n) -> (points,)``, with
            ``None`` where a fit has diverged. A model with ``predict`` counts as a function. Each
            may have the methods ``gradient(x)``, ``hessian(x)``, ``expectation(x, sigma)`` and
            ``z(x)``.
        name: What errors call the functions.
        index: The step at which they were fitted.
        space: The basis or regressor of the backward pass.
        frame: The local coordinates of the samples.
        samples: The states on which they were fitted, as ``(trials, 1, samples, n)``.
        sigma: The Σ of that step, which sets the width of the differences.
    """

    functions: NDArray[np.object_]
    name: str
    index: int
    space: Space
    frame: Frame
    samples: Array
    sigma: NoiseMatrix

    @cached_property
    def at_samples(self) -> Array:
        """The values at the states on which they were fitted, as ``(trials, sizes, samples)``."""
        return self._evaluate(self.samples)

    @cached_property
    def magnitudes(self) -> Array:
        """The size of each function's largest value on its samples, as ``(trials, sizes)``."""
        largest: Array = np.abs(self.at_samples).max(axis=-1)
        return largest

    def at(self, x: Array) -> Features:
        """Return the states ``x`` in the form that `value` and the derivatives take."""
        return self.space.at(self.frame, x)

    def select(self, trial: int, position: int) -> FunctionFit:
        """Return a batch that holds only this trial, and the basis size at this ``position``."""
        trials_share_sigma = self.sigma.ndim == 2
        # Each None puts back, with the length 1, a batch axis that an index has removed.
        return replace(
            self,
            functions=self.functions[trial, position, None, None],
            space=self.space.of_one_size(position),
            frame=self.frame.of_trial(trial),
            samples=self.samples[trial, None],
            sigma=self.sigma if trials_share_sigma else self.sigma[trial, None],
        )

    def value(self, at: Features) -> Array:
        """Return Ṽ at the points."""
        return self._evaluate(at.x)

    def gradient(self, at: Features, sigma: NoiseMatrix | None = None) -> Array:
        """Return ∇Ṽ, or Σᵀ∇Ṽ with ``sigma``, by the functions' own method or by differences."""
        if self._all_have("gradient"):
            gradient = self._evaluate(at.x, "gradient")
            return gradient if sigma is None else matvec(transposed(sigma), gradient)
        if sigma is None:
            # With a diagonal of widths in place of Σ, the differences below give widths·∇Ṽ.
            widths = self._difference_widths
            return self.gradient(at, widths[..., None] * np.eye(self.space.dim)) / widths
        along_columns = [
            (self._evaluate(at.x + move) - self._evaluate(at.x - move)) / 2
            for move in columns_of(sigma)
        ]
        return np.stack(along_columns, axis=-1)

    def precise_gradient(self, at: Features, sigma: NoiseMatrix) -> Array:
        """Return Σᵀ∇Ṽ as `gradient` does, but with more accurate differences if Ṽ is smooth.

        Let D(h) be the central difference over hΣ. It errs by O(h²) for a smooth function, so each
        halving of h changes it less, and Richardson's extrapolation (4D(¼) - D(½))/3 cancels that
        error. A function with jumps, such as a tree, shows no such convergence and keeps D(1).
        """
        whole = self.gradient(at, sigma)  # D(1)
        if self._all_have("gradient"):
            return whole
        # With hΣ in place of Σ, `gradient` gives h·D(h).
        half = 2 * self.gradient(at, sigma * (1 / 2))
        quarter = 4 * self.gradient(at, sigma * (1 / 4))
        first_change = np.abs(half - whole).sum(axis=(-2, -1), keepdims=True)
        second_change = np.abs(quarter - half).sum(axis=(-2, -1), keepdims=True)
        # Under an O(h²) error the second change is a quarter of the first, and we accept up to a
        # half. Each fit is judged as a whole, by the sums over its samples and components.
        is_smooth = second_change < first_change / 2
        return np.where(is_smooth, (4 * quarter - half) / 3, whole)

    def hessian(self, at: Features, sigma: NoiseMatrix | None = None) -> Array:
        """Return ∇²Ṽ, or Σᵀ∇²Ṽ Σ with ``sigma``, by the functions' own method or by differences."""
        if self._all_have("hessian"):
            hessian = self._evaluate(at.x, "hessian")
            return hessian if sigma is None else congruence(sigma, hessian)
        if sigma is None:
            # With a diagonal of widths in place of Σ, the differences give ∇²Ṽ in those units.
            widths = self._difference_widths[..., None]
            in_widths = self.hessian(at, widths * np.eye(self.space.dim))
            return in_widths / (widths * widths.swapaxes(-1, -2))
        return DifferencedCurvature(self._evaluate, at.x, sigma).matrices()

    def m_bar(self, at: Features, sigma: NoiseMatrix) -> Curvature:
        """Return M̄ = Σᵀ∇²Ṽ Σ, for a caller that needs only its trace and its quadratic forms."""
        if self._all_have("hessian"):
            return DenseCurvature(self.hessian(at, sigma))
        return DifferencedCurvature(self._evaluate, at.x, sigma)

    def expectation(self, x: Array, sigma: NoiseMatrix) -> Array:
        """Return E Ṽ(x + ΣW), by the functions' own method or by quadrature."""
        if self._all_have("expectation"):
            return self._evaluate(x, "expectation", sigma)
        return mean_around(self._evaluate, x, sigma)

    @cached_property
    def has_z(self) -> NDArray[np.bool_]:
        """Whether each function has a method ``z(x)`` to estimate σᵀ∇V, as ``(trials, sizes)``."""
        flags = [compat.guess_has_z(function) for function in self.functions.flat]
        return np.reshape(flags, self.functions.shape)

    def z(self, at: Features) -> Array:
        """Return each function's own estimate of σᵀ∇V, or NaN for a function that has none."""
        return self._evaluate(at.x, "z")

    @cached_property
    def _difference_widths(self) -> Array:
        """The step of the finite differences along each state, as ``(trials, 1, 1, n)``.

        It is the noise's standard deviation √(ΣΣᵀ)ⱼⱼ, as a root mean square over the samples, but
        at least a small fraction of the samples' half-range.
        """
        rows = stored_rows(self.sigma)
        variances = np.broadcast_to(dot(rows, rows), self.samples.shape)
        deviations = np.sqrt(variances.mean(axis=-2, keepdims=True))
        widths: Array = np.maximum(deviations, _LEAST_WIDTH * self.frame.radius)
        return widths

    def _all_have(self, method: Quantity) -> bool:
        """Return whether every function that has not diverged has this optional ``method``."""
        return all(f is None or callable(getattr(f, method, None)) for f in self.functions.flat)

    def _evaluate(
        self, x: Array, quantity: Quantity = "value", sigma: NoiseMatrix | None = None
    ) -> Array:
        """Call each function at the states ``x`` of its trial and size, and gather the results.

        ``quantity`` is "value", or else names the method to call. Only "expectation" takes
        ``sigma``. The result is NaN for a fit that has diverged, for a function that lacks the
        method ``z``, and at huge or infinite states, which we never pass to a function.
        """
        # States that the trials or sizes share are repeated, as (..., trials, sizes, samples, n).
        trials, sizes = self.functions.shape
        *points_shape, n = np.broadcast_shapes(x.shape, (trials, sizes, 1, 1))
        x = np.broadcast_to(x, (*points_shape, n))
        # A Σ that differs between points gets the same leading axes as x.
        if sigma is not None and sigma.ndim > 2:
            sigma = broadcast(sigma, tuple(points_shape))
        results = np.full((*points_shape, *_shape_at_a_point(quantity, n)), np.nan)
        leading_axes = (slice(None),) * (x.ndim - 4)  # those before (trials, sizes, samples, n)
        for (trial, size_index), function in np.ndenumerate(self.functions):
            if quantity == "z" and not self.has_z[trial, size_index]:
                continue
            fit_index = (*leading_axes, trial, size_index)
            is_in_range = (np.abs(x[fit_index]) < DIVERGED_VALUE).all(axis=-1)
            if function is None or not is_in_range.any():
                continue
            points = x[fit_index][is_in_range]
            if sigma is None:
                result = self._checked_call(function, quantity, points)
            else:
                sigma_at_points = sigma if sigma.ndim == 2 else sigma[fit_index][is_in_range]
                sigma_argument = _in_form_for(function, sigma_at_points)
                result = self._checked_call(function, quantity, points, sigma_argument)
            results[fit_index][is_in_range] = result
        return results

    def _checked_call(
        self, function: object, quantity: Quantity, x: Array, *more: NoiseMatrix
    ) -> Array:
        """Return the ``quantity`` of one function at ``x (points, n)``, given ``more`` arguments.

        If the function fails or returns the wrong shape, the error names it and the step.
        """
        if quantity == "value":
            name = self.name
            method = "predict" if callable(getattr(function, "predict", None)) else "__call__"
        else:
            name = f"{self.name}'s {quantity}"
            method = quantity
        try:
            result = getattr(function, method)(x, *more)
        except FkreproError:  # it already names its cause and remedy
            raise
        except Exception as error:
            raise FkreproError(
                f"{name} of step {self.index} failed with {describe(error).rstrip('.')}. It gets a "
                f"NumPy array of doubles, here of the shape {x.shape}."
            ) from error
        point_shape = _shape_at_a_point(quantity, x.shape[-1])
        return as_point_results(name, self.index, result, x, point_shape)


@dataclass(frozen=True, eq=False)
class DifferencedCurvature:
    """The `Curvature` M̄ = Σᵀ∇²Ṽ(x)Σ from second differences of the ``function`` Ṽ.

    Its trace takes 2n + 1 calls, and each quadratic form two more.
    """

    function: Callable[[Array], Array]
    x: Array
    sigma: NoiseMatrix

    def trace(self) -> Array:
        """Return tr M̄ at each sample."""
        return sum(self._diagonal, start=np.zeros(()))

    def form(self, v: Array) -> Array:
        """Return vᵀM̄v, for one vector v at each sample.

        Since M̄ = Σᵀ∇²Ṽ Σ, it is |v|² times the second difference of Ṽ along Σv/|v|.
        """
        squared_length = dot(v, v)
        if not squared_length.any():  # this spares two calls on-policy, where every v is 0
            return squared_length * self._at_centre  # zeros in the shape of the result
        # The difference is taken one deviation of the noise wide, and then scaled to v's length.
        unit = v / np.sqrt(np.where(squared_length > 0, squared_length, 1))[..., None]
        return squared_length * self._second_difference(matvec(self.sigma, unit))

    def matrices(self) -> Array:
        """Return the whole of M̄, as ``(..., samples, n, n)``. It takes about n² calls."""
        n = self.x.shape[-1]
        diagonal = self._diagonal
        matrices = np.stack(diagonal, axis=-1)[..., None] * np.eye(n)
        for j, k in combinations(range(n), 2):
            # The second difference along (eⱼ + eₖ)/√2 is M̄ⱼₖ + (M̄ⱼⱼ + M̄ₖₖ)/2.
            move = (column(self.sigma, j) + column(self.sigma, k)) / 2**0.5
            oblique = self._second_difference(move)
            matrices[..., j, k] = matrices[..., k, j] = oblique - (diagonal[j] + diagonal[k]) / 2
        return matrices

    @cached_property
    def _at_centre(self) -> Array:
        """The values Ṽ(x) at the points themselves, which all the second differences share."""
        return self.function(self.x)

    @cached_property
    def _diagonal(self) -> list[Array]:
        """The entries M̄ⱼⱼ, which are the second differences along the columns of Σ."""
        return [self._second_difference(move) for move in columns_of(self.sigma)]

    def _second_difference(self, move: Array) -> Array:
        """Return Ṽ(x + move) + Ṽ(x - move) - 2Ṽ(x)."""
        return self.function(self.x + move) + self.function(self.x - move) - 2 * self._at_centre


def _in_form_for(function: object, sigma: NoiseMatrix) -> NoiseMatrix:
    """Return Σ as full matrices, unless ``function`` declares that it ``takes_diagonal_noise``.

    Only built-in functions declare that, so a user's ``expectation`` always gets an array.
    """
    return sigma if getattr(function, "takes_diagonal_noise", False) else np.asarray(sigma)


def _shape_at_a_point(quantity: Quantity, n: int) -> tuple[int, ...]:
    """Return the shape of a ``quantity`` at a single point in n dimensions."""
    shapes = {"value": (), "expectation": (), "gradient": (n,), "z": (n,), "hessian": (n, n)}
    return shapes[quantity]
