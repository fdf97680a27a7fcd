"""The leaderboard's pictures: the scores, the table of contests, and the curves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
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
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.report import canvas, curves, style
from fkrepro.report.leaderboard.standings import (
    TREND_PICTURES,
    ContestResult,
    Standings,
    sampling_text,
)
from fkrepro.report.pages import Page, Panel, page_of_curves
from fkrepro.report.text import error_text, magnitude, number
from fkrepro.results.columns import BEST_FIT, OPEN
from fkrepro.results.table import DIVERGED, Table, records

# The overview's sizes in inches. The table's margins hold its headings and notes.
_SCORES_HEIGHT = 3.3
_ROW_HEIGHT = 0.19
_TABLE_MARGINS_HEIGHT = 2.0
_COLUMN_WIDTH = 0.46
_ROW_HEADINGS_WIDTH = 1.7

# The table's colours span errors from the best fit's to this multiple of it.
_DARKEST_RATIO = 1000

# The room that a point's name takes, and its distance from the point, as shares of the axes.
_NAME_WIDTH = 0.25
_NAME_HEIGHT = 0.048
_NAME_OFFSET = 0.03

_OPEN_TRACK_RING: dict[str, Any] = {
    "marker": "o",
    "markersize": 10,
    "markerfacecolor": "none",
    "markeredgecolor": "k",
    "markeredgewidth": 0.7,
    "linestyle": "",
}


@dataclass(frozen=True)
class _ScorePoint:
    """One estimator's point in the picture of score against cost."""

    estimator: str
    cost: float
    score: float
    track: str


@dataclass(frozen=True)
class _CellLook:
    """The text of one cell in the table of contests, and the colours of the cell and the text."""

    text: str
    fill: object
    ink: str


def drawings(standings: Standings) -> dict[str, Callable[..., Figure]]:
    """Return a function that draws each available picture, by its name. Each takes ``ax``."""
    draw: dict[str, Callable[..., Figure]] = {
        "overview": partial(draw_overview, standings),
        "scores": partial(draw_scores, standings),
        "samples": partial(draw_samples, standings),
    }
    for study in standings.trends.levels("study"):
        draw[TREND_PICTURES[study]] = partial(draw_trend, standings, study)
    return draw


@canvas.styled
def draw_overview(standings: Standings, ax: Axes | None = None) -> Figure:
    """Draw the scores against the costs, above a table of every error in every contest.

    These are two panels, so an ``ax`` is refused.
    """
    if ax is not None:
        # With two panels, this call always raises the error that explains the refusal.
        canvas.figure_of(ax, panels=2, remedy="as with plot('scores', ax=ax)")
    names = [BEST_FIT, *standings.scores.levels("estimator")]
    heights = [_SCORES_HEIGHT, _TABLE_MARGINS_HEIGHT + _ROW_HEIGHT * len(standings.contests)]
    width = max(style.PAGE_WIDTH, _ROW_HEADINGS_WIDTH + _COLUMN_WIDTH * len(names))
    figure = canvas.new_figure((width, sum(heights)))
    above, below = figure.subfigures(2, height_ratios=heights, squeeze=False).ravel()

    above.suptitle("(a) Accuracy against time", x=0.01, ha="left", weight="bold", size=9)
    _draw_scores(above.subplots(), standings)

    below.suptitle("(b) The error in each contest", x=0.01, ha="left", weight="bold", size=9)
    axes = below.subplots()
    colours = ScalarMappable(LogNorm(1, _DARKEST_RATIO), colormaps[style.ERRORS])
    _draw_table(axes, standings, names, colours)
    bar = below.colorbar(colours, ax=axes, location="bottom", shrink=0.7, aspect=45, pad=0.03)
    bar.set_ticks([1, 10, 100, 1000], labels=["the best fit's error", "10 ×", "100 ×", "1000 ×"])
    bar.minorticks_off()
    trials = f"geometric mean of {standings.trials} trials" if standings.trials > 1 else "one trial"
    below.supxlabel(
        f"Numbers are relative absolute errors ({trials}), and 1 is no better than a constant.\n"
        "A row names a problem, its states and its sampling drift.\n"
        f"★ alone has the first rank in the basis track. Grey diverged.{standings.note_on_mark}",
        size=7,
        color=style.GREY,
    )
    return figure


@canvas.styled
def draw_scores(standings: Standings, ax: Axes | None = None) -> Figure:
    """Draw each estimator's score against the time of its pass, in ``ax`` or in a new figure."""
    if ax is None:
        ax = canvas.new_figure((style.PAGE_WIDTH, _SCORES_HEIGHT)).subplots()
    figure = canvas.figure_of(ax, panels=1, remedy="")  # one panel always fits, and needs no remedy
    _draw_scores(ax, standings)
    return figure


def _draw_scores(axes: Axes, standings: Standings) -> None:
    """Fill ``axes`` with one named point for each estimator, at its cost and its score.

    The cost is the time of a pass as a multiple of Taylor noiseless's, and the score is the error
    as a multiple of the best fit's. If no times are known, the points stand in the order of their
    ranks.
    """
    scores = standings.scores
    has_costs = not np.isnan(scores["cost"]).all()
    costs = scores["cost"] if has_costs else np.arange(1.0, len(scores.rows) + 1)
    points = [
        _ScorePoint(estimator=row["estimator"], cost=cost, score=row["score"], track=row["track"])
        for cost, row in zip(costs, records(scores), strict=True)
        if cost > 0  # an unknown time is NaN, and gets no point
    ]
    looks = style.looks(list(standings.labels))
    for point in points:
        look: dict[str, Any] = looks[point.estimator] | {"linestyle": "none", "markersize": 5.5}
        axes.plot(point.cost, point.score, **look)
        if point.track == OPEN:
            axes.plot(point.cost, point.score, **_OPEN_TRACK_RING)
    _draw_level(axes, 1, "the best fit")
    _draw_level(axes, standings.constant_score, "a constant")

    axes.set(xscale="log", yscale="log", ylabel="score: error over the best fit's")
    axes.set_title(style.plain(standings.title, width=90))
    # The axis holds both dashed levels. Its margins are factors, since it is logarithmic.
    lowest = min(1, *scores["score"])
    highest = max(standings.constant_score, 1)
    axes.set_ylim(lowest / 1.5, 1.6 * highest)
    cheapest = np.nanmin(costs)
    dearest = np.nanmax(costs)
    span = max(2, dearest / cheapest)  # even a single point needs an axis of some width
    # The names stand to the right of the points, and get 40% of the points' own width there.
    room_for_names = span**0.4
    axes.set_xlim(cheapest / 1.2, dearest * room_for_names)
    curves.plain_ticks(axes.yaxis, axes.get_ylim())
    curves.plain_ticks(axes.xaxis, axes.get_xlim())
    if has_costs:
        axes.set_xlabel("time of a pass, as a multiple of Taylor noiseless's")
    else:
        axes.set(xticks=[], xlabel="estimators, best first")

    _name_points(axes, standings, points)
    if standings.open_track:
        ring = Line2D([], [], label="open track", **_OPEN_TRACK_RING)
        axes.legend(handles=[ring], loc="center right", fontsize=7, frameon=True)


def _draw_level(axes: Axes, score: float, caption: str) -> None:
    """Draw a dashed horizontal line at ``score``, with a ``caption`` at its right end."""
    axes.axhline(score, color=style.GREY, linewidth=0.6, linestyle=(0, (4, 2)), zorder=1)
    note = axes.annotate(
        caption,
        xy=(1, score),
        xycoords=("axes fraction", "data"),
        xytext=(-2, 2),
        textcoords="offset points",
    )
    note.set(size=7, ha="right", color=style.GREY)


def _name_points(axes: Axes, standings: Standings, points: Sequence[_ScorePoint]) -> None:
    """Write each estimator's label and score to the right of its point, joined by a thin line.

    The names are placed from the bottom up, and one that would collide moves above the others.
    """
    # Positions are fractions of the axes, from 0 at the left or bottom to 1 at the right or top.
    data_to_axes_fractions = axes.transScale + axes.transLimits
    xs, ys = data_to_axes_fractions.transform([(point.cost, point.score) for point in points]).T
    # The line starts at the middle of the name's left edge, and stops 5 points short of the marker.
    line = {"arrowstyle": "-", "lw": 0.4, "color": "#999999", "relpos": (0, 0.5), "shrinkB": 5}
    placed: list[tuple[float, float]] = []
    for k in np.argsort(ys, kind="stable"):
        # The name starts to the right of all the points that it could cover.
        is_near = (abs(xs - xs[k]) < _NAME_WIDTH) & (abs(ys - ys[k]) < _NAME_HEIGHT)
        x = xs[is_near].max() + _NAME_OFFSET
        y = ys[k]
        # The name moves above every earlier one that it overlaps horizontally.
        for other_x, other_y in placed:
            if abs(other_x - x) < _NAME_WIDTH:
                y = max(y, other_y + _NAME_HEIGHT)
        placed.append((x, y))

        point = points[k]
        label = style.plain(standings.labels[point.estimator], width=40)
        name = axes.annotate(
            f"{label}: {number(point.score, 2)}",
            xy=(point.cost, point.score),
            xycoords="data",
            xytext=(x, y),
            textcoords="axes fraction",
            arrowprops=line,
        )
        # Markers have a zorder of 2, so the name's white box never hides one.
        name.set(size=7, va="center", zorder=1.9, bbox={"fc": "white", "lw": 0, "pad": 0.5})


def _draw_table(
    axes: Axes, standings: Standings, names: Sequence[str], colours: ScalarMappable
) -> None:
    """Fill ``axes`` with the errors, in a row for each contest and a column for each name."""
    contests = standings.contests
    for y, contest in enumerate(contests):
        for x, name in enumerate(names):
            cell = _cell_look(contest, name, colours)
            axes.add_patch(Rectangle((x - 0.5, y - 0.5), 1, 1, fc=cell.fill, ec="white", lw=0.8))
            weight = "bold" if name == contest.winner else "normal"
            axes.text(
                x, y, cell.text, size=6.3, color=cell.ink, ha="center", va="center", weight=weight
            )
    headings = [_column_heading(standings, name) for name in names]
    axes.set_xticks(range(len(names)), headings, size=7, rotation=35, rotation_mode="anchor")
    axes.set_yticks(range(len(contests)), [_row_heading(contest) for contest in contests], size=7)
    # The y axis points down. On the right, 0.3 of a cell is spare for the last slanted heading.
    axes.set(xlim=(-0.5, len(names) - 0.2), ylim=(len(contests) - 0.5, -0.5))
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    for heading in axes.get_xticklabels():  # these are now the labels at the top
        heading.set(ha="left", rotation=35, rotation_mode="anchor")
    axes.spines[:].set_visible(False)


def _cell_look(contest: ContestResult, name: str, colours: ScalarMappable) -> _CellLook:
    """Return how the table shows an estimator's error, coloured by its ratio to the best fit's."""
    if name not in contest.rows:
        return _CellLook("failed", fill="white", ink=style.VERMILION)
    rae = contest.rows[name]["rae"]
    if rae > DIVERGED:
        return _CellLook(magnitude(rae), fill=style.DIVERGED_GREY, ink="black")
    text = error_text(rae).removeprefix("0")  # ".012" fits a narrow cell better than "0.012"
    if name == contest.winner:
        text = f"★{text}"
    # Two errors that are both round-off count as equal.
    ratio = max(rae, ROUND_OFF) / max(contest.rows[BEST_FIT]["rae"], ROUND_OFF)
    [fill] = colours.to_rgba(np.array([ratio]))
    is_dark = ratio > _DARKEST_RATIO**0.5  # the upper half of a logarithmic scale
    return _CellLook(text, fill=fill, ink="white" if is_dark else "black")


def _column_heading(standings: Standings, name: str) -> str:
    """Return an estimator's label for the table, with a note if it is on the open track."""
    label = style.plain(standings.labels[name], width=26)
    return f"{label} (open)" if name in standings.open_track else label


def _row_heading(contest: ContestResult) -> str:
    """Return a contest's short name for the table, as in ``funnel, 10-D, kick``."""
    problem = contest.problem.replace("(", " (")  # so that a line can break before the options
    drift = "on-policy" if contest.drift == ON_POLICY else contest.drift
    return f"{style.plain(problem, width=30)}, {contest.dim}-D, {style.plain(drift, width=16)}"


@canvas.styled
def draw_samples(standings: Standings, ax: Axes | None = None) -> Figure:
    """Draw the errors against the number of samples, in one panel for each problem and drift."""
    rankings = [
        (f"{key['problem']}, {key['dim']}-D", ranking)
        for key, ranking in standings.ranking.groups("problem", "dim")
    ]
    # A problem has a panel for each of its drifts. With few problems, the panels can be wider.
    page = _page(rankings, x="samples", panels_per_row=4 if len(rankings) > 2 else 2)
    return page_of_curves(page, standings.labels, standings.trials, ax=ax, heading=standings.title)


@canvas.styled
def draw_trend(standings: Standings, study: str, ax: Axes | None = None) -> Figure:
    """Draw the errors against Δt if ``study`` is ``"steps"``, or else against the dimension."""
    trends = standings.trends.where(study=study)
    if study == "steps":
        x = "dt"
        groups = trends.groups("problem", "dim", "samples")
        title = "{problem}, {dim}-D, {samples} samples"
    else:
        x = "dim"
        groups = trends.groups("problem", "steps", "samples")
        title = "{problem}, {steps} steps, {samples} samples"
    rankings = [(title.format(**key), ranking) for key, ranking in groups]
    page = _page(rankings, x=x, panels_per_row=2)
    return page_of_curves(page, standings.labels, standings.trials, ax=ax, heading=standings.title)


def _page(rankings: Sequence[tuple[str, Table]], x: str, panels_per_row: int) -> Page:
    """Return rows of panels of the error against the column ``x``, from titled rankings.

    Each ranking gives one panel for each of its drifts, and those panels share their scale.
    """
    panels = []
    for title, ranking in rankings:
        limits = curves.error_limits(ranking)
        for key, rows in ranking.groups("drift"):
            lines = [title, sampling_text(key["drift"])]
            panels.append(Panel(title=lines, rows=rows, limits=limits, x=x))
    starts = range(0, len(panels), panels_per_row)
    return [panels[start : start + panels_per_row] for start in starts]
