"""Figure 3: the states under each drift, and each estimator's error over time."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from fkrepro.numerics.arrays import Array
from fkrepro.report import style
from fkrepro.report.curves import FLOOR
from fkrepro.report.paths import draw_paths, time_panels, time_rows, title_of
from fkrepro.results.table import DIVERGED, OVERFLOWED, Table

CARTPOLE_STATES = ("cart position (m)", "cart speed (m/s)", "pole angle (rad)", "pole rate (rad/s)")
# The axis ends here, so that a divergence does not flatten the other curves.
_CEILING = 1e8


def draw_time_series(
    paths: Table, errors: Table, labels: Mapping[str, str], states: Sequence[str] = ()
) -> Figure:
    """(a) one panel for each state; (b) one for each drift, with the median and range of trials."""
    columns = [column for column in paths.columns if column.startswith("x")]
    rows = time_rows(len(columns))
    keys = [style.plain(labels.get(name, name)) for name in errors.levels("estimator")]
    heights = [2.0 * rows, 3.0 + style.legend_shape(keys)[1]]
    figure = Figure(figsize=(style.PAGE_WIDTH, sum(heights)), layout="constrained")
    parts = figure.add_gridspec(2, 1, height_ratios=heights)
    top, bottom = figure.add_subfigure(parts[0]), figure.add_subfigure(parts[1])
    _states(top, paths, columns, states or [title_of(column) for column in columns])
    _errors(bottom, errors, keys, np.unique(paths["time"])[1:])
    return figure


def _states(figure: SubFigure, paths: Table, columns: list[str], titles: Sequence[str]) -> None:
    figure.suptitle("(a) sampled paths", x=0.01, ha="left", weight="bold", size=8)
    drifts = style.drift_colours(paths.levels("drift"))
    for axes, column in zip(time_panels(figure, titles), columns, strict=True):
        for index, (drift, colour) in enumerate(drifts.items()):
            draw_paths(axes, paths.where(drift=drift), column, color=colour, zorder=9 - index)
    handles = [Line2D([], [], color=colour) for colour in drifts.values()]
    style.legend_below(figure, handles, [style.drift_title(drift) for drift in drifts])


def _errors(figure: SubFigure, errors: Table, keys: list[str], times: Array) -> None:
    drifts, names = errors.levels("drift"), errors.levels("estimator")
    cube = errors.cube("rae", "drift", "estimator", "trial", "step").clip(FLOOR, OVERFLOWED)
    title = f"(b) error of the fitted value: median and range of {cube.shape[2]} trials"
    figure.suptitle(title, x=0.01, ha="left", weight="bold", size=8)
    top = min(10 * cube.max(), _CEILING)
    grid = figure.subplots(1, len(drifts), sharey=True, squeeze=False)[0]
    for axes, drift, by_estimator in zip(grid, drifts, cube, strict=True):
        axes.set(yscale="log", ylim=(cube.min() / 10, top), xlim=(0, times[-1]))
        axes.set(xlabel="time $t$", title=style.drift_title(drift))
        axes.grid(axis="y")
        for name, trials in zip(names, by_estimator, strict=True):
            low, median, high = np.quantile(trials, [0, 0.5, 1], axis=0)
            look = style.looks(names)[name]
            axes.fill_between(times, low, high, color=look["color"], alpha=0.18, linewidth=0)
            axes.plot(times, median, markevery=0.15 if len(times) > 1 else None, **look)
        if top > DIVERGED and (worst := np.median(by_estimator, axis=1).max()) > top:
            reach = (
                f"to $10^{{{math.log10(worst):.0f}}}$" if worst < OVERFLOWED else "and overflows"
            )
            axes.text(0.02, 0.97, f"↑ diverges off the scale, {reach}", va="top", size=7).set(
                transform=axes.transAxes, backgroundcolor="white"
            )
    grid[0].set_ylabel("relative absolute error")
    style.legend_below(figure, grid[0].lines, keys)
