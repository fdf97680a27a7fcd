"""The times i·T/N of a grid of equal steps, each rounded only once.

The product i·Δt is rounded twice, and can fall on the wrong side of a threshold. With T = 3 and
N = 10, for example, 3·Δt is less than 0.9.
"""

from fractions import Fraction
from functools import lru_cache

# Each call of a problem's function needs a time, so those of the latest grids are kept.
_KEPT_TIMES = 2**14


def exact_time(i: int, horizon: float, steps: int) -> Fraction:
    """Return i·T/N without round-off. The ``horizon`` T counts as the decimal that a user types."""
    return int(i) * Fraction(repr(float(horizon))) / int(steps)


@lru_cache(maxsize=_KEPT_TIMES)
def step_time(i: int, horizon: float, steps: int) -> float:
    """Return the float that is nearest to i·T/N, for the ``horizon`` T and N ``steps``."""
    return float(exact_time(i, horizon, steps))
