"""The relative absolute error (RAE) of a fitted value, on the paper's confidence region."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fkrepro.core import user_functions
from fkrepro.core.fitting.fit import Fit
from fkrepro.core.interfaces import GroundTruth
from fkrepro.core.paths import walk
from fkrepro.core.problem import Problem, require_problem
from fkrepro.errors import FkreproError
from fkrepro.numerics import seeds, validation
from fkrepro.numerics.arrays import Array, lattice, spread_points
from fkrepro.numerics.threads import one_blas_thread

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
        validation.step_index(i, len(self._values), first=1)
        points: Array = self._centers[i - 1] + self._radii[i - 1] * self._unit_points
        return points

    def rae(self, value: Callable[[int, Array], Array]) -> Array:
        """Σ|Ṽᵢ - V*ᵢ| / Σ|mean V*ᵢ - V*ᵢ| for i = 1…N. It is infinite where Ṽ has overflowed."""
        steps = range(1, len(self._values) + 1)
        with np.errstate(all="ignore"):
            return np.array(
                [self._error(i, _values("value", value, i, self.points(i))) for i in steps]
            )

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
    if not (hasattr(truth, "value") and hasattr(truth, "policy")):
        raise FkreproError(f"truth={truth!r} is not valid. Use fkrepro.ground_truth(problem).")
    paths = validation.count("paths", paths, minimum=2)
    validation.require_memory(
        128 * paths * problem.state_dim, f"A region from {paths} paths", "Use fewer region_paths."
    )
    unit = _unit_points(problem.state_dim)
    centers, radii, values = [], [], []
    with one_blas_thread():
        for step in walk(problem, truth.policy, None, paths, [seeds.derive_seed(seed, "region")]):
            x, i = step.x_next[0, 0], step.index + 1
            centers.append(x.mean(axis=0))
            radii.append(np.maximum(3 * x.std(axis=0), 1))
            points, name = centers[-1] + radii[-1] * unit, "The ground truth's value"
            values.append(
                user_functions.require_finite(
                    name, i, _values(name, truth.value, i, points), points
                )
            )
    center, radius, true = np.array(centers), np.array(radii), np.array(values)
    _warn_if_extrapolated(truth, (center - radius).min(axis=0), (center + radius).max(axis=0))
    return ConfidenceRegion(unit, center, radius, true, _spreads(true))


def batch_rae(region: ConfidenceRegion, i: int, fits: Sequence[Fit]) -> Array:
    """The RAE of fits that share a frame, with the shape ``(fits, trials, sizes)``."""
    with np.errstate(all="ignore"):
        at = fits[0].at(region.points(i))
        return region._error(i, np.array([fit.value(at) for fit in fits]))


def _values(name: str, value: Callable[[int, Array], Array], i: int, x: Array) -> Array:
    return user_functions.call(name, i, (len(x),), 0, value, i, x)


def _spreads(values: Array) -> Array:
    """The RAE's denominators. A step where V* is constant, as when g = 0, borrows the nearest."""
    varying = np.flatnonzero(np.ptp(values, axis=1) > 0)
    if not varying.size:
        raise FkreproError(
            "The true value does not depend on the state, so its relative error is 0/0. "
            "Give the problem a cost that does."
        )
    spreads = np.abs(values - values.mean(axis=1, keepdims=True)).sum(axis=1)
    nearest = np.interp(np.arange(len(values)), varying, np.arange(len(varying))).round()
    borrowed: Array = spreads[varying[nearest.astype(int)]]
    return borrowed


def _warn_if_extrapolated(truth: GroundTruth, low: Array, high: Array) -> None:
    domain = getattr(truth, "domain", None)
    if domain is not None and ((low < domain[0]) | (high > domain[1])).any():
        warnings.warn(
            f"Errors are measured from {low.round(2).tolist()} to {high.round(2).tolist()}, which "
            "reaches past the grid, where the true value is only extrapolated. Give the problem "
            "a domain that covers this.",
            stacklevel=3,
        )


def _unit_points(dim: int) -> Array:
    if dim not in _POINTS_PER_AXIS:
        return np.asfortranarray(spread_points(_MOST_POINTS, dim))
    axis = np.linspace(-1.0, 1.0, _POINTS_PER_AXIS[dim])
    return np.asfortranarray(lattice([axis] * dim).reshape(-1, dim))
