"""The ground truth of independent wells: a sum of solutions in one dimension."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fkrepro import validation
from fkrepro.core.probing.fingerprint import is_as_built
from fkrepro.core.problem import Problem
from fkrepro.hooks import hookimpl
from fkrepro.numerics.arrays import Array
from fkrepro.plugins.problems.wells import Wells
from fkrepro.plugins.truths._shared import BuiltInTruth
from fkrepro.plugins.truths.grid.bellman import GridSolution
from fkrepro.plugins.truths.grid.verify import solve_verified

# A well's value is smooth, so a finer grid moves it by less than 1e-6.
_POINTS = 601


@dataclass(frozen=True, eq=False, repr=False)
class SeparableSolution(BuiltInTruth):
    """V*ᵢ(x) = Σⱼ Vᵢʲ(xⱼ). ``parts`` pairs each distinct solution with the axes that share it."""

    problem: Problem
    parts: tuple[tuple[GridSolution, NDArray[np.intp]], ...]

    def __repr__(self) -> str:
        return f"<SeparableSolution: a sum over {self.problem.state_dim} axes, each on a grid>"

    @property
    def domain(self) -> tuple[Array, Array] | None:
        """The box outside which the value is only extrapolated."""
        return self.problem.domain

    def _value(self, i: int, x: ArrayLike) -> Array:
        by_axis = self._by_axis(x)
        terms = [part.value(i, by_axis[axes]).sum(axis=0) for part, axes in self.parts]
        total: Array = np.sum(terms, axis=0)
        return total

    def policy(self, i: int, x: ArrayLike) -> Array:
        by_axis = self._by_axis(x)
        controls = np.empty(by_axis.shape)
        for part, axes in self.parts:
            controls[axes] = part.policy(i, by_axis[axes])
        return np.moveaxis(controls[..., 0], 0, -1)

    def _by_axis(self, x: ArrayLike) -> Array:
        """States ``(..., n)`` as n stacks of one-dimensional states: ``(n, ..., 1)``."""
        return np.moveaxis(validation.states(x, self.problem.state_dim), -1, 0)[..., None]


def solve_wells(problem: Wells) -> SeparableSolution:
    """Solve each distinct well once."""
    wells = np.column_stack(
        [problem._depths, problem._weights, problem.x0, problem.spreads, *(problem.domain or ())]
    )
    parts = []
    for well in np.unique(wells, axis=0):
        axes = np.flatnonzero((wells == well).all(axis=1))
        solution = solve_verified(problem.along(axes[0]), _POINTS)
        parts.append((replace(solution, continuations=()), axes))  # only 2-D policies need them
    return SeparableSolution(problem, tuple(parts))


@hookimpl
def fkrepro_ground_truth(problem: Problem) -> SeparableSolution | None:
    if isinstance(problem, Wells) and is_as_built(problem):
        return solve_wells(problem)
    return None
