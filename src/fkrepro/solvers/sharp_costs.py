"""Tests for the features of a cost that the search hardly sees: jumps and narrow penalties.

Throughout, ``paths`` are states with the shape ``(N + 1, count, n)``, and ``cost_scale`` is the
yardstick for gains and losses.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from fkrepro.core.probing.scales import extent, jump_height
from fkrepro.core.problem import Problem
from fkrepro.numerics.arrays import Array

# We look for a jump in the cost on lines through the ends of this many paths.
_JUMP_LINES = 16
# A feature that adds less than this share of the cost's scale cannot cost much.
_NEGLIGIBLE_SHARE = 0.05
# A penalty is narrow if it ends within this share of the paths' `extent`. Over a longer distance,
# an ordinary smooth barrier would count too.
_NARROW_SHARE = 1 / 20
# The search also misjudges a much wider penalty if its edges are jumps.
_NARROW_SHARE_WITH_JUMPS = 2 / 5


def has_large_jump(problem: Problem, paths: Array, cost_scale: float) -> bool:
    """Return whether a cost jumps by a noticeable share of ``cost_scale``, near the paths' ends.

    We look along a few lines, each through the mean of the final states and one of those states.
    """
    ends = paths[-1]
    center = ends.mean(axis=0)
    half_lines = 2 * (ends[:_JUMP_LINES] - center)  # each line goes twice as far out as its path
    return jump_height(problem, center, half_lines) > _NEGLIGIBLE_SHARE * cost_scale


def pays_narrow_penalty(
    problem: Problem,
    paths: Array,
    controls: Array,
    cost_scale: float,
    rng: np.random.Generator,
    *,
    has_jump: bool,
) -> bool:
    """Return whether a noticeable part of the paths' mean cost comes from narrow peaks of a cost.

    A cost c has the peak c(x) - max(c(x - δ), c(x + δ)) at x, if that is positive. The offset δ is
    short, so that a smooth cost has almost none. It is longer if a cost jumps (``has_jump``), to
    find a strip between two jumps. A single jump has no peak. ``controls`` are those along the
    paths, as ``(N, count, m)``.
    """
    share = _NARROW_SHARE_WITH_JUMPS if has_jump else _NARROW_SHARE
    offsets = share * extent(paths) * rng.choice([-1, 1], paths[0].shape)

    def mean_peak(cost: Callable[[Array], Array], x: Array) -> float:
        """Return the mean peak of ``cost`` at the states ``x``. An undefined one counts as 0."""
        peaks = cost(x) - np.maximum(cost(x - offsets), cost(x + offsets))
        return float(np.fmax(peaks, 0).mean())

    paid = mean_peak(problem.terminal_value, paths[-1])
    for i, u in enumerate(controls):
        paid += mean_peak(partial(problem.step_cost, i, u=u), paths[i])
    return paid > _NEGLIGIBLE_SHARE * cost_scale
