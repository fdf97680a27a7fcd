"""The record of where errors are measured, and of what is known to be true there.

The true values come from a ground truth (`core/accuracy.py`), or are the mean costs of rollouts
(`studies/reference.py`). Either is called the reference.

The spread of a step is Σ|V* - mean V*| over its points. It is the usual denominator of the paper's
relative absolute error (RAE), equation (89).
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.diagonal import NoiseMatrix
from fkrepro.numerics.limits import ALIKE

JACKKNIFE_GROUPS = 20
"""The points of a reference of rollouts form this many groups, which are left out in turn."""

MAX_START_NOISE = 0.5
"""If V₀(x₀) is uncertain by more than this share of its size, it cannot be told from 0."""

# If a step's spread falls below this share of a later step's, the value has forgotten the state.
# On the published problems it stays above that.
_MIN_RELATIVE_SPREAD = 5e-4
# Each step with less than this share of a later spread is then divided by that later spread.
_SMALL_RELATIVE_SPREAD = 0.1
# Relative to a V₀(x₀) below this share of the spread, a fit as good as a constant would diverge.
_MIN_RELATIVE_START = 1e-3

_Result = TypeVar("_Result")

TrueValue = Callable[[int, Array], Array]
"""``(i, x) -> V*ᵢ(x)``."""

Points = Callable[[], Array]
"""A function that returns one step's states as ``(points, n)``. A box is made only when needed."""


@dataclass(frozen=True, eq=False)
class Slopes:
    """The true Z = Σᵀ∇V* at the first few points of one step.

    Attributes:
        z: Its value at each of those points, as ``(points, n)``.
        sigma: Σ there, as ``(n, n)`` or ``(1, 1, points, n, n)``.
        dt: The Δt of that Σ = σ√Δt. It is the reference's own, on every coarser grid too.
        denominator: What a sum of errors of Z is divided by. It is 0 where no error can be
            relative, since Z is 0 at all points, as at the horizon of a digital payoff.
        has_noise: Whether Σ is anything but 0. Without noise there is no Z to estimate.
        floor: The relative error that the truth's round-off leaves in ``z``.
    """

    z: Array
    sigma: NoiseMatrix
    dt: float
    denominator: float
    has_noise: bool
    floor: float

    @property
    def is_measurable(self) -> bool:
        """Whether a relative error of Z is defined: neither Σ nor the denominator may be 0."""
        return self.has_noise and self.denominator != 0


@dataclass(frozen=True, eq=False)
class RegionStep:
    """The reference at one time step.

    Attributes:
        points: Returns the states at which errors are measured.
        values: The true value at each of those states.
        denominator: What a sum of absolute errors is divided by, to make it relative.
        denominator_step: The step of the reference's own grid whose values gave the denominator.
        noise: The relative error of ``values`` themselves, which is 0 for an exact ground truth.
        subset_denominators: The denominator on each of the region's ``subsets``.
        slopes: The true Z, if it is known.
    """

    points: Points
    values: Array
    denominator: float
    denominator_step: int
    noise: float = 0.0
    subset_denominators: Sequence[float] = ()
    slopes: Slopes | None = None


@dataclass(frozen=True, eq=False)
class Region:
    """The reference at each step at which errors are measured.

    Attributes:
        steps: The measured steps among 1…N, by their index and in rising order.
        weights: The weight of each of those steps in the mean over 1…N.
        true_value: V* at any state, or ``None`` if the reference is made of rollouts.
        start: The reference at the single point x₀ of step 0, if it is known.
        subsets: The points that remain when a jackknife leaves out each group in turn, as arrays
            of zeros and ones. A ground truth has no error to estimate, and so has none.
    """

    steps: Mapping[int, RegionStep]
    weights: Mapping[int, float]
    true_value: TrueValue | None = None
    start: RegionStep | None = None
    subsets: Sequence[Array] = ()

    @property
    def has_rollouts(self) -> bool:
        """Whether the true values are the mean costs of rollouts."""
        return self.true_value is None

    @cached_property
    def slope_weights(self) -> dict[int, float]:
        """The weight of each step in the mean error of Z, by the step's index.

        Steps at which that error is not defined are left out, and the other weights sum to 1.
        """
        steps = [i for i, step in self.steps.items() if step.slopes and step.slopes.is_measurable]
        total = sum(self.weights[i] for i in steps)
        return {i: self.weights[i] / total for i in steps}

    @property
    def has_slopes(self) -> bool:
        """Whether the true Z is known, at some step where its error can be measured."""
        return bool(self.slope_weights)

    @property
    def point_count(self) -> int:
        """The number of points at each measured step."""
        return len(next(iter(self.steps.values())).values)

    @property
    def noise_floor(self) -> float:
        """The mean relative error of the true values themselves, which is 0 for an exact truth."""
        return float(sum(self.steps[i].noise * weight for i, weight in self.weights.items()))

    def with_start(self, x0: Array, value: float, uncertainty: float = 0.0) -> Region:
        """Return this region with step 0, where V₀(x₀) is ``value`` to within ``uncertainty``.

        One point has no spread, so errors there are divided by |V₀(x₀)|. If that is too near 0, we
        warn, and divide by the value's largest mean absolute deviation at a later step instead.
        """
        # A step's denominator is a sum over its points. We need it per point, since x₀ is only one.
        spread = max(step.denominator for step in self.steps.values()) / self.point_count
        denominator = abs(value)
        # |V₀(x₀)| is too near 0 if it is tiny beside the spread, or both uncertain and below it.
        is_within_noise = uncertainty > MAX_START_NOISE * abs(value)
        is_below_spread = abs(value) < spread
        is_negligible = abs(value) < _MIN_RELATIVE_START * spread
        if is_negligible or (is_within_noise and is_below_spread):
            denominator = spread
            warnings.warn(
                f"The true value at x0 is {value:.2g}, which is too near 0 to divide by. So "
                f"start_error is relative to {spread:.3g}, the value's largest mean absolute "
                "deviation at a later step. The column start_value has the fitted value itself.",
                stacklevel=5,  # the caller of `compare`
            )
        start = RegionStep(
            points=stored_points(x0[None]),
            values=np.array([value]),
            denominator=denominator,
            denominator_step=0,
            noise=uncertainty / denominator,
        )
        return replace(self, start=start)

    def coarsened(self, ratio: int, weights: Mapping[int, float]) -> Region:
        """Return the region of a coarser time grid, whose step i is step ratio·i of this one.

        The keys of ``weights`` are the steps of the coarser grid that are to be measured.
        """
        steps = {i: self.steps[ratio * i] for i in weights}
        true_value = None
        if self.true_value is not None:
            true_value = partial(on_coarser_grid, self.true_value, ratio)
        return replace(self, steps=steps, weights=weights, true_value=true_value)


def equal_weights(steps: Sequence[int]) -> dict[int, float]:
    """Return the weights of a plain mean over these ``steps``, by their index."""
    return dict.fromkeys(steps, 1 / len(steps))


def every_step(steps: int) -> dict[int, float]:
    """Return equal weights for the steps 1…``steps``, by their index."""
    return equal_weights(range(1, steps + 1))


def on_coarser_grid(
    function: Callable[[int, Array], _Result], ratio: int, i: int, x: Array
) -> _Result:
    """Call a fine grid's policy or value at step i of a grid that is ``ratio`` times coarser."""
    return function(ratio * i, x)


def stored_points(states: Array) -> Points:
    """Return a function without arguments that returns ``states``, as a `RegionStep` needs.

    Unlike a lambda, it can be pickled and sent to a worker process.
    """
    return partial(np.asarray, states)


def region_of(
    points: Sequence[Points],
    values: Array,
    weights: Mapping[int, float],
    noise: Array | None = None,
) -> Region:
    """Return the region that has these true values, with the RAE's denominator at each step.

    The denominator is the spread of the step's values, or of another step's if its own hardly vary.
    On a problem without noise all points coincide, and the size of the values serves instead, with
    a warning.

    Args:
        points: For each measured step, a function that returns its states.
        values: The true values at those states, as ``(steps, points)``.
        weights: The weight of each measured step, by its index.
        noise: If the values are means of rollouts, the sum of their absolute errors at each step.
            The region then has the subsets for a jackknife.
    """
    step_of_row = list(weights)
    absolute_noise = np.zeros(len(values)) if noise is None else noise
    subsets: list[Array] = []
    states_vary = any(np.ptp(states(), axis=0).any() for states in points)
    # The denominator of each row of the values comes from the row that `source_rows` names for it.
    if values.any() and not states_vary:
        _warn_of_one_path()
        source_rows = np.arange(len(values))
        denominators = np.full(len(values), np.abs(values).sum(axis=1).mean())
    else:
        source_rows = _denominator_rows(values, absolute_noise)
        denominators = _spreads(values)[source_rows]
        if noise is not None:
            subsets = _jackknife_subsets(values.shape[1])
    # A subset is a mask over the points. Each subset needs denominators of its own, one per step.
    values_on_subsets = [values[:, mask > 0] for mask in subsets]
    subset_denominators = [_spreads(on_subset)[source_rows] for on_subset in values_on_subsets]
    steps = {
        i: RegionStep(
            points=points[row],
            values=values[row],
            denominator=denominators[row],
            denominator_step=step_of_row[source_rows[row]],
            noise=absolute_noise[row] / denominators[row],
            subset_denominators=[by_step[row] for by_step in subset_denominators],
        )
        for row, i in enumerate(step_of_row)
    }
    return Region(steps, weights, subsets=subsets)


def _warn_of_one_path() -> None:
    """Warn that a problem without noise leaves the true value no spread to divide by."""
    warnings.warn(
        "The problem has no noise, so all optimal paths coincide. Errors are measured on that "
        "one path, relative to the size of the true value. Give it noise for a real test.",
        stacklevel=6,  # the caller of `confidence_region`
    )


def _jackknife_subsets(points: int) -> list[Array]:
    """Deal the points into groups, and return for each group a mask that leaves it out.

    A mask has one entry for each point, which is 0 within the group and 1 elsewhere.
    """
    groups = np.arange(points) % JACKKNIFE_GROUPS
    return [np.where(groups == group, 0.0, 1.0) for group in np.unique(groups)]


def _spreads(values: Array) -> Array:
    """Return Σ|V*ᵢ - mean V*ᵢ| over the points of each step, from values ``(steps, points)``."""
    spreads: Array = np.abs(values - values.mean(axis=1, keepdims=True)).sum(axis=1)
    return spreads


def _denominator_rows(values: Array, noise: Array) -> NDArray[np.intp]:
    """Return, for each row of ``values``, the row whose spread is its RAE's denominator.

    A row holds the true values of one step, and its spread is Σ|V* - mean V*| over the points.
    ``noise`` holds the sum of the absolute errors of each row.

    A row usually serves itself. But a fit inherits the errors of the later steps, so a step with a
    tiny spread would get a huge RAE and dominate the mean. In that case we warn, and each row with
    a small spread takes the later row with the widest spread.
    """
    rows = np.arange(len(values))
    nearest = _nearest_varying_rows(values)  # a constant row borrows a neighbour's spread
    spreads = _spreads(values)[nearest]
    # For each row, the row from it onwards that has the largest spread.
    widest_later = np.array([row + spreads[row:].argmax() for row in rows])
    relative_spreads = spreads / spreads[widest_later]
    is_small = relative_spreads < _SMALL_RELATIVE_SPREAD
    is_mostly_noise = spreads < 2 * noise  # the noise is more than half of the spread
    # Small spreads are replaced only if one of them all but vanishes, or is mostly noise.
    no_spread_vanishes = relative_spreads.min() >= _MIN_RELATIVE_SPREAD
    if no_spread_vanishes and not (is_small & is_mostly_noise).any():
        return nearest
    warnings.warn(
        f"At {is_small.sum()} of {len(rows)} measured steps the true value hardly varies "
        f"with the state: its spread falls to {relative_spreads.min():.0e} of that at a later "
        "step. Errors there are taken relative to that later spread, so that they do not decide "
        "the mean.",
        stacklevel=6,  # the caller of `confidence_region`
    )
    chosen_rows = np.where(is_small, widest_later, rows)
    return np.asarray(nearest[chosen_rows])


def _nearest_varying_rows(values: Array) -> NDArray[np.intp]:
    """Return, for each row of ``values``, the nearest row that is not constant.

    V* can be constant from some step on, as when g = 0. Raise if it is constant at every step.
    """
    varies = np.ptp(values, axis=1) > ALIKE * np.abs(values).max(axis=1)
    varying = np.flatnonzero(varies)
    if not varying.size:
        raise FkreproError(
            "The true value does not depend on the state, so its relative error is 0/0. "
            "Give the problem a cost that does."
        )
    # Interpolating the positions within `varying`, and rounding them, picks the nearest.
    positions = np.interp(np.arange(len(values)), varying, np.arange(len(varying)))
    nearest: NDArray[np.intp] = varying[positions.round().astype(int)]
    return nearest
