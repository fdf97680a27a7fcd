"""The noise of one batch of training paths, in pairs that cancel much of each other's luck."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.paths import draw_starts
from fkrepro.core.problem import Problem
from fkrepro.numerics.arrays import Array

# Up to about this many pairs, a step's time is mostly Python's overhead.
_PAIRS = 64


@dataclass(frozen=True, eq=False)
class Batch:
    """X₀ is ``(paths, n)``, and W is ``(N, n, paths)``.

    Attributes:
        sides: ±1 for each step and path: the direction in which its controls are differenced.
        counted: The steps and paths that enter the gradient. ``None`` stands for all.
    """

    start: Array
    noise: Array
    sides: Array
    counted: NDArray[np.bool_] | None = None


def draw_batch(problem: Problem, rng: np.random.Generator) -> Batch:
    """The two paths of a pair meet opposite noise, unless the control sets the noise.

    In that case the gradient depends on the value's curvature. One path measures that so poorly
    that training drifts toward policies whose ruin is too rare to be drawn. So a pair shares all
    its noise but that of one step, where W is ±1. The difference of its costates then gives the
    curvature, and only that step counts.
    """
    start = np.tile(draw_starts(problem, _PAIRS, int(rng.integers(2**62))), (2, 1))
    w = rng.standard_normal((problem.steps, problem.state_dim, _PAIRS))
    sides = np.tile(rng.choice([-1.0, 1.0], (problem.steps, _PAIRS)), 2)
    if not problem._has_controlled_noise:
        return Batch(start, np.dstack([w, -w]), sides)
    differs = rng.integers(problem.steps, size=_PAIRS) == np.arange(problem.steps)[:, None]
    up, down = (np.where(differs[:, None], side * np.sign(w), w) for side in (1, -1))
    return Batch(start, np.dstack([up, down]), sides, np.tile(differs, 2))
