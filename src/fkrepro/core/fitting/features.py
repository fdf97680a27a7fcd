"""Local coordinates, and the functions of a fit at points given in them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fkrepro.core.problem import Problem, difference_step
from fkrepro.numerics.arrays import Array, transform
from fkrepro.numerics.differences import along_axes, gradient_and_hessian

# A share of the samples' radius. Second differences then have about seven digits.
_STEP = 2e-4


@dataclass(frozen=True, eq=False)
class Frame:
    """Local coordinates z = matrix·(x - center), one set for each trial.

    ``center`` is ``(trials, 1, 1, n)`` and ``matrix`` is ``(trials, 1, n, n)``.
    """

    center: Array
    matrix: Array

    def local(self, x: Array) -> Array:
        """z for states ``(..., trials, 1 or sizes, samples, n)``."""
        return transform(self.matrix, x - self.center)

    def of_trial(self, trial: int) -> Frame:
        """For a batch of that trial alone."""
        return Frame(self.center[trial, None], self.matrix[trial, None])

    @property
    def radius(self) -> Array:
        """How far the samples reach along each state or, where they coincide, a stand-in."""
        scale = np.abs(self.matrix).max(axis=-2, keepdims=True)
        radius: Array = np.divide(1, scale, out=1 + np.abs(self.center), where=scale > 0)
        return radius

    def corners(self) -> Array:
        """The states at z = -1 and z = 1 in the first trial, as ``(2, n)``, if axes are kept."""
        scale = self.matrix[0, 0].diagonal()
        radius = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
        corners: Array = self.center[0, 0] + np.outer([-1, 1], radius)
        return corners


@dataclass(frozen=True, eq=False)
class Features:
    """A basis at the states ``x``, or local points ``z``. All functions of a frame can share it."""

    tabulate: Callable[[Array], Array]
    x: Array
    z: Array
    terminal_cost: TerminalCost | None = None

    @cached_property
    def table(self) -> Array:
        """φ(z), with the shape ``(..., trials, 1 or sizes, K, samples)``."""
        table = self.tabulate(self.z)
        if self.terminal_cost is None:
            return table
        return np.concatenate([table, self.terminal_cost.value[..., None, :]], axis=-2)


@dataclass(frozen=True, eq=False)
class TerminalCost:
    """g at the states ``x``, which lie within about ``radius`` of each other along each axis."""

    problem: Problem
    x: Array
    radius: Array

    @cached_property
    def value(self) -> Array:
        return self.problem.terminal_value(self.x)

    @property
    def gradient(self) -> Array:
        return self._along_axes[0]

    def hessian(self) -> Array:
        """∇²g, from n² evaluations."""
        (x, steps), n = np.broadcast_arrays(self.x, self._step * self.radius), self.x.shape[-1]
        g, rows = self.problem.terminal_value, x.reshape(-1, n)
        return gradient_and_hessian(g, rows, steps.reshape(-1, n))[1].reshape(*x.shape, n)

    def form(self, v: Array) -> Array:
        """vᵀ∇²g v, from two evaluations."""
        length = np.abs(v / self.radius).max(axis=-1) / self._step
        step = v / np.where(length > 0, length, 1)[..., None]
        up, down = (self.problem.terminal_value(self.x + sign * step) for sign in (1, -1))
        form: Array = (up + down - 2 * self.value) * length**2
        return form

    def trace(self, sigma: Array) -> Array:
        """tr(Σᵀ∇²g Σ), from 2n evaluations. For a diagonal Σ they are those of the gradient."""
        if sigma.ndim == 2 and np.count_nonzero(sigma) == np.count_nonzero(sigma.diagonal()):
            return self._along_axes[1] @ sigma.diagonal() ** 2
        total: Array = np.sum([self.form(sigma[..., k]) for k in range(sigma.shape[-1])], axis=0)
        return total

    @property
    def _step(self) -> float:
        return difference_step(self.problem, _STEP, 2)

    @cached_property
    def _along_axes(self) -> tuple[Array, Array]:
        steps = self._step * self.radius
        return along_axes(self.problem.terminal_value, self.x + 0 * steps, steps)  # for each trial
