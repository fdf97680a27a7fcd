"""The round-off of a problem's functions, and the steps of differences that allow for it.

Both follow from whether vetting has found the functions to work in single precision.
"""

import math

import numpy as np

from fkrepro.core.problem import Problem, bookkeeping_of

# A user's functions may work in single precision, as those of JAX and PyTorch do by default.
_SINGLE_EPSILON = float(np.finfo(np.float32).eps)
# The relative round-off of a user's function, with room for that of several operations.
_SINGLE_ROUND_OFF = 16 * _SINGLE_EPSILON
_DOUBLE_ROUND_OFF = 1e-13


def round_off(problem: Problem) -> float:
    """Return the relative error that round-off may cause in the problem's functions."""
    return _SINGLE_ROUND_OFF if bookkeeping_of(problem).is_single_precision else _DOUBLE_ROUND_OFF


def difference_step(problem: Problem, usual: float, order: int) -> float:
    """Return the relative step of a central difference for a derivative of this ``order``.

    It is ``usual``, unless the problem's functions work in single precision. It is then at least
    ε^(1/(order + 2)), at which the errors of round-off and of truncation balance.
    """
    if not bookkeeping_of(problem).is_single_precision:
        return usual
    return max(usual, math.pow(_SINGLE_EPSILON, 1 / (order + 2)))
