"""A policy that checks its arguments."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core.problem import Problem
from fkrepro.numerics.arrays import Array


@dataclass(frozen=True, eq=False, repr=False)
class CheckedPolicy:
    """A policy for any states ``(..., n)``, from a rule for arrays ``(count, n)``.

    A state that is not finite gets the control NaN, and the rule never sees it.
    """

    problem: Problem
    rule: Callable[[int, Array], Array]

    def __repr__(self) -> str:
        return f"<Policy (i, x) -> u for {self.problem!r}>"

    def __call__(self, i: int, x: ArrayLike) -> Array:
        i = validation.step_index(i, self.problem.steps - 1)
        points = validation.states(x, self.problem.state_dim)
        rows, shape = points.reshape(-1, points.shape[-1]), (*points.shape[:-1], -1)
        finite = np.isfinite(rows).all(axis=1)
        with np.errstate(all="ignore"):
            if finite.size and finite.all():
                return self.rule(i, rows).reshape(shape)
            controls = np.full((len(rows), self.problem.control_dim), np.nan)
            if finite.any():
                controls[finite] = self.rule(i, rows[finite]).reshape(finite.sum(), -1)
        return controls.reshape(*points.shape[:-1], self.problem.control_dim)
