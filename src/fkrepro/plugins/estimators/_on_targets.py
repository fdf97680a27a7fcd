"""What the estimators share that fit a function of their own to the targets of another."""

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
        """Build the estimator whose ``targets`` are to be fitted, and take on its declarations."""
        source = _estimator_with_targets(targets)
        self._source_estimator = source
        # We keep the option for the repr. If it is callable we keep only its text, or else the
        # backward pass would take this attribute for the estimator's method ``targets``.
        self.targets = repr(targets) if callable(targets) else targets
        self.exact_on_lq = getattr(source, "exact_on_lq", False)
        self.formula = getattr(source, "formula", None)
        if targets != "exact_expectation":
            self.label = f"{self.label} on {getattr(source, 'label', type(source).__name__)}"

    def _start_source(self) -> None:
        """Let the source forget any earlier pass. Both ``fit_terminal`` and ``fit`` begin so."""
        self._source = TargetSource(self._source_estimator)

    def _targets_and_weights(self, step: fk.Step) -> tuple[Array, Array]:
        """Return the source's targets, and their weights with the mean 1. Call it once a step."""
        targets, weights = self._source.weighted_targets(step)
        return targets, np.ones_like(targets) if weights is None else weights / weights.mean()

    def _amplified_noise(self, step: fk.Step, scales: Array) -> Array:
        """Return the covariance of the noise if the source's targets amplify narrower features.

        Targets that use the curvature do. For others the result is zero, which sets no limit. It
        is ΣΣᵀ in the states times their ``scales``, as the mean over a few of the step's samples.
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
    """Return whether some ``targets`` are infinite, which is divergence, and none is NaN."""
    return bool(np.isinf(targets).any() and not np.isnan(targets).any())


def infinite_value(x: Array) -> Array:
    """Return the Ṽ(x) of targets that have overflowed. Their regression would be NaN, an error."""
    return np.full(len(x), np.inf)


def held_out_paths(count: int) -> NDArray[np.bool_]:
    """Return which of ``count`` paths are held out. They are the same at every step."""
    is_held_out: NDArray[np.bool_] = np.arange(count) % HOLD_OUT_EVERY == 0
    return is_held_out


def standardisation(x: Array) -> tuple[Array, Array]:
    """Return the mean of each state, and 1 over its deviation or 0 where the samples coincide."""
    center = x.mean(axis=0)
    spread = x.std(axis=0)
    varies = spread > ROUND_OFF * np.abs(center)
    inverse_spread = 1 / np.where(varies, spread, np.inf)  # 1/∞ is 0, with no warning
    return center, inverse_spread


def fit_basis(step: fk.Step, design: Array, values: Array, weights: Array) -> FittedFunction:
    """Return the weighted least-squares fit of ``values``, by the step's basis with this design."""
    root_weights = np.sqrt(weights)
    rows = design * root_weights[:, None]
    return step.function_of(step.least_squares(rows, values * root_weights))


def _estimator_with_targets(option: fk.Estimator | str | dict[str, Any]) -> fk.Estimator:
    """Return the estimator that the option ``targets`` names. Raise if it has no targets.

    The option is an estimator's name, a dict of its ``name`` and options, or an instance.
    """
    estimator: fk.Estimator
    if option == "exact_expectation":  # a plugin that takes this name must not change the default
        estimator = ExactExpectation()
    elif isinstance(option, str):
        estimator = fk.make_estimator(option)
    elif isinstance(option, dict):
        options = dict(option)
        # A missing name becomes the empty one, which `make_estimator` refuses as unknown.
        estimator = fk.make_estimator(options.pop("name", ""), **options)
    else:
        estimator = option
    if isinstance(estimator, type) or not callable(getattr(estimator, "targets", None)):
        raise fk.FkreproError(
            f"targets={option!r} has no targets to fit. Use an estimator that has, such as "
            "'taylor_reestimate'."
        )
    return estimator
