"""Which of two policies is better, from their costs on the same rollouts."""

import math
from typing import NamedTuple

import numpy as np

from fkrepro.core.problem import Problem
from fkrepro.numerics.arrays import Array


class Merit(NamedTuple):
    """Lower is better, and the fields count in this order."""

    escapes: int
    hides_ruin: bool
    total: float


def merit(problem: Problem, costs: Array) -> Merit:
    """``total`` is the cost of the paths that do not escape."""
    finite = costs[np.isfinite(costs)]
    return Merit(len(costs) - len(finite), hides_ruin(problem, finite), float(finite.sum()))


def hides_ruin(problem: Problem, costs: Array) -> bool:
    """Whether the costs have a tail so heavy that their true mean is infinite.

    A control that sets the noise can double its stake after each loss. Its ruin is then too rare
    to be drawn, and its sampled mean can lie below the optimum. Hill's estimate of the tail index
    shows this: from 1 up, a tail has no mean.
    """
    if not (problem._has_controlled_noise and len(costs)):
        return False
    lower, upper = np.quantile(costs, [0.25, 0.75])
    tail = np.sort(costs)[-math.isqrt(len(costs)) - 1 :] - lower
    return bool(upper > lower and np.log(tail[1:] / tail[0]).mean() >= 1)
