"""Chooses the panels of a comparison's picture, by what the comparison varied."""

import math
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fkrepro import validation
from fkrepro.errors import FkreproError
from fkrepro.report import canvas, curves, style
from fkrepro.report.pages import Page, Panel, in_rows, page_of_curves, page_of_intervals
from fkrepro.report.ranking import Ranked, cell_title
from fkrepro.results.columns import LABELS
from fkrepro.results.table import Row, Table, has_rollouts, records

_SIZE_COLUMNS = ("basis", "basis_size", "samples", "steps")
_MOST_PANELS_ACROSS = 4
# Panels need more width if they have the estimators' labels beside them, or orders below them.
_MOST_WIDE_PANELS_ACROSS = 3


@canvas.styled
def draw_comparison(shown: Ranked, against: str | None = None, ax: Axes | None = None) -> Figure:
    """Draw a comparison's errors against what it varied, or as intervals if it varied nothing.

    A study of convergence gets panels against the steps, the samples and the time, or only against
    the one that ``against`` names. Otherwise the x axis is the sample count or the basis size,
    whichever has more values.
    """
    ranking = shown.ranking
    basis_sizes = max(len(rows.levels("basis_size")) for _, rows in ranking.groups("basis"))
    sample_counts = len(ranking.levels("samples"))
    has_regressor = 0 in ranking.levels("basis_size")  # it has no size to put on an axis
    prefers_samples = sample_counts >= basis_sizes or has_regressor

    if against is not None:
        _require_x_column(shown, against)
        page = _page_of_study(shown, [against])
    elif shown.is_study and (prefers_samples or "steps" in shown.varied):
        x_columns = _x_columns_of_study(shown)
        page = _page_of_study(shown, x_columns if ax is None else x_columns[:1])
    elif basis_sizes == sample_counts == 1:
        page = _page_of_cells(shown, x="", most_across=_MOST_WIDE_PANELS_ACROSS)
        return page_of_intervals(page, shown.labels, shown.trials, ax=ax, measure=shown.measure)
    else:
        x = "samples" if prefers_samples else "basis_size"
        page = _page_of_cells(shown, x=x, most_across=_MOST_PANELS_ACROSS)
    return page_of_curves(page, shown.labels, shown.trials, ax=ax, measure=shown.measure)


def _x_columns_of_study(shown: Ranked) -> list[str]:
    """Return those of ``steps``, ``samples`` and ``seconds`` against which errors can be drawn."""
    return [*shown.varied, "seconds"] if shown.seconds.rows else shown.varied


def _require_x_column(shown: Ranked, against: str) -> None:
    """Raise unless this comparison's errors can be drawn against the column ``against``."""
    if against in ("steps", "samples") and against not in shown.varied:
        raise FkreproError(f"against={against!r} needs several of them. Pass {against}=[...].")
    validation.one_of("against", against, _x_columns_of_study(shown))


def _panel_title(shown: Ranked, cell: Row) -> list[str]:
    """Return the two lines of a panel's title, which name the cell's drift and its sizes."""
    is_optimal = not has_rollouts(shown.ranking)
    return [style.drift_name(cell["drift"], is_optimal=is_optimal), cell_title(cell)]


def _page_of_cells(shown: Ranked, x: str, most_across: int) -> Page:
    """Return a panel for each drift and each combination of the sizes other than ``x``."""
    fixed_columns = [column for column in _SIZE_COLUMNS if column != x]
    if len(shown.ranking.groups(*fixed_columns)) == 1:
        sharing_a_scale = [shown.ranking]
    else:
        # Off-policy errors can be far larger, so each drift has its own rows and scale.
        sharing_a_scale = [rows for _, rows in shown.ranking.groups("drift")]

    page = []
    for ranking in sharing_a_scale:
        limits = curves.error_limits(ranking, shown.measure)
        panels = [
            Panel(_panel_title(shown, cell), rows, limits, x)
            for cell, rows in ranking.groups("drift", *fixed_columns)
        ]
        page += in_rows(panels, most_across)
    return page


def _page_of_study(shown: Ranked, x_columns: Sequence[str]) -> Page:
    """Return a row of panels for each drift and basis, with a panel for each of ``x_columns``."""
    page = []
    for cell, rows in shown.ranking.groups("drift", "basis", "basis_size"):
        panels = [_panel_of_study(shown, cell, rows, x) for x in x_columns]
        page.append([panel for panel in panels if panel.rows.rows])
    if len(x_columns) > 1:
        return page
    return in_rows([panel for row in page for panel in row], _MOST_WIDE_PANELS_ACROSS)


def _panel_of_study(shown: Ranked, cell: Row, rows: Table, x: str) -> Panel:
    """Return the panel of one drift and basis against ``x``, with other sizes at their largest."""
    # Along the axis of time it is the steps that vary, or else the samples.
    varied = shown.varied[:1] if x == "seconds" else [x]
    fixed = {
        column: max(rows.levels(column))
        for column in ("samples", "steps")
        if column in rows.columns and column not in varied
    }
    rows = rows.where(**fixed)
    if x == "seconds":
        rows = _with_seconds(rows, shown.seconds)
    rates = records(shown.rates.where(varied=x, **cell))
    return Panel(
        title=_panel_title(shown, cell | fixed),
        rows=rows,
        limits=curves.error_limits(rows, shown.measure),
        x=x,
        orders={rate["estimator"]: rate for rate in rates if math.isfinite(rate["order"])},
    )


def _with_seconds(ranking: Table, seconds: Table) -> Table:
    """Return those rows of the ranking that were timed, with their time in a new column."""
    key_columns = [column for column in seconds.columns if column in LABELS]
    time_of = dict(zip(seconds.select(key_columns), seconds["seconds"].tolist(), strict=True))
    times = [time_of.get(key, 0.0) for key in ranking.select(key_columns)]
    return ranking.with_column("seconds", times).without(seconds=0.0)
