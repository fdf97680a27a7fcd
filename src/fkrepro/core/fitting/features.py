"""Local coordinates, and the values of a basis and of the terminal cost at a batch of states."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fkrepro.core.problem import Problem
from fkrepro.core.round_off import difference_step
from fkrepro.numerics.arrays import Array, dot, transform
from fkrepro.numerics.diagonal import Diagonal, NoiseMatrix
from fkrepro.numerics.differences import AxisDerivatives, along_axes, gradient_and_hessian

# With a step of this share of the samples' radius, second differences have about seven digits.
_DIFFERENCE_STEP = 2e-4


@dataclass(frozen=True, eq=False)
class Frame:
    """Local coordinates z = matrix·(x - center), one set for each trial.

    ``center`` is ``(trials, 1, 1, n)`` and ``matrix`` is ``(trials, 1, n, n)``. The matrix has a
    column of zeros for each state in which all the samples coincide.
    """

    center: Array
    matrix: Array

    def local(self, x: Array) -> Array:
        """Return the local points z of the states ``x (..., trials, 1 or sizes, samples, n)``."""
        return transform(self.matrix, x - self.center)

    def of_trial(self, trial: int) -> Frame:
        """Return the frame of a batch that holds only this trial."""
        return Frame(self.center[trial, None], self.matrix[trial, None])

    @property
    def radius(self) -> Array:
        """How far the samples reach from the center along each state, as ``(trials, 1, 1, n)``.

        Where they coincide it is 1 + |center|, so that it can always serve as a scale.
        """
        # The matrix scales each state by 1/radius, or by 0 where the samples coincide.
        scale = np.abs(self.matrix).max(axis=-2, keepdims=True)
        radius: Array = np.divide(1, scale, out=1 + np.abs(self.center), where=scale > 0)
        return radius

    def corners(self) -> Array:
        """Return the states at z = -1 and at z = 1 in the first trial, as ``(2, n)``.

        The matrix must be diagonal. The corners are equal in a state where the samples coincide.
        """
        first_trial = (0, 0)  # the second axis is for the basis sizes, which share the frame
        scale = self.matrix[first_trial].diagonal()
        radius = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
        corners: Array = self.center[first_trial] + np.outer([-1, 1], radius)
        return corners


@dataclass(frozen=True, eq=False)
class Features:
    """A basis at the states ``x``, whose local points are ``z``.

    Its table is computed on first use, and all the fits that have the same frame can share it.
    ``terminal_cost`` is ``None`` unless the basis asks for g as one more function.
    """

    tabulate: Callable[[Array], Array]
    x: Array
    z: Array
    terminal_cost: TerminalCost | None = None

    @cached_property
    def table(self) -> Array:
        """The values φ(z), and then g(x) if any, as ``(..., trials, 1 or sizes, K, samples)``."""
        table = self.tabulate(self.z)
        if self.terminal_cost is None:
            return table
        return np.concatenate([table, self.terminal_cost.value[..., None, :]], axis=-2)


@dataclass(frozen=True, eq=False)
class TerminalCost:
    """The terminal cost g at the states ``x (..., n)``, with derivatives by central differences.

    ``radius`` is the spread of the samples along each state, and sets the step of the differences.
    """

    problem: Problem
    x: Array
    radius: Array

    @cached_property
    def value(self) -> Array:
        """The values g(x), as ``(...)``."""
        return self.problem.terminal_value(self.x)

    @property
    def gradient(self) -> Array:
        """The gradients ∇g(x), as ``(..., n)``."""
        return self._axis_derivatives.gradient

    def hessian(self) -> Array:
        """Return ∇²g(x), as ``(..., n, n)``. It takes about n² evaluations of g."""
        n = self.x.shape[-1]
        x, widths = np.broadcast_arrays(self.x, self._relative_step * self.radius)
        derivatives = gradient_and_hessian(
            self.problem.terminal_value, x.reshape(-1, n), widths.reshape(-1, n)
        )
        return derivatives.hessian.reshape(*x.shape, n)

    def form(self, v: Array) -> Array:
        """Return vᵀ∇²g(x)v for the vectors ``v (..., n)``. It takes two evaluations of g."""
        # We shrink v to a short step, take a second difference over it, and scale that up again.
        # Measured in the samples' radius, the step's largest entry is `_relative_step`.
        length_in_steps = np.abs(v / self.radius).max(axis=-1) / self._relative_step
        step = v / np.where(length_in_steps > 0, length_in_steps, 1)[..., None]
        up = self.problem.terminal_value(self.x + step)
        down = self.problem.terminal_value(self.x - step)
        form: Array = (up + down - 2 * self.value) * length_in_steps**2
        return form

    def trace(self, sigma: NoiseMatrix) -> Array:
        """Return tr(Σᵀ∇²g(x)Σ), which is the sum of σᵀ∇²g(x)σ over the columns σ of Σ.

        That takes 2n evaluations of g. For a diagonal Σ, those made for the gradient are reused.
        """
        if isinstance(sigma, Diagonal):
            return dot(self._axis_derivatives.hessian_diagonal, sigma.entries**2)
        is_one_matrix = sigma.ndim == 2
        if is_one_matrix and np.count_nonzero(sigma) == np.count_nonzero(sigma.diagonal()):
            # It is diagonal, though it is stored in full.
            return self._axis_derivatives.hessian_diagonal @ sigma.diagonal() ** 2
        along_columns = [self.form(sigma[..., k]) for k in range(sigma.shape[-1])]
        total: Array = np.sum(along_columns, axis=0)
        return total

    @property
    def _relative_step(self) -> float:
        """The finite differences' step as a share of `radius`. It is wider in single precision."""
        return difference_step(self.problem, _DIFFERENCE_STEP, order=2)

    @cached_property
    def _axis_derivatives(self) -> AxisDerivatives:
        """The first and second derivatives of g along each state."""
        widths = self._relative_step * self.radius
        # Each trial has its own widths of differences. Adding zeros of their shape gives it its own
        # copy of any states that the trials share.
        x = self.x + np.zeros_like(widths)
        return along_axes(self.problem.terminal_value, x, widths)
