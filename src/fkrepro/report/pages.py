"""Lays out panels of errors as one figure, with its title and legend."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from fkrepro.core.measures import RAE, Measure
from fkrepro.report import canvas, curves, style
from fkrepro.report.ranking import footnote_mark, order_text
from fkrepro.report.text import number
from fkrepro.results.columns import BEST_FIT
from fkrepro.results.table import DIVERGED, Row, Table, joined, noise_floor

_AXIS_TITLES = {
    "samples": "samples",
    "basis_size": "basis functions",
    "dt": r"time step $\Delta t$",
    "steps": "time steps",
    "seconds": "seconds for one pass",
    "dim": "dimension",
}
_ABOUT_MARK = "* This order leaves out some points, or is in doubt. The table of rates says why."
# As many orders fit below a panel, one on a line.
_MOST_LINES_OF_ORDERS = 4
# As many letters of a title fit across the page.
_LETTERS_ACROSS = 104

# Heights, in inches.
_TITLE_HEIGHT = 0.3
_SINGLE_ROW_HEIGHT = 2.7
_ROW_HEIGHT = 2.1
_LINE_OF_ORDERS_HEIGHT = 0.1
_AXIS_TITLE_HEIGHT = 0.38


@dataclass(frozen=True)
class Panel:
    """What one pair of axes shows.

    Attributes:
        title: The lines of its title.
        rows: The rows of a ranking.
        limits: The ends of the axis of errors.
        x: The column against which the errors are drawn.
        orders: The row of the rates for each estimator that has an order of convergence.
    """

    title: Sequence[str]
    rows: Table
    limits: curves.Limits
    x: str
    orders: Mapping[str, Row] = field(default_factory=dict)


Page = Sequence[Sequence[Panel]]
"""Rows of panels. No row is longer than the first."""


class LegendKey(NamedTuple):
    """One entry of a legend."""

    handle: Line2D
    text: str


class PlacedPanel(NamedTuple):
    """A panel with the axes on which it is to be drawn."""

    axes: Axes
    panel: Panel
    starts_row: bool


def in_rows(panels: Sequence[Panel], most: int) -> list[Sequence[Panel]]:
    """Split the panels evenly into the fewest rows that hold at most ``most`` each."""
    rows = math.ceil(len(panels) / most)
    across = math.ceil(len(panels) / rows)
    return [panels[first : first + across] for first in range(0, len(panels), across)]


def page_of_curves(
    page: Page,
    labels: Mapping[str, str],
    trials: int,
    *,
    ax: Axes | None = None,
    measure: Measure = RAE,
    heading: str = "",
) -> Figure:
    """Draw the error curve of each estimator in ``labels`` on every panel, and return the figure.

    If ``ax`` is given, the page must have one panel, which is drawn there.
    """
    ranking = joined([panel.rows for row in page for panel in row])
    keys = _legend_keys(ranking, labels, measure)
    if ax is None:
        figure = figure_with_legend(list(keys.values()), _height_of_curves(page))
        title = [heading, _error_title(ranking, trials, measure)]
        rates = [rate for row in page for panel in row for rate in panel.orders.values()]
        if any(map(footnote_mark, rates)):
            title.append(_ABOUT_MARK)
        figure.suptitle("\n".join(filter(None, title)), size=8)
    else:
        figure = _figure_of(ax, page)
        _legend_with_orders(ax, keys, page[0][0].orders)

    previous_limits = None
    for axes, panel, starts_row in _place_panels(figure, page, ax):
        curves.draw_curves(axes, panel.rows, panel.x, list(labels), panel.limits, measure=measure)
        axes.set(xlabel=_AXIS_TITLES[panel.x], ylabel=measure.label if starts_row else "")
        if panel.orders and ax is None:
            _list_orders_below(axes, keys, panel.orders)
        axes.tick_params(labelleft=starts_row or panel.limits != previous_limits)
        previous_limits = panel.limits
    return figure


def page_of_intervals(
    page: Page, labels: Mapping[str, str], trials: int, *, ax: Axes | None, measure: Measure
) -> Figure:
    """Draw the interval of each estimator in ``labels`` on every panel, and return the figure.

    If ``ax`` is given, the page must have one panel, which is drawn there.
    """
    names = list(labels)
    tick_labels = [style.plain(label) for label in labels.values()]
    if ax is None:
        inches_per_estimator = 0.07 + 0.13 * max(map(style.line_count, tick_labels))
        inches_per_row = 0.85 + inches_per_estimator * len(names)
        figure = canvas.new_figure((style.PAGE_WIDTH, _TITLE_HEIGHT + len(page) * inches_per_row))
        figure.suptitle(_error_title(page[0][0].rows, trials, measure), size=8)
    else:
        figure = _figure_of(ax, page)

    for axes, panel, starts_row in _place_panels(figure, page, ax):
        curves.draw_intervals(axes, panel.rows, names, panel.limits, trials=trials, measure=measure)
        axes.set_yticks(range(len(names)), tick_labels if starts_row else [""] * len(names))
        axes.set_xlabel(measure.label)
    return figure


def figure_with_legend(keys: Sequence[tuple[Line2D, str]], height: float) -> Figure:
    """Return a new figure that has a legend at the bottom, and ``height`` inches above it."""
    handles, texts = zip(*keys, strict=True)
    figure = canvas.new_figure((style.PAGE_WIDTH, height + style.legend_shape(texts).height))
    style.legend_below(figure, handles, texts)
    return figure


def _height_of_curves(page: Page) -> float:
    """Return the inches that a page of curves needs for its title, its panels and their orders."""
    row_height = _SINGLE_ROW_HEIGHT if len(page) == 1 else _ROW_HEIGHT
    most_orders_by_row = [max(len(panel.orders) for panel in row) for row in page]
    lines = sum(min(orders, _MOST_LINES_OF_ORDERS) for orders in most_orders_by_row)
    return _TITLE_HEIGHT + len(page) * row_height + _LINE_OF_ORDERS_HEIGHT * lines


def _figure_of(ax: Axes, page: Page) -> Figure:
    """Return the figure of the user's axes, or raise if the page has more than one panel."""
    remedy = "as with drifts=['optimal'] and one kind of basis"
    return canvas.figure_of(ax, sum(map(len, page)), remedy)


def _place_panels(figure: Figure, page: Page, ax: Axes | None) -> Iterator[PlacedPanel]:
    """Yield each panel with its titled axes, which are new ones unless the user gave ``ax``."""
    across = len(page[0])
    letters = _LETTERS_ACROSS // across
    for row, panels in enumerate(page):
        for column, panel in enumerate(panels):
            axes = ax or figure.add_subplot(len(page), across, row * across + column + 1)
            axes.set_title("\n".join(style.plain(line, letters) for line in panel.title), pad=8)
            yield PlacedPanel(axes, panel, starts_row=column == 0)


def _error_title(ranking: Table, trials: int, measure: Measure) -> str:
    """Return a title that says what the markers, the intervals and any grey band stand for."""
    name = "absolute error (RAE)" if measure == RAE else measure.label.replace("RAE", "error")
    if trials > 1:
        title = f"Relative {name}: geometric mean of {trials} trials, and its 95% interval"
    else:
        title = f"Relative {name} of one trial"
    if floor := noise_floor(ranking):
        title += "\nThe grey band lies below the noise floor of the reference"
        if len(ranking.levels("noise_floor")) == 1:
            title += f", {number(floor, 2)}"
    return title


def _legend_keys(
    ranking: Table, labels: Mapping[str, str], measure: Measure
) -> dict[str | None, LegendKey]:
    """Return each estimator's key by its name, and under ``None`` a key for any crosses."""
    looks = style.looks(list(labels))
    if curves.best_fit_is_exact(ranking, measure):
        labels = {**labels, BEST_FIT: f"{labels[BEST_FIT]} (exact)"}
    keys: dict[str | None, LegendKey] = {
        name: LegendKey(Line2D([], [], **looks[name]), style.plain(label))
        for name, label in labels.items()
    }
    if (ranking[measure.name] > DIVERGED).any():
        cross = Line2D([], [], color=style.GREY, marker="x", linestyle="none")
        keys[None] = LegendKey(cross, "diverged")
    return keys


def _legend_with_orders(
    axes: Axes, keys: Mapping[str | None, LegendKey], orders: Mapping[str, Row]
) -> None:
    """Put a legend inside the axes, in which an estimator's order follows its label."""
    texts = {name: key.text for name, key in keys.items()}
    for name, rate in orders.items():
        texts[name] += f", order {order_text(rate)}"
    axes.legend([key.handle for key in keys.values()], list(texts.values()))


def _list_orders_below(
    axes: Axes, keys: Mapping[str | None, LegendKey], orders: Mapping[str, Row]
) -> None:
    """List the orders below the axis's title, where they hide no curve.

    If there are many, they stand in columns and without their intervals.
    """
    options: dict[str, Any] = {"fontsize": 6.5, "title_fontsize": 6.5, "labelspacing": 0.2}
    if len(orders) <= _MOST_LINES_OF_ORDERS:
        texts = [f"order {order_text(rate)}" for rate in orders.values()]
    else:
        texts = [f"{rate['order']:.2f}{footnote_mark(rate)}" for rate in orders.values()]
        options |= {"title": "order", "ncols": 3, "columnspacing": 0.8}
    handles = [keys[name].handle for name in orders]
    legend = axes.legend(handles, texts, loc="upper center", **options)
    below = ScaledTranslation(0, -_AXIS_TITLE_HEIGHT, axes.figure.dpi_scale_trans)
    legend.set_bbox_to_anchor((0.5, 0), axes.transAxes + below)
