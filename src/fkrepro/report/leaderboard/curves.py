"""The leaderboard's errors against the samples, the time step and the dimension."""

import math
from collections.abc import Sequence

from matplotlib.figure import Figure

from fkrepro.core.problem import ON_POLICY
from fkrepro.report import curves, style
from fkrepro.report.leaderboard.tables import Standings
from fkrepro.results.table import Table

_AXES = {"samples": "samples", "dt": r"time step $\Delta t$", "dim": "dimension"}


@style.styled
def draw_samples(standings: Standings) -> Figure:
    """One panel for each problem and drift."""
    problems = [
        (f"{key['problem']}, {key['dim']}-D", rows)
        for key, rows in standings.ranking.groups("problem", "dim")
    ]
    return _draw(standings, problems, "samples", across=4 if len(problems) > 2 else 2)


@style.styled
def draw_trend(standings: Standings, study: str) -> Figure:
    """The trends in which the option ``study`` varies: ``"steps"`` or ``"dim"``."""
    fixed, form, x = ("dim", "{}-D", "dt") if study == "steps" else ("steps", "{} steps", "dim")
    problems = [
        (f"{key['problem']}, {form.format(key[fixed])}, {key['samples']} samples", rows)
        for key, rows in standings.trends.where(study=study).groups("problem", fixed, "samples")
    ]
    return _draw(standings, problems, x, across=2)


def _draw(
    standings: Standings, problems: Sequence[tuple[str, Table]], x: str, across: int
) -> Figure:
    """A problem's drifts stand side by side, on one scale."""
    panels = [
        (title, key["drift"], part, curves.error_limits(rows))
        for title, rows in problems
        for key, part in rows.groups("drift")
    ]
    across, names = min(across, len(panels)), list(standings.labels)
    down = math.ceil(len(panels) / across)
    shown = Table(panels[0][2].columns, [row for _, rows in problems for row in rows.rows])
    keys = curves.legend_keys(shown, names, standings.labels)
    figure = curves.figure_with_legend(keys, 0.3 + down * (2.05 if across > 2 else 2.7))
    for k, (title, drift, rows, limits) in enumerate(panels):
        axes = figure.add_subplot(down, across, k + 1)
        curves.draw_curves(axes, rows, x, names, limits)
        sampling = "on-policy" if drift == ON_POLICY else f"off-policy: {drift}"
        lines = (style.plain(line, 104 // across) for line in (title, sampling))
        axes.set_title("\n".join(lines), pad=8)
        axes.set(xlabel=_AXES[x], ylabel="" if k % across else "RAE on optimal paths")
    figure.suptitle(curves.error_title(standings.trials), size=8)
    return figure
