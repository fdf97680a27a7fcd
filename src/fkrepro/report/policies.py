"""Cost against iteration, how each iteration ends, and closed-loop paths."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from fkrepro.numerics.arrays import Array
from fkrepro.report import style
from fkrepro.report.rollouts import draw_paths, time_panels, time_rows, title_of
from fkrepro.report.text import magnitude, number
from fkrepro.results.table import DIVERGED, Table

# Three rows of panels fit on a page, and one of them is kept for the controls.
_MOST_PANELS, _MOST_CONTROLS = 12, 4
# What `outcome` calls settled, as a share of the least cost, and diverged, as a multiple.
_SETTLED = 0.01
_RUN_AWAY = 2.0
# A method may hold still for several iterations and then jump, so a shorter run shows nothing.
_ENOUGH, _LATE = 8, 4
# Shares of a panel's height: the margin around the costs, and one row of crosses with their labels.
_MARGIN, _CROSSES = 0.06, 0.08


def outcome(history: Table) -> str:
    """How one method's candidates end on one problem.

    It diverges if the last is infinite, or the last four all cost over twice the first policy.
    A run of at least eight iterations settles if those four no longer fall at every step, and are
    within 1% of its least.
    """
    costs = history["cost"]
    late = costs[-_LATE:]
    if not np.isfinite(costs[-1]) or late.min() - costs[0] > (_RUN_AWAY - 1) * abs(costs[0]):
        return "diverges"
    if (iterations := len(costs) - 1) < _ENOUGH:
        return f"stops after iteration {iterations}"
    if (np.diff(late) < 0).all():
        return "still improves"
    least = costs.min()
    return "settles" if late.max() - least <= _SETTLED * abs(least) else "does not settle"


def draw_policy_study(history: Table, optima: dict[str, float]) -> Figure:
    """One panel for each problem, with one line for each method."""
    figure = Figure(figsize=(style.PAGE_WIDTH, 3.5), layout="constrained")
    problems = history.levels("problem")
    panels = time_panels(figure, [style.plain(problem) for problem in problems])
    for axes, problem in zip(panels, problems, strict=True):
        _history(axes, history.where(problem=problem), optima[problem])
    _legend(figure, history.levels("method"), has_optimum=True)
    return figure


def draw_solution(history: Table, paths: Table, optimum: float | None) -> Figure:
    """The cost history above, and one panel for each of the first states and controls below."""
    columns, note = _first_few(paths.columns[3:])
    rows = time_rows(len(columns))
    figure = Figure(figsize=(style.PAGE_WIDTH, 2.6 + 1.9 * rows), layout="constrained")
    parts = figure.add_gridspec(2, 1, height_ratios=[2.6, 1.9 * rows])
    top, bottom = figure.add_subfigure(parts[0]), figure.add_subfigure(parts[1])
    top.suptitle("Costs on the solver's own rollouts, which share one sampling error", size=8)
    _history(top.add_subplot(), history, optimum)
    _legend(top, history.levels("method"), has_optimum=optimum is not None)
    if note:
        bottom.suptitle(note, size=8)
    panels = time_panels(bottom, [title_of(column) for column in columns])
    for axes, column in zip(panels, columns, strict=True):
        colour = style.BLUE if column[0] == "x" else style.VERMILION
        draw_paths(axes, paths, column, color=colour, alpha=0.7)
    return figure


def _first_few(columns: Sequence[str]) -> tuple[list[str], str]:
    """The states and controls that get a panel, and a note if some do not."""
    states, controls = ([c for c in columns if c[0] == letter] for letter in "xu")
    few_controls = controls[: max(_MOST_CONTROLS, _MOST_PANELS - len(states))]
    few_states = states[: _MOST_PANELS - len(few_controls)]
    kinds = {"states": (few_states, states), "controls": (few_controls, controls)}
    cut = [f"the first {len(a)} of {len(b)} {kind}" for kind, (a, b) in kinds.items() if a != b]
    return few_states + few_controls, f"Showing only {' and '.join(cut)}" if cut else ""


def _history(axes: Axes, history: Table, optimum: float | None) -> None:
    lowest, highest = _range(history, optimum)
    methods = history.levels("method")
    wild = [m for m in methods if not (history.where(method=m)["cost"] <= highest).all()]
    # Each method that leaves the scale gets a row of crosses above it.
    crosses = min(_CROSSES, 0.5 / max(len(wild), 1))
    room = 1 / (1 - crosses * len(wild)) - 1 + _MARGIN
    if lowest > 0 and highest > 5 * lowest:
        span = highest / lowest
        axes.set(yscale="log", ylim=(lowest / span**_MARGIN, highest * span**room))
    else:
        span = highest - lowest
        axes.set_ylim(lowest - _MARGIN * span, highest + room * span)
    for index, method in enumerate(methods):
        rows, look = history.where(method=method), style.series(index)
        steps, costs, shown = rows["iteration"], rows["cost"], rows["cost"] <= highest
        best = np.where(rows["best"] <= highest, rows["best"], np.nan)
        axes.step(steps, best, where="post", **look)
        axes.plot(steps[shown], costs[shown], style.marker(index), ms=2.5, color=look["color"])
        if method in wild:
            height = 1 - crosses * (wild.index(method) + 0.25)
            _crosses(axes, steps[~shown], costs[~shown], height, look["color"])
    if optimum is not None:
        axes.axhline(optimum, color="black", linewidth=0.6, zorder=1)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(
        xlabel="iteration", ylabel="cost of each candidate (points)\nand of the one kept (line)"
    )


def _crosses(axes: Axes, steps: Array, costs: Array, height: float, colour: str) -> None:
    """At this share of the panel's ``height``, each with its cost below it."""
    place = axes.get_xaxis_transform()
    axes.plot(steps, np.full(len(steps), height), "x", color=colour, transform=place)
    for step, cost in zip(steps, costs, strict=True):
        text = number(cost, 2) if abs(cost) < DIVERGED else magnitude(cost)
        label = axes.annotate(text, (step, height), (0, -4), place, "offset points", size=6)
        label.set(color=colour, ha="center", va="top")


def _range(history: Table, optimum: float | None) -> tuple[float, float]:
    """The whole descent and some room above it. Wild candidates would flatten the rest."""
    costs = np.append(history["best"], [] if optimum is None else optimum)
    finite = costs[np.isfinite(costs)] if np.isfinite(costs).any() else np.ones(1)
    lowest, start = float(finite.min()), float(finite.max())
    return lowest, start + max((start - lowest) / 2, 0.02 * abs(lowest), 1e-9)


def _legend(figure: style.AnyFigure, methods: list[str], *, has_optimum: bool) -> None:
    lines = (Line2D([], [], marker=style.marker(k), **style.series(k)) for k in range(len(methods)))
    keys = dict(zip(methods, lines, strict=True))
    keys["off the scale, with its cost"] = Line2D([], [], color=style.GREY, marker="x", ls="none")
    if has_optimum:
        keys["optimum"] = Line2D([], [], color="black", linewidth=0.6)
    style.legend_below(figure, list(keys.values()), list(keys))
