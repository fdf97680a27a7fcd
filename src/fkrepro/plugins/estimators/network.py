"""The estimator ``network``, which fits the step's basis plus one hidden layer.

Ṽ(x) = Σₖ cₖφₖ(x) + Σⱼ aⱼψ(wⱼᵀz + bⱼ), where z is the standardised state and ψ(t) = E max(t + W, 0)
is a ramp that noise has smoothed. More noise only widens it, so its mean has a closed form.

Of a step it uses only what any plugin may.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import fkrepro as fk
from fkrepro import validation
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
from fkrepro.plugins.estimators._on_targets import (
    HOLD_OUT_EVERY,
    EstimatorOnTargets,
    fit_basis,
    have_overflowed,
    held_out_paths,
    infinite_value,
    standardisation,
    starts_backward_pass,
)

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


class Network(EstimatorOnTargets):
    """The basis plus one hidden layer, fitted to the targets of another estimator.

    Where held-out samples show no gain from the layer, a step has the basis alone.

    Args:
        targets: That estimator, its name, or ``{"name": NAME, OPTION: VALUE}``.
        terminal: Whether the layer fits g too. Otherwise Ṽ_N is the basis's fit of g.
    """

    label = "Network"
    # Training amplifies round-off. This allows for another CPU in all but a few long passes.
    check_tolerance = 0.05

    def __init__(
        self,
        targets: fk.Estimator | str | dict[str, Any] = "exact_expectation",
        terminal: bool = False,
    ) -> None:
        """Take the targets from the estimator ``targets``. With ``terminal``, also fit g."""
        super().__init__(targets)
        self.terminal = validation.flag("terminal", terminal)

    @property
    def fit_terminal(self) -> Callable[[fk.Step], FittedFunction | NetworkFunction] | None:
        """The method that the backward pass calls to fit Ṽ_N, if the option ``terminal`` is set.

        Otherwise it is ``None``, and the backward pass fits the terminal cost by the basis.
        """
        return self._fit_terminal_cost if self.terminal else None

    def fit(self, step: fk.Step) -> Callable[[Array], Array]:
        """Return Ṽᵢ, fitted to another estimator's targets by the basis and a hidden layer.

        The layer's training goes on from the later step's weights. If the layer does not clearly
        help on held-out samples, the result is the fit by the basis alone.
        """
        # With the option ``terminal``, `_fit_terminal_cost` has started the pass already.
        if starts_backward_pass(step) and not self.terminal:
            self._start_pass(step)
        targets, sample_weights = self._targets_and_weights(step)
        if have_overflowed(targets):
            return infinite_value
        return self._fit_samples(step, step.x, step.design, targets, sample_weights)

    def _fit_terminal_cost(self, step: fk.Step) -> FittedFunction | NetworkFunction:
        """Return Ṽ_N, the terminal cost g fitted by the basis and the hidden layer.

        If that fits g no better than the basis alone, return the basis's fit instead.
        """
        self._start_pass(step)
        # This is step N - 1. So `later_targets` is g(X_N), `later_function` is the basis's fit of
        # it, and `y_next` holds the values of that fit.
        x = step.x_next
        g = step.later_targets
        # `step.design` is at X_{N-1}, so we evaluate each basis function at X_N. The basis stays
        # scaled to the earlier states, which are much like the final ones.
        unit_coefficients = np.eye(step.design.shape[1])
        design = np.column_stack([step.function_of(c)(x) for c in unit_coefficients])
        function = self._fit_samples(step, x, design, g, sample_weights=np.ones_like(g))
        has_layer = isinstance(function, NetworkFunction)
        if has_layer and np.std(g - function(x)) < np.std(g - step.y_next):
            return function
        return step.later_function

    def _fit_samples(
        self, step: fk.Step, x: Array, design: Array, targets: Array, sample_weights: Array
    ) -> FittedFunction | NetworkFunction:
        """Train the layer on ``targets`` at the states ``x``, where the basis has this ``design``.

        Return the fit by the basis and the layer or, unless the layer helps, by the basis alone.
        """
        root_weights = np.sqrt(sample_weights)
        basis_alone = fit_basis(step, design, targets, sample_weights)
        basis_error = np.std(root_weights * (targets - basis_alone(x)))
        center, inverse_spread = standardisation(x)
        samples_differ = inverse_spread.any()  # it is 0 for a state that all samples share
        basis_leaves_error = basis_error > ROUND_OFF * np.abs(targets).max()
        is_worth_training = samples_differ and _has_enough_samples(step) and basis_leaves_error
        if not is_worth_training:
            return basis_alone

        standardised_states = (x - center) * inverse_spread
        bias_column = np.ones(len(targets))
        regression = LayerRegression(
            z=np.column_stack([standardised_states, bias_column]),
            design=design,
            y=targets / basis_error,  # the layer's penalties are set for an error of the size 1
            root_weights=root_weights,
            penalty=step.penalty_matrix,
            noise_covariance=self._limiting_noise(step, scales=inverse_spread),
        )
        is_held_out = held_out_paths(len(targets))
        training = regression.subset(~is_held_out)
        self._train(training, step.problem.steps)
        if not _layer_helps(self._weights, training, regression.subset(is_held_out)):
            return basis_alone

        activations = regression.activations(self._weights)
        # The result is in the original units, so we undo the scaling of the targets and states.
        output_weights = basis_error * regression.fit_output(activations).output_weights
        state_weights = self._weights[:-1]  # (n, units), above the row of the biases
        return NetworkFunction(
            linear=fit_basis(step, design, targets - activations @ output_weights, sample_weights),
            center=center,
            input_weights=state_weights.T * inverse_spread,
            biases=self._weights[-1],
            output_weights=output_weights,
        )

    def _start_pass(self, step: fk.Step) -> None:
        """Forget any earlier pass, and draw the weights of a new layer."""
        self._reset_source()
        self._initial_weights = random_weights(step.x.shape[1], step.rng)
        self._weights = self._initial_weights
        self._is_trained = False

    def _train(self, training: LayerRegression, steps: int) -> None:
        """Improve the layer's weights by Levenberg-Marquardt rounds on the ``training`` samples.

        The first call of a pass starts from random weights, and gets many rounds. Each later call
        gets an equal share of a budget for the whole pass, which has so many time ``steps``.
        """
        rounds = max(_MIN_ROUNDS, _ROUNDS_PER_PASS // steps) if self._is_trained else _FIRST_ROUNDS
        self._weights = train_layer(training, self._weights, self._initial_weights, rounds)
        self._is_trained = True


def _has_enough_samples(step: fk.Step) -> bool:
    """Return whether the training samples outnumber the basis functions by a safe margin."""
    samples, size = step.design.shape
    training_samples = samples - samples // HOLD_OUT_EVERY
    return bool(training_samples >= size + _SPARE_SAMPLES)


def _layer_helps(weights: Array, training: LayerRegression, held_out: LayerRegression) -> bool:
    """Return whether adding the layer with these ``weights`` clearly lowers the held-out error.

    The basis is fitted on the ``training`` samples with the layer and without it, and both fits are
    judged on the ``held_out`` samples.
    """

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
