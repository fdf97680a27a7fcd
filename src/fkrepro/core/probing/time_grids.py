"""Checks that a problem does not depend on its time grid, or on the round-off of its times.

The checks call its functions at a few trial states near x₀. They ignore any error there, since the
paths may never visit those states, and the simulation reports the error if they do.
"""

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
    """Warn once if a function of ``problem`` changes when the problem is given fewer steps.

    ``coarse_copies`` are the problem with fewer steps. A function that reads ``dt`` or ``steps``
    gives other values in such a copy, even at the same time and state.
    """
    for coarse in coarse_copies:
        for name in ("drift", "diffusion", "running_cost", "terminal_cost"):
            time = _first_time_of_difference(name, problem, coarse)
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

    The step then gets the value from before the jump, which the user hardly intends. For example,
    ``table[int(252 * t)]`` reads the previous day if 252·t falls just short of a whole number. We
    skip a time such as 0.5 that a float holds exactly, since round-off plays no part there.
    """
    if name == "terminal_cost":  # it does not depend on the time
        return
    points = _trial_points(problem)

    def around(time: float) -> Array:
        """Return the function's values at this ``time`` and just after it."""
        later = time * (1 + _TIME_ROUND_OFF)
        return np.array([_values_at(problem, name, t, points) for t in (time, later)])

    for i in np.unique(np.linspace(0, problem.steps - 1, _MOST_STEPS).astype(int)).tolist():
        exact = exact_time(i, problem.horizon, problem.steps)
        time = float(exact)
        if time == exact:
            continue
        # We skip a time at which the function raises, or gives two results of different shapes.
        with suppress(FkreproError, ValueError):
            values = around(time)
            change = np.ptp(values, axis=0).max()
            if change <= _LEAST_JUMP * np.abs(values).max():
                continue
            # Where a smooth function crosses zero, any change is large beside its value. So the
            # change must also be large beside the value half a step later.
            is_jump = change > _LEAST_JUMP * np.abs(around(time + problem.dt / 2)).max()
            if is_jump and np.array_equal(values, around(time)):  # a random change would not repeat
                yield Fault(
                    f"{name} jumps within round-off after t={time!r}, the time of step {i}, so "
                    "that step gets the value from before the jump. If it should get the later "
                    "one, index a table with round(t / dt), or move the threshold back by half a "
                    "step. If not, move it on by half a step.",
                    is_certain=False,
                )
                return


def _first_time_of_difference(name: str, problem: Problem, coarse: Problem) -> float | None:
    """Return the first time at which the function ``name`` differs between the two problems.

    ``coarse`` is ``problem`` with fewer steps. We compare the functions at a few trial states, at
    the time of each coarse step or, for the terminal cost, at T. Return ``None`` if they agree.
    """
    if not callable(getattr(problem, name)):  # the diffusion may be a constant matrix
        return None
    points = _trial_points(problem)
    *step_times, horizon = coarse.times.tolist()
    times = [horizon] if name == "terminal_cost" else step_times
    for time in times:
        # We skip a time at which a function raises. If that matters, the simulation reports it.
        with suppress(FkreproError), np.errstate(all="ignore"):
            values = _values_at(problem, name, time, points)
            coarse_values = _values_at(coarse, name, time, points)
            is_same = values.shape == coarse_values.shape and np.allclose(
                coarse_values, values, rtol=round_off(problem), atol=0, equal_nan=True
            )
            if not is_same:
                return float(time)
    return None


def _trial_points(problem: Problem) -> tuple[Array, Array]:
    """Return a few fixed states near x₀, and controls for them."""
    return probe_points(problem, (_POINTS,), wide=False)


def _values_at(problem: Problem, name: str, time: float, points: tuple[Array, Array]) -> Array:
    """Call the problem's function ``name`` at this ``time``, on the ``points`` (x, u)."""
    x, u = (calls.rows(array.copy()) for array in points)  # the function may write into them
    arguments: tuple[object, ...] = (time, x, u)
    if name == "terminal_cost":
        arguments = (x,)
    elif name == "diffusion" and not has_controlled_noise(problem):
        arguments = (time, x)
    step = round(time / problem.dt)  # only for the message of an error
    return calls.evaluate(name, step, getattr(problem, name), arguments)
