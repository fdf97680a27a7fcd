"""The states and controls of one or two policies over time."""

import math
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

_SINGLE_PATHS = 5


@style.styled
def draw_rollouts(
    problem: Problem, runs: Mapping[str, Rollouts], states: Sequence[int], controls: Sequence[int]
) -> Figure:
    """One panel for each of the ``states`` and ``controls``, with every run in it."""
    shown = [("state", k) for k in states] + [("control", k) for k in controls]
    if not shown:
        raise FkreproError("states and controls are both empty. Choose at least one to show.")
    keys = [
        (Line2D([], [], **style.series(2 * k)), f"{name}: cost {_cost(run)}")
        for k, (name, run) in enumerate(runs.items())
    ]
    figure = curves.figure_with_legend(keys, 0.3 + 1.9 * math.ceil(len(shown) / 4))
    times = np.linspace(0, problem.horizon, problem.steps + 1)
    for axes, (kind, k) in zip(style.panels(figure, len(shown)), shown, strict=True):
        for index, run in enumerate(runs.values()):
            if kind == "state":
                _spread(axes, times, run.states[..., k], index)
            else:  # a control is held over its step
                held = run.controls[..., k].repeat(2, axis=0)
                _spread(axes, times.repeat(2)[1:-1], held, index)
        if kind == "control":
            _bounds(axes, [bound[k] for bound in problem.control_bounds])
        letter = "x" if kind == "state" else "u"
        axes.set(xlabel="time $t$", title=f"{kind} ${letter}_{{{k + 1}}}$")
    kept = next(iter(runs.values())).states.shape[1]
    figure.suptitle(f"Median and middle 90% of {kept} paths, and a few single ones", size=8)
    return figure


def _cost(run: Rollouts) -> str:
    return f"{run.mean:.5g} ± {run.standard_error:.2g}" if np.isfinite(run.mean) else "infinite"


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
