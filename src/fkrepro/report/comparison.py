"""Chooses the panels of a comparison's picture, by what the comparison varied."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fkrepro import validation
from fkrepro.core.fitting.basis import REGRESSOR_SIZE
from fkrepro.errors import FkreproError
from fkrepro.report import canvas, curves
from fkrepro.report.convergence_picture import draw_study
from fkrepro.report.pages import (
    Page,
    Panel,
    in_rows,
    page_of_curves,
    page_of_intervals,
    panel_title,
)
from fkrepro.report.ranked import Ranked
from fkrepro.results.table import Table

_SIZE_COLUMNS = ("basis", "basis_size", "samples", "steps")
_MOST_PANELS_ACROSS = 4
# Panels need more width if they have the estimators' labels beside them.
_MOST_WIDE_PANELS_ACROSS = 3


@canvas.styled
def draw_comparison(ranked: Ranked, against: str | None = None, ax: Axes | None = None) -> Figure:
    """Draw a comparison's errors against what it varied, or as intervals if it varied nothing.

    If ``against`` names the samples, the steps or the seconds, the errors are drawn against that.
    Otherwise a study of convergence gets a panel for each of those that it has, or only for the
    first if the user gave ``ax``. Any other comparison is drawn against the sample count or the
    basis size, whichever has more values.
    """
    if against is not None:
        _require_x_column(ranked, against)
        return draw_study(ranked, [against], ax)

    size_column = _most_varied_size(ranked.ranking)
    is_study_of_samples = ranked.is_study and size_column == "samples"
    if "steps" in ranked.varied or is_study_of_samples:
        x_columns = _x_columns_of_study(ranked)
        return draw_study(ranked, x_columns if ax is None else x_columns[:1], ax)
    if size_column is None:
        # Intervals lie across their panels, so the error itself is on the horizontal axis.
        page = _page_of_panels(ranked, x=ranked.measure.name, most_across=_MOST_WIDE_PANELS_ACROSS)
        return page_of_intervals(page, ranked.labels, ranked.trials, ax=ax, measure=ranked.measure)
    page = _page_of_panels(ranked, x=size_column, most_across=_MOST_PANELS_ACROSS)
    return page_of_curves(page, ranked.labels, ranked.trials, ax=ax, measure=ranked.measure)


def _most_varied_size(ranking: Table) -> str | None:
    """Return the column to draw the errors against: ``"samples"``, ``"basis_size"`` or ``None``.

    It is whichever has more values, and ``None`` if both have only one. We count the sizes of each
    kind of basis separately. The samples are chosen in a tie, and also if there is a regressor,
    which has no basis size to put on an axis.
    """
    rows_of_each_basis = [rows for _, rows in ranking.groups("basis")]
    number_of_basis_sizes = max(len(rows.levels("basis_size")) for rows in rows_of_each_basis)
    number_of_sample_counts = len(ranking.levels("samples"))
    if number_of_basis_sizes == number_of_sample_counts == 1:
        return None
    has_regressor = REGRESSOR_SIZE in ranking.levels("basis_size")
    if has_regressor or number_of_sample_counts >= number_of_basis_sizes:
        return "samples"
    return "basis_size"


def _x_columns_of_study(ranked: Ranked) -> list[str]:
    """Return those of ``steps``, ``samples`` and ``seconds`` against which errors can be drawn."""
    was_timed = bool(ranked.seconds.rows)
    return [*ranked.varied, "seconds"] if was_timed else ranked.varied


def _require_x_column(ranked: Ranked, against: str) -> None:
    """Raise unless this comparison's errors can be drawn against the column ``against``."""
    if against in ("steps", "samples") and against not in ranked.varied:
        raise FkreproError(f"against={against!r} needs several of them. Pass {against}=[...].")
    validation.one_of("against", against, _x_columns_of_study(ranked))


def _page_of_panels(ranked: Ranked, x: str, most_across: int) -> Page:
    """Split a comparison's errors into panels, and return them in rows of at most ``most_across``.

    There is a panel for each combination of drift, basis, basis size, samples and steps, except
    that the column ``x`` runs along the horizontal axis of every panel.
    """
    fixed_columns = [column for column in _SIZE_COLUMNS if column != x]
    has_one_panel_per_drift = len(ranked.ranking.groups(*fixed_columns)) == 1
    if has_one_panel_per_drift:
        rankings_with_own_scale = [ranked.ranking]
    else:
        # Off-policy errors can be far larger, so each drift has its own rows and scale.
        rankings_with_own_scale = [rows for _, rows in ranked.ranking.groups("drift")]

    page = []
    for ranking in rankings_with_own_scale:
        limits = curves.error_limits(ranking, ranked.measure)
        panels = [
            Panel(panel_title(ranking, cell), rows, limits, x)
            for cell, rows in ranking.groups("drift", *fixed_columns)
        ]
        page += in_rows(panels, most_across)
    return page
