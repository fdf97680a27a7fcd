"""A plan with a correction in a basis: the policy that gradient steps improve."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fkrepro.core.fitting.fit import Fit
from fkrepro.numerics.arrays import Array
from fkrepro.solvers.ilqr.feedback import Feedback


@dataclass(frozen=True, eq=False)
class Actor:
    """The plan plus θᵢᵀφ(x), clipped to the box. Each control has a row of θᵢ, if there are any."""

    plan: Feedback
    corrections: Sequence[Fit] = ()

    def __call__(self, i: int, x: Array) -> Array:
        u = self.plan.unclipped(i, x) + self.correction(i, x)
        return np.clip(u, *self.plan.problem.control_bounds)

    def correction(self, i: int, x: Array) -> Array:
        """θᵢᵀφ(x): ``(count, n) -> (count, m)``."""
        if not self.corrections:
            return np.zeros((len(x), self.plan.problem.control_dim))
        fit = self.corrections[i]
        change: Array = fit.value(fit.at(x[None, None]))[0].T
        return change

    def pull_back(self, i: int, x: Array, slope: Array) -> Array:
        """The gradient in x of slopeᵀu(x), for controls that are not clipped."""
        through: Array = slope @ self.plan.gains[i]
        if self.corrections:
            fit = self.corrections[i]
            through += np.einsum("pj,jpk->pk", slope, fit.gradient(fit.at(x[None, None]))[0])
        return through
