"""The common parts of the estimators ``network`` and ``additive_model``.

Neither computes targets. Each takes those of another estimator, which we call its source, and fits
to them a function that is richer than the step's basis.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

import fkrepro as fk
from fkrepro.core.estimator_calls import TargetSource
from fkrepro.core.fitting.value import FittedFunction
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.plugins.estimators._shared import BuiltInEstimator
from fkrepro.plugins.estimators.rivals import ExactExpectation

# Only the rough size of the noise matters, so it is averaged over at most this many samples.
_NOISE_SAMPLES = 16

HOLD_OUT_EVERY = 5
"""One path in this many is held out from training, to judge what was trained."""


class EstimatorOnTargets(BuiltInEstimator):
    """An estimator whose ``fit`` takes its targets from another, the source.

    A subclass sets ``label``, which gains the source's label unless that is the default source.
    """

    label: str
    main_method = "fit"
    needs_design = True

    def __init__(self, targets: fk.Estimator | str | dict[str, Any] = "exact_expectation") -> None:
        """Build the source that the option ``targets`` names, and copy what describes it.

        The source's ``formula`` and ``exact_on_lq`` hold for this estimator too.
        """
        source = _estimator_with_targets(targets)
        self._source_estimator = source
        # We keep the option for the repr. If it is callable we keep only its text, or else the
        # backward pass would take this attribute for the estimator's method ``targets``.
        self.targets = repr(targets) if callable(targets) else targets
        self.exact_on_lq = getattr(source, "exact_on_lq", False)
        self.formula = getattr(source, "formula", None)
        if targets != "exact_expectation":
            self.label = f"{self.label} on {getattr(source, 'label', type(source).__name__)}"

    def _reset_source(self) -> None:
        """Prepare the source for a new backward pass, with no targets kept from an earlier one."""
        self._source = TargetSource(self._source_estimator)

    def _targets_and_weights(self, step: fk.Step) -> tuple[Array, Array]:
        """Return the source's targets at this step, and their weights, scaled to a mean of 1.

        Call it once a step, since the source gets these targets back as ``later_targets`` at the
        next call.
        """
        targets, weights = self._source.weighted_targets(step)
        return targets, np.ones_like(targets) if weights is None else weights / weights.mean()

    def _limiting_noise(self, step: fk.Step, scales: Array) -> Array:
        """Return the noise covariance ``(n, n)`` that limits how sharply the fit may bend.

        Targets that use ∇²Ṽ amplify any feature of Ṽ that is narrower than one step's noise. For
        them the result is ΣΣᵀ, averaged over a few samples, in the coordinates ``scales``·x. For
        other targets it is zero, which sets no limit.
        """
        if not self._source.uses_curvature:
            return np.zeros((len(scales), len(scales)))
        stride = math.ceil(len(step.x) / _NOISE_SAMPLES)
        # Scaling a state scales its row of Σ. The shape is (samples, n, n).
        sigma = step.diffusion[::stride] * scales[:, None]
        covariance: Array = (sigma @ sigma.swapaxes(1, 2)).mean(axis=0)
        return covariance


def starts_backward_pass(step: fk.Step) -> bool:
    """Return whether this is step N - 1, at which an estimator forgets any earlier pass."""
    return step.index == step.problem.steps - 1


def have_overflowed(targets: Array) -> bool:
    """Return whether some ``targets`` are infinite and none is NaN.

    An infinite target means that the pass has diverged. NaN may be a fault in a user's code, so we
    let it reach the fit, where the backward pass reports it.
    """
    return bool(np.isinf(targets).any() and not np.isnan(targets).any())


def infinite_value(x: Array) -> Array:
    """Return infinity at each of the states ``x``.

    This function stands for Ṽᵢ once the targets have overflowed. A regression on such targets would
    give NaN, which the backward pass would report as an error and not as divergence.
    """
    return np.full(len(x), np.inf)


def held_out_paths(count: int) -> NDArray[np.bool_]:
    """Return which of ``count`` paths are held out. They are the same at every step."""
    is_held_out: NDArray[np.bool_] = np.arange(count) % HOLD_OUT_EVERY == 0
    return is_held_out


def standardisation(x: Array) -> tuple[Array, Array]:
    """Return the mean of each state over ``x (samples, n)``, and 1 over its standard deviation.

    For a state that is the same in all samples, the second result is 0.
    """
    center = x.mean(axis=0)
    spread = x.std(axis=0)
    varies = spread > ROUND_OFF * np.abs(center)
    inverse_spread = 1 / np.where(varies, spread, np.inf)  # 1/∞ is 0, with no warning
    return center, inverse_spread


def fit_basis(step: fk.Step, design: Array, values: Array, weights: Array) -> FittedFunction:
    """Return the function in the step's basis that fits ``values`` by weighted least squares.

    ``design (samples, K)`` holds the basis functions at the states to which the values belong.
    """
    root_weights = np.sqrt(weights)
    rows = design * root_weights[:, None]
    return step.function_of(step.least_squares(rows, values * root_weights))


def _estimator_with_targets(option: fk.Estimator | str | dict[str, Any]) -> fk.Estimator:
    """Return the estimator that the option ``targets`` names. Raise if it has no targets.

    The option is an estimator's name, a dict of its ``name`` and options, or an instance.
    """
    estimator: fk.Estimator
    # The default bypasses the registry, where a user's plugin may have taken the same name.
    if option == "exact_expectation":
        estimator = ExactExpectation()
    elif isinstance(option, str):
        estimator = fk.make_estimator(option)
    elif isinstance(option, dict):
        options = dict(option)
        # A missing name becomes the empty one, which `make_estimator` refuses as unknown.
        estimator = fk.make_estimator(options.pop("name", ""), **options)
    else:
        estimator = option
    is_class = isinstance(estimator, type)  # a class has the method too, but we need an instance
    if is_class or not callable(getattr(estimator, "targets", None)):
        raise fk.FkreproError(
            f"targets={option!r} has no targets to fit. Use an estimator that has, such as "
            "'taylor_reestimate'."
        )
    return estimator
