"""The choice of the terms' family and of their axes, at each step of ``additive_model``."""

from __future__ import annotations

import numpy as np

from fkrepro.numerics.arrays import Array
from fkrepro.numerics.piecewise import PiecewiseFamily, cubic_splines, polynomials
from fkrepro.plugins.estimators._additive_function import AdditiveFunction
from fkrepro.plugins.estimators._additive_regression import (
    AdditiveFit,
    Samples,
    coordinates_of,
    fit_additive,
    pursue_axes,
)
from fkrepro.plugins.estimators._on_targets import SPARE_SAMPLES, held_out_paths

# Axes are first sought with quartics. Quadratics fit along many axes, and so single out none.
_QUARTICS = polynomials(4)
# The families from which the terms may come.
_FAMILIES = (
    polynomials(2),
    _QUARTICS,
    polynomials(6),
    polynomials(8),
    cubic_splines(16),
    cubic_splines(32),
)
# A fit has at most this many unknowns for each sample, and this many in all, which bounds its time.
_UNKNOWNS_PER_SAMPLE = 0.6
_MAX_UNKNOWNS = 1000
# Targets that use the curvature amplify a spline's ripples if its cells are narrower than √3
# deviations of the noise. They get cells of at least this many.
_MIN_CELL_DEVIATIONS = 2
# The model must cut the basis's held-out error to this share, since a smaller gain may be luck.
_CLEAR_GAIN = 0.8
# Axes of its own must cut the error along the states to this share. Fewer samples judge them.
_AXES_GAIN = 0.7
# A search for axes has at most this many rounds.
_SEARCH_ROUNDS = 40
# Between searches, each step gives them this many, so that they follow the changing value.
_FOLLOWING_ROUNDS = 2


class ModelChooser:
    """Fits the model at the steps of one pass, and remembers its family and axes between them."""

    def __init__(self, dim: int) -> None:
        """Start a pass over ``dim`` states, with those states as the axes."""
        self._states = np.eye(dim)
        self._axes = self._states
        self._family: PiecewiseFamily | None = None

    def model(
        self, samples: Samples, basis_errors: Array, noise: Array, *, afresh: bool
    ) -> AdditiveFunction | None:
        """Return the fitted model, or ``None`` unless it clearly beats the basis.

        Args:
            samples: What is to be fitted.
            basis_errors: The weighted size of the basis's residual at each sample.
            noise: The covariance of a noise that a spline's cells must exceed, or zero.
            afresh: Whether to choose the family and the axes again, even if they are still usable.
        """
        if self._family in _usable_families(samples, self._axes, noise) and not afresh:
            if self._has_own_axes:
                self._axes = self._pursued_axes(samples, _FOLLOWING_ROUNDS)
            fit = fit_additive(samples, self._axes, self._family)
        elif _usable_families(samples, self._states, noise):
            fit = self._choose(samples, noise)
        else:
            return None
        # Leave-one-out errors do not count what the axes have learnt from the other paths.
        judged = held_out_paths(len(samples.y)) if self._has_own_axes else slice(None)
        helps = fit.errors[judged].mean() < _CLEAR_GAIN * basis_errors[judged].mean()
        return fit.function if helps else None

    @property
    def _has_own_axes(self) -> bool:
        """Whether the axes come from projection pursuit."""
        return self._axes is not self._states

    def _choose(self, samples: Samples, noise: Array) -> AdditiveFit:
        """Return the best fit, and remember its form. Axes of its own must clearly help."""
        best = _best_fit(samples, self._states, noise)
        axes = self._pursued_axes(samples, _SEARCH_ROUNDS)
        self._axes = self._states
        if axes is not self._states and _usable_families(samples, axes, noise):
            turned = _best_fit(samples, axes, noise)
            is_held_out = held_out_paths(len(samples.y))
            if turned.errors[is_held_out].mean() < _AXES_GAIN * best.errors[is_held_out].mean():
                best = turned
                self._axes = axes
        self._family = best.function.terms.family
        return best

    def _pursued_axes(self, samples: Samples, rounds: int) -> Array:
        """Return the axes after some ``rounds`` of pursuit on the paths that are not held out.

        They stay as they are if there is only one, or if the samples are too few to turn them.
        """
        training = samples.subset(~held_out_paths(len(samples.y)))
        terms = len(coordinates_of(training.x, self._axes).axes)
        families = [self._family, _QUARTICS] if self._has_own_axes else [_QUARTICS]
        for family in filter(None, families):
            unknowns_per_term = family.count + terms - 1  # its axis can turn toward each other one
            if terms > 1 and _can_fit(terms * unknowns_per_term, training):
                return pursue_axes(training, self._axes, family, rounds)
        return self._axes


def _best_fit(samples: Samples, axes: Array, noise: Array) -> AdditiveFit:
    """Return the fit along ``axes`` by the usable family with the least leave-one-out error."""
    fits = [
        fit_additive(samples, axes, family) for family in _usable_families(samples, axes, noise)
    ]
    return min(fits, key=lambda fit: fit.error)


def _usable_families(samples: Samples, axes: Array, noise: Array) -> list[PiecewiseFamily]:
    """Return the families that the samples can fit along ``axes``, and that ``noise`` allows."""
    scaled_axes = coordinates_of(samples.x, axes).axes
    if not scaled_axes.size:
        return []
    largest_variance = np.sum((scaled_axes @ noise) * scaled_axes, axis=1).max()
    families = []
    for family in _FAMILIES:
        cell_width = 2 / family.cells  # the cells divide [-1, 1]
        is_wide_enough = (cell_width / _MIN_CELL_DEVIATIONS) ** 2 >= largest_variance
        is_polynomial = family.cells == 1
        if (is_polynomial or is_wide_enough) and _can_fit(len(scaled_axes) * family.count, samples):
            families.append(family)
    return families


def _can_fit(unknowns: int, samples: Samples) -> bool:
    """Return whether the ``samples`` are enough to fit so many ``unknowns``, and to judge them."""
    count = int(np.count_nonzero(samples.weights))
    return unknowns <= min(_UNKNOWNS_PER_SAMPLE * count, count - SPARE_SAMPLES, _MAX_UNKNOWNS)
