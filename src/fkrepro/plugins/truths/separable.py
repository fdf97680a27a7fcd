"""The ground truth of independent wells, in any dimension.

Their dynamics and costs are sums over the axes, so V*ᵢ(x) = Σⱼ Vᵢʲ(xⱼ), where Vʲ is the value of
axis j alone. The grid solver finds each Vʲ in one dimension.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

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

# A well's value is smooth, so a grid with more nodes than this moves it by less than 1e-6.
_POINTS = 601


class SolvedWell(NamedTuple):
    """The ``solution`` of one well in one dimension, and the ``axes`` that have that well."""

    solution: GridSolution
    axes: NDArray[np.intp]


@dataclass(frozen=True, eq=False, repr=False)
class SeparableSolution(BuiltInTruth):
    """V*ᵢ(x) = Σⱼ Vᵢʲ(xⱼ), with one entry in ``parts`` for each distinct well."""

    problem: Problem
    parts: tuple[SolvedWell, ...]

    def __repr__(self) -> str:
        return f"<SeparableSolution: a sum over {self.problem.state_dim} axes, each on a grid>"

    @property
    def domain(self) -> tuple[Array, Array] | None:
        """The box outside which the value is only extrapolated."""
        return self.problem.domain

    @property
    def absolute_error(self) -> Array:
        """An estimate of the mean error of V₀…V_N on the optimal paths, summed over the axes.

        A well that several axes share counts once for each of them.
        """
        total: Array = np.sum(
            [len(axes) * np.asarray(solution.absolute_error) for solution, axes in self.parts],
            axis=0,
        )
        return total

    def _value(self, i: int, x: ArrayLike) -> Array:
        """Return V*ᵢ(x) = Σⱼ Vᵢʲ(xⱼ), where Vʲ is the value of the well on axis j alone."""
        by_axis = self._by_axis(x)
        # Axes with equal wells share one solution, which takes all their states in one call.
        terms = [solution.value(i, by_axis[axes]).sum(axis=0) for solution, axes in self.parts]
        total: Array = np.sum(terms, axis=0)
        return total

    def policy(self, i: int, x: ArrayLike) -> Array:
        """Return π*ᵢ(x), in which uⱼ depends on xⱼ alone: ``(..., n) -> (..., n)``."""
        by_axis = self._by_axis(x)
        controls = np.empty(by_axis.shape)  # (n, ..., 1), since each axis has one control
        # Axes with equal wells share one solution, which takes all their states in one call.
        for solution, axes in self.parts:
            controls[axes] = solution.policy(i, by_axis[axes])
        return np.moveaxis(controls[..., 0], 0, -1)

    def _by_axis(self, x: ArrayLike) -> Array:
        """Split states ``(..., n)`` into n stacks of one-dimensional states: ``(n, ..., 1)``."""
        states = validation.states(x, self.problem.state_dim)
        return np.moveaxis(states, -1, 0)[..., None]


def solve_wells(problem: Wells) -> SeparableSolution:
    """Solve independent wells axis by axis on a grid. Equal wells share one solution."""
    constants = [problem.depths, problem.weights, problem.x0, problem.spreads]
    if problem.domain is not None:
        constants.extend(problem.domain)
    wells = np.column_stack(constants)  # row j holds every constant of the well on the axis j
    parts = []
    for well in np.unique(wells, axis=0):
        axes = np.flatnonzero((wells == well).all(axis=1))
        # All these axes have the same 1-D problem, so we solve it on the first of them.
        solution = solve_verified(problem.along(axes[0]), _POINTS)
        # To save memory we drop the tables of the next step's value, which only a 2-D policy reads.
        solution = replace(solution, continuations=())
        parts.append(SolvedWell(solution, axes))
    return SeparableSolution(problem, tuple(parts))


@hookimpl
def fkrepro_ground_truth(problem: Problem) -> SeparableSolution | None:
    """Solve independent wells whose functions are unchanged, or else return ``None``."""
    if isinstance(problem, Wells) and is_as_built(problem):
        return solve_wells(problem)
    return None
