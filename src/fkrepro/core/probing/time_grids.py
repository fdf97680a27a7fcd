"""Checks that a copy of a problem on another time grid is still the same problem."""

import warnings
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from fkrepro.core.problem import Problem, has_controlled_noise
from fkrepro.core.round_off import round_off
from fkrepro.core.vetting import calls
from fkrepro.core.vetting.faults import probe_points
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array

# Two formulas that differ do so nearly everywhere.
_POINTS = 5


def warn_if_grid_matters(problem: Problem, coarse_copies: Iterable[Problem]) -> None:
    """Warn if a function of a coarse copy differs from that of ``problem`` at an equal time."""
    for coarse in coarse_copies:
        for name in ("drift", "diffusion", "running_cost", "terminal_cost"):
            time = _first_difference(name, problem, coarse)
            if time is None:
                continue
            warnings.warn(
                f"With steps={coarse.steps}, the problem's {name} at t={time:g} differs from that "
                f"with its own {problem.steps} steps. So the coarse grid is another problem, and "
                "its errors need not fall. Let the function read neither dt nor steps: index a "
                "table by its own spacing.",
                stacklevel=2,
            )
            return


def _first_difference(name: str, problem: Problem, coarse: Problem) -> float | None:
    """Return the first coarse time at which the two problems' function ``name`` differs, if any."""
    if not callable(getattr(problem, name)):
        return None
    *step_times, horizon = coarse.times.tolist()
    for time in [horizon] if name == "terminal_cost" else step_times:
        # A function that fails on our points is left to the real paths.
        with suppress(FkreproError), np.errstate(all="ignore"):
            values = _probed(problem, name, time)
            coarse_values = _probed(coarse, name, time)
            is_same = values.shape == coarse_values.shape and np.allclose(
                coarse_values, values, rtol=round_off(problem), atol=0, equal_nan=True
            )
            if not is_same:
                return float(time)
    return None


def _probed(problem: Problem, name: str, time: float) -> Array:
    """Return the problem's function ``name`` at this ``time``, on a few fixed points near x₀."""
    x, u = (calls.rows(points) for points in probe_points(problem, (_POINTS,), wide=False))
    arguments: tuple[object, ...] = (time, x, u)
    if name == "terminal_cost":
        arguments = (x,)
    elif name == "diffusion" and not has_controlled_noise(problem):
        arguments = (time, x)
    return calls.evaluate(name, round(time / problem.dt), getattr(problem, name), arguments)
