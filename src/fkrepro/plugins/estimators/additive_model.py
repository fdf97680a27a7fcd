"""The estimator ``additive_model``, which fits a function of a sum: Ṽ(x) = h(Σⱼ sⱼ(aⱼᵀx)).

This is the additive model with an unknown link of Horowitz and Mammen (2007). Its axes aⱼ are the
states, unless projection pursuit finds better ones.

Of a step it uses only what any plugin may.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

import fkrepro as fk
from fkrepro.core.fitting.value import FittedFunction
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import DIVERGED_VALUE, ROUND_OFF
from fkrepro.plugins.estimators._additive_choice import ModelChooser
from fkrepro.plugins.estimators._additive_function import AdditiveFunction
from fkrepro.plugins.estimators._additive_regression import LinearSmoother, Samples
from fkrepro.plugins.estimators._on_targets import (
    EstimatorOnTargets,
    fit_basis,
    standardisation,
    starts_backward_pass,
)

# The value changes fastest near the horizon. So the model's form is chosen afresh in this many
# steps at the start of a pass, and then about this many times over the whole of it.
_FIRST_CHOICES = 3
_LATER_CHOICES = 8
# If the policy moves this many deviations of the samples away from them, its paths reach their
# edge. The value then rests on extrapolation, which no held-out sample can judge.
_MAX_DEPARTURE = 2


class AdditiveModel(EstimatorOnTargets):
    """A function of a sum of functions of one axis each, fitted to another estimator's targets.

    Where held-out samples show no gain from it, a step has the fit by its basis.

    Args:
        targets: That estimator, its name, or ``{"name": NAME, OPTION: VALUE}``.
    """

    label = "Additive model"
    # Round-off can tip a choice between two fits whose held-out errors are nearly equal.
    check_tolerance = 0.05

    def fit_terminal(self, step: fk.Step) -> FittedFunction | AdditiveFunction:
        """Return Ṽ_N: the model fitted to g if it clearly beats the basis, or else the basis's."""
        self._start_source()
        g = step.later_targets
        # The basis is judged on the samples that it was fitted to, which is in its favour.
        basis_errors = np.abs(g - step.y_next)
        if not _leaves_room(g, basis_errors):
            return step.later_function
        dim = step.x.shape[1]
        samples = Samples(step.x_next, g, weights=np.ones_like(g))
        noise = self._amplified_noise(step, scales=np.ones(dim))
        model = ModelChooser(dim).model(samples, basis_errors, noise, afresh=True)
        return model or step.later_function

    def fit(self, step: fk.Step) -> FittedFunction | AdditiveFunction:
        """Return Ṽᵢ: the model if it clearly beats the basis, or else the basis's fit.

        The basis also serves where the policy leaves the samples behind before the horizon.
        """
        dim = step.x.shape[1]
        if starts_backward_pass(step):
            self._start_source()
            self._chooser = ModelChooser(dim)
            self._departure = np.zeros(dim)
        targets, weights = self._targets_and_weights(step)
        self._departure += _departure_in(step)
        if np.abs(self._departure).max() > _MAX_DEPARTURE:
            return fit_basis(step, step.design, targets, weights)

        basis = LinearSmoother(step.design, weights, step.penalty_matrix)
        basis_errors = weights * np.abs(basis.left_out_residuals(targets[:, None]).ravel())
        model = None
        if _leaves_room(targets, basis_errors):
            samples = Samples(step.x, targets, weights)
            noise = self._amplified_noise(step, scales=np.ones(dim))
            model = self._chooser.model(samples, basis_errors, noise, afresh=_chooses_afresh(step))
        return model or fit_basis(step, step.design, targets, weights)


def _leaves_room(targets: Array, basis_errors: Array) -> bool:
    """Return whether the targets are finite, and the basis misses them by more than round-off."""
    size = np.abs(targets).max()
    targets_differ = np.ptp(targets) > ROUND_OFF * size
    return bool(size < DIVERGED_VALUE and targets_differ and basis_errors.mean() > ROUND_OFF * size)


def _departure_in(step: fk.Step) -> Array:
    """Return the mean of F - K along each state, in deviations of the samples Xᵢ₊₁."""
    _, inverse_spread = standardisation(step.x_next)
    departure: Array = (step.policy_drift - step.sampling_drift).mean(axis=0) * inverse_spread
    return departure


def _chooses_afresh(step: fk.Step) -> bool:
    """Return whether the model's family and axes are due to be chosen again at this step."""
    steps_done = step.problem.steps - 1 - step.index
    interval = max(1, step.problem.steps // _LATER_CHOICES)
    return steps_done < _FIRST_CHOICES or steps_done % interval == 0


@fk.hookimpl
def fkrepro_estimators() -> dict[str, Callable[..., AdditiveModel]]:
    """Offer the estimator ``additive_model`` by name."""
    return {"additive_model": AdditiveModel}
