"""The picture of a fitted value function beside the true one, for one or two states."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.contour import QuadContourSet
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from fkrepro import validation
from fkrepro.core.interfaces import GroundTruth
from fkrepro.errors import FkreproError, invalid
from fkrepro.numerics.arrays import Array, lattice
from fkrepro.report import canvas, style

_POINTS_ON_EACH_AXIS = {1: 201, 2: 61}
"""By the number of states. Curves and contours look smooth with so many."""

_ERROR_TITLE = r"error $\tilde{V} - V^*$"
_FITTED_LOOK: style.Look = {"color": style.VERMILION, "linestyle": (0, (4, 2))}
_TRUE_LOOK: style.Look = {"color": "black", "linestyle": "-"}


@canvas.styled
def draw_value(
    value: Callable[[int, Array], Array],
    truth: GroundTruth | None,
    states: Array,
    times: Array,
    *,
    steps: Sequence[int] | None = None,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw one column for each of ``steps``: Ṽᵢ and V*ᵢ above, and their difference below.

    ``states`` has the shape ``(N + 1, points, n)``, and step i is drawn over the box that
    ``states[i]`` spans. ``names`` label the states. Without a ``truth``, there is only the top row.
    """
    dim = states.shape[-1]
    _require_drawable(dim, truth)
    shown_steps = _shown_steps(steps, last=len(times) - 1)
    state_titles = _state_titles(names, dim)
    if ax is None:
        figure, columns = _empty_figure(len(shown_steps), dim, has_truth=truth is not None)
    else:
        row_count = 1 if truth is None else 2
        panel_count = row_count * len(shown_steps)
        figure = canvas.figure_of(ax, panel_count, "as with steps=[10] and no truth")
        columns = [[ax]]

    draw_column = _draw_curves if dim == 1 else _draw_contours
    for column, i in zip(columns, shown_steps, strict=True):
        x = _grid_over(states[i])
        fitted = np.ma.masked_invalid(value(i, x))
        true = None if truth is None else np.asarray(truth.value(i, x))
        draw_column(column, x, fitted, true)
        column[0].set_title(f"step {i}, $t$ = {times[i]:.3g}")
        column[-1].set_xlabel(state_titles[0])
        has_finite_values = fitted.count() > 0
        if not has_finite_values:
            note = column[0].text(0.5, 0.5, "the fit overflowed", transform=column[0].transAxes)
            note.set(ha="center", color=style.VERMILION, backgroundcolor="white")

    # Contours have the second state upwards in both rows. Without a truth, the lower row is absent.
    vertical_titles = ["value", _ERROR_TITLE] if dim == 1 else [state_titles[1]] * 2
    for axes, title in zip(columns[0], vertical_titles, strict=False):
        axes.set_ylabel(title)
    return figure


def _require_drawable(dim: int, truth: object) -> None:
    """Raise unless there are one or two states, and ``truth`` is None or has a value function."""
    if dim > 2:
        raise FkreproError(
            f"A value of {dim} states cannot be drawn: plot takes one or two. Evaluate value(i, x) "
            "along a line of your choice, or measure it with fkrepro.confidence_region."
        )
    if truth is not None and not callable(getattr(truth, "value", None)):
        raise invalid("truth", truth, "Use fkrepro.ground_truth(problem).")


def _shown_steps(steps: Sequence[int] | None, last: int) -> list[int]:
    """Return the user's ``steps`` after checking them or, by default, four that are evenly spaced.

    They must lie between 1 and ``last``. Step 0 cannot be drawn, since all its samples sit on x₀.
    """
    if steps is None:
        return sorted({math.ceil(last * fifths / 5) for fifths in (1, 2, 3, 4)})
    chosen = [validation.step_index(i, last, first=1) for i in np.ravel(steps).tolist()]
    if not chosen:
        raise FkreproError(f"steps={steps!r} is empty. Give steps from 1 to {last}.")
    return chosen


def _state_titles(names: Sequence[str] | None, dim: int) -> list[str]:
    """Return the title of each state's axis, from the user's ``names`` if there are any."""
    if names is not None:
        return [style.plain(name) for name in validation.names("state_names", names, dim)]
    return ["state $x$"] if dim == 1 else ["state $x_1$", "state $x_2$"]


def _empty_figure(
    column_count: int, dim: int, *, has_truth: bool
) -> tuple[Figure, list[list[Axes]]]:
    """Return a new figure with a legend and empty panels, and those panels column by column.

    Each column has a panel for the values. If the true value is known, a second panel below it is
    for the error. ``dim`` is the number of states.
    """
    looks = {r"fitted value $\tilde{V}$": _FITTED_LOOK}
    if has_truth:
        looks["true value $V^*$"] = _TRUE_LOOK
    row_count = 2 if has_truth else 1
    # The sizes are in inches, with room for the labels (0.8) and for the legend (0.6).
    width = min(0.8 + 2.2 * column_count, style.PAGE_WIDTH)
    row_height = 1.4 + 0.2 * dim  # the contours of two states need taller rows than curves
    figure = canvas.new_figure((width, 0.6 + row_height * row_count))
    handles = [Line2D([], [], **look) for look in looks.values()]
    style.legend_below(figure, handles, list(looks))
    grid = figure.subplots(row_count, column_count, sharex="col", squeeze=False)
    columns = grid.T.tolist()
    return figure, columns


def _grid_over(states: Array) -> Array:
    """Return a regular grid over the box that ``states`` span, with the state on its last axis.

    ``states`` has the shape ``(samples, dim)``. The grid has the shape ``(points, 1)`` for one
    state, and ``(points, points, 2)`` for two.
    """
    low = states.min(axis=0)
    high = states.max(axis=0)
    dim = len(low)
    # A state that the noise has not reached yet has just one value, and gets a range of width 1.
    margin = np.where(high > low, 0, 0.5)
    ticks = np.linspace(low - margin, high + margin, _POINTS_ON_EACH_AXIS[dim])  # (points, dim)
    ticks_of_each_state = list(ticks.T)
    return lattice(ticks_of_each_state)


def _draw_curves(column: Sequence[Axes], x: Array, fitted: Array, true: Array | None) -> None:
    """Draw the fitted and true values against a single state, and their difference below them.

    Without ``true`` values, the ``column`` has one panel, which gets only the fitted ones.
    """
    state = x[:, 0]  # x has the shape (points, 1)
    if true is not None:
        upper, lower = column
        upper.plot(state, true, **_TRUE_LOOK)
        lower.axhline(0, color="black", linewidth=0.6)
        lower.plot(state, fitted - true, color=style.VERMILION)
    column[0].plot(state, fitted, **_FITTED_LOOK)


def _draw_contours(column: Sequence[Axes], x: Array, fitted: Array, true: Array | None) -> None:
    """Draw the value over a plane of two states as contours, and below that its error as colours.

    ``column`` holds the upper and lower axes, and ``x`` is a grid of the shape ``(points, points,
    2)``. The ``true`` values set the contour levels and carry the labels. If ``true`` is ``None``,
    the ``fitted`` values do, and no error is drawn.
    """
    reference = fitted if true is None else true
    if not np.ma.count(reference):  # every value overflowed, and is masked
        return
    levels = MaxNLocator(6).tick_values(reference.min(), reference.max())
    upper = column[0]

    def draw_lines(values: Array, look: style.Look) -> QuadContourSet:
        """Draw the contour lines of ``values`` in the upper panel, and return them."""
        lines = {"colors": look["color"], "linestyles": [look["linestyle"]], "linewidths": 0.8}
        return upper.contour(x[..., 0], x[..., 1], values, levels, **lines)

    labelled = draw_lines(reference, _FITTED_LOOK if true is None else _TRUE_LOOK)
    shows_both = true is not None and np.ma.count(fitted) > 0
    if shows_both:
        draw_lines(fitted, _FITTED_LOOK)
    for label in upper.clabel(labelled, fontsize=6, fmt="%g", inline=False):
        label.set_bbox({"color": "white", "pad": 0.3})
    if shows_both:
        _draw_error_map(column[1], x, fitted - reference)


def _draw_error_map(axes: Axes, x: Array, error: Array) -> None:
    """Colour a grid of two states by ``error``, with white for zero, and add the colour bar.

    ``x`` has the shape ``(points, points, 2)``, with the two states on its last axis.
    """
    look: style.Look = {"cmap": "RdBu_r", "norm": CenteredNorm(), "rasterized": True}
    mesh = axes.pcolormesh(x[..., 0], x[..., 1], error, shading="gouraud", **look)
    ticks = MaxNLocator(3, symmetric=True)
    axes.figure.colorbar(mesh, location="bottom", label=_ERROR_TITLE, ticks=ticks, format="{x:.2g}")
