"""The training of one hidden layer beside a linear basis, for the estimator ``network``.

The model is Σₖ cₖφₖ + Σⱼ aⱼψ(wⱼᵀz + bⱼ). It is linear in c and a, so least squares gives those
exactly. Only w and b are searched for, by the Levenberg-Marquardt method.

The ``weights`` of a layer are ``(n + 1, units)``, with one column for each unit: w, and then b. A
unit's input is wᵀz + b, and its sharpness is the standard deviation that one step's noise gives
that input. Widening a unit scales its weights down, which makes it less sharp.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fkrepro.numerics.arrays import Array

# This many units suffice for few states.
_MAX_UNITS = 24
# A round of training costs the square of the number of weights, so many states get fewer units.
_MAX_WEIGHTS = 300
# The deviation of a unit's input before training, so that the unit bends within the samples.
_INITIAL_SPREAD = 1.5
# Targets that use the curvature amplify any feature that is sharper than the noise. For them, the
# noise of one step may move a unit's input by only this much.
_MAX_SHARPNESS = 0.5
# The ridge penalty on a, beside a squared error that is 1 for the basis alone.
_RIDGE = 1e-6
# The penalty, on the same scale, that pulls w and b toward their initial values. Pulled toward
# zero, the units would collapse wherever the value is quadratic.
_PULL = 1e-4
# These dampings are tried in turn, as multiples of the loss, until a round gains. With less,
# training amplifies round-off, and two processors give different results.
_DAMPINGS = (0.1, 1.0, 10.0)
# This share of its diagonal keeps the basis's Gram matrix definite.
_JITTER = 1e-12


class SmoothRamp(NamedTuple):
    """The activation ψ and its two derivatives, at some inputs."""

    value: Array
    slope: Array
    curvature: Array


def smooth_ramp(t: Array) -> SmoothRamp:
    """Evaluate ψ(t) = E max(t + W, 0) = tΦ(t) + Φ'(t), where Φ is the standard normal's CDF."""
    from scipy.special import ndtr  # slow to import

    distribution = ndtr(t)
    density = np.exp(-t * t / 2) / np.sqrt(2 * np.pi)
    return SmoothRamp(value=t * distribution + density, slope=distribution, curvature=density)


def random_weights(dim: int, rng: np.random.Generator) -> Array:
    """Draw the weights ``(dim + 1, units)`` of an untrained layer.

    A unit computes ψ(wᵀz + b) from the ``dim`` standardised states z, and its column holds w above
    b. The more states there are, the fewer units the layer has.
    """
    weights_per_unit = dim + 2  # w, the bias b and the output weight a
    units = max(1, min(_MAX_UNITS, _MAX_WEIGHTS // weights_per_unit))
    w = rng.normal(size=(dim, units)) / dim**0.5  # so that wᵀz has a variance of about 1
    b = rng.normal(size=units)
    return _INITIAL_SPREAD * np.vstack([w, b])


class OutputFit(NamedTuple):
    """The best c and a for given hidden units, and the penalised squared error that they leave."""

    coefficients: Array
    output_weights: Array
    loss: float


class _BasisResiduals(NamedTuple):
    """Some columns and then y, each regressed on the basis.

    Attributes:
        gram: The penalised inner products of the residuals. Its last row and column are y's.
        coefficients: The basis's coefficients, with one column for each regression.
    """

    gram: Array
    coefficients: Array


@dataclass(frozen=True, kw_only=True)
class LayerRegression:
    """A weighted, penalised regression on a basis and on a hidden layer.

    Attributes:
        z: The standardised states and then a column of ones, ``(samples, n + 1)``.
        design: The basis at the samples, ``(samples, K)``.
        y: The targets, scaled so that the basis alone leaves a squared error of 1.
        root_weights: The square root of each sample's weight.
        penalty: P in the basis's penalty cᵀPc.
        noise_covariance: The covariance of one step's noise in z, which limits the units'
            sharpness. It is zero if there is no limit.
    """

    z: Array
    design: Array
    y: Array
    root_weights: Array
    penalty: Array
    noise_covariance: Array

    def subset(self, chosen: NDArray[np.bool_]) -> LayerRegression:
        """Return the same regression on only the ``chosen`` samples."""
        return replace(
            self,
            z=self.z[chosen],
            design=self.design[chosen],
            y=self.y[chosen],
            root_weights=self.root_weights[chosen],
        )

    def activations(self, weights: Array) -> Array:
        """Return the values of the units with these ``weights``, as ``(samples, units)``."""
        return smooth_ramp(self.z @ weights).value

    def fit_output(self, activations: Array) -> OutputFit:
        """Fit y by the basis and by hidden units with these ``activations (samples, units)``.

        The activations and y are first regressed on the basis. A ridge regression of y's residual
        on theirs then gives the units' output weights a.
        """
        # In both results, the units come first and y comes last.
        gram, coefficients = self.eliminate_basis(activations)
        ridge = _RIDGE * np.eye(activations.shape[1])
        gram_of_units = gram[:-1, :-1]
        products_with_y = gram[:-1, -1]
        loss_of_basis_alone = gram[-1, -1]
        a = np.linalg.solve(gram_of_units + ridge, products_with_y).astype(float, copy=False)

        # The basis fits what the units leave, y - activations·a, and its fit is linear in that.
        coefficients_of_y = coefficients[:, -1]
        coefficients_of_units = coefficients[:, :-1]
        return OutputFit(
            coefficients=coefficients_of_y - coefficients_of_units @ a,
            output_weights=a,
            loss=loss_of_basis_alone - products_with_y @ a,
        )

    def squared_error(self, weights: Array, fit: OutputFit) -> float:
        """Return the model's weighted sum of squared errors on these samples.

        ``weights`` are the hidden units' w and b, and ``fit`` holds the coefficients c and a.
        """
        fitted = self.design @ fit.coefficients + self.activations(weights) @ fit.output_weights
        return float(np.sum((self.root_weights * (fitted - self.y)) ** 2))

    def eliminate_basis(self, *columns: Array) -> _BasisResiduals:
        """Regress the ``columns`` and y on the basis, and return the residuals' Gram matrix.

        A least-squares problem in the basis and the columns then reduces to one in the columns
        alone. Each of ``columns`` is ``(samples, any number)``. The result also has the basis's
        coefficients for each regression. There and in the Gram matrix, y comes last.
        """
        # These start as the weighted columns, and their fit is then subtracted in place.
        residuals = np.column_stack([*columns, self.y]) * self._row_scales
        # The penalised least-squares coefficients, as (basis functions, all columns and y).
        c = self._inverse_gram @ (self._weighted_design.T @ residuals)
        residuals -= self._weighted_design @ c
        # With the term cᵀPc, a diagonal entry is the whole penalised loss of that column's fit.
        gram = residuals.T @ residuals + c.T @ (self.penalty @ c)
        return _BasisResiduals(gram=gram, coefficients=c)

    @cached_property
    def _row_scales(self) -> Array:
        """The factors ``(samples, 1)`` that turn a sum of squares into the weighted mean."""
        scales: Array = self.root_weights / len(self.y) ** 0.5
        return scales[:, None]

    @cached_property
    def _weighted_design(self) -> Array:
        """The design, with each row scaled for the weighted mean."""
        return self.design * self._row_scales

    @cached_property
    def _inverse_gram(self) -> Array:
        """The inverse of the basis's penalised Gram matrix, made definite.

        That matrix is ΦᵀΦ + P, for the weighted design Φ and the penalty P. A tiny multiple of its
        own diagonal is added, so that collinear functions do not make it singular.
        """
        gram = self._weighted_design.T @ self._weighted_design + self.penalty
        # A function that is zero at every sample has a zero diagonal. A 1 there keeps the matrix
        # invertible, and leaves that function's coefficient at 0.
        is_used = gram.any(axis=0)
        jitter = np.where(is_used, _JITTER * gram.diagonal(), 1.0)
        return np.linalg.inv(gram + np.diag(jitter)).astype(float, copy=False)


class _LayerState(NamedTuple):
    """A layer's ``weights`` during training, and what follows from them.

    Attributes:
        loss: The penalised squared error with the best c and a.
        activations: The units at the samples, ``(samples, units)``.
        input_slopes: The model's slope in the input of each unit, ``(samples, units)``.
    """

    weights: Array
    loss: float
    activations: Array
    input_slopes: Array


def train_layer(regression: LayerRegression, weights: Array, initial: Array, rounds: int) -> Array:
    """Return ``weights`` after at most this many ``rounds`` of the Levenberg-Marquardt method.

    A small penalty pulls the weights toward ``initial``. Training ends early if a round fails to
    lower the loss.
    """
    # The trained units are kept from being too sharp, so the penalty must not pull them back there.
    initial = _widened(initial, regression.noise_covariance)
    state = _layer_state(regression, weights, initial)
    for _ in range(rounds):
        better = _levenberg_marquardt_round(regression, state, initial)
        if better is None:
            break
        state = better
    return state.weights


def _levenberg_marquardt_round(
    regression: LayerRegression, state: _LayerState, initial: Array
) -> _LayerState | None:
    """Return the layer after one Gauss-Newton step that lowers its loss, or ``None`` if none does.

    The step is tried with ever more damping. The unknowns of the linearised problem are the output
    weights, one for each unit, and then the move of the layer's weights. Only that move is taken,
    and the output weights are fitted afresh. A penalty pulls the weights toward ``initial``.
    """
    weights = state.weights
    units = weights.shape[1]
    z = regression.z  # (samples, n + 1): the standardised states, and a 1 for the bias
    # By the chain rule, the model's slope in weights[k, j] is zₖ times its slope in unit j's input.
    weight_slopes = z[:, :, None] * state.input_slopes[:, None, :]  # (samples, n + 1, units)
    jacobian = weight_slopes.reshape(len(z), weights.size)
    # With the basis regressed out, this is the Gram matrix of [activations, Jacobian, targets].
    gram = regression.eliminate_basis(state.activations, jacobian).gram
    # The penalty's term on the right side. It is zero for the output weights, and `append` flattens
    # the rest in the order of the Jacobian's columns.
    pull = np.append(np.zeros(units), _PULL * (initial - weights))
    normal_matrix = gram[:-1, :-1]  # the last row and column hold the products with the targets
    right_side = gram[:-1, -1] + pull
    for damping in _DAMPINGS:
        on_outputs = np.full(units, _RIDGE)
        on_move = np.full(weights.size, _PULL + damping * state.loss)
        diagonal = np.concatenate([on_outputs, on_move])
        solution = np.linalg.solve(normal_matrix + np.diag(diagonal), right_side)
        move = solution[units:].reshape(weights.shape)
        candidate = _layer_state(regression, weights + move, initial)
        if candidate.loss < state.loss:
            return candidate
    return None


def _layer_state(regression: LayerRegression, weights: Array, initial: Array) -> _LayerState:
    """Return the loss, activations and slopes of a layer, with the best output weights for it.

    First, any unit whose input one step's noise would move too far has its ``weights`` scaled down.
    The loss includes a penalty on the distance from the ``initial`` weights.
    """
    weights = _widened(weights, regression.noise_covariance)
    units = smooth_ramp(regression.z @ weights)  # ψ and its derivatives, as (samples, units)
    fit = regression.fit_output(units.value)
    return _LayerState(
        weights=weights,
        loss=fit.loss + _PULL * np.sum((weights - initial) ** 2),
        activations=units.value,
        # The model is Σⱼ aⱼψ(inputⱼ) plus the basis, so its slope in inputⱼ is aⱼψ'(inputⱼ).
        input_slopes=units.slope * fit.output_weights,
    )


def _widened(weights: Array, noise_covariance: Array) -> Array:
    """Return ``weights``, scaled down for each unit whose input the noise would move too far."""
    w = weights[:-1]  # the last row holds the biases
    # A unit's sharpness is the deviation that one step's noise gives its input.
    sharpness = np.sqrt(np.sum((noise_covariance @ w) * w, axis=0))
    widened: Array = weights / np.maximum(sharpness / _MAX_SHARPNESS, 1)
    return widened
