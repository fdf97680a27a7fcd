"""A page of panels, each of which shows some rows of a ranking."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fkrepro.report import canvas, curves, style
from fkrepro.results.table import Table

_AXIS_TITLES = {
    "samples": "samples",
    "basis_size": "basis functions",
    "dt": r"time step $\Delta t$",
    "dim": "dimension",
}
_LETTERS_ACROSS = 104  # of a title, on the whole page


@dataclass(frozen=True)
class Panel:
    """``title`` has one text for each of its lines, and ``limits`` are those of the errors."""

    title: Sequence[str]
    rows: Table
    limits: tuple[float, float]


Page = Sequence[Sequence[Panel]]
"""Rows of panels. The first is as long as any."""


def in_rows(panels: Sequence[Panel], most: int) -> list[Sequence[Panel]]:
    """In as few rows of at most ``most`` as will do, and those as even as they can be."""
    across = math.ceil(len(panels) / math.ceil(len(panels) / most))
    return [panels[first : first + across] for first in range(0, len(panels), across)]


def laid_out(figure: Figure, page: Page, ax: Axes | None) -> Iterator[tuple[Axes, Panel, bool]]:
    """Each panel with its titled axes, and whether it is the first of its row."""
    across = len(page[0])
    letters = _LETTERS_ACROSS // across
    for row, panels in enumerate(page):
        for column, panel in enumerate(panels):
            axes = ax or figure.add_subplot(len(page), across, row * across + column + 1)
            axes.set_title("\n".join(style.plain(line, letters) for line in panel.title), pad=8)
            yield axes, panel, column == 0


def figure_of(ax: Axes, page: Page) -> Figure:
    """The figure of the user's axes, if the page has only one panel."""
    remedy = "as with drifts=['optimal'] and one kind of basis"
    return canvas.figure_of(ax, sum(map(len, page)), remedy)


def page_of_curves(
    page: Page, x: str, labels: Mapping[str, str], trials: int, ax: Axes | None = None
) -> Figure:
    """The error of each estimator in ``labels`` against the column ``x``."""
    tables, names = [panel.rows for row in page for panel in row], list(labels)
    shown = Table(tables[0].columns, [row for table in tables for row in table.rows])
    keys = curves.legend_keys(shown, names, labels)
    if ax is None:
        height = 2.7 if len(page) == 1 else 2.1
        figure = curves.figure_with_legend(keys, 0.3 + len(page) * height)
        figure.suptitle(curves.error_title(shown, trials), size=8)
    else:
        figure = figure_of(ax, page)
        ax.legend(*zip(*keys, strict=True))
    limits = None
    for axes, panel, is_first in laid_out(figure, page, ax):
        curves.draw_curves(axes, panel.rows, x, names, panel.limits)
        axes.set(xlabel=_AXIS_TITLES[x], ylabel="RAE" if is_first else "")
        axes.tick_params(labelleft=is_first or panel.limits != limits)
        limits = panel.limits
    return figure
