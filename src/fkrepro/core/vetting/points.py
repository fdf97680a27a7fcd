"""Where to try a problem's functions."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fkrepro.numerics.arrays import Array

if TYPE_CHECKING:
    from fkrepro.core.problem import Problem


def trial_points(problem: Problem, leading: tuple[int, ...], *, wide: bool) -> tuple[Array, Array]:
    """States and admissible controls with these ``leading`` axes.

    The states are close to x₀ and on its side of zero, since a function need not be defined far
    away. If ``wide``, all but the first are far, where saturations and branches show.
    """
    rng, x0 = np.random.default_rng(leading), problem.x0
    x = x0 + np.where(x0, x0, 0.1) * rng.uniform(-0.2, 0.2, (*leading, len(x0)))
    if wide:
        far = x.reshape(-1, len(x0))[1:]
        far += np.where(x0, x0, 1.0) * rng.normal(0, 2, far.shape)
        x = np.clip(x, *problem.domain) if problem.domain else x
    low, high = problem.control_bounds
    rest, reach = np.clip(0.0, low, high), np.where(high - low < 1e3, high - low, 1.0)
    low, high = np.maximum(low, rest - reach), np.minimum(high, rest + reach)
    return x, rng.uniform(low, high, (*leading, len(rest)))
