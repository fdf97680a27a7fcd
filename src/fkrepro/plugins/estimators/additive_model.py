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
from fkrepro.plugins.estimators._additive.choice import ModelChooser
from fkrepro.plugins.estimators._additive.function import AdditiveFunction
from fkrepro.plugins.estimators._additive.regression import LinearSmoother, Samples
from fkrepro.plugins.estimators._on_targets import (
    EstimatorOnTargets,
    fit_basis,
    have_overflowed,
    infinite_value,
    standardisation,
    starts_backward_pass,
)

# If the policy drifts this many deviations of the samples away from them, its paths reach their
# edge. The value then rests on extrapolation, which no held-out sample can judge.
_MAX_DEPARTURE = 2
# Random kicks have a mean of their own, so only a drift beyond this many standard errors counts.
_STANDARD_ERRORS = 4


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
        """Return Ṽ_N, the additive model fitted to the terminal cost g at the final states.

        If the model does not clearly beat the basis, return the basis's fit of g instead.
        """
        self._reset_source()
        # This is step N - 1. So `later_targets` is g(X_N), `later_function` is the basis's fit of
        # it, and `y_next` holds the values of that fit.
        g = step.later_targets
        samples = Samples(step.x_next, g, weights=np.ones_like(g))
        # The basis is judged on the samples that it was fitted to, which is in its favour.
        basis_errors = np.abs(g - step.y_next)
        dim = step.x.shape[1]
        noise = self._limiting_noise(step, scales=np.ones(dim))
        model = ModelChooser(dim).model(step, samples, basis_errors, noise)
        return model or step.later_function

    def fit(self, step: fk.Step) -> Callable[[Array], Array]:
        """Return Ṽᵢ, the additive model fitted to the source estimator's targets.

        Return the basis's fit instead if the model does not clearly beat it, or if the policy
        drifts away from the samples. If the targets have overflowed, Ṽᵢ is infinite.
        """
        dim = step.x.shape[1]
        if starts_backward_pass(step):
            self._reset_source()
            self._chooser = ModelChooser(dim)
        targets, weights = self._targets_and_weights(step)
        if have_overflowed(targets):
            return infinite_value
        if _policy_leaves_samples(step):
            return fit_basis(step, step.design, targets, weights)

        basis = LinearSmoother(step.design, weights, step.penalty_matrix)
        basis_errors = weights * np.abs(basis.left_out_residuals(targets))
        noise = self._limiting_noise(step, scales=np.ones(dim))
        model = self._chooser.model(step, Samples(step.x, targets, weights), basis_errors, noise)
        return model or fit_basis(step, step.design, targets, weights)


def _policy_leaves_samples(step: fk.Step) -> bool:
    """Return whether the policy's paths would drift out of the region that the samples cover.

    At each step the policy moves a state by F, and the sampled paths move by K. We take this step's
    mean of F - K for all N steps, and compare the total with the spread of the samples.
    """
    differences = step.policy_drift - step.sampling_drift  # (samples, n)
    standard_errors = differences.std(axis=0) / len(differences) ** 0.5
    # Only the part of the mean that sampling error cannot explain counts.
    departure = np.abs(differences.mean(axis=0)) - _STANDARD_ERRORS * standard_errors
    _, inverse_spread = standardisation(step.x_next)
    return bool(step.problem.steps * np.max(departure * inverse_spread) > _MAX_DEPARTURE)


@fk.hookimpl
def fkrepro_estimators() -> dict[str, Callable[..., AdditiveModel]]:
    """Offer the estimator ``additive_model`` by name."""
    return {"additive_model": AdditiveModel}
