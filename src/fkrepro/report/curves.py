"""Errors as curves with bands or as intervals, and pages of them. All take rows of a ranking."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
from matplotlib.transforms import ScaledTranslation

from fkrepro.core.measures import RAE, Measure
from fkrepro.report import canvas, style
from fkrepro.report.ranking import mark, order_text
from fkrepro.report.text import magnitude, number
from fkrepro.results.columns import BEST_FIT, EXACT
from fkrepro.results.table import DIVERGED, Row, Table, joined, noise_floor

# A logarithmic axis cannot show an error of zero.
FLOOR = 1e-17
# Good estimators often tie. Their markers are spread over this share of the axis, to stay visible.
_DODGE = 0.06
# Points between two lines of small text.
_LINE = 7
_BELOW_FLOOR: dict[str, Any] = {"color": "#E4E4E4", "linewidth": 0, "zorder": 0}

_AXIS_TITLES = {
    "samples": "samples",
    "basis_size": "basis functions",
    "dt": r"time step $\Delta t$",
    "steps": "time steps",
    "seconds": "seconds for one pass",
    "dim": "dimension",
}
_ABOUT_MARK = "* This order leaves out some points, or is in doubt. The table of rates says why."
_FEW_ORDERS = 4  # as many lines as fit below a panel
# Fewer decades need ticks between the powers of ten, and numbers in this range need no exponent.
_FEW_DECADES, _PLAIN = 2.5, (1e-5, 1e5)
_LETTERS_ACROSS = 104  # of a title, on the whole page


def error_limits(ranking: Table, measure: Measure = RAE) -> tuple[float, float]:
    """A range for a logarithmic axis that holds every mean which has not diverged."""
    if _best_fit_is_exact(ranking, measure):  # its round-off would flatten all other curves
        ranking = ranking.without(estimator=BEST_FIT)
    tame = ranking[measure.name] <= DIVERGED
    if not tame.any():
        return 1.0, DIVERGED
    means = ranking[measure.name][tame].clip(FLOOR)
    # An interval from a few wild trials can span many decades, and is cut off after one.
    ends = np.array([ranking[end][tame] for end in ("low", "high")]).clip(means / 10, means * 10)
    if (floor := noise_floor(ranking)) > EXACT:
        ends = np.append(ends, floor)
    margin = max(1.5, (ends.max() / ends.min()) ** 0.04)
    # The sizes of what diverged need room at the top.
    lines = len(set(ranking["estimator"][~tame]))
    return ends.min() / margin, ends.max() * margin ** (2 + 2 * lines)


def _best_fit_is_exact(ranking: Table, measure: Measure) -> bool:
    best = ranking.where(estimator=BEST_FIT)[measure.name]
    return 0 < len(best) < len(ranking.rows) and bool(best.max() < EXACT)


def plain_ticks(axis: Axis, limits: tuple[float, float]) -> None:
    """Plain numbers on a log axis, about as many whether it spans decades or a part of one."""
    decades = math.log10(limits[1] / limits[0])
    if decades < 1:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    elif decades < _FEW_DECADES:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    if decades < _FEW_DECADES or _PLAIN[0] < limits[0] < limits[1] < _PLAIN[1]:
        axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def draw_curves(
    axes: Axes,
    ranking: Table,
    x: str,
    names: Sequence[str],
    limits: tuple[float, float],
    *,
    measure: Measure = RAE,
) -> None:
    """Each estimator's mean against the column ``x``. A diverged mean is a cross at the top.

    The sizes of those that diverged at one level of ``x`` stand in a column below their crosses.
    """
    levels = sorted(ranking.levels(x))
    span = max(levels[-1] / levels[0], 1.5)
    axes.set(xscale="log", yscale="log", ylim=limits)
    # Times get at least a decade, since a narrower axis would show only their noise.
    room = max(span**0.1, (10 / span) ** 0.5) if x == "seconds" else span**0.1
    axes.set_xlim(levels[0] / room, levels[-1] * room)
    if x == "seconds":
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 3) if span < 100 else (1,)))
        axes.xaxis.set_major_formatter("{x:g}")
    else:
        ticks = levels[:: -(-len(levels) // 6)]
        axes.set_xticks(ticks, [f"{tick:g}" if tick >= 1 else f"{tick:.2g}" for tick in ticks])
    axes.set_xticks([], minor=True)
    plain_ticks(axes.yaxis, limits)
    axes.grid(axis="y")
    if floor := noise_floor(ranking):
        axes.axhspan(limits[0], floor, **_BELOW_FLOOR)
    looks, labelled = style.looks(names), Counter[float]()
    for index, name in enumerate(names):
        rows, look = ranking.where(estimator=name), looks[name]
        if not rows.rows:
            continue
        effort = [c for c in ("samples", "steps") if c in rows.columns] if x == "seconds" else [x]
        order = np.lexsort([rows[column] for column in effort])
        at, mean, low, high = (rows[c][order] for c in (x, measure.name, "low", "high"))
        for level, size in zip(at[mean > DIVERGED], mean[mean > DIVERGED], strict=True):
            cross, below = (level, limits[1]), (0, -5 - _LINE * labelled[level])
            note = axes.annotate(magnitude(size), cross, below, textcoords="offset points")
            note.set(ha="center", va="top", size=6, color=look["color"], in_layout=False)
            labelled[level] += 1
        tame, dodge = mean <= DIVERGED, _DODGE * ((index + 0.5) / len(names) - 0.5)
        at = at * span ** (np.where(tame, dodge, 3 * dodge) * (x != "seconds"))
        axes.plot(at, np.where(tame, mean.clip(FLOOR), np.nan), **look)
        banded, band = tame & np.isfinite(high), np.clip([low, high], *limits)
        axes.fill_between(at, band[0], band[1], banded, color=look["color"], alpha=0.15, lw=0)
        axes.vlines(at[banded], *band[:, banded], color=look["color"], alpha=0.5, linewidth=0.5)
        on_edge = {"color": look["color"], "clip_on": False, "in_layout": False}
        axes.plot(at[~tame], np.full((~tame).sum(), limits[1]), "x", **on_edge)


def draw_intervals(
    axes: Axes,
    ranking: Table,
    names: Sequence[str],
    limits: tuple[float, float],
    trials: int,
    *,
    measure: Measure,
) -> None:
    """One line for each estimator, from the top: its mean, its interval and what diverged."""
    axes.set(xscale="log", xlim=limits, ylim=(len(names) - 0.4, -0.6))
    plain_ticks(axes.xaxis, limits)
    axes.grid(axis="x")
    if floor := noise_floor(ranking):
        axes.axvspan(limits[0], floor, **_BELOW_FLOOR)
    looks = style.looks(names)
    for index, name in enumerate(names):
        row, look = ranking.where(estimator=name), looks[name]
        mean, low, high, diverged = (row[c][0] for c in (measure.name, "low", "high", "diverged"))
        if mean <= DIVERGED:
            if np.isfinite(high):
                axes.plot(np.clip([low, high], *limits), [index] * 2, color=look["color"])
            axes.plot(max(mean, limits[0]), index, **look, clip_on=False)
        else:
            axes.plot(limits[1], index, "x", color=look["color"], clip_on=False)
        if diverged:
            size = "" if mean <= DIVERGED else f", {measure.label} {magnitude(mean)}"
            text, corner = f"{diverged} of {trials} diverged{size}", (limits[1], index)
            note = axes.annotate(text, corner, (-6, 1), textcoords="offset points")
            note.set(ha="right", va="bottom" if mean <= DIVERGED else "center", size=6.5)
            note.set_color(style.GREY)


def legend_keys(
    ranking: Table, names: Sequence[str], labels: Mapping[str, str], measure: Measure = RAE
) -> list[tuple[Line2D, str]]:
    """A key for each estimator, and one for the crosses if there are any."""
    looks = style.looks(names)
    if _best_fit_is_exact(ranking, measure):
        labels = {**labels, BEST_FIT: f"{labels[BEST_FIT]} (exact)"}
    keys = [(Line2D([], [], **looks[n]), style.plain(labels.get(n, n))) for n in names]
    if (ranking[measure.name] > DIVERGED).any():
        keys.append((Line2D([], [], color=style.GREY, marker="x", linestyle="none"), "diverged"))
    return keys


def figure_with_legend(keys: Sequence[tuple[Line2D, str]], height: float) -> Figure:
    """A figure that leaves ``height`` inches above its legend."""
    handles, texts = zip(*keys, strict=True)
    size = (style.PAGE_WIDTH, height + style.legend_shape(texts)[1])
    figure = canvas.new_figure(size)
    style.legend_below(figure, handles, texts)
    return figure


def error_title(ranking: Table, trials: int, measure: Measure) -> str:
    """What the marks of `draw_curves` and `draw_intervals` show."""
    over = f": geometric mean of {trials} trials, and its 95% interval"
    name = "absolute error (RAE)" if measure == RAE else measure.label.replace("RAE", "error")
    title = f"Relative {name}{over if trials > 1 else ' of one trial'}"
    if floor := noise_floor(ranking):
        title += "\nThe grey band lies below the noise floor of the reference"
        title += f", {number(floor, 2)}" * (len(ranking.levels("noise_floor")) == 1)
    return title


@dataclass(frozen=True)
class Panel:
    """``title`` has one text for each of its lines, and ``limits`` are those of the errors.

    They are drawn against the column ``x``. ``orders`` are the rates of the estimators with one.
    """

    title: Sequence[str]
    rows: Table
    limits: tuple[float, float]
    x: str
    orders: Mapping[str, Row] = field(default_factory=dict)


Page = Sequence[Sequence[Panel]]
"""Rows of panels. The first is as long as any."""


def in_rows(panels: Sequence[Panel], most: int) -> list[Sequence[Panel]]:
    """In as few rows of at most ``most`` as will do, and those as even as they can be."""
    across = math.ceil(len(panels) / math.ceil(len(panels) / most))
    return [panels[first : first + across] for first in range(0, len(panels), across)]


def laid_out(figure: Figure, page: Page, ax: Axes | None) -> Iterator[tuple[Axes, Panel, bool]]:
    """Each panel with its titled axes, and whether it is the first of its row."""
    across = len(page[0])
    letters = _LETTERS_ACROSS // across
    for row, panels in enumerate(page):
        for column, panel in enumerate(panels):
            axes = ax or figure.add_subplot(len(page), across, row * across + column + 1)
            axes.set_title("\n".join(style.plain(line, letters) for line in panel.title), pad=8)
            yield axes, panel, column == 0


def figure_of(ax: Axes, page: Page) -> Figure:
    """The figure of the user's axes, if the page has only one panel."""
    remedy = "as with drifts=['optimal'] and one kind of basis"
    return canvas.figure_of(ax, sum(map(len, page)), remedy)


def page_of_curves(
    page: Page,
    labels: Mapping[str, str],
    trials: int,
    ax: Axes | None,
    measure: Measure = RAE,
    heading: str = "",
) -> Figure:
    """The error of each estimator in ``labels``."""
    tables, names = [panel.rows for row in page for panel in row], list(labels)
    shown = joined(tables)
    keys = legend_keys(shown, names, labels, measure)
    if ax is None:
        height = 2.7 if len(page) == 1 else 2.1
        lines = sum(max(min(len(panel.orders), _FEW_ORDERS) for panel in row) for row in page)
        figure = figure_with_legend(keys, 0.3 + len(page) * height + 0.1 * lines)
        is_marked = any(mark(r) for row in page for panel in row for r in panel.orders.values())
        title = [heading, error_title(shown, trials, measure), _ABOUT_MARK if is_marked else ""]
        figure.suptitle("\n".join(filter(None, title)), size=8)
    else:
        figure = figure_of(ax, page)
        handles, texts = map(list, zip(*keys, strict=True))
        for name, rate in page[0][0].orders.items():
            texts[names.index(name)] += f", order {order_text(rate)}"
        ax.legend(handles, texts)
    limits = None
    for axes, panel, is_first in laid_out(figure, page, ax):
        draw_curves(axes, panel.rows, panel.x, names, panel.limits, measure=measure)
        axes.set(xlabel=_AXIS_TITLES[panel.x], ylabel=measure.label if is_first else "")
        if panel.orders and ax is None:
            handles = [keys[names.index(name)][0] for name in panel.orders]
            _key_of_orders(axes, handles, list(panel.orders.values()))
        axes.tick_params(labelleft=is_first or panel.limits != limits)
        limits = panel.limits
    return figure


def _key_of_orders(axes: Axes, handles: Sequence[Line2D], orders: Sequence[Row]) -> None:
    """Below the axis's title, where it hides no curve. Many stand in columns, without intervals."""
    is_few = len(orders) <= _FEW_ORDERS
    texts = [f"order {order_text(r)}" if is_few else f"{r['order']:.2f}{mark(r)}" for r in orders]
    shape: dict[str, Any] = {} if is_few else {"title": "order", "ncols": 3, "columnspacing": 0.8}
    look: dict[str, Any] = {"fontsize": 6.5, "title_fontsize": 6.5, "labelspacing": 0.2}
    key = axes.legend(handles, texts, loc="upper center", **look, **shape)
    below = ScaledTranslation(0, -0.38, axes.figure.dpi_scale_trans)
    key.set_bbox_to_anchor((0.5, 0), axes.transAxes + below)
