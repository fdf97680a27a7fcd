"""M̄ = Σᵀ∇²Ṽ Σ at each sample, for those who need only its trace and its quadratic forms."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.fitting.terminal_cost import TerminalCost
from fkrepro.numerics.arrays import Array, dot, matvec, quadratic_form, trace, transform


@dataclass(frozen=True, eq=False)
class DenseCurvature:
    """From the matrices themselves."""

    matrices: Array

    def trace(self) -> Array:
        return trace(self.matrices)

    def form(self, v: Array) -> Array:
        return quadratic_form(self.matrices, v)


@dataclass(frozen=True, eq=False)
class SparseCurvature:
    """From the Hessian's ``entries`` at ``pattern``, in z = frame·x, plus ``weight`` times g's."""

    entries: Array
    pattern: NDArray[np.intp]
    frame: Array
    sigma: Array
    terminal_cost: TerminalCost | None
    weight: Array

    def trace(self) -> Array:
        j, k = self.pattern
        spread = self.frame[:, :, None] @ self.sigma
        total = self._sum(dot(spread[..., j, :], spread[..., k, :]))
        g = self.terminal_cost
        return total + self.weight * g.trace(self.sigma) if g else total

    def form(self, v: Array) -> Array:
        (j, k), move = self.pattern, matvec(self.sigma, v)
        z = transform(self.frame, np.atleast_2d(move))
        total = self._sum(z * z if len(j) == z.shape[-1] else z[..., j] * z[..., k])
        g = self.terminal_cost
        return total + self.weight * g.form(move) if g else total

    def _sum(self, products: Array) -> Array:
        """An entry off the diagonal stands in the Hessian twice."""
        return dot(self.entries, products * np.where(self.pattern[0] == self.pattern[1], 1, 2))


Curvature = DenseCurvature | SparseCurvature
