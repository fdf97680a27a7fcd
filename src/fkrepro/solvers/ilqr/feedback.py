"""A plan with linear feedback around it."""

from dataclasses import dataclass

import numpy as np

from fkrepro.core.problem import Problem
from fkrepro.numerics.arrays import Array, transform


@dataclass(frozen=True, eq=False)
class Feedback:
    """u = controls[i] + gains[i]·(x - states[i]), clipped to the box, for i in 0…N-1."""

    problem: Problem
    states: Array
    controls: Array
    gains: Array

    def __call__(self, i: int, x: Array) -> Array:
        return np.clip(self.unclipped(i, x), *self.problem.control_bounds)

    def unclipped(self, i: int, x: Array) -> Array:
        """The control before it meets the bounds."""
        u: Array = self.controls[i] + transform(self.gains[i], x - self.states[i])
        return u
