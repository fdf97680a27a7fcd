"""The terminal cost as a basis function. Its derivatives are central differences."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fkrepro.core.precision import difference_step
from fkrepro.core.problem import Problem
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.differences import along_axes, gradient_and_hessian

# A share of the samples' radius. Second differences then have about seven digits.
_STEP = 2e-4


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
        n = self.x.shape[-1]
        steps = np.broadcast_to(self._step * self.radius, self.x.shape).reshape(-1, n)
        _, flat = gradient_and_hessian(self.problem.terminal_value, self.x.reshape(-1, n), steps)
        return flat.reshape(*self.x.shape, n)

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
        return along_axes(self.problem.terminal_value, self.x, self._step * self.radius)
