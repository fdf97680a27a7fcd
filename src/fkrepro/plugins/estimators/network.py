"""The estimator ``network``, which fits the step's basis plus one hidden layer.

Ṽ(x) = Σₖ cₖφₖ(x) + Σⱼ aⱼψ(wⱼᵀz + bⱼ), where z is the standardised state and ψ(t) = E max(t + W, 0)
is a ramp that noise has smoothed. More noise only widens it, so its mean has a closed form.

Of a step it uses only what any plugin may.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import fkrepro as fk
from fkrepro.core.estimator_calls import TargetSource
from fkrepro.core.fitting.value import FittedFunction
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.diagonal import NoiseMatrix, variances_along
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.plugins.estimators._hidden_layer import (
    LayerRegression,
    random_weights,
    smooth_ramp,
    train_layer,
)
from fkrepro.plugins.estimators._shared import BuiltInEstimator
from fkrepro.plugins.estimators.rivals import ExactExpectation

# Only the rough size of the noise matters, so it is averaged over at most this many samples.
_NOISE_SAMPLES = 16
# One path in this many is held out from training, to judge the layer.
_HOLD_OUT_EVERY = 5
# The layer must cut the held-out squared error to this share, since a smaller gain may be luck.
_CLEAR_GAIN = 0.8
# With fewer samples than this beyond the basis functions, a gain could not be told from luck.
_SPARE_SAMPLES = 20
# The first training starts from random weights, and so needs many rounds.
_FIRST_ROUNDS = 20
# Each later one goes on from the last one's weights, so the steps of a pass share this many.
_ROUNDS_PER_PASS = 60
# However long the pass, each step gets this many, so that the layer follows the changing value.
_MIN_ROUNDS = 2


class Network(BuiltInEstimator):
    """The basis plus one hidden layer, fitted to the targets of another estimator.

    Where held-out samples show no gain from the layer, a step has the basis alone.

    Args:
        targets: That estimator, its name, or ``{"name": NAME, OPTION: VALUE}``.
    """

    main_method = "fit"
    needs_design = True
    # Training amplifies round-off: another CPU moved its errors by up to 1%, and its gaps by 3%.
    check_tolerance = 0.05

    def __init__(self, targets: fk.Estimator | str | dict[str, Any] = "exact_expectation") -> None:
        """Build the estimator whose ``targets`` are to be fitted, and take on its declarations."""
        source = _estimator_with_targets(targets)
        self._source_estimator = source
        # We keep the option for the repr. If it is callable we keep only its text, or else the
        # backward pass would take this attribute for the estimator's method ``targets``.
        self.targets = repr(targets) if callable(targets) else targets
        self.exact_on_lq = getattr(source, "exact_on_lq", False)
        self.formula = getattr(source, "formula", None)
        source_label = getattr(source, "label", type(source).__name__)
        self.label = "Network" if targets == "exact_expectation" else f"Network on {source_label}"

    def fit(self, step: fk.Step) -> FittedFunction | NetworkFunction:
        """Return Ṽᵢ, fitted to another estimator's targets by the basis and a hidden layer.

        The layer's training goes on from the later step's weights. If the layer does not clearly
        help on held-out samples, the result is the fit by the basis alone.
        """
        starts_backward_pass = step.index == step.problem.steps - 1
        if starts_backward_pass:
            self._start_pass(step)
        targets, sample_weights = self._source.weighted_targets(step)
        if sample_weights is None:
            root_weights = np.ones_like(targets)
        else:
            root_weights = np.sqrt(sample_weights / sample_weights.mean())

        basis_alone = _fit_basis(step, targets, root_weights)
        basis_error = np.std(root_weights * (targets - basis_alone(step.x)))
        center, inverse_spread = _standardisation(step.x)
        samples_differ = inverse_spread.any()  # it is 0 for a state that all samples share
        basis_leaves_error = basis_error > ROUND_OFF * np.abs(targets).max()
        is_worth_training = samples_differ and _has_enough_samples(step) and basis_leaves_error
        if not is_worth_training:
            return basis_alone

        # Targets that use the curvature amplify features narrower than the noise, so training
        # widens the units to that scale. For other targets, a covariance of zero sets no limit.
        noise_covariance = np.zeros((len(center), len(center)))
        if self._source.uses_curvature:
            noise_covariance = _noise_covariance(step, inverse_spread)
        standardised_states = (step.x - center) * inverse_spread
        bias_column = np.ones(len(targets))
        regression = LayerRegression(
            z=np.column_stack([standardised_states, bias_column]),
            design=step.design,
            y=targets / basis_error,  # the layer's penalties are set for an error of the size 1
            root_weights=root_weights,
            penalty=step.penalty_matrix,
            noise_covariance=noise_covariance,
        )
        # The same paths are held out at every step, so the layer has never been trained on them.
        is_held_out = np.arange(len(targets)) % _HOLD_OUT_EVERY == 0
        training = regression.subset(~is_held_out)
        self._train(training, step.problem.steps)
        if not _layer_helps(self._weights, training, regression.subset(is_held_out)):
            return basis_alone

        activations = regression.activations(self._weights)
        # The result is in the original units, so we undo the scaling of the targets and states.
        output_weights = basis_error * regression.fit_output(activations).output_weights
        state_weights = self._weights[:-1]  # (n, units), above the row of the biases
        return NetworkFunction(
            linear=_fit_basis(step, targets - activations @ output_weights, root_weights),
            center=center,
            input_weights=state_weights.T * inverse_spread,
            biases=self._weights[-1],
            output_weights=output_weights,
        )

    def _start_pass(self, step: fk.Step) -> None:
        """Forget any earlier pass, and draw the weights of a new layer."""
        self._source = TargetSource(self._source_estimator)
        self._initial_weights = random_weights(step.x.shape[1], step.rng)
        self._weights = self._initial_weights
        self._is_trained = False

    def _train(self, training: LayerRegression, steps: int) -> None:
        """Update the layer's weights by some rounds of training on the samples of one step.

        The first training gets many rounds. The later ones share a budget among the ``steps``.
        """
        rounds = max(_MIN_ROUNDS, _ROUNDS_PER_PASS // steps) if self._is_trained else _FIRST_ROUNDS
        self._weights = train_layer(training, self._weights, self._initial_weights, rounds)
        self._is_trained = True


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
            f"targets={option!r} has no targets for the network to fit. Use an estimator "
            "that has, such as 'taylor_reestimate'."
        )
    return estimator


def _fit_basis(step: fk.Step, values: Array, root_weights: Array) -> FittedFunction:
    """Return the weighted least-squares fit of ``values`` on the step's basis alone."""
    rows = step.design * root_weights[:, None]
    return step.function_of(step.least_squares(rows, values * root_weights))


def _standardisation(x: Array) -> tuple[Array, Array]:
    """Return the mean of each state, and 1 over its deviation or 0 where the samples coincide."""
    center = x.mean(axis=0)
    spread = x.std(axis=0)
    varies = spread > ROUND_OFF * np.abs(center)
    inverse_spread = 1 / np.where(varies, spread, np.inf)  # 1/∞ is 0, with no warning
    return center, inverse_spread


def _has_enough_samples(step: fk.Step) -> bool:
    """Return whether the samples that are not held out outnumber the basis functions enough."""
    samples, size = step.design.shape
    training_samples = samples - samples // _HOLD_OUT_EVERY
    return bool(training_samples >= size + _SPARE_SAMPLES)


def _noise_covariance(step: fk.Step, inverse_spread: Array) -> Array:
    """Return ΣΣᵀ in standardised states, as the mean over a few of the step's samples."""
    stride = math.ceil(len(step.x) / _NOISE_SAMPLES)
    # Standardising a state scales its row of Σ. The shape is (samples, n, n).
    sigma = step.diffusion[::stride] * inverse_spread[:, None]
    covariance: Array = (sigma @ sigma.swapaxes(1, 2)).mean(axis=0)
    return covariance


def _layer_helps(weights: Array, training: LayerRegression, held_out: LayerRegression) -> bool:
    """Return whether the layer clearly beats the basis alone on the ``held_out`` samples."""

    def held_out_error(layer: Array) -> float:
        """Return the held-out squared error of a ``layer`` whose output is fitted on the rest."""
        return held_out.squared_error(layer, training.fit_output(training.activations(layer)))

    no_units = weights[:, :0]  # a layer with no columns, which leaves the basis alone
    return held_out_error(weights) < _CLEAR_GAIN * held_out_error(no_units)


@dataclass(frozen=True, eq=False, kw_only=True)
class NetworkFunction:
    """Ṽ(x) = linear(x) + Σⱼ aⱼψ(wⱼᵀ(x - center) + bⱼ), for states ``(points, n)``.

    Attributes:
        linear: The part in the step's basis.
        center: The mean of the samples.
        input_weights: w in the units of x, with one row for each unit.
        biases: b.
        output_weights: a.
    """

    linear: FittedFunction
    center: Array
    input_weights: Array
    biases: Array
    output_weights: Array
    takes_diagonal_noise = True

    def __call__(self, x: Array) -> Array:
        """Return Ṽ(x), as ``(points,)``."""
        return self.linear(x) + smooth_ramp(self._unit_inputs(x)).value @ self.output_weights

    def gradient(self, x: Array) -> Array:
        """Return ∇Ṽ(x), as ``(points, n)``."""
        slopes = smooth_ramp(self._unit_inputs(x)).slope * self.output_weights
        return self.linear.gradient(x) + slopes @ self.input_weights

    def hessian(self, x: Array) -> Array:
        """Return ∇²Ṽ(x), as ``(points, n, n)``."""
        w = self.input_weights
        curvatures = smooth_ramp(self._unit_inputs(x)).curvature * self.output_weights
        layer_hessian = (w.T * curvatures[:, None, :]) @ w  # Σⱼ curvatureⱼ·wⱼwⱼᵀ at each point
        return self.linear.hessian(x) + layer_hessian

    def expectation(self, x: Array, sigma: NoiseMatrix) -> Array:
        """Return E Ṽ(x + ΣW), from E ψ(t + sW) = rψ(t/r) with r = √(1 + s²)."""
        width = np.sqrt(1 + variances_along(self.input_weights, sigma))
        unit_means: Array = width * smooth_ramp(self._unit_inputs(x) / width).value
        return self.linear.expectation(x, sigma) + unit_means @ self.output_weights

    def _unit_inputs(self, x: Array) -> Array:
        """Return wⱼᵀ(x - center) + bⱼ for each unit, as ``(points, units)``."""
        return (x - self.center) @ self.input_weights.T + self.biases


@fk.hookimpl
def fkrepro_estimators() -> dict[str, Callable[..., Network]]:
    """Offer the estimator ``network`` by name."""
    return {"network": Network}
