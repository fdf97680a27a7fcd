"""Draws the rows of a ranking on one pair of axes, as curves with bands or as intervals.

A row of a ranking has one estimator's mean error over the trials, and the ends ``low`` and ``high``
of its 95% interval. The noise floor is the error of the reference that the errors are measured
against. The best fit, which is the least-squares fit of the true value, has rows too.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from numpy.typing import NDArray

from fkrepro.core.measures import RAE, Measure
from fkrepro.numerics.arrays import Array
from fkrepro.report import style
from fkrepro.report.text import magnitude
from fkrepro.results.columns import BEST_FIT, EXACT
from fkrepro.results.table import DIVERGED, Table, noise_floor, records

FLOOR = 1e-17
"""Smaller errors are drawn at this level, since a logarithmic axis cannot show zero."""

NOISE_FLOOR_GREY = "#E4E4E4"
"""The colour of the band below the reference's noise floor."""

# The distance between two lines of small text, in points.
_LINE_HEIGHT = 7
# More labels than this would touch on a narrow panel.
_MOST_TICKS = 6
# An axis with fewer decades needs ticks between the powers of ten.
_FEW_DECADES = 2.5
# Numbers between these two are short enough without an exponent.
_SMALLEST_PLAIN_NUMBER = 1e-5
_LARGEST_PLAIN_NUMBER = 1e5
_BELOW_NOISE_FLOOR: dict[str, Any] = {"color": NOISE_FLOOR_GREY, "linewidth": 0, "zorder": 0}

Limits = tuple[float, float]
"""The lower and the upper end of an axis."""


def error_limits(ranking: Table, measure: Measure = RAE) -> Limits:
    """Return the ends of a logarithmic axis that holds every mean error which has not diverged.

    The axis also holds the intervals of those means and any noise floor. It ignores a best fit that
    is exact.
    """
    if best_fit_is_exact(ranking, measure):  # its round-off would flatten all other curves
        ranking = ranking.without(estimator=BEST_FIT)
    is_stable = ranking[measure.name] <= DIVERGED
    if not is_stable.any():  # there are only crosses to draw, and any axis will do
        return 1.0, DIVERGED

    means = ranking[measure.name][is_stable].clip(FLOOR)
    intervals = np.array([ranking["low"][is_stable], ranking["high"][is_stable]])  # (2, means)
    # An interval from a few wild trials can span many decades, and is cut off after one.
    ends = intervals.clip(means / 10, means * 10)
    if (floor := noise_floor(ranking)) > EXACT:  # the reference's noise floor is drawn too
        ends = np.append(ends, floor)

    # On a logarithmic axis a margin is a factor. It is 4% of the data's height, and at least 1.5.
    margin = max(1.5, (ends.max() / ends.min()) ** 0.04)
    # The top gets two margins, and two more for the line of text of each estimator that diverged.
    lines_of_text = len(set(ranking["estimator"][~is_stable]))
    margins_on_top = 2 + 2 * lines_of_text
    return ends.min() / margin, ends.max() * margin**margins_on_top


def best_fit_is_exact(ranking: Table, measure: Measure) -> bool:
    """Return whether the best fit's errors in ``ranking`` are all round-off.

    It is false if the ranking has no rows of the best fit, or no other rows.
    """
    errors = ranking.where(estimator=BEST_FIT)[measure.name]
    has_best_fit_and_others = 0 < len(errors) < len(ranking.rows)
    return has_best_fit_and_others and bool(errors.max() < EXACT)


def plain_ticks(axis: Axis, limits: Limits) -> None:
    """Give a logarithmic axis a few ticks in one format: without exponents, if that is short.

    An axis of many decades keeps matplotlib's ticks at the powers of ten.
    """
    low, high = limits
    decades = math.log10(high / low)
    if decades < 1:
        axis.set_major_locator(MaxNLocator(_MOST_TICKS, steps=[1, 2, 5, 10]))
    elif decades < _FEW_DECADES:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(_tick_format(limits))
    axis.set_minor_formatter(NullFormatter())


def _tick_format(limits: Limits) -> FuncFormatter:
    """Return a formatter that writes the ticks of an axis as decimals, or as powers of ten.

    It uses decimals unless one of the axis's ``limits`` is very small or very large.
    """
    low, high = limits
    is_short = _SMALLEST_PLAIN_NUMBER < low < high < _LARGEST_PLAIN_NUMBER
    return FuncFormatter(_as_decimal if is_short else _as_power_of_ten)


def _as_decimal(tick: float, _position: int | None = None) -> str:
    """Return the label of a tick without an exponent, as in 0.00005 or 1000000.

    Matplotlib passes every formatter the tick's position too, which we do not need.
    """
    return np.format_float_positional(tick, precision=12, trim="-")


def _as_power_of_ten(tick: float, _position: int | None = None) -> str:
    """Return the label of a tick with an exponent, as in 10⁻⁸ or 2·10⁻⁸.

    Matplotlib passes every formatter the tick's position too, which we do not need.
    """
    digits, exponent = f"{tick:e}".split("e")
    factor = "" if float(digits) == 1 else rf"{float(digits):g}{{\cdot}}"
    return f"${factor}10^{{{int(exponent)}}}$"


@dataclass(frozen=True, eq=False)
class _Curve:
    """One estimator's mean errors and the ends of their intervals, at the positions ``x``."""

    x: Array
    mean: Array
    low: Array
    high: Array

    def at(self, is_kept: NDArray[np.bool_]) -> "_Curve":
        """Return the curve through only those points that ``is_kept`` marks."""
        return _Curve(
            x=self.x[is_kept],
            mean=self.mean[is_kept],
            low=self.low[is_kept],
            high=self.high[is_kept],
        )


def looks_of_curves(names: Sequence[str]) -> dict[str, style.Look]:
    """Return each estimator's colour, dashes and marker by its name, with the marker made hollow.

    Two estimators with equal errors then both stay visible.
    """
    open_marker = {"markerfacecolor": "none", "markeredgewidth": 0.8, "markersize": 5.5}
    return {name: look | open_marker for name, look in style.looks(names).items()}


def draw_curves(
    axes: Axes,
    ranking: Table,
    x: str,
    names: Sequence[str],
    limits: Limits,
    *,
    measure: Measure = RAE,
    marks_bottom_edge: bool = False,
) -> None:
    """Draw the mean error of each estimator in ``names`` against the column ``x``, with its band.

    Both axes are logarithmic, and ``limits`` are the ends of the vertical one. A mean that diverged
    is a cross at the top edge, with its size below it. Errors under the noise floor lie on grey.
    With ``marks_bottom_edge``, a mean below the ``limits`` is a lone marker on that edge.
    """
    levels = sorted(ranking.levels(x))
    span = max(levels[-1] / levels[0], 1.5)  # a single level still needs an axis of some width
    axes.set(xscale="log", yscale="log", ylim=limits)
    if x == "seconds":
        _set_axis_of_times(axes, levels, span)
        # The errors' limits choose the format of the times too, so that both axes look alike.
        axes.xaxis.set_major_formatter(_tick_format(limits))
    else:
        _set_axis_of_levels(axes, levels, span)
    axes.set_xticks([], minor=True)
    plain_ticks(axes.yaxis, limits)
    axes.grid(axis="y")
    if floor := noise_floor(ranking):
        axes.axhspan(limits[0], floor, **_BELOW_NOISE_FLOOR)

    looks = looks_of_curves(names)
    texts_at_x = Counter[float]()  # how many diverged errors are written at each x so far
    for name in names:
        rows = ranking.where(estimator=name)
        if not rows.rows:
            continue
        curve = _curve(rows, x, measure)
        if x != "seconds":  # times can lie so close together that the texts would overlap
            _write_diverged_errors(axes, curve, looks[name]["color"], texts_at_x)
        is_below_axis = curve.mean < limits[0]
        if marks_bottom_edge and is_below_axis.any():
            _mark_on_bottom_edge(axes, curve.x[is_below_axis], looks[name])
            curve = curve.at(~is_below_axis)
        _draw_curve(axes, curve, looks[name])


def _set_axis_of_times(axes: Axes, seconds: Sequence[float], span: float) -> None:
    """Set the limits and the ticks of a logarithmic x axis that holds the sorted ``seconds``.

    ``span`` is the ratio of the last time to the first, or a little more if they nearly coincide.
    """
    usual_margin = span**0.1  # a tenth of the times' width on the logarithmic axis
    # The axis gets at least a decade, since a narrower one would show only the noise of the times.
    margin_to_fill_decade = (10 / span) ** 0.5
    margin = max(usual_margin, margin_to_fill_decade)
    axes.set_xlim(seconds[0] / margin, seconds[-1] * margin)
    if span < 10:
        ticks_in_decade = [1, 2, 5]
    elif span < 100:
        ticks_in_decade = [1, 3]
    else:
        ticks_in_decade = [1]
    axes.xaxis.set_major_locator(LogLocator(subs=ticks_in_decade))


def _set_axis_of_levels(axes: Axes, levels: Sequence[float], span: float) -> None:
    """Set the limits and the ticks of a logarithmic x axis that holds the sorted ``levels``.

    The levels are the distinct x values of the curves, such as sample counts. They become the
    ticks, thinned out if there are too many. ``span`` is the ratio of the last level to the first,
    or a little more if they nearly coincide.
    """
    margin = span**0.1  # a tenth of the levels' width on the logarithmic axis
    axes.set_xlim(levels[0] / margin, levels[-1] * margin)
    stride = math.ceil(len(levels) / _MOST_TICKS)
    ticks = levels[::stride]
    # A count is written in full, and a fraction such as Δt with two digits.
    axes.set_xticks(ticks, [_as_decimal(tick) if tick >= 1 else f"{tick:.2g}" for tick in ticks])


def _curve(rows: Table, x: str, measure: Measure) -> _Curve:
    """Return the curve through one estimator's rows, in rising order of the column ``x``.

    A curve against seconds is instead ordered by its steps, and then by its samples.
    """
    # Measured times are noisy, so we order them by the amount of work instead.
    sort_by = ["samples", "steps"] if x == "seconds" else [x]
    keys = [rows[column] for column in sort_by if column in rows.columns]
    order = np.lexsort(keys)  # the last key counts most, so the samples only break ties
    return _Curve(
        x=rows[x][order],
        mean=rows[measure.name][order],
        low=rows["low"][order],
        high=rows["high"][order],
    )


def _write_diverged_errors(
    axes: Axes, curve: _Curve, colour: str, texts_at_x: Counter[float]
) -> None:
    """Write each of the curve's diverged mean errors, as in 3e12, below the top edge of the axes.

    ``texts_at_x`` counts the texts already at each x, so that they stack, and is updated.
    """
    _, top = axes.get_ylim()
    has_diverged = curve.mean > DIVERGED
    for x, error in zip(curve.x[has_diverged], curve.mean[has_diverged], strict=True):
        # The first text starts 5 points down, clear of the cross on the edge.
        offset = (0, -5 - _LINE_HEIGHT * texts_at_x[x])
        text = axes.annotate(magnitude(error), (x, top), offset, textcoords="offset points")
        text.set(ha="center", va="top", size=6, color=colour, in_layout=False)
        texts_at_x[x] += 1


def _mark_on_bottom_edge(axes: Axes, x: Array, look: style.Look) -> None:
    """Draw a curve's marker on the bottom edge of the axes at each ``x``, with no line."""
    bottom, _ = axes.get_ylim()
    [markers] = axes.plot(x, np.full(len(x), bottom), **look, clip_on=False, in_layout=False)
    markers.set_linestyle("none")


def _draw_curve(axes: Axes, curve: _Curve, look: style.Look) -> None:
    """Draw a curve's markers, line and band, and a cross for each mean that diverged.

    The band joins the means' intervals, each of which is also drawn as a thin vertical line. On an
    axis of seconds, noisy timings can put a point to the left of the one before. Such a point gets
    only a marker, so that the line never turns back.
    """
    bottom, top = axes.get_ylim()
    colour = look["color"]
    x = curve.x
    is_stable = curve.mean <= DIVERGED
    # NaN leaves a gap in the line, and FLOOR stands in for 0, which a log axis cannot show.
    y = np.where(is_stable, curve.mean.clip(FLOOR), np.nan)
    rightmost_so_far = np.maximum.accumulate(x)
    on_line = x == rightmost_so_far
    axes.plot(x[on_line], y[on_line], **look)
    if not on_line.all():
        [lone_markers] = axes.plot(x[~on_line], y[~on_line], **look)
        lone_markers.set_linestyle("none")

    has_band = is_stable & np.isfinite(curve.high)
    low = curve.low.clip(bottom, top)
    high = curve.high.clip(bottom, top)
    band = axes.fill_between(
        x[on_line], low[on_line], high[on_line], where=has_band[on_line].tolist()
    )
    band.set(color=colour, alpha=0.15, linewidth=0)
    axes.vlines(x[has_band], low[has_band], high[has_band], color=colour, alpha=0.5, linewidth=0.5)

    crosses = x[~is_stable]
    axes.plot(
        crosses, np.full(len(crosses), top), "x", color=colour, clip_on=False, in_layout=False
    )


def draw_intervals(
    axes: Axes,
    ranking: Table,
    names: Sequence[str],
    limits: Limits,
    *,
    trials: int,
    measure: Measure,
) -> None:
    """Draw each estimator's mean error as a point, and its interval as a horizontal bar.

    The estimators in ``names`` run down the panel. The errors run across it between the ``limits``,
    and those under the noise floor lie on grey. A mean that diverged is a cross at the right edge.
    If any of an estimator's ``trials`` diverged, a note at that edge counts them.
    """
    left, right = limits
    # The estimators stand at y = 0, 1, …, on an axis that points down and has 0.6 to spare.
    axes.set(xscale="log", xlim=limits, ylim=(len(names) - 0.4, -0.6))
    plain_ticks(axes.xaxis, limits)
    axes.grid(axis="x")
    if floor := noise_floor(ranking):
        axes.axvspan(left, floor, **_BELOW_NOISE_FLOOR)

    looks = style.looks(names)
    for y, name in enumerate(names):
        row = records(ranking.where(estimator=name))[0]
        look = looks[name]
        mean = row[measure.name]
        is_stable = mean <= DIVERGED
        if is_stable and np.isfinite(row["high"]):
            ends = np.clip([row["low"], row["high"]], left, right)
            axes.plot(ends, [y, y], color=look["color"])
        if is_stable:
            axes.plot(max(mean, left), y, **look, clip_on=False)
        else:
            axes.plot(right, y, "x", color=look["color"], clip_on=False)

        if row["diverged"]:
            text = f"{row['diverged']} of {trials} diverged"
            if not is_stable:
                text += f", {measure.label} {magnitude(mean)}"
            note = axes.annotate(text, (right, y), xytext=(-6, 1), textcoords="offset points")
            note.set(ha="right", va="bottom" if is_stable else "center", size=6.5, color=style.GREY)
