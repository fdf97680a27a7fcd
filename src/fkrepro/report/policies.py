"""Pictures of a search for a policy, and the word for how such a search ends.

A *history* is a table with a row for each iteration. ``cost`` is that of the iteration's candidate,
and ``best`` is that of the policy that is kept.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fkrepro.report import style
from fkrepro.report.rollouts import TIME_ROW_HEIGHT, draw_paths, time_panels, time_rows, title_of
from fkrepro.results.table import Table

_MOST_PANELS = 12
"""Three rows of four panels fit on a page."""

_PANELS_FOR_CONTROLS = 4
"""One row is kept for the controls, however many states there are."""

_HISTORY_HEIGHT = 2.1
"""Inches for the panel of costs."""

_LATE_ITERATIONS = 4
"""How a search ends is judged on so many of its last candidates."""

_ITERATIONS_TO_JUDGE = 8
"""A method may hold still for several iterations and then jump, so a shorter run shows nothing."""

_SETTLED_WITHIN = 0.01
"""Late candidates have settled if they are within this share of the least cost."""

_LOG_SCALE_FROM = 5
"""Costs that span more than this factor get a logarithmic axis."""


def outcome(history: Table) -> str:
    """Return a few words on how a search for a policy ends, such as "settles".

    ``history`` has the cost of each iteration's policy, for one method on one problem. The search
    "diverges" if the last cost is not finite, or if the last four are all over twice the first.
    Otherwise a search of under eight iterations is too short to judge, and only "stops". A longer
    one "still improves" if its last four costs keep falling, "settles" if they are within 1% of its
    least cost, and else "does not settle".
    """
    costs = history["cost"]
    first = costs[0]
    late = costs[-_LATE_ITERATIONS:]
    iterations = len(costs) - 1
    # This says late.min() > 2·first, in a form that also makes sense if the first cost is negative.
    has_doubled = late.min() - first > abs(first)
    if not np.isfinite(costs[-1]) or has_doubled:
        return "diverges"
    if iterations < _ITERATIONS_TO_JUDGE:
        return f"stops after iteration {iterations}"
    if (np.diff(late) < 0).all():
        return "still improves"
    least = costs.min()
    return "settles" if late.max() - least <= _SETTLED_WITHIN * abs(least) else "does not settle"


def draw_solution(history: Table, paths: Table, optimum: float | None) -> Figure:
    """Draw the result of a search for a policy, and return the figure.

    The upper panel shows the costs in ``history`` by iteration, with any known ``optimum``. The
    lower ones show the states and controls along ``paths``, as many as fit on a page.
    """
    columns, note = _columns_that_fit(paths.columns)
    paths_height = TIME_ROW_HEIGHT * time_rows(len(columns))
    size = (style.PAGE_WIDTH, _HISTORY_HEIGHT + paths_height)
    figure = Figure(figsize=size, layout="constrained")
    parts = figure.add_gridspec(2, 1, height_ratios=[_HISTORY_HEIGHT, paths_height])
    top = figure.add_subfigure(parts[0])
    bottom = figure.add_subfigure(parts[1])

    top.suptitle("(a) The cost of the best policy so far", size=9)
    _draw_history(top.add_subplot(), history, optimum)

    title = "(b) Paths under the final policy"
    bottom.suptitle(f"{title}. {note}" if note else title, size=9)
    panels = time_panels(bottom, [title_of(column) for column in columns])
    for axes, column in zip(panels, columns, strict=True):
        is_state = column.startswith("x")
        rows = paths if is_state else _steps_with_controls(paths)
        draw_paths(axes, rows, column, color=style.BLUE, alpha=0.7)
    for axes in panels[1:]:
        axes.sharex(panels[0])
    return figure


def _steps_with_controls(paths: Table) -> Table:
    """Return ``paths`` without step N, whose control only repeats the one before.

    A problem with one step keeps it, since a line needs two points.
    """
    last_step = max(paths.levels("step"))
    return paths.without(step=last_step) if last_step > 1 else paths


def _columns_that_fit(columns: Sequence[str]) -> tuple[list[str], str]:
    """Return those ``columns`` of states (x1, …) and controls (u1, …) whose panels fit on a page.

    The second result is a note that says which are left out, and is empty if none is.
    """
    states = [column for column in columns if column.startswith("x")]
    controls = [column for column in columns if column.startswith("u")]
    # The controls get the panels that the states leave free, but at least one row.
    panels_for_controls = max(_PANELS_FOR_CONTROLS, _MOST_PANELS - len(states))
    shown_controls = controls[:panels_for_controls]
    shown_states = states[: _MOST_PANELS - len(shown_controls)]
    cuts = []
    if shown_states != states:
        cuts.append(f"the first {len(shown_states)} of {len(states)} states")
    if shown_controls != controls:
        cuts.append(f"the first {len(shown_controls)} of {len(controls)} controls")
    note = f"Showing only {' and '.join(cuts)}" if cuts else ""
    return shown_states + shown_controls, note


def _draw_history(axes: Axes, history: Table, optimum: float | None) -> None:
    """Draw the cost of the best policy after each iteration, and the ``optimum`` if it is known.

    Rejected candidates are left out, since one that diverged would flatten the rest.
    """
    iterations = history["iteration"]
    costs = history["best"]
    label = "measured on the search's own rollouts"
    axes.plot(iterations, costs, color=style.BLUE, marker="o", markersize=3.5, label=label)
    shown_costs = costs[np.isfinite(costs)]
    if not np.isfinite(costs).all():
        axes.set_title("An iteration without a point has no policy of finite cost yet", size=8)
    if optimum is not None:
        axes.axhline(optimum, color="black", linewidth=0.6, linestyle="--", label="optimum")
        shown_costs = np.append(shown_costs, optimum)
    # The axis is logarithmic if the costs are positive and span a large factor.
    if shown_costs.size and 0 < _LOG_SCALE_FROM * shown_costs.min() < shown_costs.max():
        axes.set_yscale("log")
    else:
        axes.ticklabel_format(axis="y", useOffset=False)
    axes.set(xlabel="iteration", ylabel="mean cost", xlim=(-0.5, iterations.max() + 0.5))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.legend()
