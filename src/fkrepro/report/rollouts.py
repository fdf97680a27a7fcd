"""States and controls over time, with one panel for each: as paths, or for one or two policies."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fkrepro import validation
from fkrepro.core.problem import Problem
from fkrepro.core.rollout import Rollouts
from fkrepro.errors import FkreproError, invalid
from fkrepro.numerics.arrays import Array
from fkrepro.report import canvas, curves, style
from fkrepro.report.text import with_error
from fkrepro.results.table import Table

_SINGLE_PATHS = 5
# More panels than these are shown only on request.
_MOST_STATES, _MOST_CONTROLS = 12, 4

Runs = Mapping[str, tuple[Rollouts, float, float]]
"""By name: a policy's kept paths, and the mean and standard error of all its rollouts."""


class Quantity(NamedTuple):
    """Which state or control it shows."""

    is_state: bool
    number: int
    title: str


def panels(
    problem: Problem, states: Any, controls: Any, state_names: Any, control_names: Any
) -> list[Quantity]:
    """From the arguments of `Evaluation.plot`."""
    found = _panels("state", states, state_names, problem.state_dim, _MOST_STATES)
    found += _panels("control", controls, control_names, problem.control_dim, _MOST_CONTROLS)
    if not found:
        raise FkreproError("states and controls are both empty. Choose at least one to show.")
    return found


@canvas.styled
def draw_rollouts(
    problem: Problem, runs: Runs, shown: list[Quantity], names: Any, ax: Axes | None
) -> Figure:
    """Every run in each panel. ``names`` replace those of the runs."""
    texts = validation.names("policy_names", list(runs) if names is None else names, len(runs))
    keys = [
        (Line2D([], [], **style.series(2 * k)), f"{style.plain(text, 40)}: cost {_cost(*cost)}")
        for k, (text, (_, *cost)) in enumerate(zip(texts, runs.values(), strict=True))
    ]
    if ax is None:
        figure = curves.figure_with_legend(keys, 0.3 + 1.9 * time_rows(len(shown)))
        grid = time_panels(figure, [panel.title for panel in shown])
        kept = runs["policy"][0].states.shape[1]
        figure.suptitle(f"Median and middle 90% of {kept} paths, and a few single ones", size=8)
    else:
        figure = canvas.figure_of(ax, len(shown), "as with states=[0], controls=[]")
        ax.set(xlabel="time $t$", title=shown[0].title)
        ax.legend(*zip(*keys, strict=True))
        grid = [ax]
    for axes, panel in zip(grid, shown, strict=True):
        _draw_panel(axes, problem, runs, panel)
    return figure


def _panels(kind: str, chosen: Any, names: Any, count: int, most: int) -> list[Quantity]:
    """``names`` has one for each of the ``count``, or one for each that is ``chosen``."""
    listed = range(min(count, most)) if chosen is None else np.ravel(chosen).tolist()
    numbers = [validation.count(f"{kind}s", k, minimum=0) for k in listed]
    if any(k >= count for k in numbers):
        raise invalid(f"{kind}s", chosen, f"Use numbers from 0 to {count - 1}.")
    letter = "x" if kind == "state" else "u"
    titles = {k: title_of(f"{letter}{k + 1}") for k in numbers}
    if names is not None:
        given = validation.names(f"{kind}_names", names, count, len(numbers))
        named = range(count) if len(given) == count else numbers
        titles = dict(zip(named, map(style.plain, given), strict=True))
    return [Quantity(kind == "state", k, titles[k]) for k in numbers]


def _draw_panel(axes: Axes, problem: Problem, runs: Runs, panel: Quantity) -> None:
    times, k = problem.times, panel.number
    for index, (paths, _, _) in enumerate(runs.values()):
        if panel.is_state:
            _spread(axes, times, paths.states[..., k], index)
        else:  # a control is held over its step
            _spread(axes, times.repeat(2)[1:-1], paths.controls[..., k].repeat(2, 0), index)
    if not panel.is_state:
        _bounds(axes, [bound[k] for bound in problem.control_bounds])


def _cost(mean: float, error: float) -> str:
    return with_error(mean, error, 5) if np.isfinite(mean) else "infinite"


def _spread(axes: Axes, times: Array, series: Array, index: int) -> None:
    """``series`` is ``(times, paths)``, and NaN from where a path escaped."""
    look, alive = style.series(2 * index), np.isfinite(series).any(axis=1)
    finite = np.where(np.isfinite(series), series, np.nan)[alive]
    if not alive.any():
        return
    low, median, high = np.nanquantile(finite, [0.05, 0.5, 0.95], axis=1)
    axes.fill_between(times[alive], low, high, color=look["color"], alpha=0.15, linewidth=0)
    axes.plot(times[alive], finite[:, :_SINGLE_PATHS], color=look["color"], lw=0.3, alpha=0.6)
    axes.plot(times[alive], median, zorder=4 - index, **look)


def _bounds(axes: Axes, bounds: Sequence[float]) -> None:
    """Only those that are in play: a far one would flatten the curves."""
    bottom, top = axes.get_ylim()
    for bound in bounds:
        if bottom <= bound <= top:
            axes.axhline(bound, color=style.GREY, linestyle=":", linewidth=0.8)


def title_of(column: str) -> str:
    """For a column such as ``x2`` or ``u1``."""
    kind = "state" if column[0] == "x" else "control"
    return f"{kind} ${column[0]}_{{{column[1:]}}}$"


def time_panels(figure: style.AnyFigure, titles: Sequence[str]) -> list[Axes]:
    """In `time_rows` rows of equal length."""
    rows = time_rows(len(titles))
    across = math.ceil(len(titles) / rows)
    return [
        figure.add_subplot(rows, across, k + 1, xlabel="time $t$", title=title)
        for k, title in enumerate(titles)
    ]


def time_rows(panels: int) -> int:
    """A page has room for four side by side."""
    return math.ceil(panels / 4)


def draw_paths(axes: Axes, paths: Table, column: str, **look: Any) -> None:
    """One thin line for each path."""
    lines = [paths.cube(name, "step", "path") for name in ("time", column)]
    axes.plot(*lines, linewidth=0.4, **look)
