"""A plan with a correction in a basis: the policy that `two_phase` improves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fkrepro.core.fitting.features import Features
from fkrepro.core.fitting.fit import Fit
from fkrepro.numerics.arrays import Array
from fkrepro.solvers.ilqr.feedback import Feedback


@dataclass(frozen=True, eq=False)
class Actor:
    """The plan plus θᵢᵀφ(x), clipped to the box. Each control has a row of θᵢ, if there are any.

    If ``is_held``, the correction stays as it is past the edges of its samples. Only files
    of release 0.2 have that.
    """

    plan: Feedback
    corrections: Sequence[Fit] = ()
    is_held: bool = False

    def __call__(self, i: int, x: Array) -> Array:
        u = self.plan.unclipped(i, x) + self.correction(i, x)
        return np.clip(u, *self.plan.problem.control_bounds)

    def correction(self, i: int, x: Array) -> Array:
        """θᵢᵀφ(x): ``(count, n) -> (count, m)``."""
        if not self.corrections:
            return np.zeros((len(x), self.plan.problem.control_dim))
        change: Array = self.corrections[i].value(self._features(i, x))[0].T
        return change

    def _features(self, i: int, x: Array) -> Features:
        at = self.corrections[i].at(x[None, None])
        return replace(at, z=at.z.clip(-1, 1)) if self.is_held else at
