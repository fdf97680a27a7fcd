"""The choice of the terms' family and of their axes, at each step of ``additive_model``.

The model is Ṽ(x) = h(Σⱼ sⱼ(aⱼᵀx)). Its terms sⱼ all come from one family, of polynomials or of
splines. Its axes aⱼ are the rows of a matrix. They start as the state axes, which are the rows of
the identity, and projection pursuit may turn them to fit the targets better.
"""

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
# A model that misses a left-out sample by this share of the targets' range is unsafe near it.
_GROSS_ERROR = 0.5
# Fresh paths often pass the outermost sample by this share of the samples' half-width.
_OVERSHOOT = 0.15
# Turned axes must cut the error of the state axes to this share. Only held-out samples judge them.
_AXES_GAIN = 0.7
# The value changes fastest near the horizon. So the family and the axes are chosen afresh in this
# many steps at the start of a pass, and then about this many times over the whole of it.
_FIRST_CHOICES = 3
_LATER_CHOICES = 6
# The first choices pursue the axes for at most this many rounds, and the later ones for this many.
_FIRST_ROUNDS = 30
_LATER_ROUNDS = 4
# Between choices, turned axes follow the changing value with about this many single rounds.
_FOLLOWING_ROUNDS = 25


class _JudgedAxes(NamedTuple):
    """Some ``axes``, and the mean ``error`` of a fit along them on the held-out paths."""

    axes: Array
    error: float


class ModelChooser:
    """Fits the model at the steps of one pass, and remembers its family and axes between them."""

    def __init__(self, dim: int) -> None:
        """Start a backward pass with quartic terms, one along each of the ``dim`` state axes."""
        self._state_axes = np.eye(dim)
        self._axes = self._state_axes
        self._family = _QUARTICS

    def model(
        self, step: fk.Step, samples: Samples, basis_errors: Array, noise: Array
    ) -> AdditiveFunction | None:
        """Return the model fitted to ``samples``, or ``None`` unless it clearly beats the basis.

        The axes and the family are chosen afresh near the horizon, and then at intervals. In
        between, the last family is kept if it is usable, and turned axes are adjusted now and then.

        Args:
            step: The step of the backward pass.
            samples: The states, targets and weights to fit.
            basis_errors: The weighted size of the basis's residual at each sample.
            noise: A covariance ``(n, n)``. A spline's cells must be wider than that noise.
        """
        if not _can_improve_on_basis(samples, basis_errors):
            return None
        steps = step.problem.steps
        steps_done = steps - 1 - step.index
        is_near_horizon = steps_done < _FIRST_CHOICES
        chooses_afresh = is_near_horizon or steps_done % math.ceil(steps / _LATER_CHOICES) == 0
        if chooses_afresh:
            rounds = _FIRST_ROUNDS if is_near_horizon else _LATER_ROUNDS
            drift_axes = axes_of_drift(step.x, step.policy_drift)
            self._axes = self._best_axes(samples, drift_axes, rounds)
        elif self._has_turned_axes and steps_done % math.ceil(steps / _FOLLOWING_ROUNDS) == 0:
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
        if helps and self._has_turned_axes:
            # The axes were fitted to the other paths, so only the held-out ones judge them fairly.
            is_held_out = held_out_paths(len(samples.y))
            helps = _is_clearly_better(fit.errors[is_held_out], basis_errors[is_held_out])
        has_gross_error = fit.errors.max() > _GROSS_ERROR * np.ptp(samples.y)
        return fit.function if helps and not has_gross_error else None

    @property
    def _has_turned_axes(self) -> bool:
        """Whether the terms lie along axes that a search has found, and not the state axes."""
        return self._axes is not self._state_axes

    def _best_axes(self, samples: Samples, drift_axes: Array | None, rounds: int) -> Array:
        """Return the axes that fit the held-out paths best, as the rows of a matrix.

        Projection pursuit starts from the present axes or from any ``drift_axes``, whichever fit
        better, and runs for at most so many ``rounds``. Unless the best axes clearly beat the state
        axes, the result is the state axes.
        """
        terms = _term_count(samples, self._state_axes)
        family = self._family_for_search(terms, samples, extra_unknowns=0)
        if terms < 2 or family is None:
            return self._state_axes
        is_held_out = held_out_paths(len(samples.y))

        def judged(axes: Array) -> _JudgedAxes:
            """Return ``axes`` with the error of a fit along them."""
            fit = fit_additive(samples, axes, family)
            return _JudgedAxes(axes, error=fit.errors[is_held_out].mean())

        unturned = judged(self._state_axes)
        candidates = [judged(self._axes) if self._has_turned_axes else unturned]
        if drift_axes is not None:
            candidates.append(judged(drift_axes))
        start = min(candidates, key=lambda candidate: candidate.error)
        pursued = judged(self._pursued_axes(samples, start.axes, rounds))
        best = min(start, pursued, key=lambda candidate: candidate.error)
        return best.axes if best.error < _AXES_GAIN * unturned.error else self._state_axes

    def _pursued_axes(self, samples: Samples, axes: Array, rounds: int) -> Array:
        """Return ``axes`` after ``rounds`` of projection pursuit on all but the held-out paths.

        The axes come back unchanged if there is only one term, if the samples are too few, or if
        the targets are all equal.
        """
        training = samples.subset(~held_out_paths(len(samples.y)))
        terms = _term_count(training, axes)
        # Each axis can turn toward each of the others, and every such turn is one more unknown.
        family = self._family_for_search(terms, training, extra_unknowns=terms - 1)
        if terms < 2 or family is None or not training.targets_differ:
            return axes
        return pursue_axes(training, axes, family, rounds)

    def _family_for_search(
        self, terms: int, samples: Samples, extra_unknowns: int
    ) -> PiecewiseFamily | None:
        """Return the family in which to fit the terms during a search for axes.

        It is the present family if that is at least as rich as quartics, and otherwise quartics.
        A family counts only if the ``samples`` can fit so many ``terms`` of it, each with
        ``extra_unknowns`` besides its coefficients. If neither does, the result is ``None``.
        """
        for family in (self._family, _QUARTICS):
            is_rich_enough = family.count >= _QUARTICS.count
            if is_rich_enough and _can_fit(samples, terms, family, extra_unknowns):
                return family
        return None


def _term_count(samples: Samples, axes: Array) -> int:
    """Return the number of terms: one for each of ``axes`` along which the samples vary."""
    return len(coordinates_of(samples.x, axes).axes)


def _can_improve_on_basis(samples: Samples, basis_errors: Array) -> bool:
    """Return whether a model could fit the targets better than the basis does.

    For that, the targets must neither have diverged nor be all equal, and the basis must miss them
    by more than round-off.
    """
    size = np.abs(samples.y).max()
    basis_is_inexact = basis_errors.mean() > ROUND_OFF * size
    return bool(size < DIVERGED_VALUE and samples.targets_differ and basis_is_inexact)


def _is_clearly_better(errors: Array, basis_errors: Array) -> bool:
    """Return whether the model's ``errors`` are clearly smaller than the basis's in the mean.

    Their median must be smaller too, since a single outlier can decide the mean.
    """
    gains_in_mean = errors.mean() < _CLEAR_GAIN * basis_errors.mean()
    return bool(gains_in_mean and np.median(errors) < np.median(basis_errors))


def _is_steady_past_samples(function: AdditiveFunction, samples: Samples) -> bool:
    """Return whether Ṽ moves by less than the targets' range just past the samples on each axis.

    A term of high degree can bend sharply at its outermost samples, and leave-one-out errors do not
    show that.
    """
    z = function.coordinates(samples.x)  # (terms, samples)
    # These points (terms, 2·terms) are the lowest sample on each axis, and then the highest.
    outermost = z[:, np.concatenate([z.argmin(axis=1), z.argmax(axis=1)])]
    # Each point moves outward only along the axis on which it is at an end, where z is ±1.
    is_at_end = np.tile(np.eye(len(z), dtype=bool), 2)
    beyond = np.where(is_at_end, (1 + _OVERSHOOT) * outermost, outermost)
    indices = np.array([function.index(outermost), function.index(beyond)])
    at_ends, past_ends = indices if function.link is None else function.link(indices)
    return bool(np.abs(past_ends - at_ends).max() < np.ptp(samples.y))


def _usable_families(samples: Samples, axes: Array, noise: Array) -> list[PiecewiseFamily]:
    """Return the families of terms that the ``samples`` are enough to fit along ``axes``.

    Splines are left out if their cells are narrow beside a noise with the covariance ``noise``.
    """
    scaled_axes = coordinates_of(samples.x, axes).axes  # the samples fill [-1, 1] along each
    if not scaled_axes.size:  # all samples coincide
        return []
    # The noise has the variance aᵀ·noise·a along the axis a.
    largest_variance = np.sum((scaled_axes @ noise) * scaled_axes, axis=1).max()
    families = []
    for family in _FAMILIES:
        cell_width = 2 / family.cells  # the cells divide [-1, 1]
        is_wide_enough = (cell_width / _MIN_CELL_DEVIATIONS) ** 2 >= largest_variance
        is_polynomial = family.cells == 1
        if (is_polynomial or is_wide_enough) and _can_fit(samples, len(scaled_axes), family):
            families.append(family)
    return families


def _can_fit(
    samples: Samples, terms: int, family: PiecewiseFamily, extra_unknowns: int = 0
) -> bool:
    """Return whether the ``samples`` are enough to fit so many ``terms`` of this ``family``.

    Each term may have ``extra_unknowns`` besides its coefficients. A fit with so many unknowns that
    it would be slow is refused too.
    """
    count = samples.effective_count
    if count < _SAMPLES_PER_FUNCTION * family.count:
        return False
    unknowns = terms * (family.count + extra_unknowns)
    return unknowns <= min(_UNKNOWNS_PER_SAMPLE * count, _MAX_UNKNOWNS)
