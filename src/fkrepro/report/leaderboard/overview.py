"""The leaderboard's main picture: one line for each estimator, with its scores and its time.

The estimators are grouped by track, and the title of each track takes a line of its own.
"""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fkrepro.report import canvas, curves, style
from fkrepro.report.leaderboard.scores import TRACK_TITLES
from fkrepro.report.leaderboard.standings import Standings
from fkrepro.report.text import number
from fkrepro.results.columns import EULER_MARUYAMA, MANY_STATES, TAYLOR
from fkrepro.results.table import Row, records

# Sizes in inches. The margins hold the titles, the axes' labels and the legend.
_ROW_HEIGHT = 0.2
_MARGINS_HEIGHT = 1.45
_PANELS_WIDTH = 5.8
_TEXT_LINE_HEIGHT = 0.1

_ROOM_FOR_NUMBERS = 0.2
"""An axis is longer than its data by this share, to hold the number beside the last point."""

_LONGEST_INTERVAL = 10
"""An interval from few problems can span many decades, and is cut at this factor from its score."""

_MOST_TICKS = 5

_SCORE_PANELS = {
    "score": "All problems",
    "few_states": f"Under {MANY_STATES} dimensions",
    "many_states": f"{MANY_STATES} or more dimensions",
}

_PAPERS_TAYLOR = "the paper's Taylor"
_PAPERS_EM = "the paper's EM"
_BUILT_IN = "other built-in"
_ADDED = "added to this run"
_LOOKS: dict[str, style.Look] = {
    _PAPERS_TAYLOR: {"color": style.BLUE, "marker": "o"},
    _PAPERS_EM: {"color": style.VERMILION, "marker": "^"},
    _BUILT_IN: {"color": style.GREY, "marker": "s"},
    _ADDED: {"color": style.PURPLE, "marker": "D"},
}
_GUIDE_GREY = "#E4E4E4"  # for the lines that lead the eye from a name to its point
_ARROWHEAD: style.Look = {"linestyle": "none", "markersize": 4, "markeredgewidth": 0}
_BEST_FIT_LINE: style.Look = {"color": "black", "linewidth": 0.6, "linestyle": (0, (4, 2))}

Lines = Sequence[str | Row]
"""The lines of the picture from the top. Each is a track's title, or a row of the scores."""


@canvas.styled
def draw_overview(standings: Standings, ax: Axes | None = None) -> Figure:
    """Draw panels of each estimator's overall score, its scores by dimension, and its time.

    The scores in few and in many dimensions get panels only if the run has problems of both kinds,
    and the times only if they were measured. The picture has several panels, so ``ax`` is refused.
    """
    if ax is not None:
        # With several panels, this call always raises the error that explains the refusal.
        canvas.figure_of(ax, panels=len(_SCORE_PANELS) + 1, remedy="as with plot('scores', ax=ax)")
    scores = standings.scores
    has_both_sizes = all(np.isfinite(scores[column]).any() for column in _SCORE_PANELS)
    columns = list(_SCORE_PANELS) if has_both_sizes else ["score"]
    has_times = bool(np.isfinite(scores["cost"]).any())  # an estimator's "cost" is its time
    widths = [1.0] * len(columns) + ([0.7] if has_times else [])

    lines = _lines(standings)
    figure = _new_figure(_line_titles(standings, lines))
    style.add_title(figure, standings.title)
    [panels] = figure.subplots(1, len(widths), sharey=True, squeeze=False, width_ratios=widths)
    limits = _limits(standings, columns)
    for axes, column in zip(panels, columns, strict=False):  # the panel of times comes after these
        _draw_score_panel(axes, standings, lines, column, limits)
        axes.set_title(_SCORE_PANELS[column])
    if has_times:
        _draw_points(panels[-1], standings, lines, "cost", _limits(standings, ["cost"]))
        panels[-1].set(title="Time", xlabel="multiple of\nTaylor noiseless")
    _name_lines(panels[0], standings, lines)

    keys = _legend_keys(standings)
    style.legend_below(figure, list(keys.values()), list(keys))
    return figure


@canvas.styled
def draw_scores(standings: Standings, ax: Axes | None = None) -> Figure:
    """Draw the overview's first panel, the scores on all problems, in ``ax`` or in a new figure."""
    lines = _lines(standings)
    if ax is None:
        ax = _new_figure(_line_titles(standings, lines)).subplots()
    figure = canvas.figure_of(ax, panels=1, remedy="")  # one panel always fits, and needs no remedy
    limits = _limits(standings, ["score"])
    _draw_score_panel(ax, standings, lines, "score", limits)
    _name_lines(ax, standings, lines)
    ax.set_title(style.plain(standings.title, width=90))
    return figure


def _lines(standings: Standings) -> Lines:
    """Return the picture's lines from the top: each track's title, and then its estimators' scores.

    A track that has no estimator is left out.
    """
    lines: list[str | Row] = []
    for track, title in TRACK_TITLES.items():
        if rows := records(standings.scores.where(track=track)):
            lines += [title, *rows]
    return lines


def _interval(row: Row, column: str) -> tuple[float, float]:
    """Return the ends of the error bar for one estimator's value in a ``column`` of the scores.

    Only the overall score has a bar, which is its 95% interval over problems, cut short if it is
    very long. Where there is no bar, both ends are the value itself.
    """
    value = row[column]
    if column != "score" or math.isnan(row["problems_high"]):
        return value, value
    low = max(row["problems_low"], value / _LONGEST_INTERVAL)
    high = min(row["problems_high"], value * _LONGEST_INTERVAL)
    return low, high


def _cut_ends(row: Row) -> list[tuple[float, str]]:
    """Return each end at which the main score's interval is cut, with an arrowhead's marker."""
    left, right = _interval(row, "score")
    ends = []
    if row["problems_low"] < left:
        ends.append((left, "<"))
    if row["problems_high"] > right:
        ends.append((right, ">"))
    return ends


def _limits(standings: Standings, columns: Sequence[str]) -> curves.Limits:
    """Return the ends of a logarithmic axis that holds these ``columns`` of the scores.

    The axis also holds their error bars and the value 1, and has room for numbers on the right.
    """
    ends = [1.0]  # the best fit's score, or the time of Taylor noiseless
    for row in records(standings.scores):
        for column in columns:
            ends += _interval(row, column)
    low = np.nanmin(ends) / 1.5
    high = np.nanmax(ends) * 1.5
    return low, high * (high / low) ** _ROOM_FOR_NUMBERS


def _draw_score_panel(
    axes: Axes, standings: Standings, lines: Lines, column: str, limits: curves.Limits
) -> None:
    """Draw one ``column`` of scores, with a dashed line at the best fit's score of 1."""
    _draw_points(axes, standings, lines, column, limits)
    axes.axvline(1, zorder=1, **_BEST_FIT_LINE)
    axes.set_xlabel("score\n(lower is better)")


def _draw_points(
    axes: Axes, standings: Standings, lines: Lines, column: str, limits: curves.Limits
) -> None:
    """Draw each estimator's value in ``column`` as a point on its line, on a logarithmic axis.

    A faint guide leads from the left edge to the point. Any error bar runs through the point, and
    the value is written on its right. The lines that hold a track's title stay empty.
    """
    low, high = limits
    axes.set(xscale="log", xlim=limits)
    decades = range(math.ceil(math.log10(low)), math.floor(math.log10(high)) + 1)
    stride = math.ceil(len(decades) / _MOST_TICKS)
    ticks = [10.0**power for power in decades if power % stride == 0]
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.minorticks_off()
    axes.tick_params(axis="y", length=0)
    for y, line in enumerate(lines):
        if isinstance(line, str) or math.isnan(line[column]):
            continue
        look = _LOOKS[_family(standings, line["estimator"])]
        left, right = _interval(line, column)
        axes.plot([low, left], [y, y], color=_GUIDE_GREY, linewidth=0.5, zorder=0)
        axes.plot([left, right], [y, y], color=look["color"], linewidth=0.9)
        if column == "score":
            for end, marker in _cut_ends(line):
                axes.plot(end, y, marker=marker, color=look["color"], **_ARROWHEAD)
        axes.plot(line[column], y, markersize=4, **look)
        text = axes.annotate(
            number(line[column], 2), (right, y), (4.5, 0), textcoords="offset points"
        )
        text.set(size=7, va="center_baseline", in_layout=False)
        # The number gets a white ground, since it may lie on the best fit's dashed line.
        text.set_bbox({"facecolor": "white", "linewidth": 0, "pad": 0.5})


def _new_figure(line_titles: Sequence[str]) -> Figure:
    """Return an empty figure with room for the panels, and for these titles on their left."""
    width = max(style.PAGE_WIDTH, _PANELS_WIDTH + max(map(style.inches, line_titles)))
    row_height = max(_ROW_HEIGHT, _TEXT_LINE_HEIGHT * max(map(style.line_count, line_titles)))
    return canvas.new_figure((width, _MARGINS_HEIGHT + row_height * len(line_titles)))


def _line_titles(standings: Standings, lines: Lines) -> list[str]:
    """Return each line's text: a track's title, or an estimator's label and whether it failed."""
    failed = standings.failures.levels("estimator")
    texts = []
    for line in lines:
        if isinstance(line, str):
            texts.append(line)
        else:
            label = style.plain(standings.labels[line["estimator"]], width=40)
            texts.append(f"{label} (failed)" if line["estimator"] in failed else label)
    return texts


def _name_lines(axes: Axes, standings: Standings, lines: Lines) -> None:
    """Write the tracks' titles in bold, and the estimators' labels, down the left of ``axes``."""
    axes.set_yticks(range(len(lines)), _line_titles(standings, lines), size=7.5)
    axes.set_ylim(len(lines) - 0.4, -0.6)  # the axis points down
    for line, tick_label in zip(lines, axes.get_yticklabels(), strict=True):
        tick_label.set_fontweight("bold" if isinstance(line, str) else "normal")


def _family(standings: Standings, name: str) -> str:
    """Return the legend's name for the estimator's family, which sets its colour and marker.

    The families are the added estimators, the paper's Taylor and EM ones, and all the others.
    """
    if name in standings.added:
        return _ADDED
    if name in TAYLOR:
        return _PAPERS_TAYLOR
    return _PAPERS_EM if name in EULER_MARUYAMA else _BUILT_IN


def _legend_keys(standings: Standings) -> dict[str, Line2D]:
    """Return the handles of the overview's legend, by their texts.

    There is one for each family of estimators that is shown, for any error bars, and for the dashed
    line of the best fit.
    """
    families = {_family(standings, name) for name in standings.scores.levels("estimator")}
    keys = {
        family: Line2D([], [], linestyle="none", markersize=4, **look)
        for family, look in _LOOKS.items()
        if family in families
    }
    if np.isfinite(standings.scores["problems_high"]).any():
        keys["95% interval over problems"] = Line2D([], [], color=style.GREY, linewidth=0.9)
    if any(_cut_ends(row) for row in records(standings.scores)):
        keys["the interval goes further"] = Line2D(
            [], [], marker=">", color=style.GREY, **_ARROWHEAD
        )
    keys["best fit"] = Line2D([], [], **_BEST_FIT_LINE)
    return keys
