"""What the precision of a problem's functions allows a test or a finite difference to see."""

import numpy as np

from fkrepro.core.problem import Problem

_EPSILON = float(np.finfo(np.float32).eps)


def round_off(problem: Problem) -> float:
    """The share of a function's value that may be round-off, with room for a few operations."""
    return 16 * _EPSILON if problem._is_single_precision else 1e-13


def difference_step(problem: Problem, usual: float, order: int) -> float:
    """The step of a central difference of this ``order``, as a share of the variable's range.

    In single precision it is no shorter than the one at which round-off and truncation balance.
    """
    return max(usual, _EPSILON ** (1 / (order + 2))) if problem._is_single_precision else usual
