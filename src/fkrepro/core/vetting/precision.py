"""Whether a problem's functions compute in single precision, as JAX and PyTorch do by default."""

import math
from contextlib import suppress

import numpy as np

from fkrepro.core.problem import Problem
from fkrepro.core.vetting.points import probe_points
from fkrepro.errors import FkreproError

# Along a line this short, a difference of this order leaves nothing of a smooth function.
_ORDER, _LENGTH = 7, 0.02
_LINES = 9
# Round-off is about 3e-8 of a result in single precision, and 1e-16 in double.
_SINGLE_ABOVE = 1e-10


def is_single_precision(problem: Problem) -> bool:
    """We measure the round-off, since a function may return doubles that have only seven digits."""
    x, u = (
        start + np.linspace(0, _LENGTH, _ORDER + 1)[:, None, None] * (end - start)
        for start, end in probe_points(problem, (2, _LINES), wide=False)
    )
    results = []
    with suppress(FkreproError), np.errstate(all="ignore"):
        results.append(problem.step_cost(0, x, u)[..., None])
        results.append(problem.euler_displacement(0, x, u))
        results.append(problem.terminal_value(x)[..., None])
    if not results:
        return False
    with np.errstate(all="ignore"):
        values = np.concatenate(results, axis=-1)
        noise = np.abs(np.diff(values, _ORDER, axis=0)[0]) / math.comb(2 * _ORDER, _ORDER) ** 0.5
        shares = np.nan_to_num(noise / np.abs(values).max(axis=0))
    # The median passes over a line that crosses a kink.
    return bool(np.median(shares, axis=0).max() > _SINGLE_ABOVE)
