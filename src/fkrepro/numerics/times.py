"""The times i·T/N of a grid of equal steps, each rounded only once.

The product i·Δt is rounded twice, and can fall on the wrong side of a threshold. With T = 3 and
N = 10, for example, 3·Δt is less than 0.9.
"""

from fractions import Fraction
from functools import lru_cache

# Each call of a problem's function needs a time, so those of the latest grids are kept.
_KEPT_TIMES = 2**14


def exact_time(i: int, horizon: float, steps: int) -> Fraction:
    """Return the time i·T/N as an exact fraction, for the ``horizon`` T and N ``steps``.

    T is read as the decimal that a user types, so 0.1 means 1/10 and not the nearest float.
    """
    # NumPy's scalars become Python's, whose repr is a plain decimal and whose ints cannot overflow.
    decimal_horizon = Fraction(repr(float(horizon)))
    return int(i) * decimal_horizon / int(steps)


@lru_cache(maxsize=_KEPT_TIMES)
def step_time(i: int, horizon: float, steps: int) -> float:
    """Return the float that is nearest to i·T/N, for the ``horizon`` T and N ``steps``."""
    return float(exact_time(i, horizon, steps))
