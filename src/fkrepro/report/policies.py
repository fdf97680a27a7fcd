"""Pictures of a search for a policy, and the word for how such a search ends.

A *history* is a table with a row for each iteration. ``cost`` is that of the iteration's candidate,
and ``best`` is that of the policy that is kept.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from fkrepro.numerics.arrays import Array
from fkrepro.report import style
from fkrepro.report.rollouts import TIME_ROW_HEIGHT, draw_paths, time_panels, time_rows, title_of
from fkrepro.report.text import magnitude, number
from fkrepro.results.table import DIVERGED, Table

_MOST_PANELS = 12
"""Three rows of four panels fit on a page."""

_PANELS_FOR_CONTROLS = 4
"""One row is kept for the controls, however many states there are."""

_HISTORY_HEIGHT = 2.6
"""Inches for the panel of costs."""

_LATE_ITERATIONS = 4
"""How a search ends is judged on so many of its last candidates."""

_ITERATIONS_TO_JUDGE = 8
"""A method may hold still for several iterations and then jump, so a shorter run shows nothing."""

_SETTLED_WITHIN = 0.01
"""Late candidates have settled if they are within this share of the least cost."""

_LOG_SCALE_FROM = 5
"""Costs that span more than this factor get a logarithmic axis."""

# These are shares of a panel's height.
_MARGIN = 0.06
_ROW_OF_CROSSES = 0.08
_ALL_ROWS_OF_CROSSES = 0.5


def outcome(history: Table) -> str:
    """Return a few words on how one method's candidates end on one problem, such as "settles".

    It "diverges" if the last cost is not finite, or the last four are all over twice the first.
    Otherwise a run of under eight iterations only "stops". A longer one "still improves" if those
    four fall at every step, and else "settles" if they are within 1% of its least cost.
    """
    costs = history["cost"]
    first = costs[0]
    late = costs[-_LATE_ITERATIONS:]
    iterations = len(costs) - 1
    has_doubled = late.min() - first > abs(first)  # in this form, it holds for negative costs too
    if not np.isfinite(costs[-1]) or has_doubled:
        return "diverges"
    if iterations < _ITERATIONS_TO_JUDGE:
        return f"stops after iteration {iterations}"
    if (np.diff(late) < 0).all():
        return "still improves"
    least = costs.min()
    return "settles" if late.max() - least <= _SETTLED_WITHIN * abs(least) else "does not settle"


def draw_solution(history: Table, paths: Table, optimum: float | None) -> Figure:
    """Draw one solve: its costs by iteration above, and its first states and controls below."""
    columns, note = _columns_that_fit(paths.columns)
    paths_height = TIME_ROW_HEIGHT * time_rows(len(columns))
    size = (style.PAGE_WIDTH, _HISTORY_HEIGHT + paths_height)
    figure = Figure(figsize=size, layout="constrained")
    parts = figure.add_gridspec(2, 1, height_ratios=[_HISTORY_HEIGHT, paths_height])
    top = figure.add_subfigure(parts[0])
    bottom = figure.add_subfigure(parts[1])

    top.suptitle("Costs on the solver's own rollouts, which share one sampling error", size=8)
    _draw_history(top.add_subplot(), history, optimum)
    _add_legend(top, history.levels("method"), has_optimum=optimum is not None)

    if note:
        bottom.suptitle(note, size=8)
    panels = time_panels(bottom, [title_of(column) for column in columns])
    for axes, column in zip(panels, columns, strict=True):
        is_state = column.startswith("x")
        colour = style.BLUE if is_state else style.VERMILION
        draw_paths(axes, paths, column, color=colour, alpha=0.7)
    return figure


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
    """Draw each method's candidates as points, and the cost of its kept policy as a line.

    A method whose candidates leave the scale gets a row of crosses at the top. Each iteration
    proposes a candidate policy, whose cost is in the column "cost". The column "best" has the cost
    of the policy that is kept so far.
    """
    lowest, highest = _cost_range(history, optimum)
    by_method = {method: history.where(method=method) for method in history.levels("method")}
    # A cost of NaN fails the comparison, and so counts as off the scale too.
    off_scale = [name for name, rows in by_method.items() if not (rows["cost"] <= highest).all()]
    # The rows of crosses get thinner if they would take up too large a share of the panel.
    row_height = min(_ROW_OF_CROSSES, _ALL_ROWS_OF_CROSSES / max(len(off_scale), 1))
    _set_cost_axis(axes, lowest, highest, kept_free=row_height * len(off_scale))

    for index, (method, rows) in enumerate(by_method.items()):
        look = style.series(index)
        iterations = rows["iteration"]
        costs = rows["cost"]
        is_on_scale = costs <= highest
        kept_costs = np.where(rows["best"] <= highest, rows["best"], np.nan)  # NaN is not drawn
        axes.step(iterations, kept_costs, where="post", **look)
        axes.plot(
            iterations[is_on_scale],
            costs[is_on_scale],
            style.marker(index),
            ms=2.5,
            color=look["color"],
        )
        if method in off_scale:
            # The crosses stand a quarter of the way down their row, to leave room for their texts.
            height = 1 - row_height * (off_scale.index(method) + 0.25)
            _draw_crosses(
                axes, iterations[~is_on_scale], costs[~is_on_scale], height, look["color"]
            )
    if optimum is not None:
        axes.axhline(optimum, color="black", linewidth=0.6, zorder=1)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set_xlabel("iteration")
    axes.set_ylabel("cost of each candidate (points)\nand of the one kept (line)")


def _cost_range(history: Table, optimum: float | None) -> tuple[float, float]:
    """Return the lowest and highest cost that the axis of a search's history should show.

    The range holds the ``optimum`` and the costs of the kept policies, with half their spread free
    above. Candidates do not count, since one that diverged would flatten all the others.
    """
    kept_costs = history["best"]
    costs = kept_costs if optimum is None else np.append(kept_costs, optimum)
    finite = costs[np.isfinite(costs)]
    if not finite.size:  # there is nothing to show, and any range will do
        finite = np.ones(1)
    lowest = float(finite.min())
    highest = float(finite.max())
    # A flat history has no spread, and gets 2% of its cost, or a tiny range if that cost is 0.
    least_room = max(0.02 * abs(lowest), 1e-9)
    room_above = max((highest - lowest) / 2, least_room)
    return lowest, highest + room_above


def _set_cost_axis(axes: Axes, lowest: float, highest: float, kept_free: float) -> None:
    """Scale the vertical axis to the costs, and leave the share ``kept_free`` empty at the top.

    The axis is logarithmic if the costs are positive and span a large factor.
    """
    # Both heights are multiples of the height that the costs take up, which is 1 - kept_free of
    # the axis. On a logarithmic axis, such a multiple becomes a power of highest / lowest.
    axis_height = 1 / (1 - kept_free)
    room_above = axis_height - 1 + _MARGIN
    if lowest > 0 and highest > _LOG_SCALE_FROM * lowest:
        ratio = highest / lowest
        axes.set(yscale="log", ylim=(lowest / ratio**_MARGIN, highest * ratio**room_above))
    else:
        span = highest - lowest
        axes.set_ylim(lowest - _MARGIN * span, highest + room_above * span)


def _draw_crosses(axes: Axes, iterations: Array, costs: Array, height: float, colour: str) -> None:
    """Mark each of ``iterations`` by a cross, and write its cost below.

    The crosses stand at ``height``, which is 0 at the panel's bottom and 1 at its top.
    """
    transform = axes.get_xaxis_transform()
    axes.plot(iterations, np.full(len(iterations), height), "x", color=colour, transform=transform)
    for iteration, cost in zip(iterations, costs, strict=True):
        axes.annotate(
            number(cost, 2) if abs(cost) < DIVERGED else magnitude(cost).replace("inf", "∞"),
            xy=(iteration, height),
            xycoords=transform,
            xytext=(0, -4),
            textcoords="offset points",
            size=6,
            color=colour,
            ha="center",
            va="top",
        )


def _add_legend(figure: style.AnyFigure, methods: list[str], *, has_optimum: bool) -> None:
    """Add a legend of the methods, the crosses and perhaps the optimum, below the panels."""
    handles = {
        method: Line2D([], [], marker=style.marker(index), **style.series(index))
        for index, method in enumerate(methods)
    }
    handles["off the scale, with its cost"] = Line2D(
        [], [], color=style.GREY, marker="x", linestyle="none"
    )
    if has_optimum:
        handles["optimum"] = Line2D([], [], color="black", linewidth=0.6)
    style.legend_below(figure, list(handles.values()), list(handles))
