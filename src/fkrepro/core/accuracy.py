"""The relative absolute error (RAE) of a fitted value, on the paper's box or on optimal paths."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fkrepro import validation
from fkrepro.core.fitting.fit import Fitted
from fkrepro.core.interfaces import GroundTruth, Policy
from fkrepro.core.paths import walk
from fkrepro.core.problem import Problem
from fkrepro.core.vetting import calls
from fkrepro.core.vetting.policy import vet_truth
from fkrepro.core.vetting.problem import snapshot
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import ALIKE, Array, dot, frozen, lattice, spread_points
from fkrepro.runtime import seeds
from fkrepro.runtime.process import one_blas_thread

# By dimension, for a lattice of at most a few thousand points in the box.
_POINTS_PER_AXIS = {1: 101, 2: 31, 3: 13, 4: 7}
# A lattice grows exponentially with the dimension, so beyond 4-D we spread this many points.
_MOST_POINTS = 7**4
# A box this many times as wide as the paths, over the steps, is mostly a test of extrapolation.
_TOO_WIDE = 3
# A value whose spread falls to this share of a later one has forgotten the state. On the published
# problems it stays above that. Steps below the second share then borrow that later spread.
_FORGOTTEN, _FADED = 5e-4, 0.1
# The true Z is a central difference over this share of the noise, on at least so many points.
_NUDGE, _FEWEST_SLOPES, _SLOPE_WORK = 1e-3, 50, 40_000

GROUPS = 20
"""The jackknife leaves out one of this many groups of points at a time."""

MEASURES = ("rae", "centred_rae", "gradient_rae", "start_error")
"""The RAE, the same without its mean error, which no policy feels, and the errors of Z and Ṽ₀."""


Points = Callable[[int], Array]
"""The states at which errors are measured, by the position of their step."""


class Slopes(NamedTuple):
    """The true Z = Σᵀ∇V* at the first points of one step, with its Σ and the sum of its lengths."""

    z: Array
    sigma: Array
    size: float


class Start(NamedTuple):
    """The true ``value`` at x₀. A mean of rollouts may be off by the share ``noise``."""

    x0: Array
    value: float
    noise: float = 0.0


@dataclass(frozen=True, eq=False, repr=False)
class ConfidenceRegion:
    """Where errors are measured at steps 1…N, and the true value there.

    Example:
        >>> problem = fk.make_problem("cartpole_lqr", steps=5, horizon=0.1)
        >>> fk.confidence_region(problem, fk.ground_truth(problem), paths=100)
        <ConfidenceRegion: 2401 points at each of 5 steps>
    """

    _points: Points
    _values: Array
    _lenders: NDArray[np.intp]
    _spreads: Array
    _rows: Mapping[int, int]  # for each step that it knows, the position in the above
    _steps: Mapping[int, float]  # each measured step, and its weight in the mean over 1…N
    _noise: Array | None = None  # that of rollouts, as an RAE at each position
    _subsets: Sequence[tuple[Array, Array]] = ()  # 0 or 1 for each point, and their `_spreads`
    _truth: Callable[[int, Array], Array] | None = None
    _slopes: Sequence[Slopes] = ()
    _start: Start | None = None

    def __repr__(self) -> str:
        steps, points = self._values.shape
        return f"<ConfidenceRegion: {points} points at each of {steps} steps>"

    def points(self, i: int) -> Array:
        """The points of step i, with the shape ``(points, n)``."""
        return self._points(validation.step_index(i, len(self._values), first=1) - 1)

    def rae(self, value: Callable[[int, Array], Array]) -> Array:
        """Σ|Ṽᵢ - V*ᵢ| / Σ|mean V*ᵢ - V*ᵢ| for i = 1…N. It is infinite where Ṽ has overflowed."""
        with np.errstate(all="ignore"):
            values = [calls.on_rows("value", value, i, self.points(i), ()) for i in self._steps]
            errors = np.abs(np.array(values) - self._values).sum(axis=1) / self._spreads
        return np.where(np.isnan(errors), np.inf, errors)

    @property
    def _noise_floor(self) -> float:
        if self._noise is None:
            return 0.0
        return float(sum(self._noise[self._rows[i]] * w for i, w in self._steps.items()))

    def _coarsened(self, ratio: int, steps: Mapping[int, float]) -> ConfidenceRegion:
        """For a grid whose step i is our step ratio·i, measured at its own ``steps``."""
        truth = self._truth and partial(on_coarser_grid, self._truth, ratio)
        rows = {i: self._rows[ratio * i] for i in steps}
        return replace(self, _rows=rows, _steps=steps, _truth=truth)


def every_step(steps: int) -> dict[int, float]:
    """1…N, with equal weights."""
    return dict.fromkeys(range(1, steps + 1), 1 / steps)


def on_coarser_grid(function: Callable[[int, Array], Any], ratio: int, i: int, x: Array) -> Any:
    """A policy or a value at the fine step that has the time of the coarse step i."""
    return function(ratio * i, x)


def confidence_region(
    problem: Problem, truth: GroundTruth, *, paths: int = 20_000, seed: int = 0
) -> ConfidenceRegion:
    """The box mean ± max(3 deviations, 1) of the optimal paths, at each of the steps 1…N.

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
    problem = snapshot(problem)
    vet_truth(problem, truth)
    states = visited_states(problem, truth.policy, paths, seed, kept=0)
    with one_blas_thread():
        moments = np.array([(x.mean(axis=0), 3 * x.std(axis=0)) for x in states])
    center, spread = moments.swapaxes(0, 1)
    radius = np.maximum(spread, 1)
    if (
        problem.bookkeeping.default_region != "box"
    ):  # on its own problems, the paper's box is what we replicate
        _warn_if_far_from_paths(spread, radius)
    _warn_if_extrapolated(truth, (center - radius).min(axis=0), (center + radius).max(axis=0))
    points = partial(_box_points, _unit_points(problem.state_dim), center, radius)
    return _region(points, problem, truth)


def path_region(
    problem: Problem, truth: GroundTruth, *, paths: int = 2000, seed: int = 0
) -> ConfidenceRegion:
    """The states of fresh optimal paths. In many dimensions a box is nearly all corners."""
    with one_blas_thread():
        vet_truth(problem, truth)
        states = list(visited_states(problem, truth.policy, paths, seed, kept=problem.steps))
    return _region(states.__getitem__, problem, truth)


REGIONS = {"box": confidence_region, "paths": path_region}


def batch_errors(region: ConfidenceRegion, i: int, fits: Sequence[Fitted]) -> Array:
    """``(errors, fits, trials, sizes)`` for fits of step i that share a frame.

    The errors are the `MEASURES`, and then the RAE on each of the region's subsets. One that does
    not apply to this step or this region is zero.
    """
    errors = np.zeros((len(MEASURES) + len(region._subsets), len(fits), *fits[0].magnitudes.shape))
    rae, centred, gradient, start, *on_subsets = errors
    with np.errstate(all="ignore"):
        if i == 0 and region._start:
            at, true = fits[0].at(region._start.x0[None]), region._start.value
            start[:] = [np.abs(fit.value(at)[..., 0] - true) / (abs(true) or 1) for fit in fits]
        elif i in region._steps:
            k = region._rows[i]
            at = fits[0].at(region._points(k))
            misses = np.array([fit.value(at) for fit in fits]) - region._values[k]
            sizes, offset = np.abs(misses), misses.mean(axis=-1, keepdims=True)
            rae[:] = sizes.sum(axis=-1) / region._spreads[k]
            centred[:] = np.abs(misses - offset).sum(axis=-1) / region._spreads[k]
            for error, (chosen, spreads) in zip(on_subsets, region._subsets, strict=True):
                error[:] = sizes @ chosen / spreads[k]
            if region._slopes:
                z, sigma, size = region._slopes[k]
                at = at if len(z) == misses.shape[-1] else fits[0].at(at.x[: len(z)])
                gradient[:] = [_length(fit.gradient(at, sigma) - z) / size for fit in fits]
    return np.where(np.isnan(errors), np.inf, errors)


def with_slopes(region: ConfidenceRegion, problem: Problem, truth: GroundTruth) -> ConfidenceRegion:
    """The same, with what ``gradient_rae`` and ``start_error`` need. Z is 0 without noise."""
    n, slopes = problem.state_dim, []
    for i, k in region._rows.items():
        # A gradient takes 2n values of n numbers each, so many states get fewer points.
        x = region._points(k)[: max(_FEWEST_SLOPES, _SLOPE_WORK // n**2)]
        last = min(i, problem.steps - 1)
        u = np.asarray(truth.policy(last, x)) if problem.has_controlled_noise else None
        sigma = problem.noise_matrix(last, x, None if u is None else u.reshape(len(x), -1))
        nudges = np.moveaxis(_NUDGE * np.broadcast_to(sigma, (len(x), n, n)), -1, 0)
        up, down = calls.true_value(truth.value, i, np.stack([x + nudges, x - nudges]))
        z = (up - down).T / (2 * _NUDGE)
        slopes.append((z, sigma if sigma.ndim == 2 else sigma[None, None]))
    sizes = np.array([_length(z) for z, _ in slopes])[region._lenders]
    known = [Slopes(*own, size or np.inf) for own, size in zip(slopes, sizes, strict=True)]
    start = Start(problem.x0, calls.true_value(truth.value, 0, problem.x0).item())
    return replace(region, _slopes=known if sizes.any() else (), _start=start)


def _length(vectors: Array) -> Array:
    """Summed over the points."""
    total: Array = np.sqrt(dot(vectors, vectors)).sum(axis=-1)
    return total


def visited_states(
    problem: Problem, policy: Policy, paths: int, seed: int, *, kept: int
) -> Iterator[Array]:
    """X₁…X_N, each ``(paths, n)``, on noise that no trial uses. The caller keeps ``kept``."""
    paths = validation.count("paths", paths, minimum=2)
    needed = 8 * paths * problem.state_dim * (16 + kept)
    validation.require_memory(needed, f"A region from {paths} paths", "Use fewer region_paths.")
    steps = walk(problem, policy, None, paths, [seeds.derive_seed(seed, "region")])
    return (frozen(step.x_next[0, 0]) for step in steps)


def region_of(
    points: Points, values: Array, steps: Mapping[int, float], noise: Array | None = None
) -> ConfidenceRegion:
    """From the reference ``values[k]`` at the ``points(k)`` of each of the ``steps``.

    A reference from rollouts has the ``noise`` Σ|error| at each step. Errors are then also measured
    without each of a few groups of points, for a jackknife.
    """
    rows = {i: k for k, i in enumerate(steps)}
    if values.any() and not any(np.ptp(points(k), axis=0).any() for k in rows.values()):
        warnings.warn(
            "The problem has no noise, so all optimal paths coincide. Errors are measured on that "
            "one path, relative to the size of the true value. Give it noise for a real test.",
            stacklevel=4,
        )
        sizes = np.full(len(values), np.abs(values).sum(axis=1).mean())
        return ConfidenceRegion(points, values, np.arange(len(values)), sizes, rows, steps, noise)
    lenders = _lenders(values, 0.0 if noise is None else noise)
    spreads = _spreads(values)[lenders]
    region = ConfidenceRegion(points, values, lenders, spreads, rows, steps)
    if noise is None:
        return region
    group = np.arange(values.shape[1]) % GROUPS
    subsets = [(1.0 * (group != g), _spreads(values[:, group != g])[lenders]) for g in set(group)]
    return replace(region, _noise=noise / spreads, _subsets=subsets)


def _box_points(unit: Array, center: Array, radius: Array, k: int) -> Array:
    points: Array = center[k] + radius[k] * unit
    return points


def _region(points: Points, problem: Problem, truth: GroundTruth) -> ConfidenceRegion:
    steps, true = every_step(problem.steps), []
    with one_blas_thread():
        for i in steps:
            x = points(i - 1)
            value = calls.true_value(truth.value, i, x)
            true.append(calls.require_finite(calls.TRUE_VALUE, i, value, x))
    return replace(region_of(points, np.array(true), steps), _truth=truth.value)


def _spreads(values: Array) -> Array:
    """The RAE's denominator at each step."""
    spreads: Array = np.abs(values - values.mean(axis=1, keepdims=True)).sum(axis=1)
    return spreads


def _lenders(values: Array, noise: Array | float) -> NDArray[np.intp]:
    """For each step, the one whose spread it is measured by: itself, unless it has next to none.

    A step inherits the errors of the later ones, however little its own value varies. And where
    V* is constant from some step on, as when g = 0, that step borrows from the nearest.
    """
    steps = np.arange(len(values))
    varying = steps[np.ptp(values, axis=1) > ALIKE * np.abs(values).max(axis=1)]
    if not varying.size:
        raise FkreproError(
            "The true value does not depend on the state, so its relative error is 0/0. "
            "Give the problem a cost that does."
        )
    positions = np.interp(steps, varying, np.arange(len(varying))).round().astype(int)
    nearest: NDArray[np.intp] = varying[positions]
    spreads = _spreads(values)[nearest]
    widest = np.array([k + spreads[k:].argmax() for k in steps])
    shares = spreads / spreads[widest]
    is_drowned = (shares < _FADED) & (spreads < 2 * noise)
    if shares.min() >= _FORGOTTEN and not is_drowned.any():
        return nearest
    warnings.warn(
        f"At {(shares < _FADED).sum()} of {len(steps)} measured steps the true value hardly varies "
        f"with the state: its spread falls to {shares.min():.0e} of that at a later step. Errors "
        "there are taken relative to that later spread, so that they do not decide the mean.",
        stacklevel=5,
    )
    return np.asarray(nearest[np.where(shares < _FADED, widest, steps)])


def _warn_if_far_from_paths(spread: Array, radius: Array) -> None:
    with np.errstate(divide="ignore"):
        too_wide = (radius / spread).mean(axis=0)
    if too_wide.max() > _TOO_WIDE:
        state = int(too_wide.argmax())
        warnings.warn(
            f"The paper's box is at least ±1 wide, whatever the units. Along state {state} that "
            f"reaches far past the paths, which spread by only ±{np.median(spread[:, state]):.2g} "
            "at a typical step. So the errors show how the fits extrapolate, and depend on your "
            "units. Measure on the paths themselves, with region='paths'.",
            stacklevel=3,
        )


def _warn_if_extrapolated(truth: GroundTruth, low: Array, high: Array) -> None:
    domain = getattr(truth, "domain", None)
    if domain is not None and ((low < domain[0]) | (high > domain[1])).any():
        warnings.warn(
            f"Errors are measured from {low.round(2).tolist()} to {high.round(2).tolist()}, which "
            "reaches past the grid, where the true value is only extrapolated. Measure on the "
            "paths themselves, with region='paths'.",
            stacklevel=3,
        )


def _unit_points(dim: int) -> Array:
    if dim not in _POINTS_PER_AXIS:
        return np.asfortranarray(spread_points(_MOST_POINTS, dim))
    axis = np.linspace(-1.0, 1.0, _POINTS_PER_AXIS[dim])
    return np.asfortranarray(lattice([axis] * dim).reshape(-1, dim))
