"""A plan with a small network's correction. docs/solver.md gives the formula for stored files."""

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
_HELD_BEYOND = 6.0


class Weights(NamedTuple):
    """The linear part is ``shared + by_step[i]``, so that what all steps need is learnt once."""

    hidden: Array
    gates: Array
    factors: Array
    output: Array
    shared: Array
    by_step: Array

    @classmethod
    def first(cls, problem: Problem, inputs: int, rng: np.random.Generator) -> "Weights":
        """Random inner layers, and an output of zero, so that training starts from the plan."""
        m, widths = problem.control_dim, (inputs, _WIDTH, inputs)
        hidden, gates, factors = (rng.normal(size=(_WIDTH, k)) / k**0.5 for k in widths)
        output, linear = np.zeros((m, _WIDTH)), np.zeros((problem.steps, m, inputs))
        return cls(hidden, gates, factors, output, linear[0].copy(), linear)


class Layers(NamedTuple):
    """What one call computes, with the paths on the last axis. The control is not yet clipped."""

    inputs: Array
    hidden: Array
    gates: Array
    factors: Array
    control: Array

    def of(self, paths: NDArray[np.bool_] | slice) -> "Layers":
        """For some of the paths."""
        return Layers(*(layer[:, paths] for layer in self))


@dataclass(frozen=True, eq=False)
class NetworkPolicy:
    """u = plan + sizes[i]·network(z, clock[i]) in the box, with z = (x - centers[i])/scales.

    The network is a sum of linear feedbacks, each with a gain that a ReLU layer schedules. It
    also sees the squares of the states ``squared``, since it would be slow to learn a distance.
    """

    plan: Feedback
    centers: Array
    scales: Array
    squared: NDArray[np.intp]
    clock: Array
    sizes: Array
    weights: Weights

    def __call__(self, i: int, x: Array) -> Array:
        return np.clip(self.layers(i, x).control.T, *self.plan.problem.control_bounds)

    def layers(self, i: int, x: Array) -> Layers:
        """For states ``(paths, n)``."""
        w, clock = self.weights, self.clock[i, :, None].repeat(len(x), axis=1)
        z = ((x - self.centers[i]) / self.scales).T.clip(-_HELD_BEYOND, _HELD_BEYOND)
        inputs = np.concatenate([z, (z[self.squared] / 2) ** 2, clock])
        hidden = np.maximum(w.hidden @ inputs, 0)
        gates, factors = w.gates @ hidden, w.factors @ inputs
        change = w.output @ (gates * factors) + (w.shared + w.by_step[i]) @ inputs
        control = self.plan.unclipped(i, x).T + self.sizes[i, :, None] * change
        return Layers(inputs, hidden, gates, factors, control)

    def pull_back(self, i: int, at: Layers, slope: Array) -> Layers:
        """The gradient of slopeᵀu in each of the layers ``at``. ``control`` is before the sizes."""
        w, of_change = self.weights, self.sizes[i, :, None] * slope
        of_product = w.output.T @ of_change
        of_gates, of_factors = of_product * at.factors, of_product * at.gates
        of_hidden = (w.gates.T @ of_gates) * (at.hidden > 0)
        of_inputs = w.hidden.T @ of_hidden + w.factors.T @ of_factors
        of_inputs += (w.shared + w.by_step[i]).T @ of_change
        return Layers(of_inputs, of_hidden, of_gates, of_factors, of_change)

    def state_gradient(self, i: int, at: Layers, slope: Array, of: Layers) -> Array:
        """That of slopeᵀu on each path, from ``of = pull_back(i, at, slope)``."""
        n = len(self.scales)
        z, of_z = at.inputs[:n], of.inputs[:n].copy()
        of_z[self.squared] += of.inputs[n : n + len(self.squared)] * z[self.squared] / 2
        of_z *= np.abs(z) < _HELD_BEYOND
        gradient: Array = of_z / self.scales[:, None] + self.plan.gains[i].T @ slope
        return gradient


def add_gradient(total: Weights, i: int, at: Layers, of: Layers) -> None:
    """Add what the paths of step i contribute to the gradient in the weights."""
    total.hidden[:] += of.hidden @ at.inputs.T
    total.gates[:] += of.gates @ at.hidden.T
    total.factors[:] += of.factors @ at.inputs.T
    total.output[:] += of.control @ (at.gates * at.factors).T
    total.by_step[i] = of.control @ at.inputs.T
    total.shared[:] += total.by_step[i]
