"""The leaderboard's pictures: the scores, the table of contests, and the curves."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from fkrepro.core.problem import ON_POLICY
from fkrepro.numerics.arrays import ROUND_OFF
from fkrepro.report import canvas, curves, style
from fkrepro.report.curves import Panel, page_of_curves
from fkrepro.report.leaderboard.tables import TRENDS, Final, Standings, sampling
from fkrepro.report.text import error_text, magnitude, number
from fkrepro.results.columns import BEST_FIT, OPEN
from fkrepro.results.table import DIVERGED, Row, Table, records

# Inches: the upper panel, a row of the table, and its headings and notes together.
_SCORES_HEIGHT, _ROW_HEIGHT, _AROUND_TABLE = 3.3, 0.19, 2.0
# The colours span errors from the best fit's to this multiple of it.
_WORST = 1000
# The room that a point's name takes, as shares of the axes.
_NAME_WIDTH, _NAME_HEIGHT = 0.25, 0.048
_RING: dict[str, Any] = {"marker": "o", "ms": 10, "mfc": "none", "mec": "k", "mew": 0.7, "ls": ""}


def drawings(standings: Standings) -> dict[str, Callable[..., Figure]]:
    """How to draw each picture, by its name. Each takes the argument ``ax``."""
    kinds = {"overview": draw_overview, "scores": draw_scores, "samples": draw_samples}
    studies = standings.trends.levels("study")
    trends = {TRENDS[study]: partial(draw_trend, standings, study) for study in studies}
    return {**{kind: partial(draw, standings) for kind, draw in kinds.items()}, **trends}


@canvas.styled
def draw_overview(standings: Standings, ax: Axes | None = None) -> Figure:
    """One point for each estimator, and one cell for each estimator and contest."""
    if ax is not None:
        canvas.figure_of(ax, 2, "as with plot('scores', ax=ax)")
    finals, names = standings.finals(), [BEST_FIT, *standings.scores.levels("estimator")]
    heights = [_SCORES_HEIGHT, _AROUND_TABLE + _ROW_HEIGHT * len(finals)]
    width = max(style.PAGE_WIDTH, 1.7 + 0.46 * len(names))
    figure = canvas.new_figure((width, sum(heights)))
    above, below = figure.subfigures(2, height_ratios=heights, squeeze=False)[:, 0]
    above.suptitle("(a) Accuracy against time", x=0.01, ha="left", weight="bold", size=9)
    _draw_scores(above.subplots(), standings)
    below.suptitle("(b) The error in each contest", x=0.01, ha="left", weight="bold", size=9)
    axes, scale = below.subplots(), ScalarMappable(LogNorm(1, _WORST), colormaps[style.ERRORS])
    _draw_table(axes, standings, names, scale)
    bar = below.colorbar(scale, ax=axes, location="bottom", shrink=0.7, aspect=45, pad=0.03)
    bar.set_ticks([1, 10, 100, _WORST], labels=["the best fit's error", "10 ×", "100 ×", "1000 ×"])
    bar.minorticks_off()
    trials = f"geometric mean of {standings.trials} trials" if standings.trials > 1 else "one trial"
    below.supxlabel(
        f"Numbers are relative absolute errors ({trials}), and 1 is no better than a constant.\n"
        "A row names a problem, its states and its sampling drift.\n"
        f"★ alone has the first rank in the basis track. Grey diverged.{standings.about_added}",
        size=7,
        color=style.GREY,
    )
    return figure


@canvas.styled
def draw_scores(standings: Standings, ax: Axes | None = None) -> Figure:
    """The upper panel of the overview alone."""
    if ax is None:
        ax = canvas.new_figure((style.PAGE_WIDTH, _SCORES_HEIGHT)).subplots()
    figure = canvas.figure_of(ax, 1, "")
    _draw_scores(ax, standings)
    return figure


def _draw_scores(axes: Axes, standings: Standings) -> None:
    """A folder from release 0.2 has no times, and its points then stand in the order of rank."""
    rows = records(standings.scores)
    looks = style.looks(list(standings.labels))
    has_costs = not np.isnan(standings.scores["cost"]).all()
    costs = standings.scores["cost"] if has_costs else np.arange(1.0, len(rows) + 1)
    points = [(cost, row) for cost, row in zip(costs, rows, strict=True) if cost > 0]
    for cost, row in points:
        look: dict[str, Any] = looks[row["estimator"]] | {"linestyle": "none", "markersize": 5.5}
        axes.plot(cost, row["score"], **look)
        if row["track"] == OPEN:
            axes.plot(cost, row["score"], **_RING)
    for level, words in ((1, "the best fit"), (standings.constant, "a constant")):
        axes.axhline(level, color=style.GREY, linewidth=0.6, linestyle=(0, (4, 2)), zorder=1)
        note = axes.annotate(words, (1, level), (-2, 2), ("axes fraction", "data"), "offset points")
        note.set(size=7, ha="right", color=style.GREY)
    axes.set(xscale="log", yscale="log", ylabel="score: error over the best fit's")
    axes.set_title(style.plain(standings.title, 90))
    axes.set_ylim(min(1, *standings.scores["score"]) / 1.5, 1.6 * max(standings.constant, 1))
    least, most = np.nanmin(costs), np.nanmax(costs)
    axes.set_xlim(least / 1.2, most * max(2, most / least) ** 0.4)  # with room for the names
    curves.plain_ticks(axes.yaxis, axes.get_ylim())
    curves.plain_ticks(axes.xaxis, axes.get_xlim())
    axes.set_xlabel("time of a pass, as a multiple of Taylor noiseless's")
    if not has_costs:
        axes.set(xticks=[], xlabel="estimators, best first")
    _name_in_place(axes, standings, points)
    if standings.in_open_track:
        ring = Line2D([], [], label="open track", **_RING)
        axes.legend(handles=[ring], loc="center right", fontsize=7, frameon=True)


def _name_in_place(axes: Axes, standings: Standings, points: Sequence[tuple[float, Row]]) -> None:
    """Beside each point. Names that would collide move up, and a thin line leads to each."""
    shares = (axes.transScale + axes.transLimits).transform([(x, r["score"]) for x, r in points])
    placed: list[tuple[float, float]] = []
    for k in np.argsort(shares[:, 1], kind="stable"):
        (x, y), (cost, row) = shares[k], points[k]
        is_near = (abs(shares[:, 0] - x) < _NAME_WIDTH) & (abs(shares[:, 1] - y) < _NAME_HEIGHT)
        x = shares[is_near, 0].max() + 0.03
        y = max([y, *(above + _NAME_HEIGHT for at, above in placed if abs(at - x) < _NAME_WIDTH)])
        placed.append((x, y))
        label = style.plain(standings.labels[row["estimator"]], 40)
        line = {"arrowstyle": "-", "lw": 0.4, "color": "#999999", "relpos": (0, 0.5), "shrinkB": 5}
        text = f"{label}: {number(row['score'], 2)}"
        name = axes.annotate(text, (cost, row["score"]), (x, y), "data", "axes fraction", line)
        name.set(size=7, va="center", zorder=1.9, bbox={"fc": "white", "lw": 0, "pad": 0.5})


def _draw_table(axes: Axes, standings: Standings, names: list[str], scale: ScalarMappable) -> None:
    finals = standings.finals()
    for y, final in enumerate(finals):
        for x, name in enumerate(names):
            text, fill, ink = _cell(final, name, scale)
            axes.add_patch(Rectangle((x - 0.5, y - 0.5), 1, 1, fc=fill, ec="white", lw=0.8))
            weight = "bold" if name == final.winner else "normal"
            axes.text(x, y, text, size=6.3, color=ink, ha="center", va="center", weight=weight)
    opened = standings.in_open_track
    headings = [style.plain(standings.labels[n], 26) + " (open)" * (n in opened) for n in names]
    axes.set_xticks(range(len(names)), headings, size=7, rotation=35, rotation_mode="anchor")
    axes.set_yticks(range(len(finals)), list(map(_heading, finals)), size=7)
    axes.set(xlim=(-0.5, len(names) - 0.2), ylim=(len(finals) - 0.5, -0.5))
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    for heading in axes.get_xticklabels():
        heading.set(ha="left", rotation=35, rotation_mode="anchor")
    axes.spines[:].set_visible(False)


def _cell(final: Final, name: str, scale: ScalarMappable) -> tuple[str, object, str]:
    """Its text, its fill and its ink."""
    if name not in final.rows:
        return "failed", "white", style.VERMILION
    rae = final.rows[name]["rae"]
    if rae > DIVERGED:
        return magnitude(rae), style.DIVERGED_GREY, "black"
    ratio = max(rae, ROUND_OFF) / max(final.rows[BEST_FIT]["rae"], ROUND_OFF)
    fill = scale.to_rgba(np.array([ratio]))[0]
    text = "★" * (name == final.winner) + error_text(rae).removeprefix("0")
    return text, fill, "white" if ratio > _WORST**0.5 else "black"


def _heading(final: Final) -> str:
    name, drift = final.cell["problem"].replace("(", " ("), final.cell["drift"]
    drift = sampling(drift) if drift == ON_POLICY else drift
    return f"{style.plain(name, 30)}, {final.cell['dim']}-D, {style.plain(drift, 16)}"


@canvas.styled
def draw_samples(standings: Standings, ax: Axes | None = None) -> Figure:
    """One panel for each problem and drift."""
    problems = [
        (f"{key['problem']}, {key['dim']}-D", rows)
        for key, rows in standings.ranking.groups("problem", "dim")
    ]
    page = _page(problems, "samples", across=4 if len(problems) > 2 else 2)
    return page_of_curves(page, standings.labels, standings.trials, ax, heading=standings.title)


@canvas.styled
def draw_trend(standings: Standings, study: str, ax: Axes | None = None) -> Figure:
    """The trends in which the option ``study`` varies: ``"steps"`` or ``"dim"``."""
    fixed, form, x = ("dim", "{}-D", "dt") if study == "steps" else ("steps", "{} steps", "dim")
    problems = [
        (f"{key['problem']}, {form.format(key[fixed])}, {key['samples']} samples", rows)
        for key, rows in standings.trends.where(study=study).groups("problem", fixed, "samples")
    ]
    page = _page(problems, x, across=2)
    return page_of_curves(page, standings.labels, standings.trials, ax, heading=standings.title)


def _page(problems: Sequence[tuple[str, Table]], x: str, across: int) -> curves.Page:
    """A problem's drifts stand side by side, on one scale."""
    panels = [
        Panel([title, sampling(key["drift"])], part, curves.error_limits(rows), x)
        for title, rows in problems
        for key, part in rows.groups("drift")
    ]
    return [panels[first : first + across] for first in range(0, len(panels), across)]
