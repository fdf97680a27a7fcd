"""Where a fit is compared with a ground truth: on the paper's box, or on optimal paths (Section 5).

The functions here build a `Region`, which holds some states of each step and their true values.
The errors on a region are in `core/measures.py`.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fkrepro import validation
from fkrepro.core import size
from fkrepro.core.interfaces import GroundTruth, Policy
from fkrepro.core.paths import walk
from fkrepro.core.problem import Problem, bookkeeping_of
from fkrepro.core.region import (
    Points,
    Region,
    equal_weights,
    region_of,
    stored_points,
)
from fkrepro.core.vetting import calls
from fkrepro.core.vetting.policy import vet_truth
from fkrepro.core.vetting.problem import vetted_problem
from fkrepro.errors import invalid
from fkrepro.numerics.arrays import Array, frozen, lattice, spread_points
from fkrepro.runtime import seeds
from fkrepro.runtime.process import one_blas_thread

# By dimension, for a lattice of at most a few thousand points in the box.
_POINTS_PER_AXIS = {1: 101, 2: 31, 3: 13, 4: 7}
# A lattice grows exponentially with the dimension, so beyond 4-D we spread this many points.
_MOST_POINTS = 7**4
# A box this many times as wide as the paths, over the steps, is mostly a test of extrapolation.
_TOO_WIDE = 3


@dataclass(frozen=True, eq=False, repr=False)
class ConfidenceRegion:
    """Where errors are measured at steps 1…N, and the true value there.

    Example:
        >>> problem = fk.make_problem("cartpole_lqr", steps=5, horizon=0.1)
        >>> fk.confidence_region(problem, fk.ground_truth(problem), paths=100)
        <ConfidenceRegion: 2401 points at each of 5 steps>
    """

    _region: Region

    def __repr__(self) -> str:
        steps = len(self._region.steps)
        return f"<ConfidenceRegion: {self._region.point_count} points at each of {steps} steps>"

    def points(self, i: int) -> Array:
        """Return the points of step i, with the shape ``(points, n)``."""
        i = validation.step_index(i, len(self._region.steps), first=1)
        return self._region.steps[i].points()

    def rae(self, value: Callable[[int, Array], Array]) -> Array:
        """Return Σ|Ṽᵢ - V*ᵢ| / Σ|mean V*ᵢ - V*ᵢ| for i = 1…N, where ``value(i, x)`` is Ṽᵢ(x).

        The error is infinite where Ṽ has overflowed.
        """
        errors = []
        with np.errstate(all="ignore"):
            for i, step in self._region.steps.items():
                shape_at_one_point = ()
                fitted = calls.on_rows("value", value, i, step.points(), shape_at_one_point)
                errors.append(np.abs(fitted - step.values).sum() / step.denominator)
        return np.where(np.isnan(errors), np.inf, errors)


def confidence_region(
    problem: Problem, truth: GroundTruth, *, paths: int = 20_000, seed: int = 0
) -> ConfidenceRegion:
    """Return the box mean ± max(3 deviations, 1) of the optimal paths, at each of the steps 1…N.

    Args:
        problem: The dynamics.
        truth: Its optimal value and policy.
        paths: How many optimal paths give the mean and deviation.
        seed: Fixes those paths.

    Returns:
        The region. Its ``rae(value)`` gives the error of a fitted value at each step.

    Example:
        >>> problem = fk.make_problem("cartpole_lqr", steps=5, horizon=0.1)
        >>> truth = fk.ground_truth(problem)
        >>> float(fk.confidence_region(problem, truth, paths=100).rae(truth.value).max())
        0.0
    """
    return ConfidenceRegion(box_region(problem, truth, paths=paths, seed=seed))


def box_region(
    problem: Problem,
    truth: GroundTruth,
    *,
    paths: int = 20_000,
    seed: int = 0,
    steps: Sequence[int] | None = None,
) -> Region:
    """Return the confidence region of equation (90), Cᵢ = x̄ᵢ ± max(3σᵢ, 1) along each state.

    The mean x̄ᵢ and the standard deviation σᵢ are those of Xᵢ on ``paths`` optimal paths. The region
    holds points that fill the box, and their true values, at these ``steps`` or by default at 1…N.

    We warn if the box reaches past the grid on which the ``truth`` was solved. Except on the
    paper's own problems, we also warn if the box is far wider than the paths.
    """
    problem = vetted_problem(problem)
    vet_truth(problem, truth)
    steps = steps or range(1, problem.steps + 1)
    visited = visited_states(problem, truth.policy, steps, paths=paths, seed=seed, are_kept=False)
    # Only the mean and the deviation of each step's states are stored.
    centers = np.empty((len(steps), problem.state_dim))
    three_deviations = np.empty_like(centers)
    with one_blas_thread():
        for row, states in enumerate(visited):
            centers[row] = states.mean(axis=0)
            three_deviations[row] = 3 * states.std(axis=0)
    radii = np.maximum(three_deviations, 1)
    # The paper measures its own problems on this box, so on those we accept any width. They are
    # the only problems whose default region is "box".
    is_problem_of_paper = bookkeeping_of(problem).default_region == "box"
    if not is_problem_of_paper:
        _warn_if_far_from_paths(three_deviations, radii)
    _warn_if_extrapolated(truth, (centers - radii).min(axis=0), (centers + radii).max(axis=0))
    unit_points = _unit_points(problem.state_dim)
    # To save memory, a region holds for each step a function that makes the step's points.
    point_makers = [
        partial(_box_points, unit_points, center, radius)
        for center, radius in zip(centers, radii, strict=True)
    ]
    return _with_true_values(steps, point_makers, truth)


def path_region(
    problem: Problem,
    truth: GroundTruth,
    *,
    paths: int = 2000,
    seed: int = 0,
    steps: Sequence[int] | None = None,
) -> Region:
    """Return the region whose points are the states of ``paths`` fresh optimal paths.

    The region holds these ``steps``, or by default all of 1…N. It suits many dimensions, where
    most of a box lies in its corners, far from any path.
    """
    steps = steps or range(1, problem.steps + 1)
    with one_blas_thread():
        vet_truth(problem, truth)
        visited = visited_states(problem, truth.policy, steps, paths=paths, seed=seed)
        point_makers = [stored_points(states) for states in visited]
    return _with_true_values(steps, point_makers, truth)


REGIONS = {"box": box_region, "paths": path_region}
"""The function that builds each choice of ``region=``."""


def with_start(region: Region, problem: Problem, truth: GroundTruth) -> Region:
    """Return ``region`` with step 0 added, which has the single point x₀ and its true value.

    That value is uncertain by any ``absolute_error`` that ``truth`` declares for step 0.
    """
    value = calls.true_value(truth.value, 0, problem.x0).item()
    return region.with_start(problem.x0, value, uncertainty=_declared_errors(problem, truth)[0])


def with_declared_error(region: Region, problem: Problem, truth: GroundTruth) -> Region:
    """Return ``region`` with each step's ``noise`` set to the relative error of ``truth`` itself.

    That comes from the truth's attribute ``absolute_error``, and is 0 if there is none.
    """
    errors = _declared_errors(problem, truth)
    # A declared error is a mean over the points, whereas the denominator is a sum over them.
    steps = {
        i: replace(step, noise=errors[i] * region.point_count / step.denominator)
        for i, step in region.steps.items()
    }
    return replace(region, steps=steps)


def _declared_errors(problem: Problem, truth: GroundTruth) -> Array:
    """Return the ``absolute_error`` of ``truth`` at the steps 0…N, which is 0 if it has none."""
    key = "The truth's absolute_error"
    declared = getattr(truth, "absolute_error", None)
    if declared is None or callable(declared):  # an older truth may have a method of that name
        declared = 0.0
    # With dtype=object even a ragged list converts, and `validation.array` can then report it.
    is_one_number = np.array(declared, dtype=object).ndim == 0
    errors = validation.array(key, declared, (1 if is_one_number else problem.steps + 1,))
    if (errors < 0).any():
        raise invalid(key, declared, "Give the size of the error, which is not negative.")
    return np.broadcast_to(errors, problem.steps + 1)


def visited_states(
    problem: Problem,
    policy: Policy,
    steps: Sequence[int],
    *,
    paths: int,
    seed: int,
    are_kept: bool = True,
) -> Iterator[Array]:
    """Simulate paths under ``policy``, and yield their states ``(paths, n)`` at these ``steps``.

    The noise is independent of that of every trial. Raise first if memory is too small.
    ``are_kept`` says that the caller will keep all the states, so that they count toward that.
    """
    kept_steps = len(steps) if are_kept else 0
    paths = validation.count("paths", paths, minimum=2)
    size.require_region(problem, paths, kept_steps)
    region_seed = seeds.derive_seed(seed, "region")
    transitions = walk(problem, policy, drift=None, samples=paths, trial_seeds=[region_seed])
    wanted = set(steps)
    # Transition i leads to Xᵢ₊₁, which has two leading axes of length 1, for trials and sizes.
    return (frozen(step.x_next[0, 0]) for step in transitions if step.index + 1 in wanted)


def _with_true_values(
    steps: Sequence[int], point_makers: Sequence[Points], truth: GroundTruth
) -> Region:
    """Evaluate ``truth`` at the points of each of the ``steps``, and return the resulting region.

    ``point_makers`` has one function for each step, which returns that step's points.
    """
    values = []
    with one_blas_thread():
        for i, make_points in zip(steps, point_makers, strict=True):
            x = make_points()
            value = calls.true_value(truth.value, i, x)
            values.append(calls.require_finite(calls.TRUE_VALUE, i, value, x))
    region = region_of(point_makers, np.array(values), equal_weights(steps))
    return replace(region, true_value=truth.value)


def _unit_points(dim: int) -> Array:
    """Return points that fill the box [-1, 1] in ``dim`` dimensions, as ``(points, dim)``.

    They form a lattice in few dimensions, and are quasi-random in more. They are in Fortran order,
    which is the layout in which a user's functions get their states.
    """
    lattice_is_too_large = dim not in _POINTS_PER_AXIS
    if lattice_is_too_large:
        return np.asfortranarray(spread_points(_MOST_POINTS, dim))
    axis = np.linspace(-1.0, 1.0, _POINTS_PER_AXIS[dim])
    return np.asfortranarray(lattice([axis] * dim).reshape(-1, dim))


def _box_points(unit_points: Array, center: Array, radius: Array) -> Array:
    """Return points of the box [-1, 1]ⁿ, moved into the box ``center`` ± ``radius``."""
    points: Array = center + radius * unit_points
    return points


def _warn_if_far_from_paths(three_deviations: Array, radii: Array) -> None:
    """Warn if the box is far wider than the paths along some state.

    ``radii`` holds the box's half-widths, and ``three_deviations`` three times the standard
    deviation of the paths. Both are ``(steps, n)``.
    """
    with np.errstate(divide="ignore"):
        width_ratios = (radii / three_deviations).mean(axis=0)
    if width_ratios.max() > _TOO_WIDE:
        state = int(width_ratios.argmax())
        typical = np.median(three_deviations[:, state])
        warnings.warn(
            f"The paper's box is at least ±1 wide, whatever the units. Along state {state} that "
            f"reaches far past the paths, which spread by only ±{typical:.2g} "
            "at a typical step. So the errors show how the fits extrapolate, and depend on your "
            "units. Measure on the paths themselves, with region='paths'.",
            stacklevel=4,  # the caller of `confidence_region`
        )


def _warn_if_extrapolated(truth: GroundTruth, low: Array, high: Array) -> None:
    """Warn if the box from ``low`` to ``high`` reaches past the grid on which ``truth`` was solved.

    A truth that has no attribute ``domain``, such as a closed form, has no grid.
    """
    domain = getattr(truth, "domain", None)
    if domain is None:
        return
    grid_low, grid_high = domain
    if ((low < grid_low) | (high > grid_high)).any():
        warnings.warn(
            f"Errors are measured from {low.round(2).tolist()} to {high.round(2).tolist()}, which "
            "reaches past the grid, where the true value is only extrapolated. Measure on the "
            "paths themselves, with region='paths'.",
            stacklevel=4,  # the caller of `confidence_region`
        )
