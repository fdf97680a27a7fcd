"""The picture of every estimator's error in every contest, as a multiple of the best fit's."""

import math
from collections.abc import Sequence
from itertools import groupby

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, to_rgba
from matplotlib.figure import Figure

from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.report import canvas, style
from fkrepro.report.leaderboard.standings import ContestResult, Standings
from fkrepro.report.names import drift_words
from fkrepro.report.text import magnitude, number
from fkrepro.results.columns import BEST_FIT
from fkrepro.results.table import DIVERGED

# Sizes in inches. The margins hold the title and the colour bar.
_ROW_HEIGHT = 0.17
_MARGINS_HEIGHT = 1.15
_COLUMN_WIDTH = 0.34
_ROW_HEADINGS_WIDTH = 2.6

_SLANT = 45
"""The angle of the estimators' names above their columns, in degrees."""

_STRONGEST_RATIO = 100
"""The colours span the ratios from the inverse of this one to this one, with white at 1."""

_WHITE_TEXT_FROM = 15
"""A cell whose ratio is further from 1 than this factor is too dark for black text."""

_LONGEST_RATIO = 1e4
"""From here on, a ratio's digits would not fit into its cell."""


@canvas.styled
def draw_contests(standings: Standings, ax: Axes | None = None) -> Figure:
    """Draw a table with a row for each scored contest, in rising order of the dimension.

    Each estimator has a column. A cell's number and its colour both show the estimator's error as
    a multiple of the best fit's.
    """
    names = standings.scores.levels("estimator")
    # Contests that the basis fits exactly are not scored, and are shown only if there is no other.
    contests = sorted(standings.inexact_contests or standings.contests, key=lambda c: c.dim)
    labels = [style.plain(standings.labels[name], width=60) for name in names]
    if ax is None:
        width = max(style.PAGE_WIDTH, _ROW_HEADINGS_WIDTH + _COLUMN_WIDTH * len(names))
        labels_height = max(map(style.inches, labels)) * math.sin(math.radians(_SLANT))
        height = _MARGINS_HEIGHT + labels_height + _ROW_HEIGHT * len(contests)
        ax = canvas.new_figure((width, height)).subplots()
    figure = canvas.figure_of(ax, panels=1, remedy="")  # one panel always fits, and needs no remedy
    ax.set_title(style.plain(standings.title, width=70), size=9, weight="bold")

    scale = ScalarMappable(LogNorm(1 / _STRONGEST_RATIO, _STRONGEST_RATIO), colormaps["RdBu_r"])
    # `_write_cell` writes each cell's text, and returns the colour with which we then fill it.
    fills = [
        [_write_cell(ax, (x, y), contest, name, scale) for x, name in enumerate(names)]
        for y, contest in enumerate(contests)
    ]
    x_edges = np.arange(len(names) + 1) - 0.5
    y_edges = np.arange(len(contests) + 1) - 0.5
    ax.pcolormesh(x_edges, y_edges, np.array(fills), edgecolors="white", linewidth=0.3)
    _name_columns(ax, labels)
    _name_rows(ax, standings, contests)
    ax.spines[:].set_visible(False)

    bar = figure.colorbar(scale, ax=ax, location="bottom", aspect=45, pad=0.02, extend="both")
    bar.set_ticks([0.01, 0.1, 1, 10, 100], labels=["0.01", "0.1", "1", "10", "100"])
    bar.minorticks_off()
    bar.set_label("error as a multiple of the best fit's")
    return figure


def _write_cell(
    axes: Axes, position: tuple[int, int], contest: ContestResult, name: str, scale: ScalarMappable
) -> tuple[float, ...]:
    """Write one cell's text at ``position``, and return the RGBA colour to fill that cell with.

    The text is the error of the estimator ``name`` in the ``contest``, as a multiple of the best
    fit's. If the estimator failed or diverged, the text says so and the colour is grey.
    """
    ink = "black"
    fill: tuple[float, ...] = to_rgba(style.DIVERGED_GREY)
    if name not in contest.rows:
        text = "failed"
    elif contest.rows[name]["rae"] > DIVERGED:
        text = "div."
    else:
        # Two errors that are both round-off count as equal.
        best_error = max(contest.rows[BEST_FIT]["rae"], ROUND_OFF)
        ratio = max(contest.rows[name]["rae"], ROUND_OFF) / best_error
        text = number(ratio, 2) if ratio < _LONGEST_RATIO else magnitude(ratio)
        [fill] = scale.to_rgba(np.array([ratio]))
        if max(ratio, 1 / ratio) > _WHITE_TEXT_FROM:
            ink = "white"
    axes.text(*position, text, size=6.3, color=ink, ha="center", va="center", in_layout=False)
    return fill


def _name_columns(axes: Axes, labels: Sequence[str]) -> None:
    """Write the estimators' ``labels`` at a slant above their columns."""
    axes.set_xticks(range(len(labels)), labels)
    axes.tick_params(axis="x", length=0, labeltop=True, labelbottom=False)
    for heading in axes.get_xticklabels():  # these are now the labels at the top
        heading.set(ha="left", rotation=_SLANT, rotation_mode="anchor")


def _name_rows(axes: Axes, standings: Standings, contests: Sequence[ContestResult]) -> None:
    """Label the rows with each contest's drift on the right, and with its problem on the left.

    The contests of one problem are adjacent. They share one label, and a white line ends them.
    """
    middles = []
    titles = []
    first_row = 0
    for (problem, dim), group in groupby(contests, key=lambda c: (c.problem, c.dim)):
        row_count = len(list(group))
        middles.append(first_row + (row_count - 1) / 2)
        # The space lets a line break before the options in a name such as "wells(dim=2)".
        title = standings.problem_title(problem).replace("(", " (")
        titles.append(style.plain(f"{title}, {dim}-D", width=40))
        first_row += row_count
        axes.axhline(first_row - 0.5, color="white", linewidth=2)
    axes.set_yticks(middles, titles)
    axes.set_ylim(len(contests) - 0.5, -0.5)  # the axis points down
    axes.tick_params(axis="y", length=0)

    right = axes.secondary_yaxis("right")
    samplings = [style.plain(drift_words(contest.drift), width=24) for contest in contests]
    right.set_yticks(range(len(contests)), samplings)
    right.tick_params(length=0)
    right.spines[:].set_visible(False)
