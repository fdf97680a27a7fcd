"""The paper's Figures 1 and 3, and the two that support our claims. Figure 2 is in `heatmaps`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from fkrepro.numerics.arrays import Array
from fkrepro.report import style
from fkrepro.report.curves import FLOOR
from fkrepro.report.rollouts import draw_paths, time_panels, time_rows, title_of
from fkrepro.results.table import DIVERGED, OVERFLOWED, Table

# matplotlib ships no types for its axes in three dimensions.
_Axes3D: TypeAlias = Any

CARTPOLE_STATES = ("cart position (m)", "cart speed (m/s)", "pole angle (rad)", "pole rate (rad/s)")
"""The titles of the panels in Figure 3(a)."""

# Figure 3's axis of errors ends here, so that a divergence does not flatten the other curves.
_HIGHEST_ERROR_SHOWN = 1e8
_DARK_YELLOW = "#8A8000"
_POLICY_LABELS = {"taylor_q": "Taylor Q-function policy", "hamiltonian": "Hamiltonian policy"}


def draw_surface(surface: Table, paths: Table) -> Figure:
    """Draw Figure 1: the optimal value V*(t, x) as a surface, with the sampled paths on it."""
    figure = Figure(figsize=(5.2, 4.0))
    axes: _Axes3D = figure.add_axes((0.04, 0.0, 1.0, 1.0), projection="3d", computed_zorder=False)
    # The surface's t, x and value each have the shape (time steps, nodes of the grid in x).
    t = surface.cube("time", "step", "node")
    x = surface.cube("x1", "step", "node")
    axes.plot_surface(
        t,
        x,
        surface.cube("value", "step", "node"),
        rstride=1,
        cstride=1,
        color=style.YELLOW,
        shade=False,
        edgecolor=_DARK_YELLOW,
        linewidth=0.15,
    )
    handles: list[Artist] = [Patch(facecolor=style.YELLOW, edgecolor=style.GREY, linewidth=0.3)]
    labels = ["optimal value"]

    for index, (drift, colour) in enumerate(style.drift_colours(paths.levels("drift")).items()):
        rows = paths.where(drift=drift)
        # Three arrays of the shape (paths, time steps), so each turn of the loop draws one path.
        coordinates = [rows.cube(column, "path", "step") for column in ("time", "x1", "value")]
        for times, states, values in zip(*coordinates, strict=True):
            # The paths lie above the surface, and those of the first drift on top.
            axes.plot(times, states, values, color=colour, linewidth=0.6, zorder=10 - index)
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


def draw_time_series(
    paths: Table, errors: Table, labels: Mapping[str, str], states: Sequence[str] = ()
) -> Figure:
    """Draw Figure 3: (a) each state along the sampled paths, and (b) the errors at each step.

    ``labels`` says what the legend calls each estimator. ``states`` holds the titles of the panels
    in (a), which are otherwise numbered.
    """
    # The states are in the columns x1, x2, and so on.
    state_columns = [column for column in paths.columns if column.startswith("x")]
    titles = states or [title_of(column) for column in state_columns]
    legend_labels = [style.plain(labels.get(name, name)) for name in errors.levels("estimator")]
    paths_height = 2.0 * time_rows(len(state_columns))  # in inches
    errors_height = 3.0 + style.legend_shape(legend_labels).height

    figure = Figure(figsize=(style.PAGE_WIDTH, paths_height + errors_height), layout="constrained")
    grid = figure.add_gridspec(2, 1, height_ratios=[paths_height, errors_height])
    top = figure.add_subfigure(grid[0])
    bottom = figure.add_subfigure(grid[1])
    _draw_states(top, paths, state_columns, titles)
    # Errors are measured at the steps 1…N, and not at the start.
    _draw_errors(bottom, errors, legend_labels, times=np.unique(paths["time"])[1:])
    return figure


def _draw_states(
    figure: SubFigure, paths: Table, columns: list[str], titles: Sequence[str]
) -> None:
    """Draw one panel for each of the ``columns`` of ``paths``, with a colour for each drift."""
    figure.suptitle("(a) sampled paths", x=0.01, ha="left", weight="bold", size=8)
    colours = style.drift_colours(paths.levels("drift"))
    for axes, column in zip(time_panels(figure, titles), columns, strict=True):
        for index, (drift, colour) in enumerate(colours.items()):
            zorder = 9 - index  # the paths of the first drift lie on top
            draw_paths(axes, paths.where(drift=drift), column, color=colour, zorder=zorder)
    handles = [Line2D([], [], color=colour) for colour in colours.values()]
    style.legend_below(figure, handles, [style.drift_title(drift) for drift in colours])


def _draw_errors(figure: SubFigure, errors: Table, legend_labels: list[str], times: Array) -> None:
    """Draw one panel for each drift, with each estimator's median and range over the trials.

    ``times`` has the time of each step in ``errors``. A note marks a panel whose median diverges
    beyond the top of the axis.
    """
    drifts = errors.levels("drift")
    names = errors.levels("estimator")
    looks = style.looks(names)
    rae = errors.cube("rae", "drift", "estimator", "trial", "step").clip(FLOOR, OVERFLOWED)
    # The axis reaches a decade beyond the errors at each end, unless its top is capped.
    bottom = rae.min() / 10
    top = min(10 * rae.max(), _HIGHEST_ERROR_SHOWN)

    trials = len(errors.levels("trial"))
    title = f"(b) error of the fitted value: median and range of {trials} trials"
    figure.suptitle(title, x=0.01, ha="left", weight="bold", size=8)
    [panels] = figure.subplots(1, len(drifts), sharey=True, squeeze=False)
    for axes, drift, by_estimator in zip(panels, drifts, rae, strict=True):
        axes.set(yscale="log", ylim=(bottom, top), xlim=(0, times[-1]))
        axes.set(xlabel="time $t$", title=style.drift_title(drift))
        axes.grid(axis="y")
        for name, by_trial in zip(names, by_estimator, strict=True):
            low, median, high = np.quantile(by_trial, [0, 0.5, 1], axis=0)  # each is (steps,)
            look = looks[name]
            axes.fill_between(times, low, high, color=look["color"], alpha=0.18, linewidth=0)
            marker_spacing = 0.15 if len(times) > 1 else None  # a share of the panel's diagonal
            axes.plot(times, median, markevery=marker_spacing, **look)
        medians_over_trials = np.median(by_estimator, axis=1)  # (estimators, steps)
        worst_median = medians_over_trials.max()
        diverges_off_scale = top > DIVERGED and worst_median > top
        if diverges_off_scale:
            _note_divergence(axes, worst_median)
    panels[0].set_ylabel("relative absolute error")
    style.legend_below(figure, panels[0].lines, legend_labels)


def _note_divergence(axes: Axes, worst_error: float) -> None:
    """Write in the panel's corner how far a curve goes after it leaves the axis."""
    if worst_error < OVERFLOWED:
        ending = f"to $10^{{{math.log10(worst_error):.0f}}}$"
    else:
        ending = "and overflows"
    note = axes.text(0.04, 0.96, f"↑ diverges off the scale, {ending}", va="top", size=7)
    note.set(transform=axes.transAxes, backgroundcolor="white")


def draw_bias_variance(table: Table, labels: Mapping[str, str]) -> Figure:
    """Draw each target's bias and variance against ‖D‖, if the fit at the next step is exact.

    D = Σ⁻¹(F − K) is how far the sampling drift K is from the policy's drift F, in units of the
    noise.
    """
    figure = Figure(figsize=(style.PAGE_WIDTH, 2.8), layout="constrained")
    bias_axes, variance_axes = figure.subplots(1, 2, sharex=True)
    for index, name in enumerate(table.levels("estimator")):
        rows = table.where(estimator=name)
        look = style.series(index)
        label = style.plain(labels[name])
        bias_axes.plot(rows["distance"], rows["bias_with_exact_fit"], label=label, **look)
        variance_axes.plot(rows["distance"], rows["variance"], **look)
    bias_axes.set_ylabel("bias: true value less mean target")
    variance_axes.set_ylabel("variance of the target")
    for axes in (bias_axes, variance_axes):
        axes.set_xlabel(r"size of the drift correction, $\|D\|$")
        axes.margins(x=0)
    style.legend_below(figure, *bias_axes.get_legend_handles_labels())
    return figure


def draw_policy_gaps(table: Table) -> Figure:
    """Draw how far above the optimal cost each policy update lands, against Δt."""
    figure = Figure(figsize=(style.PAGE_WIDTH / 2 + 0.6, 3.0), layout="constrained")
    axes = figure.subplots()
    for index, policy in enumerate(table.levels("policy")):
        rows = table.where(policy=policy)
        gaps = np.maximum(np.abs(rows["gap"]), np.finfo(float).eps)  # a log axis cannot show 0
        # Every second colour gives blue and then vermilion, as for Taylor and EM elsewhere.
        look = style.series(2 * index)
        label = _POLICY_LABELS[policy]
        axes.loglog(rows["dt"], gaps, marker=style.marker(index), label=label, **look)
    axes.set_xticks(table.levels("dt"), [f"{dt:g}" for dt in table.levels("dt")])
    axes.minorticks_off()
    axes.grid(axis="y")
    axes.set(xlabel=r"time step $\Delta t$", ylabel="relative excess over the optimal cost")
    axes.legend(loc="center right", frameon=True, edgecolor="none", framealpha=1)
    return figure
