"""Draws a study of convergence as a journal prints it: on log-log axes, with reference slopes.

A reference slope is a thin line error = C·count⁻ᵖ, for a count of steps or samples and an order p
of 1/2, 1 or 2. The picture has no caption, since a paper sets its own.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from fkrepro.core.measures import Measure
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.statistics import geometric_mean
from fkrepro.report import canvas, curves, pages, style
from fkrepro.report.convergence import order_text
from fkrepro.report.pages import LegendKey, Page, Panel
from fkrepro.report.ranked import Ranked
from fkrepro.results.columns import EXACT, LABELS
from fkrepro.results.table import DIVERGED, Row, Table, joined, records

# The orders of Monte Carlo, of Euler's scheme and of a second-order scheme, as labels write them.
_REFERENCE_ORDERS = {0.5: "1/2", 1.0: "1", 2.0: "2"}
_USUAL_ORDER = {"samples": 0.5, "steps": 1.0}
# A reference slope lies this factor below its curves, and has as much room for its label.
_SLOPE_GAP = 1.6

_MOST_PANELS_ACROSS = 3
# Beyond these numbers, legends below each panel would crowd out the curves.
_MOST_ROWS_WITH_ORDERS = 2
_MOST_LINES_OF_LEGENDS = 16
# So many letters of a legend's small text fit into an inch.
_LETTERS_PER_INCH = 16

# Sizes, in inches.
_MOST_PANEL_WIDTH = style.PAGE_WIDTH / 2
_PANEL_HEIGHT = 2.6
_CROWDED_PANEL_HEIGHT = 2.1
_LEGEND_LINE_HEIGHT = 0.12
_AXIS_TITLE_HEIGHT = 0.38


@dataclass(frozen=True, eq=False)
class _Slope:
    """A straight line of this ``order``, between the two points that ``x`` and ``y`` hold."""

    order: float
    x: Array
    y: Array


def draw_study(ranked: Ranked, x_columns: Sequence[str], ax: Axes | None) -> Figure:
    """Draw the errors against each of ``x_columns``, in panels that all share one scale.

    A legend below each panel gives the estimators' names and their orders of convergence. If those
    legends would take too much room, the picture has one legend of names instead. If ``ax`` is
    given, there must be one panel, which is drawn there.
    """
    page = _page(ranked, x_columns)
    keys = _legend_keys(ranked, page)
    panels_across = len(page[0])
    panel_width = min(_MOST_PANEL_WIDTH, style.PAGE_WIDTH / panels_across)
    line_length = round(_LETTERS_PER_INCH * panel_width)
    # The first panel's legend serves as an estimate of the height of all.
    legend_texts = _legend_texts(keys, page[0][0], line_length)
    lines_per_legend = sum(map(style.line_count, legend_texts))
    has_long_legends = len(page) * lines_per_legend > _MOST_LINES_OF_LEGENDS
    is_crowded = len(page) > _MOST_ROWS_WITH_ORDERS or has_long_legends
    if ax is not None:
        figure = pages.figure_of(ax, page)
    elif is_crowded:
        figure = pages.figure_with_legend(list(keys.values()), len(page) * _CROWDED_PANEL_HEIGHT)
    else:
        legend_height = _LEGEND_LINE_HEIGHT * (lines_per_legend + 1)  # one line is its title
        row_height = _PANEL_HEIGHT + legend_height
        figure = canvas.new_figure((panels_across * panel_width, len(page) * row_height))

    for axes, panel, starts_row in pages.place_panels(figure, page, ax):
        names = list(ranked.labels)
        curves.draw_curves(
            axes,
            panel.rows,
            panel.x,
            names,
            panel.limits,
            measure=ranked.measure,
            marks_bottom_edge=True,
        )
        for slope in _reference_slopes(panel, ranked.measure):
            _draw_slope(axes, slope)
        axes.set_xlabel(pages.AXIS_TITLES[panel.x])
        axes.set_ylabel(pages.error_axis_title(ranked.measure) if starts_row else "")
        axes.tick_params(labelleft=starts_row)
        if ax is not None:
            _add_legend(axes, keys, panel, line_length, is_below=False)
        elif not is_crowded and (panel.rates or starts_row):
            # A panel without orders needs a legend only as the first of its row, for the names.
            _add_legend(axes, keys, panel, line_length, is_below=True)
    return figure


def _page(ranked: Ranked, x_columns: Sequence[str]) -> Page:
    """Return a row of panels for each drift and basis, with a panel for each of ``x_columns``.

    Empty panels are left out. With just one of ``x_columns``, the panels stand side by side. All
    share one scale, which leaves room for the reference slopes.
    """
    page: list[Sequence[Panel]] = []
    for cell, rows in ranked.ranking.groups("drift", "basis", "basis_size"):
        panels_of_row = [_panel(ranked, cell, rows, x) for x in x_columns]
        page.append([panel for panel in panels_of_row if panel.rows.rows])
    panels = [panel for row in page for panel in row]

    low, high = _limits_without_round_off(joined([panel.rows for panel in panels]), ranked.measure)
    slopes = [slope for panel in panels for slope in _reference_slopes(panel, ranked.measure)]
    # A slope falls to the right, so its last point is its lowest. The axis ends a gap below that.
    levels_below_slopes = [slope.y[-1] / _SLOPE_GAP for slope in slopes]
    limits = (min([low, *levels_below_slopes]), high)
    if len(x_columns) == 1:
        page = pages.in_rows(panels, _MOST_PANELS_ACROSS)
    return [[replace(panel, limits=limits) for panel in row] for row in page]


def _limits_without_round_off(rows: Table, measure: Measure) -> curves.Limits:
    """Return the ends of an axis that holds the errors above round-off, or all if there are none.

    An exact estimator would otherwise stretch the axis so far that no slope could be seen.
    """
    is_exact = rows[measure.name] < EXACT
    inexact_rows = list(compress(rows.rows, ~is_exact))
    shown = Table(rows.columns, inexact_rows) if inexact_rows else rows
    return curves.error_limits(shown, measure)


def _panel(ranked: Ranked, cell: Row, rows: Table, x: str) -> Panel:
    """Return the panel that shows the ``rows`` of one drift and basis against the column ``x``.

    ``cell`` names that drift and basis. A panel in which the steps vary shows only the largest
    sample count, and one in which the samples vary shows only the most steps. ``x`` is ``"steps"``,
    ``"samples"`` or ``"seconds"``.
    """
    # A curve against seconds runs through the steps if the study varies them, or else the samples.
    varied = ranked.main_varied if x == "seconds" else x
    fixed = {
        column: max(rows.levels(column))
        for column in ("samples", "steps")
        if column in rows.columns and column != varied
    }
    rows = rows.where(**fixed)
    if x == "seconds":
        rows = _with_seconds(rows, ranked.seconds)
    rates = {rate["estimator"]: rate for rate in records(ranked.rates.where(varied=x, **cell))}
    return Panel(
        title=pages.panel_title(ranked.ranking, cell | fixed),
        rows=rows,
        limits=curves.error_limits(rows, ranked.measure),
        x=x,
        rates=rates,
    )


def _with_seconds(ranking: Table, seconds: Table) -> Table:
    """Return the rows of ``ranking`` that have a time in ``seconds``, with it in a new column."""
    # The two tables are matched on the columns that identify a row, such as estimator and steps.
    key_columns = [column for column in seconds.columns if column in LABELS]
    time_of = dict(zip(seconds.select(key_columns), seconds["seconds"].tolist(), strict=True))
    keys = ranking.select(key_columns)
    timed_rows = [
        (*row, time_of[key])
        for row, key in zip(ranking.rows, keys, strict=True)
        if time_of.get(key, 0.0) > 0  # a logarithmic axis cannot show a time of 0
    ]
    return Table((*ranking.columns, "seconds"), timed_rows)


def _reference_slopes(panel: Panel, measure: Measure) -> list[_Slope]:
    """Return a line of each reference order, just below the curves whose order is nearest to it.

    The reference orders are 1/2, 1 and 2. If no curve has a fitted order, one line lies below them
    all, of order 1/2 in the samples or 1 in the steps. A panel against seconds has no fitted orders
    at all, and gets no lines.
    """
    if not panel.rates:
        return []
    names_by_order: dict[float, list[str]] = {}
    for name, rate in panel.rates.items():
        if math.isfinite(rate["order"]):
            names_by_order.setdefault(_nearest_reference_order(rate["order"]), []).append(name)
    if not names_by_order:
        names_by_order = {_USUAL_ORDER[panel.x]: list(panel.rates)}

    x_ends = np.array([panel.rows[panel.x].min(), panel.rows[panel.x].max()], dtype=float)
    slopes = []
    for order, names in names_by_order.items():
        # The line is error = constant / x**order, so a smaller constant moves it down.
        constants = _constants_of_curves(panel, measure, order)
        least_constants = [constants[name].min() for name in names if name in constants]
        if least_constants:
            just_below_curves = min(least_constants) / _SLOPE_GAP
            constant = _clear_of_curves(just_below_curves, constants.values())
            slopes.append(_Slope(order=order, x=x_ends, y=constant / x_ends**order))
    return slopes


def _constants_of_curves(panel: Panel, measure: Measure, order: float) -> dict[str, Array]:
    """Return, by estimator, the C of the line error = C·count⁻ᵖ through each point of its curve.

    Here p is the ``order``, and the count is the panel's x. Errors that are round-off or have
    diverged are left out, and so is an estimator that has no others.
    """
    constants = {}
    for curve, rows in panel.rows.groups("estimator"):
        errors = rows[measure.name]
        is_meaningful = (errors >= EXACT) & (errors <= DIVERGED)
        if is_meaningful.any():
            counts = rows[panel.x][is_meaningful]
            constants[curve["estimator"]] = errors[is_meaningful] * counts**order
    return constants


def _clear_of_curves(constant: float, constants_of_curves: Iterable[Array]) -> float:
    """Lower the line error = ``constant``·count⁻ᵖ until no curve is near, and return the constant.

    ``constants_of_curves`` has, for each curve, the constant of such a line through each of its
    points. If a curve lies near the line on average, the line moves below that whole curve.
    """
    # The highest curve comes first, since lowering the line can bring it near a lower one.
    for constants in sorted(constants_of_curves, key=geometric_mean, reverse=True):
        # The line needs one gap above it, and two below, where its label stands.
        is_in_the_way = constant / _SLOPE_GAP**2 < geometric_mean(constants) < constant * _SLOPE_GAP
        if is_in_the_way:
            constant = constants.min() / _SLOPE_GAP
    return constant


def _nearest_reference_order(order: float) -> float:
    """Return whichever of 1/2, 1 and 2 is nearest to a fitted ``order`` of convergence."""
    return min(_REFERENCE_ORDERS, key=lambda reference: abs(order - reference))


def _draw_slope(axes: Axes, slope: _Slope) -> None:
    """Draw a reference slope as a thin grey line, with its label below its middle."""
    axes.plot(slope.x, slope.y, color=style.GREY, linewidth=0.6, zorder=1)
    middle = (math.sqrt(slope.x.prod()), math.sqrt(slope.y.prod()))  # on logarithmic axes
    text = f"slope \N{MINUS SIGN}{_REFERENCE_ORDERS[slope.order]}"
    label = axes.annotate(text, middle, xytext=(-1, -1), textcoords="offset points")
    label.set(ha="right", va="top", size=6.5, color=style.GREY, in_layout=False)


def _legend_keys(ranked: Ranked, page: Page) -> dict[str, LegendKey]:
    """Return the legend's entries, with one for the exact errors if any lie below the axis."""
    rows = joined([panel.rows for row in page for panel in row])
    keys = pages.legend_keys(rows, ranked.labels, ranked.measure)
    bottom, _ = page[0][0].limits  # all panels share one scale
    if (rows[ranked.measure.name] < bottom).any():
        no_symbol = Line2D([], [], linestyle="none")
        keys["the bottom edge"] = LegendKey(no_symbol, "Markers on the x axis are exact")
    return keys


def _legend_texts(keys: Mapping[str, LegendKey], panel: Panel, line_length: int) -> list[str]:
    """Return the texts of a panel's legend, where any order of convergence follows each label.

    The order gets a line of its own if it would not fit into ``line_length`` letters.
    """
    texts = []
    for name, key in keys.items():
        text = key.text
        if name in panel.rates and math.isfinite(panel.rates[name]["order"]):
            order = order_text(panel.rates[name])
            last_line = text.splitlines()[-1]
            text += f": {order}" if len(last_line) + len(order) <= line_length else f":\n{order}"
        texts.append(text)
    return texts


def _add_legend(
    axes: Axes, keys: Mapping[str, LegendKey], panel: Panel, line_length: int, *, is_below: bool
) -> None:
    """Give a panel its legend of names and orders, inside its axes or below its x label."""
    texts = _legend_texts(keys, panel, line_length)
    title = "Fitted order (interval)"
    if any(text.endswith("*") for text in texts):  # `order_text` marks a doubtful order so
        title += ", with * if in doubt"
    legend = axes.legend(
        [key.handle for key in keys.values()],
        texts,
        title=title if panel.rates else None,
        loc="upper center" if is_below else "best",
        fontsize=6.5,
        title_fontsize=6.5,
        labelspacing=0.25,
        borderpad=0,
    )
    if is_below:
        # The legend hangs from the middle of the bottom edge, moved down by a length in inches.
        shift_down = ScaledTranslation(0, -_AXIS_TITLE_HEIGHT, axes.figure.dpi_scale_trans)
        legend.set_bbox_to_anchor((0.5, 0), axes.transAxes + shift_down)
