"""The leaderboard's pictures: the scores, the table of contests, and the curves."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from fkrepro.core.problem import ON_POLICY
from fkrepro.numerics.arrays import ROUND_OFF
from fkrepro.report import canvas, curves, style
from fkrepro.report.curves import Panel, page_of_curves
from fkrepro.report.leaderboard.tables import Final, Standings, records, sampling
from fkrepro.report.text import error_text, magnitude, number
from fkrepro.results.columns import BEST_FIT
from fkrepro.results.table import DIVERGED, Table

# Inches: the upper panel, a row of the table, and its headings and notes together.
_SCORES_HEIGHT, _ROW_HEIGHT, _AROUND_TABLE = 2.7, 0.19, 1.9
# The colours span errors from the best fit's to this multiple of it.
_WORST = 1000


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
    above.suptitle("(a) Accuracy against cost", x=0.01, ha="left", weight="bold", size=9)
    _draw_scores(above.subplots(), standings)
    below.suptitle("(b) The error in each contest", x=0.01, ha="left", weight="bold", size=9)
    axes, scale = below.subplots(), ScalarMappable(LogNorm(1, _WORST), colormaps[style.ERRORS])
    _draw_table(axes, standings, finals, names, scale)
    bar = below.colorbar(scale, ax=axes, location="bottom", shrink=0.7, aspect=45, pad=0.02)
    bar.set_ticks([1, 10, 100, _WORST], labels=["the best fit's error", "10 ×", "100 ×", "1000 ×"])
    bar.minorticks_off()
    trials = f"geometric mean of {standings.trials} trials" if standings.trials > 1 else "one trial"
    below.supxlabel(
        f"Numbers are relative absolute errors ({trials}), and 1 is no better than a constant.\n"
        "A row names a problem, its states and its sampling drift.\n"
        f"★ alone has the first rank. Grey diverged.{standings.about_added}",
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
    for position, row in enumerate(rows, start=1):
        look: dict[str, Any] = looks[row["estimator"]] | {"linestyle": "none", "markersize": 6}
        x = row["cost"] if has_costs else position
        rank = "no rank" if math.isnan(row["rank"]) else f"rank {row['rank']}"
        label = style.plain(standings.labels[row["estimator"]], 30)
        axes.plot(x, row["score"], **look, label=f"{label}: {number(row['score'], 2)}, {rank}")
        if np.isfinite(row["high"]):
            axes.vlines(x, row["low"], row["high"], color=look["color"], linewidth=1)
    axes.axhline(1, color=style.GREY, linewidth=0.6, linestyle=(0, (4, 2)))
    axes.annotate(
        "the best fit", (0, 1), (4, 2), ("axes fraction", "data"), "offset points", size=7
    )
    axes.set(yscale="log", ylabel="score: error over the best fit's")
    axes.set_ylim(min(0.8, axes.get_ylim()[0]), 1.6 * standings.scores["score"].max())
    _plain_ticks(axes.yaxis, axes.get_ylim())
    axes.grid(axis="y")
    if has_costs:
        axes.set(xscale="log", xlabel="cost: time as a multiple of Taylor noiseless's")
        _plain_ticks(axes.xaxis, axes.get_xlim())
    else:
        axes.set(xticks=[], xlabel="estimators, best first")
    axes.legend(loc="center left", bbox_to_anchor=(1.01, 0.5), handlelength=1, fontsize=7.5)


def _plain_ticks(axis: Axis, limits: tuple[float, float]) -> None:
    """Plain numbers on a log axis, about as many whether it spans a decade or a part of one."""
    decades = math.log10(limits[1] / limits[0])
    if decades < 1:
        axis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10]))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 3 else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())


def _draw_table(
    axes: Axes,
    standings: Standings,
    finals: Sequence[Final],
    names: Sequence[str],
    scale: ScalarMappable,
) -> None:
    for y, final in enumerate(finals):
        for x, name in enumerate(names):
            text, fill, ink = _cell(final, name, scale)
            axes.add_patch(Rectangle((x - 0.5, y - 0.5), 1, 1, fc=fill, ec="white", lw=0.8))
            weight = "bold" if name == final.winner else "normal"
            axes.text(x, y, text, size=6.3, color=ink, ha="center", va="center", weight=weight)
    headings = [style.plain(standings.labels[name], 20) for name in names]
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
    sampling = final.sampling if drift == ON_POLICY else drift
    return f"{style.plain(name, 30)}, {final.cell['dim']}-D, {style.plain(sampling, 16)}"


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
