"""Whether a problem still has the form for which a special ground truth was derived."""

from copy import copy

import numpy as np

from fkrepro.core.control.forgiving import Forgiving
from fkrepro.core.problem import Problem
from fkrepro.core.vetting.points import probe_points
from fkrepro.core.vetting.problem import functions_of

_POINTS = 1000


def is_as_built(problem: Problem, but: str = "") -> bool:
    """Whether its functions and bounds, ``but`` for one, are the first ones or their equals.

    A new function may only wrap the old one. So we compare the two, near x₀ and far from it.
    """
    replaced = {name: first for name, first in problem._as_built.items() if name != but}
    if not replaced:
        return True
    original = copy(problem)
    for name, first in replaced.items():
        setattr(original, name, first)
    constants = (name for name in replaced if not callable(replaced[name]))
    if not all(np.array_equal(getattr(problem, name), replaced[name]) for name in constants):
        return False
    x, u = probe_points(problem, (_POINTS,), wide=True)
    sizes = np.geomspace(0.01, 100, _POINTS)[:, None]
    x, u = problem.x0 + sizes * (x - problem.x0), np.clip(sizes * u, *problem.control_bounds)
    now, before = functions_of(Forgiving(problem)), functions_of(Forgiving(original))
    with np.errstate(all="ignore"):
        return now.keys() == before.keys() and all(
            np.allclose(now[name](i, x, u), before[name](i, x, u), rtol=1e-12, atol=0)
            for name in now
            for i in range(problem.steps)
        )
