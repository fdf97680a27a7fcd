"""Finds the true Z = Σᵀ∇V* on a region, by differences of a ground truth's values.

The differences are narrow. They widen if the truth has few digits, and never cross a jump.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fkrepro.core.interfaces import GroundTruth
from fkrepro.core.measures import total_length
from fkrepro.core.problem import Problem, compact_noise_matrix, has_controlled_noise
from fkrepro.core.region import Region, Slopes
from fkrepro.core.vetting import calls
from fkrepro.core.vetting.precision import LINE_POINTS, MAX_DOUBLE_ROUND_OFF, relative_noise
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.diagonal import NoiseMatrix, broadcast, columns_of

# A difference spans at least this share of each column of Σ, to either side.
_NARROWEST = 1e-3
# At each point that takes 2n values of n numbers each, so Z is found at this many points over n².
_SLOPE_WORK = 40_000
# It is never found at fewer points than this, unless the region has fewer.
_FEWEST_SLOPE_POINTS = 50
# The truth's round-off is measured on this many short lines, and the median passes over any kinks.
_LINES = 25
# On a line, the points lie this share of the noise apart: enough to change a value's last digit.
_LINE_SPACING = 0.05
# We warn if round-off leaves the true Z a larger relative error than this.
_MAX_SILENT_FLOOR = 1e-3

_Value = Callable[[Array], Array]
"""The true value of one step, as a function of states ``(..., n)``."""


def with_slopes(region: Region, problem: Problem, truth: GroundTruth) -> Region:
    """Return ``region`` with the true Z = Σᵀ∇V* added at each step, or unchanged if Z is always 0.

    We warn if the truth has so few correct digits that its Z is uncertain.
    """
    # Z costs about n² operations at each point, so in many dimensions only the first few get one.
    count = max(_FEWEST_SLOPE_POINTS, _SLOPE_WORK // problem.state_dim**2)
    slopes = {
        i: _true_slopes(problem, truth, i, step.points()[:count])
        for i, step in region.steps.items()
    }
    is_z_always_zero = not any(of_step.denominator for of_step in slopes.values())  # each is Σ‖Z‖
    if is_z_always_zero:
        return region
    _warn_of_round_off(float(np.mean([of_step.floor for of_step in slopes.values()])))

    steps = {}
    for i, step in region.steps.items():
        # Where the true value hardly varies, its RAE is divided by the spread of another step.
        # The error of Z is then divided by that step's Σ‖Z‖ too, unless that is 0.
        denominator = slopes[step.denominator_step].denominator or slopes[i].denominator
        steps[i] = replace(step, slopes=replace(slopes[i], denominator=denominator))
    return replace(region, steps=steps)


def _true_slopes(problem: Problem, truth: GroundTruth, i: int, x: Array) -> Slopes:
    """Return Z = Σᵀ∇V*ᵢ at the states ``x``, by a difference along each column of Σ.

    Let ε be the round-off of the true values, relative to Z. A central difference over h times a
    column then errs by about ε/h + h². So we take h = ∛ε, within fixed limits.
    """
    sigma = _noise_on_policy(problem, truth, i, x)
    sigma_of_each_state = broadcast(sigma, (len(x),))
    moves = np.array(list(columns_of(sigma_of_each_state)))  # (columns, points, n)
    value = partial(calls.true_value, truth.value, i)
    # The round-off ε is measured at a few states, along one direction: the sum of the n columns of
    # Σ, divided by √n to be about as long as one of them.
    oblique_moves = moves.sum(axis=0) / len(moves) ** 0.5
    round_off = _round_off(value, x[:_LINES], oblique_moves[:_LINES])
    width = float(np.clip(np.cbrt(round_off), _NARROWEST, 1))
    z = _differences(value, x, width * moves) / width
    varies_by_state = sigma.ndim > 2
    if varies_by_state:
        sigma = sigma[None, None]  # with the axes of a fit's trials and basis sizes
    return Slopes(
        z=z,
        sigma=sigma,
        dt=problem.dt,
        denominator=float(total_length(z)),
        has_noise=bool(moves.any()),
        floor=round_off / width,  # ε/h, the relative error that round-off leaves in Z
    )


def _noise_on_policy(problem: Problem, truth: GroundTruth, i: int, x: Array) -> NoiseMatrix:
    """Return Σ at the states ``x`` of step i. If σ depends on u, the optimal control is used."""
    noise_step = min(i, problem.steps - 1)  # step N has no noise of its own
    u = None
    if has_controlled_noise(problem):
        name = "The ground truth's policy"
        u = calls.control(name, truth.policy, noise_step, x, problem.control_dim)
    return compact_noise_matrix(problem, noise_step, x, u)


def _round_off(value: _Value, x: Array, moves: Array) -> float:
    """Return the round-off of ``value`` near the states ``x``, relative to its change over a move.

    Each state has one of the ``moves``, and both arrays are ``(points, n)``. The result is one
    typical number for all states. It is 0 if the values are as accurate as double precision.
    """
    # Through each state runs a short line of evenly spaced points, at these multiples of its move.
    offsets = _LINE_SPACING * (np.arange(LINE_POINTS) - (LINE_POINTS - 1) / 2)
    with np.errstate(all="ignore"):  # a line may leave the states at which the truth is defined
        lines = x + offsets[:, None, None] * moves  # (offsets, points, n)
        on_lines = np.nan_to_num(value(lines), posinf=0, neginf=0)
    relative_noises = relative_noise(on_lines)  # (points,), relative to each line's largest value
    change_over_line = np.abs(on_lines[-1] - on_lines[0]).mean()
    change_over_move = change_over_line / np.ptp(offsets)
    if np.median(relative_noises) <= MAX_DOUBLE_ROUND_OFF or change_over_move == 0:
        return 0.0
    absolute_noise = relative_noises * np.abs(on_lines).max(axis=0)
    return float(np.median(absolute_noise) / change_over_move)


def _differences(value: _Value, x: Array, moves: Array) -> Array:
    """Return the change of ``value`` over each of the ``moves``, as ``(points, directions)``.

    ``x`` is ``(points, n)``, and ``moves`` is ``(directions, points, n)``. The change is the mean
    of those on both sides of ``x``. Where these differ by more than a typical change, a jump or a
    kink lies on one side, and only the smaller change counts.
    """
    above, below = value(np.stack([x + moves, x - moves]))  # each is (directions, points)
    centre = value(x)
    forward = (above - centre).T
    backward = (centre - below).T
    central = (above - below).T / 2
    typical_change = total_length(central) / len(x)  # the mean Euclidean length over the points
    has_jump_or_kink = np.abs(forward - backward) > typical_change
    smaller = np.where(np.abs(forward) < np.abs(backward), forward, backward)
    changes: Array = np.where(has_jump_or_kink, smaller, central)
    return changes


def _warn_of_round_off(floor: float) -> None:
    """Warn if ``floor``, the relative error that round-off leaves in the true Z, could matter."""
    if floor > _MAX_SILENT_FLOOR:
        warnings.warn(
            "The ground truth's value has few correct digits, as in single precision. So its Z is "
            f"uncertain, and gradient_rae cannot fall below about {floor:.1g}. Compute the truth "
            "in double precision.",
            stacklevel=5,  # the caller of `compare`
        )
