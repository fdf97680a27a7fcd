"""The relative absolute error (RAE) of a fitted value, on the paper's confidence region."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fkrepro.core import checks, seeds
from fkrepro.core.arrays import Array, lattice, spread_points
from fkrepro.core.expansion import Expansion
from fkrepro.core.interfaces import GroundTruth
from fkrepro.core.paths import walk
from fkrepro.core.problem import Problem, require_problem
from fkrepro.core.threads import one_blas_thread
from fkrepro.errors import FkreproError

_POINTS_PER_AXIS = {1: 101, 2: 31, 3: 13, 4: 7}
# A lattice grows exponentially with the dimension, so beyond 4-D we spread this many points.
_MOST_POINTS = 7**4


@dataclass(frozen=True, eq=False, repr=False)
class ConfidenceRegion:
    """Where errors are measured at steps 1…N, and the true value there."""

    _unit_points: Array
    _centers: Array
    _radii: Array
    _values: Array
    _spreads: Array

    def points(self, i: int) -> Array:
        """The points of step i, with the shape ``(points, n)``."""
        points: Array = self._centers[i - 1] + self._radii[i - 1] * self._unit_points
        return points

    def rae(self, value: Callable[[int, Array], Array]) -> Array:
        """Σ|Ṽᵢ - V*ᵢ| / Σ|mean V*ᵢ - V*ᵢ| for i = 1…N. It is infinite where Ṽ has overflowed."""
        steps = range(1, len(self._values) + 1)
        with np.errstate(all="ignore"):
            return np.array([self._error(i, np.asarray(value(i, self.points(i)))) for i in steps])

    def _error(self, i: int, estimates: Array) -> Array:
        error = np.abs(estimates - self._values[i - 1]).sum(axis=-1) / self._spreads[i - 1]
        return np.where(np.isnan(error), np.inf, error)


def confidence_region(
    problem: Problem, truth: GroundTruth, *, paths: int = 20_000, seed: int = 0
) -> ConfidenceRegion:
    """The box mean ± max(3 deviations, 1) of the optimal paths, at each of the steps 1…N.

    Args:
        problem: The dynamics.
        truth: Its optimal value and policy.
        paths: How many optimal paths give the mean and deviation.
        seed: Fixes those paths.
    """
    require_problem(problem)
    paths = checks.count("paths", paths, minimum=2)
    unit = _unit_points(problem.state_dim)
    centers, radii, values = [], [], []
    with one_blas_thread():
        for step in walk(problem, truth.policy, None, paths, [seeds.derive_seed(seed, "region")]):
            x, i = step.x_next[0, 0], step.index + 1
            centers.append(x.mean(axis=0))
            radii.append(np.maximum(3 * x.std(axis=0), 1))
            values.append(_true_values(truth, i, centers[-1] + radii[-1] * unit))
    spreads = np.array([np.abs(value - value.mean()).sum() for value in values])
    return ConfidenceRegion(unit, np.array(centers), np.array(radii), np.array(values), spreads)


def batch_rae(region: ConfidenceRegion, i: int, fits: Sequence[Expansion]) -> Array:
    """The RAE of fits that share a frame, with the shape ``(fits, trials, sizes)``."""
    with np.errstate(all="ignore"):
        at = fits[0].at(region.points(i))
        return region._error(i, np.array([fit.value(at) for fit in fits]))


def _true_values(truth: GroundTruth, i: int, x: Array) -> Array:
    name = "The ground truth's value"
    values = checks.require_finite(
        name, i, checks.call(name, i, (len(x),), 0, truth.value, i, x), x
    )
    if np.ptp(values) == 0:
        raise FkreproError(
            f"The true value is constant at step {i}, so the relative error there is 0/0. "
            "Give the problem a terminal cost that depends on the state."
        )
    return values


def _unit_points(dim: int) -> Array:
    if dim not in _POINTS_PER_AXIS:
        return np.asfortranarray(spread_points(_MOST_POINTS, dim))
    axis = np.linspace(-1.0, 1.0, _POINTS_PER_AXIS[dim])
    return np.asfortranarray(lattice([axis] * dim).reshape(-1, dim))
