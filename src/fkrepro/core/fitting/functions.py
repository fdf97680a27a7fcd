"""Fits that are any functions: an estimator's own, or the predictions of a regressor.

A derivative that a function lacks is a central difference, one deviation of the noise wide. That
is exact for a quadratic, and unlike a narrow one it survives a function with jumps.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.fitting.features import Features, Frame
from fkrepro.core.fitting.fit import Curvature, DenseCurvature
from fkrepro.core.fitting.space import Space
from fkrepro.core.vetting.calls import as_numbers
from fkrepro.errors import FkreproError, describe
from fkrepro.numerics.arrays import Array, dot, matvec
from fkrepro.numerics.limits import DIVERGED
from fkrepro.numerics.quadrature import mean_around

# Along a state with little noise, differences still span this share of the samples' radius.
_LEAST_WIDTH = 0.01


@dataclass(frozen=True, eq=False)
class FunctionFit:
    """A `Fitted` from ``functions (trials, sizes)`` of rows, with ``None`` where one diverged.

    A model with ``predict`` counts as a function. Each may have the methods ``gradient(x)``,
    ``hessian(x)`` and ``expectation(x, sigma)``. They were fitted at step ``index``, on ``samples``
    with the noise ``sigma``.
    """

    functions: NDArray[np.object_]
    name: str
    index: int
    space: Space
    frame: Frame
    samples: Array
    sigma: Array

    @cached_property
    def at_samples(self) -> Array:
        return self._each("", self.samples)

    @cached_property
    def magnitudes(self) -> Array:
        largest: Array = np.abs(self.at_samples).max(axis=-1)
        return largest

    def at(self, x: Array) -> Features:
        return self.space.at(self.frame, x)

    def select(self, trial: int, position: int) -> FunctionFit:
        return replace(
            self,
            functions=self.functions[trial, position, None, None],
            space=self.space.of_one_size(position),
            frame=self.frame.of_trial(trial),
            samples=self.samples[trial, None],
            sigma=self.sigma[trial, None] if self.sigma.ndim > 2 else self.sigma,
        )

    def value(self, at: Features) -> Array:
        return self._each("", at.x)

    def gradient(self, at: Features, sigma: Array | None = None) -> Array:
        if self._offers("gradient"):
            gradient = self._each("gradient", at.x, tail=(self.space.dim,))
            return gradient if sigma is None else matvec(sigma.swapaxes(-1, -2), gradient)
        if sigma is None:
            widths = self._widths
            return self.gradient(at, widths[..., None] * np.eye(self.space.dim)) / widths
        ends = (self._ends(at.x, column) for column in np.moveaxis(sigma, -1, 0))
        return np.stack([(up - down) / 2 for up, down in ends], axis=-1)

    def hessian(self, at: Features, sigma: Array | None = None) -> Array:
        n = self.space.dim
        if self._offers("hessian"):
            hessian = self._each("hessian", at.x, tail=(n, n))
            return hessian if sigma is None else sigma.swapaxes(-1, -2) @ hessian @ sigma
        if sigma is None:
            widths = self._widths[..., None]
            return self.hessian(at, widths * np.eye(n)) / (widths * widths.swapaxes(-1, -2))
        return DifferencedCurvature(self, at.x, sigma).matrices()

    def m_bar(self, at: Features, sigma: Array) -> Curvature:
        if self._offers("hessian"):
            return DenseCurvature(self.hessian(at, sigma))
        return DifferencedCurvature(self, at.x, sigma)

    def expectation(self, x: Array, sigma: Array) -> Array:
        if self._offers("expectation"):
            return self._each("expectation", x, sigma)
        return mean_around(lambda points: self._each("", points), x, sigma)

    @cached_property
    def _widths(self) -> Array:
        """The deviation of the noise along each state, as ``(trials, 1, 1, n)``."""
        squares = np.broadcast_to(dot(self.sigma, self.sigma), self.samples.shape)
        least = _LEAST_WIDTH * self.frame.radius
        widths: Array = np.maximum(np.sqrt(squares.mean(axis=-2, keepdims=True)), least)
        return widths

    def _offers(self, method: str) -> bool:
        return all(f is None or callable(getattr(f, method, None)) for f in self.functions.flat)

    def _ends(self, x: Array, move: Array) -> tuple[Array, Array]:
        return self._each("", x + move), self._each("", x - move)

    def _each(self, method: str, x: Array, *sigma: Array, tail: tuple[int, ...] = ()) -> Array:
        """Each function, or its ``method``, on its own rows. It never sees one that overflowed."""
        *leading, n = np.broadcast_shapes(x.shape, (*self.functions.shape, 1, 1))
        x, results = np.broadcast_to(x, (*leading, n)), np.full((*leading, *tail), np.nan)
        sigmas = [s if s.ndim == 2 else np.broadcast_to(s, (*x.shape, n)) for s in sigma]
        for (trial, position), function in np.ndenumerate(self.functions):
            own = (*[slice(None)] * (x.ndim - 4), trial, position)
            finite = (np.abs(x[own]) < DIVERGED).all(axis=-1)
            if function is not None and finite.any():
                noise = [s if s.ndim == 2 else s[own][finite] for s in sigmas]
                results[own][finite] = self._call(function, method, tail, x[own][finite], *noise)
        return results

    def _call(self, function: Any, method: str, tail: tuple[int, ...], *arguments: Array) -> Array:
        name, shape = self.name + f"'s {method}" * bool(method), (len(arguments[0]), *tail)
        method = method or ("__call__" if callable(function) else "predict")
        try:
            result = getattr(function, method)(*arguments)
        except Exception as error:
            raise FkreproError(
                f"{name} of step {self.index} failed with {describe(error).rstrip('.')}. It gets a "
                f"NumPy array of doubles, here of the shape {arguments[0].shape}."
            ) from error
        values = as_numbers(name, self.index, result, copy=False)
        if values.squeeze().shape != tuple(length for length in shape if length != 1):
            raise FkreproError(
                f"{name} returned the shape {values.shape} at step {self.index}, for x of the "
                f"shape {arguments[0].shape}. Make it return {shape}."
            )
        return values.reshape(shape)


@dataclass(frozen=True, eq=False)
class DifferencedCurvature:
    """M̄ from second differences: 2n + 1 calls for its trace, and two more for each form."""

    fit: FunctionFit
    x: Array
    sigma: Array

    def trace(self) -> Array:
        return sum(self._diagonal, start=np.zeros(()))

    def form(self, v: Array) -> Array:
        squared_length = dot(v, v)
        if not squared_length.any():  # as for D on-policy
            return squared_length * self._centre
        unit = v / np.sqrt(np.where(squared_length > 0, squared_length, 1))[..., None]
        return squared_length * self._along(matvec(self.sigma, unit))

    def matrices(self) -> Array:
        n, diagonal = self.x.shape[-1], self._diagonal
        matrices = np.stack(diagonal, axis=-1)[..., None] * np.eye(n)
        for j, k in combinations(range(n), 2):
            both = self._along((self.sigma[..., j] + self.sigma[..., k]) / 2**0.5)
            matrices[..., j, k] = matrices[..., k, j] = both - (diagonal[j] + diagonal[k]) / 2
        return matrices

    @cached_property
    def _centre(self) -> Array:
        return self.fit._each("", self.x)

    @cached_property
    def _diagonal(self) -> list[Array]:
        return [self._along(column) for column in np.moveaxis(self.sigma, -1, 0)]

    def _along(self, move: Array) -> Array:
        up, down = self.fit._ends(self.x, move)
        return up + down - 2 * self._centre
