"""Lays out panels of errors as one figure, with its legend.

A page is a list of rows of panels, and a key is one entry of a legend.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fkrepro.core.measures import RAE, Measure
from fkrepro.report import canvas, curves, style
from fkrepro.report.ranked import cell_title
from fkrepro.results.columns import BEST_FIT, EXACT
from fkrepro.results.table import DIVERGED, Row, Table, has_rollouts, joined, noise_floor

AXIS_TITLES = {
    "samples": "samples",
    "basis_size": "basis functions",
    "dt": r"time step $\Delta t$",
    "steps": "time steps",
    "seconds": "seconds for one pass",
    "dim": "dimension",
}
"""The title of the horizontal axis, by the column that it shows."""

# As many letters of a title fit into an inch.
_LETTERS_PER_INCH = 14.5

# Heights, in inches.
_TITLE_HEIGHT = 0.3
_SINGLE_ROW_HEIGHT = 2.7
_ROW_HEIGHT = 2.1
_PANEL_TITLES_HEIGHT = 0.85
_LINE_OF_LABEL_HEIGHT = 0.13
_GAP_BETWEEN_LABELS = 0.07


@dataclass(frozen=True)
class Panel:
    """What one pair of axes shows.

    Attributes:
        title: The lines of its title.
        rows: The rows of a ranking.
        limits: The ends of the axis of errors.
        x: The column along the horizontal axis.
        rates: In a study, each estimator's order of convergence in ``x``, as a row of the rates.
    """

    title: Sequence[str]
    rows: Table
    limits: curves.Limits
    x: str
    rates: Mapping[str, Row] = field(default_factory=dict)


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
    row_count = math.ceil(len(panels) / most)
    across = math.ceil(len(panels) / row_count)
    return [panels[first : first + across] for first in range(0, len(panels), across)]


def panel_title(ranking: Table, cell: Row) -> list[str]:
    """Return the two lines of a panel's title: the drift in ``cell``, and then its basis and sizes.

    ``ranking`` only tells whether the on-policy drift may be called optimal.
    """
    # Errors are measured against rollouts only for a user's own policy, which need not be optimal.
    is_optimal = not has_rollouts(ranking)
    return [style.drift_name(cell["drift"], is_optimal=is_optimal), cell_title(cell)]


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

    The new figure gets a legend that names the number of ``trials``, and any ``heading`` as its
    title. If ``ax`` is given, the page must have one panel, which is drawn there instead.
    """
    ranking = joined([panel.rows for row in page for panel in row])
    keys = list(legend_keys(ranking, labels, measure).values())
    if ax is None:
        row_height = _SINGLE_ROW_HEIGHT if len(page) == 1 else _ROW_HEIGHT
        keys += _keys_for_intervals(trials, linewidth=6, alpha=0.3)
        figure = figure_with_legend(keys, _TITLE_HEIGHT + len(page) * row_height)
        if heading:
            style.add_title(figure, heading)
    else:
        figure = figure_of(ax, page)
        ax.legend([key.handle for key in keys], [key.text for key in keys])

    previous_limits = None
    for axes, panel, starts_row in place_panels(figure, page, ax):
        curves.draw_curves(axes, panel.rows, panel.x, list(labels), panel.limits, measure=measure)
        axes.set(
            xlabel=AXIS_TITLES[panel.x], ylabel=error_axis_title(measure) if starts_row else ""
        )
        shares_scale_with_left_panel = not starts_row and panel.limits == previous_limits
        axes.tick_params(labelleft=not shares_scale_with_left_panel)
        previous_limits = panel.limits
    return figure


def page_of_intervals(
    page: Page, labels: Mapping[str, str], trials: int, *, ax: Axes | None, measure: Measure
) -> Figure:
    """Draw each estimator's mean error and its 95% interval on every panel, and return the figure.

    Each estimator in ``labels`` has a line of its own, with its label on the left of the page.
    If ``ax`` is given, the page must have one panel, which is drawn there.
    """
    names = list(labels)
    tick_labels = [style.plain(label) for label in labels.values()]
    if ax is None:
        lines_per_label = max(map(style.line_count, tick_labels))
        inches_per_estimator = _GAP_BETWEEN_LABELS + _LINE_OF_LABEL_HEIGHT * lines_per_label
        inches_per_row = _PANEL_TITLES_HEIGHT + inches_per_estimator * len(names)
        ranking = joined([panel.rows for row in page for panel in row])
        keys = _keys_for_intervals(trials) + _keys_for_noise_floor(ranking)
        figure = figure_with_legend(keys, len(page) * inches_per_row)
    else:
        figure = figure_of(ax, page)

    for axes, panel, starts_row in place_panels(figure, page, ax):
        curves.draw_intervals(axes, panel.rows, names, panel.limits, trials=trials, measure=measure)
        axes.set_yticks(range(len(names)), tick_labels if starts_row else [""] * len(names))
        axes.set_xlabel(error_axis_title(measure))
    return figure


def figure_with_legend(keys: Sequence[tuple[Line2D, str]], height: float) -> Figure:
    """Return a new figure that has a legend at the bottom, and ``height`` inches above it."""
    if not keys:
        return canvas.new_figure((style.PAGE_WIDTH, height))
    handles, texts = zip(*keys, strict=True)
    figure = canvas.new_figure((style.PAGE_WIDTH, height + style.legend_shape(texts).height))
    style.legend_below(figure, handles, texts)
    return figure


def figure_of(ax: Axes, page: Page) -> Figure:
    """Return the figure of the user's axes, or raise if the page has more than one panel."""
    panel_count = sum(len(row) for row in page)
    return canvas.figure_of(
        ax, panel_count, remedy="as with drifts=['optimal'] and one kind of basis"
    )


def place_panels(figure: Figure, page: Page, ax: Axes | None) -> Iterator[PlacedPanel]:
    """Add axes to ``figure`` for each panel of the ``page``, set their title, and yield both.

    A page is a list of rows of panels, and its first row sets the number of columns. If the user
    gave ``ax``, the page has just one panel, which gets those axes.
    """
    column_count = len(page[0])
    letters_per_line = round(_LETTERS_PER_INCH * figure.get_figwidth()) // column_count
    for row, panels in enumerate(page):
        for column, panel in enumerate(panels):
            axes = ax or figure.add_subplot(
                len(page), column_count, row * column_count + column + 1
            )
            title = "\n".join(style.plain(line, letters_per_line) for line in panel.title)
            axes.set_title(title, pad=8)
            yield PlacedPanel(axes, panel, starts_row=column == 0)


def error_axis_title(measure: Measure) -> str:
    """Return the title of an axis of errors, in which RAE is spelt out."""
    return measure.label.replace("RAE", "relative absolute error")


def _keys_for_intervals(trials: int, **look: Any) -> list[LegendKey]:
    """Return a list of the legend's one entry for the 95% intervals, drawn with ``look``.

    The list is empty for a single trial, which has no intervals.
    """
    if trials == 1:
        return []
    line = Line2D([], [], color=style.GREY, solid_capstyle="butt", **look)
    return [LegendKey(line, f"95% interval of the geometric\nmean of {trials} trials")]


def _keys_for_noise_floor(ranking: Table) -> list[LegendKey]:
    """Return a list of the legend's one entry for the grey band below the noise floor.

    The noise floor is the error of the reference itself. If that is round-off, the list is empty.
    """
    if noise_floor(ranking) <= EXACT:
        return []
    band = Line2D([], [], color=curves.NOISE_FLOOR_GREY, linewidth=6, solid_capstyle="butt")
    return [LegendKey(band, "below the noise floor")]


def legend_keys(
    ranking: Table, labels: Mapping[str, str], measure: Measure
) -> dict[str, LegendKey]:
    """Return the legend's entry for each estimator in ``labels``, by its name.

    If the best fit's error in ``ranking`` is only round-off, its label gains "(exact)". Two more
    entries are added where they apply: one for the crosses that mark diverged errors, and one for
    the grey band below a noise floor.
    """
    looks = curves.looks_of_curves(list(labels))
    if curves.best_fit_is_exact(ranking, measure):
        labels = {**labels, BEST_FIT: f"{labels[BEST_FIT]} (exact)"}
    keys = {
        name: LegendKey(Line2D([], [], **looks[name]), style.plain(label))
        for name, label in labels.items()
    }
    # The names of the two further entries are never shown. They only differ from any estimator's.
    if (ranking[measure.name] > DIVERGED).any():
        cross = Line2D([], [], color=style.GREY, marker="x", linestyle="none")
        keys["the crosses"] = LegendKey(cross, "diverged")
    for key in _keys_for_noise_floor(ranking):  # there is one or none
        keys["the grey band"] = key
    return keys
