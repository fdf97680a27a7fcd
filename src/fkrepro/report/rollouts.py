"""Pictures of states and controls over time, with one panel for each state or control."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fkrepro import validation
from fkrepro.core.problem import Problem
from fkrepro.core.rollout import Rollouts
from fkrepro.errors import FkreproError, invalid
from fkrepro.numerics.arrays import Array
from fkrepro.report import canvas, pages, style
from fkrepro.report.text import with_error
from fkrepro.results.table import Table

_SINGLE_PATHS = 5
"""So many paths are drawn one by one. More would hide the median."""

_DEFAULT_PANELS = {"state": 12, "control": 4}
"""These fill a page, so any further states and controls are shown only on request."""

_PANELS_ACROSS = 4
"""A page has room for so many side by side."""

TIME_ROW_HEIGHT = 1.9
"""Inches for each row of panels."""


class PolicyPaths(NamedTuple):
    """Some paths of a policy, and its mean cost and standard error over all its rollouts."""

    paths: Rollouts
    cost: float
    standard_error: float


class Quantity(NamedTuple):
    """The state or control that one panel shows. ``number`` counts from 0."""

    is_state: bool
    number: int
    title: str


def chosen_quantities(
    problem: Problem,
    states: Sequence[int] | None,
    controls: Sequence[int] | None,
    state_names: Sequence[str] | None,
    control_names: Sequence[str] | None,
) -> list[Quantity]:
    """Check the user's choice of states and controls to plot, and return them with their titles."""
    quantities = _quantities("state", states, state_names, problem.state_dim)
    quantities += _quantities("control", controls, control_names, problem.control_dim)
    if not quantities:
        raise FkreproError("states and controls are both empty. Choose at least one to show.")
    return quantities


def _quantities(
    kind: Literal["state", "control"],
    chosen: Sequence[int] | None,
    names: Sequence[str] | None,
    count: int,
) -> list[Quantity]:
    """Return the states or the controls to plot, each with the title of its panel.

    The problem has ``count`` of this ``kind``. ``chosen`` holds the indices to plot, by default the
    first few. ``names`` may hold a title for each of the ``count``, or only for each chosen one.
    """
    if chosen is None:
        indices = list(range(min(count, _DEFAULT_PANELS[kind])))
    else:
        indices = [validation.count(f"{kind}s", k, minimum=0) for k in np.ravel(chosen).tolist()]
    if any(k >= count for k in indices):
        raise invalid(f"{kind}s", chosen, f"Use numbers from 0 to {count - 1}.")

    if names is None:
        letter = "x" if kind == "state" else "u"
        titles = {k: title_of(f"{letter}{k + 1}") for k in indices}
    else:
        texts = validation.names(f"{kind}_names", names, count, len(indices))
        all_are_named = len(texts) == count
        named_indices = range(count) if all_are_named else indices
        titles = {k: style.plain(text) for k, text in zip(named_indices, texts, strict=True)}
    return [Quantity(is_state=kind == "state", number=k, title=titles[k]) for k in indices]


@canvas.styled
def draw_rollouts(
    problem: Problem,
    policies: Mapping[str, PolicyPaths],
    quantities: list[Quantity],
    names: Sequence[str] | None,
    ax: Axes | None,
) -> Figure:
    """Draw one panel for each of ``quantities``, with the paths of every policy in each.

    The legend calls the policies by their keys, unless the user gives other ``names``. If ``ax`` is
    given, there must be one quantity, which is drawn there.
    """
    texts = list(policies) if names is None else names
    texts = validation.names("policy_names", texts, len(policies))
    runs = list(policies.values())
    handles = [Line2D([], [], **_look_of_policy(index)) for index in range(len(runs))]
    labels = [_label_with_cost(text, run) for text, run in zip(texts, runs, strict=True)]

    if ax is None:
        _, path_count, _ = runs[0].paths.states.shape  # (times, paths, n), for every policy
        keys = [*zip(handles, labels, strict=True), *_keys_for_lines(path_count)]
        figure = pages.figure_with_legend(keys, TIME_ROW_HEIGHT * time_rows(len(quantities)))
        panels = time_panels(figure, [quantity.title for quantity in quantities])
    else:
        figure = canvas.figure_of(ax, len(quantities), "as with states=[0], controls=[]")
        ax.set(xlabel="time $t$", title=quantities[0].title)
        ax.legend(handles, labels)
        panels = [ax]
    for axes, quantity in zip(panels, quantities, strict=True):
        _draw_quantity(axes, problem, runs, quantity)
    return figure


def _keys_for_lines(path_count: int) -> list[pages.LegendKey]:
    """Return the legend's entries for the thick lines, the bands and the thin lines."""
    looks: dict[str, style.Look] = {
        f"median of {path_count} paths": {},
        "their middle 90%": {"linewidth": 6, "alpha": 0.25, "solid_capstyle": "butt"},
        "single paths": {"linewidth": 0.3},
    }
    return [
        pages.LegendKey(Line2D([], [], color=style.GREY, **look), text)
        for text, look in looks.items()
    ]


def _look_of_policy(index: int) -> style.Look:
    """Return the colour and dashes of the index-th policy: blue first, and then vermilion."""
    return style.series(2 * index)  # this skips the green, which is too near the blue


def _label_with_cost(name: str, run: PolicyPaths) -> str:
    """Return a policy's entry in the legend, as in "mine: cost 25.340 ± 0.012"."""
    cost = (
        with_error(run.cost, run.standard_error, digits=5) if np.isfinite(run.cost) else "infinite"
    )
    return f"{style.plain(name, width=40)}: cost {cost}"


def _draw_quantity(
    axes: Axes, problem: Problem, runs: Sequence[PolicyPaths], quantity: Quantity
) -> None:
    """Draw one state or control over time for every policy, and a control's bounds."""
    k = quantity.number  # on the last axis of arrays of the shape (times, paths, components)
    for index, run in enumerate(runs):
        if quantity.is_state:
            _draw_distribution(axes, problem.times, run.paths.states[..., k], index)
        else:
            # A control is held over its step, so it is drawn at both ends of that step.
            step_ends = problem.times.repeat(2)[1:-1]  # t₀, t₁, t₁, t₂, t₂, …
            controls = run.paths.controls[..., k].repeat(2, axis=0)  # u₀, u₀, u₁, u₁, …
            _draw_distribution(axes, step_ends, controls, index)
    if not quantity.is_state:
        _draw_nearby_bounds(axes, [bound[k] for bound in problem.control_bounds])


def _draw_distribution(axes: Axes, times: Array, values: Array, policy_index: int) -> None:
    """Draw the median, the middle 90% and a few single paths of ``values``, ``(times, paths)``.

    A path that escaped is NaN from then on, and is left out there.
    """
    is_finite = np.isfinite(values)
    has_paths = is_finite.any(axis=1)  # at each time, whether any path is left
    if not has_paths.any():
        return
    times = times[has_paths]
    values = np.where(is_finite, values, np.nan)[has_paths]
    low, median, high = np.nanquantile(values, [0.05, 0.5, 0.95], axis=1)
    look = _look_of_policy(policy_index)
    axes.fill_between(times, low, high, color=look["color"], alpha=0.15, linewidth=0)
    axes.plot(times, values[:, :_SINGLE_PATHS], color=look["color"], lw=0.3, alpha=0.6)
    axes.plot(times, median, zorder=4 - policy_index, **look)  # the first policy lies on top


def _draw_nearby_bounds(axes: Axes, bounds: Sequence[float]) -> None:
    """Draw a dotted line at each of a control's ``bounds`` that lies within the axis's range.

    A line at a distant bound would stretch the axis, and so flatten the curves.
    """
    bottom, top = axes.get_ylim()
    for bound in bounds:
        if bottom <= bound <= top:
            axes.axhline(bound, color=style.GREY, linestyle=":", linewidth=0.8)


def title_of(column: str) -> str:
    """Return a panel's title for a column of paths, as "state x₂" for ``x2``."""
    letter = column[0]
    kind = "state" if letter == "x" else "control"
    return f"{kind} ${letter}_{{{column[1:]}}}$"


def time_panels(figure: style.AnyFigure, titles: Sequence[str]) -> list[Axes]:
    """Add one empty panel for each title, with time across, in rows of about equal length."""
    rows = time_rows(len(titles))
    across = math.ceil(len(titles) / rows)
    return [
        figure.add_subplot(rows, across, position, xlabel="time $t$", title=title)
        for position, title in enumerate(titles, start=1)
    ]


def time_rows(panels: int) -> int:
    """Return the number of rows in which `time_panels` lays out so many ``panels``."""
    return math.ceil(panels / _PANELS_ACROSS)


def draw_paths(axes: Axes, paths: Table, column: str, **look: Any) -> None:
    """Draw ``column`` against time, with one thin line for each path in the table."""
    times = paths.cube("time", "step", "path")
    values = paths.cube(column, "step", "path")
    axes.plot(times, values, linewidth=0.4, **look)
