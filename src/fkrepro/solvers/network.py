"""A plan with a small network's correction, and the network's derivatives by backpropagation.

docs/solver.md gives the same formula for stored files.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.problem import Problem
from fkrepro.numerics.arrays import Array
from fkrepro.solvers.ilqr import Feedback

# More hidden units cost time, and gained nothing on our benchmarks.
_WIDTH = 32
# The correction stays as it is beyond this many deviations, where no path has trained it.
# Stored policies depend on it.
_MOST_DEVIATIONS = 6.0


class Weights(NamedTuple):
    """The weights of the network, or a gradient in them.

    At step i, the network maps its inputs a to

        output·((gates·relu(hidden·a)) ⊙ (factors·a)) + (shared + by_step[i])·a.

    The linear part is split in two, so that what all steps need is learnt once.
    """

    hidden: Array
    gates: Array
    factors: Array
    output: Array
    shared: Array
    by_step: Array

    @classmethod
    def initial(cls, problem: Problem, input_count: int, rng: np.random.Generator) -> "Weights":
        """Return random inner layers and a zero output, so that training starts from the plan."""

        def random_layer(fan_in: int) -> Array:
            """Draw the weights of a layer with ``fan_in`` inputs, each of variance 1/fan_in."""
            layer: Array = rng.normal(size=(_WIDTH, fan_in)) / fan_in**0.5
            return layer

        m = problem.control_dim
        return cls(
            hidden=random_layer(input_count),
            gates=random_layer(_WIDTH),
            factors=random_layer(input_count),
            output=np.zeros((m, _WIDTH)),
            shared=np.zeros((m, input_count)),
            by_step=np.zeros((problem.steps, m, input_count)),
        )


class Layers(NamedTuple):
    """What one call computes, with the paths on the last axis. The control is not yet clipped."""

    inputs: Array
    hidden: Array
    gates: Array
    factors: Array
    control: Array


class LayerGradients(NamedTuple):
    """The gradient of a scalar in each layer, with the paths on the last axis.

    ``hidden`` is that before the ReLU, and ``output`` that in the network's unscaled output.
    """

    inputs: Array
    hidden: Array
    gates: Array
    factors: Array
    output: Array


@dataclass(frozen=True, eq=False)
class NetworkPolicy:
    """The policy u = plan + sizes[i]·network(z, clock[i]), clipped to the control box.

    Here z = (x - centers[i])/scales, and ``clock[i]`` encodes the time of step i. The network is a
    sum of linear feedbacks, each with a gain that a ReLU layer schedules. It also sees the squares
    of the states ``squared``, since it would be slow to learn a distance.
    """

    plan: Feedback
    centers: Array
    scales: Array
    squared: NDArray[np.intp]
    clock: Array
    sizes: Array
    weights: Weights

    def __call__(self, i: int, x: Array) -> Array:
        """Return the controls ``(paths, m)`` of step i at the states ``(paths, n)``."""
        return np.clip(self.layers(i, x).control.T, *self.plan.problem.control_bounds)

    def layers(self, i: int, x: Array) -> Layers:
        """Run the network of step i at the states ``(paths, n)``, and return every layer.

        Each layer has a column for each path. The inputs are the standardised states, some of their
        squares, and features of the time. The output is a gated product plus a linear term, and
        is added to the plan's control.
        """
        weights = self.weights
        z = ((x - self.centers[i]) / self.scales).T.clip(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)
        clock = self.clock[i, :, None].repeat(len(x), axis=1)  # (time feature, path)
        squares = (z[self.squared] / 2) ** 2  # halved first, to be about as large as z
        inputs = np.concatenate([z, squares, clock])
        hidden = np.maximum(weights.hidden @ inputs, 0)
        gates = weights.gates @ hidden
        factors = weights.factors @ inputs
        linear = weights.shared + weights.by_step[i]
        output = weights.output @ (gates * factors) + linear @ inputs
        control = self.plan.unclipped(i, x).T + self.sizes[i, :, None] * output
        return Layers(inputs=inputs, hidden=hidden, gates=gates, factors=factors, control=control)

    def backpropagate(self, i: int, layers: Layers, slope: Array) -> LayerGradients:
        """Return the gradient of slopeᵀu in each of the ``layers``, for ``slope (m, paths)``."""
        weights = self.weights
        d_output = self.sizes[i, :, None] * slope
        d_product = weights.output.T @ d_output
        d_gates = d_product * layers.factors
        d_factors = d_product * layers.gates
        relu_slope = layers.hidden > 0
        d_hidden = (weights.gates.T @ d_gates) * relu_slope
        d_inputs = weights.hidden.T @ d_hidden + weights.factors.T @ d_factors
        d_inputs += (weights.shared + weights.by_step[i]).T @ d_output
        return LayerGradients(
            inputs=d_inputs, hidden=d_hidden, gates=d_gates, factors=d_factors, output=d_output
        )

    def state_gradient(
        self, i: int, layers: Layers, slope: Array, gradients: LayerGradients
    ) -> Array:
        """Return the gradient ``(n, paths)`` of slopeᵀu in x, through the network and the plan.

        ``gradients`` are those that `backpropagate` gives for the same ``layers`` and ``slope``.
        """
        n = len(self.scales)
        z = layers.inputs[:n]
        d_z = gradients.inputs[:n].copy()
        d_squares = gradients.inputs[n : n + len(self.squared)]
        d_z[self.squared] += d_squares * z[self.squared] / 2  # the slope of (z/2)² is z/2
        clip_slope = np.abs(z) < _MOST_DEVIATIONS
        d_z *= clip_slope
        gradient: Array = d_z / self.scales[:, None] + self.plan.gains[i].T @ slope
        return gradient


def add_weight_gradient(
    total: Weights,
    i: int,
    layers: Layers,
    gradients: LayerGradients,
    paths: NDArray[np.bool_] | slice,
) -> None:
    """Add to ``total`` what the chosen ``paths`` of step i give to the gradient in the weights.

    Each layer is ``(units, paths)``. A weight matrix gets the gradient in its output times its
    input transposed, which sums over the paths. ``total.by_step[i]`` is set and not added to, since
    no other step contributes to it.
    """
    layers = Layers(*(layer[:, paths] for layer in layers))
    gradients = LayerGradients(*(gradient[:, paths] for gradient in gradients))
    total.hidden[:] += gradients.hidden @ layers.inputs.T
    total.gates[:] += gradients.gates @ layers.hidden.T
    total.factors[:] += gradients.factors @ layers.inputs.T
    total.output[:] += gradients.output @ (layers.gates * layers.factors).T
    total.by_step[i] = gradients.output @ layers.inputs.T
    total.shared[:] += total.by_step[i]
