"""The result of a comparison, drawn."""

from collections.abc import Mapping, Sequence
from functools import partial

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fkrepro.report import canvas, curves, style
from fkrepro.report.curves import Page, Panel, figure_of, in_rows, laid_out, page_of_curves
from fkrepro.report.ranking import cell_title
from fkrepro.results.table import Table, has_rollouts

_SIZES = ("basis", "basis_size", "samples")


@canvas.styled
def draw_comparison(
    ranking: Table, labels: Mapping[str, str], trials: int, ax: Axes | None = None
) -> Figure:
    """Curves along the samples or the basis sizes, whichever are more. Else, intervals.

    ``labels`` has every estimator, in order.
    """
    sizes = max(len(rows.levels("basis_size")) for _, rows in ranking.groups("basis"))
    samples = len(ranking.levels("samples"))
    if sizes == samples == 1:
        return _intervals(_page(ranking, _SIZES, most=3), labels, trials, ax)
    has_regressor = 0 in ranking.levels("basis_size")
    x = "samples" if samples >= sizes or has_regressor else "basis_size"
    page = _page(ranking, [c for c in _SIZES if c != x], most=4)
    return page_of_curves(page, x, labels, trials, ax)


def _page(ranking: Table, columns: Sequence[str], most: int) -> Page:
    """One panel for each drift and each level of ``columns``."""

    def panels(rows: Table) -> list[Panel]:
        limits = curves.error_limits(rows)
        name = partial(style.drift_name, is_optimal=not has_rollouts(ranking))
        return [
            Panel([name(cell["drift"]), cell_title(cell)], part, limits)
            for cell, part in rows.groups("drift", *columns)
        ]

    if len(ranking.groups(*columns)) == 1:
        return in_rows(panels(ranking), most)
    # Off-policy errors can be far larger, so each drift has its own rows and scale.
    return [row for _, rows in ranking.groups("drift") for row in in_rows(panels(rows), most)]


def _intervals(page: Page, labels: Mapping[str, str], trials: int, ax: Axes | None) -> Figure:
    names, titles = list(labels), [style.plain(label) for label in labels.values()]
    line = 0.07 + 0.13 * max(title.count("\n") + 1 for title in titles)
    size = (style.PAGE_WIDTH, 0.3 + len(page) * (0.85 + line * len(names)))
    if ax is None:
        figure = canvas.new_figure(size)
        figure.suptitle(curves.error_title(page[0][0].rows, trials), size=8)
    else:
        figure = figure_of(ax, page)
    for axes, panel, is_first in laid_out(figure, page, ax):
        curves.draw_intervals(axes, panel.rows, names, panel.limits, trials)
        axes.set_yticks(range(len(names)), titles if is_first else [""] * len(names))
        axes.set_xlabel("RAE")
    return figure
