"""The leaderboard's pictures by name, and those of them that show curves of the error."""

from collections.abc import Callable, Sequence
from functools import partial

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fkrepro.report import canvas, curves
from fkrepro.report.leaderboard.contests import draw_contests
from fkrepro.report.leaderboard.overview import draw_overview, draw_scores
from fkrepro.report.leaderboard.standings import TREND_PICTURES, Standings, sampling_text
from fkrepro.report.pages import Panel, page_of_curves
from fkrepro.results.columns import BEST_FIT
from fkrepro.results.table import Table, joined


def drawings(standings: Standings) -> dict[str, Callable[..., Figure]]:
    """Return a function that draws each available picture, by its name. Each takes ``ax``."""
    draw: dict[str, Callable[..., Figure]] = {
        "overview": partial(draw_overview, standings),
        "scores": partial(draw_scores, standings),
        "contests": partial(draw_contests, standings),
        "samples": partial(draw_samples, standings),
    }
    for study in standings.trends.levels("study"):
        draw[TREND_PICTURES[study]] = partial(draw_trend, standings, study)
    return draw


@canvas.styled
def draw_samples(standings: Standings, ax: Axes | None = None) -> Figure:
    """Draw the errors against the number of samples, in one panel for each problem and drift."""
    rankings = [
        (f"{standings.problem_title(key['problem'])}, {key['dim']}-D", ranking)
        for key, ranking in standings.ranking.groups("problem", "dim")
    ]
    # A problem has a panel for each of its drifts. With few problems, the panels can be wider.
    panels_per_row = 4 if len(rankings) > 2 else 2
    return _draw_curves(standings, rankings, x="samples", panels_per_row=panels_per_row, ax=ax)


@canvas.styled
def draw_trend(standings: Standings, study: str, ax: Axes | None = None) -> Figure:
    """Draw the errors against Δt if ``study`` is ``"steps"``, or else against the dimension."""
    trends = standings.trends.where(study=study)
    if study == "steps":
        x = "dt"
        groups = trends.groups("problem", "dim", "samples")
        sizes = "{dim}-D, {samples} samples"
    else:
        x = "dim"
        groups = trends.groups("problem", "steps", "samples")
        sizes = "{steps} steps, {samples} samples"
    rankings = [
        (f"{standings.problem_title(key['problem'])}, {sizes.format(**key)}", ranking)
        for key, ranking in groups
    ]
    return _draw_curves(standings, rankings, x=x, panels_per_row=2, ax=ax)


def _draw_curves(
    standings: Standings,
    rankings: Sequence[tuple[str, Table]],
    *,
    x: str,
    panels_per_row: int,
    ax: Axes | None,
) -> Figure:
    """Draw the error against the column ``x``, for the best fit and the featured estimators.

    ``rankings`` holds pairs of a title and a table of errors. Each table gives one panel for each
    of its drifts, and those panels share their scale.
    """
    have_errors = {name for _, ranking in rankings for name in ranking.levels("estimator")}
    names = [name for name in (BEST_FIT, *standings.featured) if name in have_errors]
    labels = {name: standings.labels[name] for name in names}
    panels = []
    for title, ranking in rankings:
        shown = joined([ranking.where(estimator=name) for name in labels])
        limits = curves.error_limits(shown)
        for key, rows in shown.groups("drift"):
            lines = [title, sampling_text(key["drift"])]
            panels.append(Panel(title=lines, rows=rows, limits=limits, x=x))
    starts = range(0, len(panels), panels_per_row)
    page = [panels[start : start + panels_per_row] for start in starts]
    return page_of_curves(page, labels, standings.trials, ax=ax, heading=standings.title)
