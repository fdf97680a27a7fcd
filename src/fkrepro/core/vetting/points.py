"""Where to try a problem's functions."""

import numpy as np

from fkrepro.core.problem import Problem
from fkrepro.numerics.arrays import Array

# Near points differ from x₀ by at most this share of it, so they stay on its side of zero.
_NEAR = 0.2
# Wide points have this deviation, in multiples of x₀.
_WIDE = 2
# Bounds further apart than this say nothing about the size of a control.
_REMOTE = 1e3


def probe_points(problem: Problem, leading: tuple[int, ...], *, wide: bool) -> tuple[Array, Array]:
    """States and admissible controls with these ``leading`` axes.

    The states are near x₀, since a function need not be defined far away. If ``wide``, all but
    the first are far, where saturations and branches show.
    """
    rng, x0 = np.random.default_rng(leading), problem.x0
    x = x0 + np.where(x0, x0, 0.1) * rng.uniform(-_NEAR, _NEAR, (*leading, len(x0)))
    if wide:
        far = x.reshape(-1, len(x0))[1:]
        far += np.where(x0, x0, 1.0) * rng.normal(0, _WIDE, far.shape)
        x = np.clip(x, *problem.domain) if problem.domain else x
    low, high = problem.control_bounds
    size = np.where(high - low < _REMOTE, high - low, 1.0)
    low, high = np.maximum(low, problem._rest - size), np.minimum(high, problem._rest + size)
    return x, rng.uniform(low, high, (*leading, problem.control_dim))


def probe_steps(problem: Problem) -> tuple[tuple[int, bool], ...]:
    """The first, the middle and the last step, and whether each gets wide points."""
    return (0, False), (problem.steps // 2, True), (problem.steps - 1, False)
