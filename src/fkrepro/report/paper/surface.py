"""Figure 1: the optimal value as a surface, with paths on it."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from fkrepro.report import style
from fkrepro.results.table import Table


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
