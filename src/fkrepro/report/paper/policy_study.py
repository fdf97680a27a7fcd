"""The picture of the policy study, in which several methods iterate from one policy."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from fkrepro.numerics.arrays import Array
from fkrepro.report import style
from fkrepro.report.names import method_title, problem_title
from fkrepro.results.table import Table

_LINEAR_UP_TO = 1.0
"""The axis is linear up to this excess, so that it can show 0 and the noise around it."""

_LARGEST_EXCESS = 1e5
"""A cost that is further above the optimum is shown as diverged."""


def draw_policy_study(history: Table, optima: Mapping[str, float]) -> Figure:
    """Draw the cost of each iteration's policy, as a percentage above the problem's optimum.

    Each problem has a panel, and each method a line. The panels share one scale. If an optimum is
    0, there are no percentages, and the excess is in units of cost.
    """
    problems = history.levels("problem")
    methods = history.levels("method")
    looks: dict[str, style.Look] = {
        method: style.series(index) | {"marker": style.marker(index)}
        for index, method in enumerate(methods)
    }
    is_in_percent = all(optima[problem] != 0 for problem in problems)

    figure = Figure(figsize=(style.PAGE_WIDTH, 3.2), layout="constrained")
    [panels] = figure.subplots(1, len(problems), sharex=True, sharey=True, squeeze=False)
    for axes, problem in zip(panels, problems, strict=True):
        axes.set_yscale("symlog", linthresh=_LINEAR_UP_TO)
        axes.set(title=style.plain(problem_title(problem), width=40), xlabel="iteration")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.yaxis.set_major_formatter("{x:,g}")
        axes.grid(axis="y")
        unit = abs(optima[problem]) / 100 if is_in_percent else 1.0
        for key, rows in history.where(problem=problem).groups("method"):
            excess = (rows["cost"] - optima[problem]) / unit
            _draw_method(axes, rows["iteration"], excess, looks[key["method"]])
    panels[0].set_ylabel(f"cost above the optimum{' (%)' if is_in_percent else ''}")

    handles = [Line2D([], [], **looks[method]) for method in methods]
    style.legend_below(figure, handles, [method_title(method) for method in methods])
    return figure


def _draw_method(axes: Axes, iterations: Array, excess: Array, look: style.Look) -> None:
    """Draw one method's ``excess`` cost over the optimum against the iteration.

    Costs that are too large for the axis are left out, and an arrow points to where the first one
    would be.
    """
    is_on_scale = excess <= _LARGEST_EXCESS  # NaN fails this too
    axes.plot(iterations, np.where(is_on_scale, excess, np.nan), **look)
    if is_on_scale.all() or not is_on_scale[0]:  # an arrow needs a point to start from
        return
    first_off_scale = np.flatnonzero(~is_on_scale)[0]
    last_on_scale = first_off_scale - 1
    axes.annotate(
        "diverged",
        xy=(iterations[last_on_scale], excess[last_on_scale]),
        xytext=(iterations[first_off_scale], 0.92),
        textcoords=("data", "axes fraction"),
        ha="center",
        size=7,
        backgroundcolor="white",
        color=look["color"],
        arrowprops={"arrowstyle": "<-", "color": look["color"], "linewidth": 0.8},
    )
