"""The states and controls of one or two policies over time."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fkrepro.core.problem import Problem
from fkrepro.core.rollout import Rollouts
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array
from fkrepro.report import curves, style
from fkrepro.report.numbers import with_error
from fkrepro.report.paths import time_panels, time_rows, title_of

_SINGLE_PATHS = 5


@style.styled
def draw_rollouts(
    problem: Problem, runs: Mapping[str, Rollouts], states: Sequence[int], controls: Sequence[int]
) -> Figure:
    """One panel for each of the ``states`` and ``controls``, with every run in it."""
    shown = [("x", k) for k in states] + [("u", k) for k in controls]
    if not shown:
        raise FkreproError("states and controls are both empty. Choose at least one to show.")
    keys = [
        (Line2D([], [], **style.series(2 * k)), f"{name}: cost {_cost(run)}")
        for k, (name, run) in enumerate(runs.items())
    ]
    figure = curves.figure_with_legend(keys, 0.3 + 1.9 * time_rows(len(shown)))
    times, titles = problem.times, [title_of(f"{letter}{k + 1}") for letter, k in shown]
    for axes, (letter, k) in zip(time_panels(figure, titles), shown, strict=True):
        for index, run in enumerate(runs.values()):
            if letter == "x":
                _spread(axes, times, run.states[..., k], index)
            else:  # a control is held over its step
                held = run.controls[..., k].repeat(2, axis=0)
                _spread(axes, times.repeat(2)[1:-1], held, index)
        if letter == "u":
            _bounds(axes, [bound[k] for bound in problem.control_bounds])
    kept = next(iter(runs.values())).states.shape[1]
    figure.suptitle(f"Median and middle 90% of {kept} paths, and a few single ones", size=8)
    return figure


def _cost(run: Rollouts) -> str:
    return with_error(run.mean, run.standard_error, 5) if np.isfinite(run.mean) else "infinite"


def _spread(axes: Axes, times: Array, series: Array, index: int) -> None:
    """``series`` is ``(times, paths)``, and NaN from where a path escaped."""
    look, alive = style.series(2 * index), np.isfinite(series).any(axis=1)
    finite = np.where(np.isfinite(series), series, np.nan)[alive]
    if not alive.any():
        return
    low, median, high = np.nanquantile(finite, [0.05, 0.5, 0.95], axis=1)
    axes.fill_between(times[alive], low, high, color=look["color"], alpha=0.15, linewidth=0)
    axes.plot(
        times[alive], finite[:, :_SINGLE_PATHS], color=look["color"], linewidth=0.3, alpha=0.6
    )
    axes.plot(times[alive], median, zorder=4 - index, **look)


def _bounds(axes: Axes, bounds: Sequence[float]) -> None:
    """Only those that are in play: a far one would flatten the curves."""
    bottom, top = axes.get_ylim()
    for bound in bounds:
        if bottom <= bound <= top:
            axes.axhline(bound, color=style.GREY, linestyle=":", linewidth=0.8)
