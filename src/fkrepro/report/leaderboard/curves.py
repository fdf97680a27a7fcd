"""The leaderboard's errors against the samples, the time step and the dimension."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fkrepro.report import canvas, curves
from fkrepro.report.leaderboard.tables import Standings, sampling
from fkrepro.report.panels import Panel, page_of_curves
from fkrepro.results.table import Table


@canvas.styled
def draw_samples(standings: Standings, ax: Axes | None = None) -> Figure:
    """One panel for each problem and drift."""
    problems = [
        (f"{key['problem']}, {key['dim']}-D", rows)
        for key, rows in standings.ranking.groups("problem", "dim")
    ]
    return _draw(standings, problems, "samples", across=4 if len(problems) > 2 else 2, ax=ax)


@canvas.styled
def draw_trend(standings: Standings, study: str, ax: Axes | None = None) -> Figure:
    """The trends in which the option ``study`` varies: ``"steps"`` or ``"dim"``."""
    fixed, form, x = ("dim", "{}-D", "dt") if study == "steps" else ("steps", "{} steps", "dim")
    problems = [
        (f"{key['problem']}, {form.format(key[fixed])}, {key['samples']} samples", rows)
        for key, rows in standings.trends.where(study=study).groups("problem", fixed, "samples")
    ]
    return _draw(standings, problems, x, across=2, ax=ax)


def _draw(
    standings: Standings,
    problems: Sequence[tuple[str, Table]],
    x: str,
    across: int,
    ax: Axes | None,
) -> Figure:
    """A problem's drifts stand side by side, on one scale."""
    panels = [
        Panel([title, sampling(key["drift"])], part, curves.error_limits(rows))
        for title, rows in problems
        for key, part in rows.groups("drift")
    ]
    page = [panels[first : first + across] for first in range(0, len(panels), across)]
    return page_of_curves(page, x, standings.labels, standings.trials, ax)
