"""Checks that a problem does not depend on its time grid, or on the round-off of its times."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np

from fkrepro.core.problem import Problem, has_controlled_noise
from fkrepro.core.round_off import round_off
from fkrepro.core.vetting import calls
from fkrepro.core.vetting.faults import Fault, probe_points
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.times import exact_time

# Two formulas that differ do so nearly everywhere.
_POINTS = 5
# A user's arithmetic on a time errs by less than this share of it.
_TIME_ROUND_OFF = 1e-14
# Over so short a time, a change by this share of a function's size can only be a jump.
_LEAST_JUMP = 1e-5
# A table that round-off misreads is misread at many steps, so we look at no more than these.
_MOST_STEPS = 512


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


def step_time_faults(problem: Problem, name: str) -> Iterator[Fault]:
    """Yield a fault if the function ``name`` jumps within round-off after the time of a step.

    That step then gets the piece of the function that ends as it begins, as when 252·t falls just
    short of a whole number. A time that needs no rounding, such as 0.5, leaves no doubt.
    """
    if name == "terminal_cost":
        return
    points = _points(problem)

    def around(time: float) -> Array:
        """Return the function's values at this ``time`` and just after it."""
        later = time * (1 + _TIME_ROUND_OFF)
        return np.array([_probed(problem, name, t, points) for t in (time, later)])

    for i in np.unique(np.linspace(0, problem.steps - 1, _MOST_STEPS).astype(int)).tolist():
        exact = exact_time(i, problem.horizon, problem.steps)
        time = float(exact)
        if time == exact:
            continue
        # A function may fail on our points, or change its shape. That is left to the real paths.
        with suppress(FkreproError, ValueError):
            values = around(time)
            change = np.ptp(values, axis=0).max()
            if change <= _LEAST_JUMP * np.abs(values).max():
                continue
            # Where a smooth function crosses zero, its own size says nothing.
            is_jump = change > _LEAST_JUMP * np.abs(around(time + problem.dt / 2)).max()
            if is_jump and np.array_equal(values, around(time)):  # or else it is merely random
                yield Fault(
                    f"{name} jumps within round-off after t={time!r}, the time of step {i}, so "
                    "that step gets the value from before the jump. If it should get the later "
                    "one, index a table with round(t / dt), or move the threshold back by half a "
                    "step. If not, move it on by half a step.",
                    is_certain=False,
                )
                return


def _first_difference(name: str, problem: Problem, coarse: Problem) -> float | None:
    """Return the first coarse time at which the two problems' function ``name`` differs, if any."""
    if not callable(getattr(problem, name)):
        return None
    points = _points(problem)
    *step_times, horizon = coarse.times.tolist()
    for time in [horizon] if name == "terminal_cost" else step_times:
        # A function that fails on our points is left to the real paths.
        with suppress(FkreproError), np.errstate(all="ignore"):
            values = _probed(problem, name, time, points)
            coarse_values = _probed(coarse, name, time, points)
            is_same = values.shape == coarse_values.shape and np.allclose(
                coarse_values, values, rtol=round_off(problem), atol=0, equal_nan=True
            )
            if not is_same:
                return float(time)
    return None


def _points(problem: Problem) -> tuple[Array, Array]:
    """Return a few fixed states near x₀, and controls for them."""
    return probe_points(problem, (_POINTS,), wide=False)


def _probed(problem: Problem, name: str, time: float, points: tuple[Array, Array]) -> Array:
    """Return the problem's function ``name`` at this ``time``, on these states and controls."""
    x, u = (calls.rows(array.copy()) for array in points)
    arguments: tuple[object, ...] = (time, x, u)
    if name == "terminal_cost":
        arguments = (x,)
    elif name == "diffusion" and not has_controlled_noise(problem):
        arguments = (time, x)
    return calls.evaluate(name, round(time / problem.dt), getattr(problem, name), arguments)
