"""The result of a comparison, drawn."""

import math
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fkrepro import validation
from fkrepro.errors import FkreproError
from fkrepro.report import canvas, curves, style
from fkrepro.report.curves import Page, Panel, figure_of, in_rows, laid_out, page_of_curves
from fkrepro.report.ranking import Ranked, cell_title
from fkrepro.results.columns import LABELS
from fkrepro.results.table import Row, Table, has_rollouts, records

_SIZES = ("basis", "basis_size", "samples", "steps")


@canvas.styled
def draw_comparison(shown: Ranked, against: str | None = None, ax: Axes | None = None) -> Figure:
    """A study of convergence. Else, curves along the samples or the basis sizes, or intervals."""
    ranking = shown.ranking
    sizes = max(len(rows.levels("basis_size")) for _, rows in ranking.groups("basis"))
    samples = len(ranking.levels("samples"))
    by_samples = samples >= sizes or 0 in ranking.levels("basis_size")  # a regressor has no size
    supported = shown.rates.levels("varied")[::-1] + ["seconds"] * bool(shown.seconds.rows)
    if against in {"steps", "samples"} - set(supported):
        raise FkreproError(f"against={against!r} needs several of them. Pass {against}=[...].")
    if against is not None:
        page = _study(shown, [validation.one_of("against", against, supported)])
    elif shown.is_study and (by_samples or "steps" in supported):
        page = _study(shown, supported if ax is None else supported[:1])
    elif sizes == samples == 1:
        return _intervals(_page(shown, "", most=3), shown, ax)
    else:
        page = _page(shown, "samples" if by_samples else "basis_size", most=4)
    return page_of_curves(page, shown.labels, shown.trials, ax, shown.measure)


def _title(shown: Ranked, cell: Row) -> list[str]:
    is_optimal = not has_rollouts(shown.ranking)
    return [style.drift_name(cell["drift"], is_optimal=is_optimal), cell_title(cell)]


def _page(shown: Ranked, x: str, most: int) -> Page:
    """One panel for each drift and each level of the sizes other than ``x``."""
    ranking, columns = shown.ranking, [c for c in _SIZES if c != x]

    def panels(rows: Table) -> list[Panel]:
        limits = curves.error_limits(rows, shown.measure)
        groups = rows.groups("drift", *columns)
        return [Panel(_title(shown, cell), part, limits, x) for cell, part in groups]

    if len(ranking.groups(*columns)) == 1:
        return in_rows(panels(ranking), most)
    # Off-policy errors can be far larger, so each drift has its own rows and scale.
    return [row for _, rows in ranking.groups("drift") for row in in_rows(panels(rows), most)]


def _study(shown: Ranked, kinds: Sequence[str]) -> Page:
    """A row for each drift and basis. What a panel does not vary is at its largest."""
    page, varying = [], shown.rates.levels("varied")[::-1]
    for cell, rows in shown.ranking.groups("drift", "basis", "basis_size"):
        panels, others = [], [c for c in _SIZES[2:] if c in rows.columns]
        for kind in kinds:
            varied = kind if kind != "seconds" else next(iter(varying), None)
            fixed = {c: max(rows.levels(c)) for c in others if c != varied}
            part, title = rows.where(**fixed), _title(shown, cell | fixed)
            if kind == "seconds":
                part = _timed(part, shown.seconds)
            rates = records(shown.rates.where(varied=kind, **cell))
            orders = {r["estimator"]: r for r in rates if math.isfinite(r["order"])}
            panels.append(
                Panel(title, part, curves.error_limits(part, shown.measure), kind, orders)
            )
        page.append([panel for panel in panels if panel.rows.rows])
    return page if len(kinds) > 1 else in_rows([panel for row in page for panel in row], most=3)


def _timed(ranking: Table, seconds: Table) -> Table:
    """Those rows that have a time, with it."""
    cell = [column for column in seconds.columns if column in LABELS]
    times = dict(zip(seconds.select(cell), seconds["seconds"].tolist(), strict=True))
    timed = ranking.with_column("seconds", [times.get(key, 0.0) for key in ranking.select(cell)])
    return Table(timed.columns, [row for row in timed.rows if row[-1] > 0])


def _intervals(page: Page, shown: Ranked, ax: Axes | None) -> Figure:
    labels, trials = shown.labels, shown.trials
    names, titles = list(labels), [style.plain(label) for label in labels.values()]
    line = 0.07 + 0.13 * max(title.count("\n") + 1 for title in titles)
    size = (style.PAGE_WIDTH, 0.3 + len(page) * (0.85 + line * len(names)))
    if ax is None:
        figure = canvas.new_figure(size)
        figure.suptitle(curves.error_title(page[0][0].rows, trials, shown.measure), size=8)
    else:
        figure = figure_of(ax, page)
    for axes, panel, is_first in laid_out(figure, page, ax):
        curves.draw_intervals(axes, panel.rows, names, panel.limits, trials, measure=shown.measure)
        axes.set_yticks(range(len(names)), titles if is_first else [""] * len(names))
        axes.set_xlabel(shown.measure.label)
    return figure
