"""The choice of the terms' family and of their axes, at each step of ``additive_model``."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

import fkrepro as fk
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import DIVERGED_VALUE, ROUND_OFF
from fkrepro.numerics.piecewise import PiecewiseFamily, cubic_splines, polynomials
from fkrepro.plugins.estimators._additive.axes import axes_of_drift, pursue_axes
from fkrepro.plugins.estimators._additive.function import AdditiveFunction
from fkrepro.plugins.estimators._additive.regression import (
    Samples,
    coordinates_of,
    fit_additive,
)
from fkrepro.plugins.estimators._on_targets import held_out_paths

# Axes are sought with quartics at least. Quadratics fit along many axes, and so single out none.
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
# Each function of a term needs this many samples, however few the terms. Otherwise a term swings
# between its outermost samples, too rarely for held-out ones to show it.
_SAMPLES_PER_FUNCTION = 25
# Targets that use the curvature amplify a spline's ripples if its cells are narrower than √3
# deviations of the noise. They get cells of at least this many.
_MIN_CELL_DEVIATIONS = 2
# The model must cut the basis's held-out error to this share, since a smaller gain may be luck.
_CLEAR_GAIN = 0.8
# A model that misses a left-out sample by this share of the targets' range may be wild near it.
_WILD_ERROR = 0.5
# Fresh paths often pass the outermost sample by this share of the samples' half-width.
_OVERSHOOT = 0.15
# Axes of its own must cut the error along the states to this share. Fewer samples judge them.
_AXES_GAIN = 0.7
# The value changes fastest near the horizon. So the family and the axes are chosen afresh in this
# many steps at the start of a pass, and then about this many times over the whole of it.
_FIRST_CHOICES = 3
_LATER_CHOICES = 6
# The first choices pursue the axes for at most this many rounds, and the later ones for this many.
_FIRST_ROUNDS = 30
_LATER_ROUNDS = 4
# Between choices, axes of its own follow the changing value with about this many single rounds.
_FOLLOWING_ROUNDS = 25


class _JudgedAxes(NamedTuple):
    """Some ``axes``, and the mean ``error`` of a fit along them on the held-out paths."""

    axes: Array
    error: float


class ModelChooser:
    """Fits the model at the steps of one pass, and remembers its family and axes between them."""

    def __init__(self, dim: int) -> None:
        """Start a pass over ``dim`` states, with those states as the axes."""
        self._states = np.eye(dim)
        self._axes = self._states
        self._family = _QUARTICS

    def model(
        self, step: fk.Step, samples: Samples, basis_errors: Array, noise: Array
    ) -> AdditiveFunction | None:
        """Return the model fitted to ``samples``, or ``None`` unless it clearly beats the basis.

        Args:
            step: The step of the pass, which tells what is due to be chosen again.
            samples: What is to be fitted.
            basis_errors: The weighted size of the basis's residual at each sample.
            noise: The covariance of a noise that a spline's cells must exceed, or zero.
        """
        if not _leaves_room(samples, basis_errors):
            return None
        steps = step.problem.steps
        steps_done = steps - 1 - step.index
        is_near_horizon = steps_done < _FIRST_CHOICES
        chooses_afresh = is_near_horizon or steps_done % math.ceil(steps / _LATER_CHOICES) == 0
        if chooses_afresh:
            rounds = _FIRST_ROUNDS if is_near_horizon else _LATER_ROUNDS
            drift_axes = axes_of_drift(step.x, step.policy_drift)
            self._axes = self._best_axes(samples, drift_axes, rounds)
        elif self._has_own_axes and steps_done % math.ceil(steps / _FOLLOWING_ROUNDS) == 0:
            self._axes = self._best_axes(samples, drift_axes=None, rounds=1)

        families = _usable_families(samples, self._axes, noise)
        if not families:
            return None
        if self._family in families and not chooses_afresh:
            families = [self._family]
        fits = [fit_additive(samples, self._axes, family) for family in families]
        steady_fits = [fit for fit in fits if _is_steady_past_samples(fit.function, samples)]
        fit = min(steady_fits or fits, key=lambda fit: fit.error)
        self._family = fit.function.terms.family

        helps = _is_clearly_better(fit.errors, basis_errors)
        if helps and self._has_own_axes:  # they have learnt from all paths but those held out
            is_held_out = held_out_paths(len(samples.y))
            helps = _is_clearly_better(fit.errors[is_held_out], basis_errors[is_held_out])
        is_wild = fit.errors.max() > _WILD_ERROR * np.ptp(samples.y)
        return fit.function if helps and not is_wild else None

    @property
    def _has_own_axes(self) -> bool:
        """Whether the axes are other than the states."""
        return self._axes is not self._states

    def _best_axes(self, samples: Samples, drift_axes: Array | None, rounds: int) -> Array:
        """Return the states, or other axes that clearly fit the held-out paths better.

        The better of the present axes and the drift's is pursued for at most so many ``rounds``.
        """
        terms = len(coordinates_of(samples.x, self._states).axes)
        family = self._search_family(terms, samples, more_per_term=0)
        if terms < 2 or family is None:
            return self._states
        is_held_out = held_out_paths(len(samples.y))

        def judged(axes: Array) -> _JudgedAxes:
            """Return ``axes`` with the error of a fit along them."""
            fit = fit_additive(samples, axes, family)
            return _JudgedAxes(axes, error=fit.errors[is_held_out].mean())

        upright = judged(self._states)
        candidates = [judged(self._axes) if self._has_own_axes else upright]
        if drift_axes is not None:
            candidates.append(judged(drift_axes))
        start = min(candidates, key=lambda candidate: candidate.error)
        pursued = judged(self._pursued_axes(samples, start.axes, rounds))
        best = min(start, pursued, key=lambda candidate: candidate.error)
        return best.axes if best.error < _AXES_GAIN * upright.error else self._states

    def _pursued_axes(self, samples: Samples, axes: Array, rounds: int) -> Array:
        """Return ``axes`` after some ``rounds`` of pursuit on the paths that are not held out.

        They stay as they are if there is only one, or if the samples are too few to turn them.
        """
        training = samples.subset(~held_out_paths(len(samples.y)))
        terms = len(coordinates_of(training.x, axes).axes)
        # Each axis can turn toward each of the others.
        family = self._search_family(terms, training, more_per_term=terms - 1)
        if terms < 2 or family is None or not training.targets_differ:
            return axes
        return pursue_axes(training, axes, family, rounds)

    def _search_family(
        self, terms: int, samples: Samples, more_per_term: int
    ) -> PiecewiseFamily | None:
        """Return the present family for a search for axes, or quartics, or ``None``.

        The ``samples`` must be enough for its functions and ``more_per_term`` other unknowns.
        """
        for family in (self._family, _QUARTICS):
            is_rich_enough = family.count >= _QUARTICS.count
            if is_rich_enough and _can_fit(samples, terms, family, more_per_term):
                return family
        return None


def _leaves_room(samples: Samples, basis_errors: Array) -> bool:
    """Return whether the targets are finite, and the basis misses them by more than round-off."""
    size = np.abs(samples.y).max()
    basis_is_inexact = basis_errors.mean() > ROUND_OFF * size
    return bool(size < DIVERGED_VALUE and samples.targets_differ and basis_is_inexact)


def _is_clearly_better(errors: Array, basis_errors: Array) -> bool:
    """Return whether the ``errors`` are clearly smaller in the mean, and smaller in the median.

    One far sample can decide the mean alone.
    """
    gains_in_mean = errors.mean() < _CLEAR_GAIN * basis_errors.mean()
    return bool(gains_in_mean and np.median(errors) < np.median(basis_errors))


def _is_steady_past_samples(function: AdditiveFunction, samples: Samples) -> bool:
    """Return whether Ṽ moves by less than the targets' range just past the samples on each axis.

    A rich term can turn sharply at its outermost samples, which no left-out sample shows.
    """
    z = function.coordinates(samples.x)  # (terms, samples)
    outermost = z[:, np.concatenate([z.argmin(axis=1), z.argmax(axis=1)])]
    is_at_end = np.tile(np.eye(len(z), dtype=bool), 2)
    beyond = np.where(is_at_end, (1 + _OVERSHOOT) * outermost, outermost)
    indices = np.array([function.index(outermost), function.index(beyond)])
    at_ends, past_ends = indices if function.link is None else function.link(indices)
    return bool(np.abs(past_ends - at_ends).max() < np.ptp(samples.y))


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
        if (is_polynomial or is_wide_enough) and _can_fit(samples, len(scaled_axes), family):
            families.append(family)
    return families


def _can_fit(samples: Samples, terms: int, family: PiecewiseFamily, more_per_term: int = 0) -> bool:
    """Return whether the ``samples`` are enough to fit and judge so many ``terms`` of a family.

    Each term may have ``more_per_term`` unknowns besides its coefficients.
    """
    count = samples.effective_count
    if count < _SAMPLES_PER_FUNCTION * family.count:
        return False
    unknowns = terms * (family.count + more_per_term)
    return unknowns <= min(_UNKNOWNS_PER_SAMPLE * count, _MAX_UNKNOWNS)
