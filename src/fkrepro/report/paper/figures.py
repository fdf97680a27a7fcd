"""The paper's Figures 1 to 3, and the two that support our claims."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from fkrepro.numerics.arrays import Array
from fkrepro.report import style
from fkrepro.report.curves import FLOOR
from fkrepro.report.rollouts import draw_paths, time_panels, time_rows, title_of
from fkrepro.report.text import magnitude, number
from fkrepro.results.table import DIVERGED, OVERFLOWED, Table

# Inches. The layout is explicit, so that cells keep their size for any number of estimators.
_CELL_WIDTH, _CELL_HEIGHT = 0.345, 0.185
_LEFT, _BOTTOM, _GAP, _LINE = 0.55, 1.15, 0.12, 0.14
_LETTERS_PER_INCH = 12  # of a bold heading
_BRIGHTNESS = np.array([0.299, 0.587, 0.114])  # of red, green and blue, to the eye
_SHADES = 32  # for each power of ten

CARTPOLE_STATES = ("cart position (m)", "cart speed (m/s)", "pole angle (rad)", "pole rate (rad/s)")
# The axis ends here, so that a divergence does not flatten the other curves.
_CEILING = 1e8


def draw_surface(surface: Table, paths: Table) -> Figure:
    """V*(t, x) in yellow, and (t, X, V*(t, X)) along each path."""
    figure = Figure(figsize=(5.2, 4.0))
    axes: Any = figure.add_axes((0.04, 0.0, 1.0, 1.0), projection="3d", computed_zorder=False)
    t, x, value = (surface.cube(column, "step", "node") for column in ("time", "x1", "value"))
    look = {"color": style.YELLOW, "shade": False, "edgecolor": "#8A8000", "linewidth": 0.15}
    axes.plot_surface(t, x, value, rstride=1, cstride=1, **look)
    handles: list[Any] = [Patch(facecolor=style.YELLOW, edgecolor=style.GREY, linewidth=0.3)]
    labels = ["optimal value"]
    for index, (drift, colour) in enumerate(style.drift_colours(paths.levels("drift")).items()):
        rows = paths.where(drift=drift)
        lines = (rows.cube(column, "path", "step") for column in ("time", "x1", "value"))
        for line in zip(*lines, strict=True):
            axes.plot(*line, color=colour, linewidth=0.6, zorder=10 - index)
        handles.append(Line2D([], [], color=colour))
        labels.append(style.drift_title(drift))
    axes.set(xlabel="time $t$", ylabel="state $x$", zlabel="$V^*(t, x)$")
    axes.set(xlim=(t.min(), t.max()), ylim=(x.min(), x.max()))
    axes.locator_params(nbins=6, integer=True)
    axes.tick_params(pad=0)
    axes.view_init(elev=36, azim=-118)
    axes.set_box_aspect((1.25, 1.1, 0.7))
    for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
        axis.set_pane_color("white")
    figure.legend(handles, labels, loc="upper left")
    return figure


def draw_heatmaps(errors: Table, labels: Mapping[str, str]) -> Figure:
    """One row of panels for each estimator and one column for each drift, on one log scale."""
    errors = Table(errors.columns, sorted(errors.rows, key=lambda row: row[2:4]))
    drifts, names = errors.levels("drift"), errors.levels("estimator")
    sizes, samples = errors.levels("basis_size"), errors.levels("samples")
    with np.errstate(over="ignore"):
        means = errors.cube("rae", "estimator", "drift", "basis_size", "samples", "trial").mean(-1)
    width, height = max(len(samples) * _CELL_WIDTH, 2.0), max(len(sizes) * _CELL_HEIGHT, 1.2)
    across = max(len(drifts) * (width + _GAP), 4.0)
    headings = [style.plain(labels.get(n, n), int(across * _LETTERS_PER_INCH)) for n in names]
    letters = int(width * _LETTERS_PER_INCH) + 9
    titles = [f"({chr(97 + k)}) {style.drift_title(d, letters)}" for k, d in enumerate(drifts)]
    pitch = height + _height(headings)
    figure = Figure(figsize=(_LEFT + across, _BOTTOM + len(names) * pitch + _height(titles)))
    scale = _colour_scale(means)
    for row, column in np.ndindex(len(names), len(drifts)):
        left, bottom = _LEFT + column * (width + _GAP), _BOTTOM + (len(names) - 1 - row) * pitch
        axes = _axes_at(figure, left, bottom, width, height)
        _panel(axes, means[row, column], scale)
        first, last = column == 0, row == len(names) - 1
        axes.set_yticks(range(len(sizes) * first), map(str, sizes * first))
        axes.set_xticks(range(len(samples) * last), map(str, samples * last))
        if first:
            axes.set_ylabel("basis functions")
            axes.set_title(headings[row], loc="left", weight="bold", y=1, pad=3)
        if last:
            axes.set_xlabel("samples")
        if row == 0:
            title = figure.text(left + width / 2, bottom + pitch, titles[column])
            title.set(transform=figure.dpi_scale_trans, ha="center", va="bottom")
    _colour_bar(figure, scale, len(errors.levels("trial")))
    return figure


def _height(texts: list[str]) -> float:
    return _GAP + _LINE * max(text.count("\n") + 1 for text in texts)


def _axes_at(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    across, up = figure.get_size_inches()
    return figure.add_axes((left / across, bottom / up, width / across, height / up))


def _colour_scale(means: Array) -> ScalarMappable:
    """Blue is better than a constant and red is worse, with a jump in colour at an RAE of 1."""
    below = max(-math.floor(math.log10(np.clip(means.min(), 1e-16, 1.0))), 1)
    above = round(math.log10(DIVERGED))
    better = colormaps["Blues"](np.linspace(0.95, 0.2, _SHADES * below))
    worse = colormaps["YlOrRd"](np.linspace(0.35, 1.0, _SHADES * above))
    colours = ListedColormap(np.vstack([better, worse])).with_extremes(over=style.DIVERGED_GREY)
    return ScalarMappable(LogNorm(10.0**-below, DIVERGED), colours)


def _panel(axes: Axes, means: Array, scale: ScalarMappable) -> None:
    colours = scale.to_rgba(np.clip(means, 1e-16, 10 * DIVERGED))
    edges = [np.arange(length + 1) - 0.5 for length in means.shape[::-1]]
    axes.pcolormesh(*edges, colours, edgecolors="white", linewidth=0.3)
    is_dark = colours[..., :3] @ _BRIGHTNESS < 0.5
    for (row, column), mean in np.ndenumerate(means):
        text, ink = _cell_text(mean), "white" if is_dark[row, column] else "black"
        axes.text(column, row, text, color=ink, size=6.5, ha="center", va="center_baseline")
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)


def _cell_text(mean: float) -> str:
    """A cell has room for about five characters."""
    if mean > DIVERGED:
        return magnitude(mean)
    return f"{mean:.0e}".replace("e-0", "e-") if mean < 1e-3 else number(mean, 2).removeprefix("0")


def _colour_bar(figure: Figure, scale: ScalarMappable, trials: int) -> None:
    width = min(figure.get_size_inches()[0] - 0.8, 4.5)
    axes = _axes_at(figure, (figure.get_size_inches()[0] - width) / 2 + 0.2, 0.55, width, 0.1)
    bar = figure.colorbar(scale, axes, orientation="horizontal", extend="max")
    bar.minorticks_off()
    low = round(math.log10(axes.get_xlim()[0]))
    stride = 1 + (3 - low) // 9
    powers = [power for power in range(low, 4) if power % stride == 0]
    bar.set_ticks([10.0**p for p in powers], labels=[f"{10.0**p:g}" for p in powers])
    over = f"steps and {trials} trials" if trials > 1 else "steps"
    bar.set_label(f"RAE, mean over {over}\n(blue: better than a constant; grey: diverged)")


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
            end = f"to $10^{{{math.log10(worst):.0f}}}$" if worst < OVERFLOWED else "and overflows"
            note = axes.text(0.04, 0.96, f"↑ diverges off the scale, {end}", va="top", size=7)
            note.set(transform=axes.transAxes, backgroundcolor="white")
    grid[0].set_ylabel("relative absolute error")
    style.legend_below(figure, grid[0].lines, keys)


def draw_bias_variance(table: Table, labels: Mapping[str, str]) -> Figure:
    """Each target's bias and variance against ‖D‖, with the bound of Proposition 3.3."""
    figure = Figure(figsize=(style.PAGE_WIDTH, 3.0), layout="constrained")
    bias, variance = figure.subplots(1, 2, sharex=True)
    for index, name in enumerate(table.levels("estimator")):
        rows, look = table.where(estimator=name), style.series(index)
        label = style.plain(labels[name])
        bias.plot(rows["distance"], np.abs(rows["bias"]), label=label, **look)
        variance.plot(rows["distance"], rows["variance"], **look)
    bias.plot(rows["distance"], rows["bound"], color="black", lw=0.8, label="bound of Prop. 3.3")
    bias.set_yscale("log")
    for axes, title in ((bias, "(a) size of the bias"), (variance, "(b) variance")):
        axes.set(xlabel=r"distance from the policy, $\|D\|$", title=title)
        axes.margins(x=0)
    style.legend_below(figure, *bias.get_legend_handles_labels())
    return figure


def draw_policy_gaps(table: Table) -> Figure:
    """How far above the optimum each policy update lands, against Δt."""
    figure = Figure(figsize=(style.PAGE_WIDTH / 2 + 0.6, 3.0), layout="constrained")
    axes = figure.subplots()
    names = {"taylor_q": "Taylor Q-function policy", "hamiltonian": "Hamiltonian policy"}
    for index, policy in enumerate(table.levels("policy")):
        rows, look = table.where(policy=policy), style.series(2 * index)
        gaps = np.maximum(np.abs(rows["gap"]), np.finfo(float).eps)
        axes.loglog(rows["dt"], gaps, marker=style.marker(index), label=names[policy], **look)
    axes.set_xticks(table.levels("dt"), [f"{dt:g}" for dt in table.levels("dt")])
    axes.minorticks_off()
    axes.grid(axis="y")
    axes.set(xlabel=r"time step $\Delta t$", ylabel="relative gap to the optimal cost")
    axes.legend(loc="center right", frameon=True, edgecolor="none", framealpha=1)
    return figure
