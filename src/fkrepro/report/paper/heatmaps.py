"""The paper's Figure 2: heatmaps of the error by basis size and sample count.

The layout is explicit, so that cells keep their size for any number of estimators. All lengths
are in inches.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure

from fkrepro.numerics.arrays import Array
from fkrepro.report import style
from fkrepro.report.text import number
from fkrepro.results.table import DIVERGED, Table

# A cell has room for five characters.
_CELL_WIDTH = 0.345
_CELL_HEIGHT = 0.185
# A panel with few cells still needs room for its title and its axes' labels.
_LEAST_PANEL_WIDTH = 2.0
_LEAST_PANEL_HEIGHT = 1.2
# The panels together are at least as wide as the colour bar's label.
_LEAST_ROW_WIDTH = 4.0
# The left margin holds the basis sizes, and the bottom one the sample counts and the colour bar.
_LEFT_MARGIN = 0.55
_BOTTOM_MARGIN = 1.0
_PANEL_GAP = 0.12
_LINE_HEIGHT = 0.14
# This many letters of a bold heading fit into an inch. A drift's title is lighter, so more fit.
_LETTERS_PER_INCH = 12
_EXTRA_TITLE_LETTERS = 9

# Smaller errors are round-off, and share one colour.
_LEAST_ERROR = 1e-16
_DIVERGED_POWER = round(math.log10(DIVERGED))
_SHADES_PER_DECADE = 32
# The colour bar has room for this many labels.
_MOST_TICKS = 9
# These say how bright red, green and blue look to the eye (ITU-R BT.601).
_LUMA_OF_RGB = np.array([0.299, 0.587, 0.114])


def draw_heatmaps(errors: Table, labels: Mapping[str, str]) -> Figure:
    """Draw Figure 2, with one row of panels for each estimator and one column for each drift.

    A cell shows the mean RAE of one basis size and sample count. ``labels`` says what the headings
    call each estimator.
    """
    errors = _in_rising_order(errors)
    names = errors.levels("estimator")
    drifts = errors.levels("drift")
    sizes = errors.levels("basis_size")
    samples = errors.levels("samples")
    rae = errors.cube("rae", "estimator", "drift", "basis_size", "samples", "trial")
    with np.errstate(over="ignore"):  # the sum of errors that diverged may overflow
        means = rae.mean(axis=-1)  # (estimators, drifts, basis sizes, sample counts)
    scale = _colour_scale(means)

    # These are the sizes of one panel. All lengths are in inches, from the lower left corner.
    width = max(len(samples) * _CELL_WIDTH, _LEAST_PANEL_WIDTH)
    height = max(len(sizes) * _CELL_HEIGHT, _LEAST_PANEL_HEIGHT)
    row_width = max(len(drifts) * (width + _PANEL_GAP), _LEAST_ROW_WIDTH)
    heading_letters = int(row_width * _LETTERS_PER_INCH)
    headings = [style.plain(labels.get(name, name), heading_letters) for name in names]
    drift_titles = _drift_titles(drifts, width)
    row_height = height + _height_of_tallest(headings)
    figure_height = _BOTTOM_MARGIN + len(names) * row_height + _height_of_tallest(drift_titles)
    figure = Figure(figsize=(_LEFT_MARGIN + row_width, figure_height))

    for row, column in np.ndindex(len(names), len(drifts)):
        rows_below = len(names) - 1 - row
        left = _LEFT_MARGIN + column * (width + _PANEL_GAP)
        bottom = _BOTTOM_MARGIN + rows_below * row_height
        axes = _add_axes(figure, left=left, bottom=bottom, width=width, height=height)
        _draw_cells(axes, means[row, column], scale)
        if column == 0:
            axes.set_yticks(range(len(sizes)), map(str, sizes))
            axes.set_ylabel("basis functions")
            axes.set_title(headings[row], loc="left", weight="bold", y=1, pad=3)
        if rows_below == 0:
            axes.set_xticks(range(len(samples)), map(str, samples))
            axes.set_xlabel("samples")
        if row == 0:
            title = figure.text(left + width / 2, bottom + row_height, drift_titles[column])
            # This transform makes the title's position one in inches.
            title.set(transform=figure.dpi_scale_trans, ha="center", va="bottom")
    _draw_colour_bar(figure, scale, trials=len(errors.levels("trial")))
    return figure


def _in_rising_order(errors: Table) -> Table:
    """Return the table with its rows sorted by basis size, and then by sample count."""
    order = np.lexsort((errors["samples"], errors["basis_size"]))  # the last key counts most
    return Table(errors.columns, [errors.rows[k] for k in order])


def _drift_titles(drifts: Sequence[str], panel_width: float) -> list[str]:
    """Return the title above each column of panels, as in "(a) optimal drift (on-policy)"."""
    letters = int(panel_width * _LETTERS_PER_INCH) + _EXTRA_TITLE_LETTERS
    return [
        f"({chr(ord('a') + k)}) {style.drift_title(drift, letters)}"
        for k, drift in enumerate(drifts)
    ]


def _height_of_tallest(texts: list[str]) -> float:
    """Return the height in inches of the tallest of ``texts``, plus a gap above it."""
    return _PANEL_GAP + _LINE_HEIGHT * max(style.line_count(text) for text in texts)


def _add_axes(figure: Figure, *, left: float, bottom: float, width: float, height: float) -> Axes:
    """Add axes whose lower left corner and size are given in inches."""
    page_width, page_height = figure.get_size_inches()
    return figure.add_axes(
        (left / page_width, bottom / page_height, width / page_width, height / page_height)
    )


def _colour_scale(means: Array) -> ScalarMappable:
    """Return a log scale that is blue below an RAE of 1, red above it, and grey if diverged."""
    smallest = np.clip(means.min(), _LEAST_ERROR, 1.0)
    lowest_power = math.floor(math.log10(smallest))  # -3 for 0.002, and never positive
    blue_decades = max(-lowest_power, 1)
    # The blues run from dark to light, so that the errors nearest to 1 are the palest.
    blues = colormaps["Blues"](np.linspace(0.95, 0.2, _SHADES_PER_DECADE * blue_decades))
    reds = colormaps["YlOrRd"](np.linspace(0.35, 1.0, _SHADES_PER_DECADE * _DIVERGED_POWER))
    colours = ListedColormap(np.vstack([blues, reds])).with_extremes(over=style.DIVERGED_GREY)
    return ScalarMappable(LogNorm(10.0**-blue_decades, DIVERGED), colours)


def _draw_cells(axes: Axes, means: Array, scale: ScalarMappable) -> None:
    """Draw the mean errors ``means (rows, columns)`` as a heatmap, with each cell's number in it.

    The ticks are removed, and the caller adds them to the outer panels.
    """
    # Zero and infinity have no colour on a logarithmic scale. Anything above DIVERGED is grey.
    colours = scale.to_rgba(np.clip(means, _LEAST_ERROR, 10 * DIVERGED))
    row_count, column_count = means.shape
    x_edges = np.arange(column_count + 1) - 0.5
    y_edges = np.arange(row_count + 1) - 0.5
    axes.pcolormesh(x_edges, y_edges, colours, edgecolors="white", linewidth=0.3)
    rgb = colours[..., :3]  # without the opacity
    brightness = rgb @ _LUMA_OF_RGB
    is_dark = brightness < 0.5
    for (row, column), mean in np.ndenumerate(means):
        text = _cell_text(mean)
        ink = "white" if is_dark[row, column] else "black"
        axes.text(column, row, text, color=ink, size=6.5, ha="center", va="center_baseline")
    axes.set(xticks=[], yticks=[])
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)


def _cell_text(mean: float) -> str:
    """Write an error in about five characters, as "3e-5" or ".012", or "div." if it diverged."""
    if mean > DIVERGED:
        return "div."  # its digits would mean nothing
    if mean < 1e-3:
        return f"{mean:.0e}".replace("e-0", "e-")
    return number(mean, 2).removeprefix("0")


def _draw_colour_bar(figure: Figure, scale: ScalarMappable, trials: int) -> None:
    """Draw the colour bar of the RAE below the panels, with ticks at powers of ten.

    Its label says over how many ``trials`` the errors are averaged.
    """
    page_width, _ = figure.get_size_inches()
    width = min(page_width - 2.0, 4.0)  # in inches, with room for the text beside its end
    left = (page_width - width) / 2
    axes = _add_axes(figure, left=left, bottom=0.4, width=width, height=0.1)
    bar = figure.colorbar(scale, axes, orientation="horizontal", extend="max")
    bar.minorticks_off()

    lowest_error, _ = axes.get_xlim()
    powers = range(round(math.log10(lowest_error)), _DIVERGED_POWER + 1)
    stride = math.ceil(len(powers) / _MOST_TICKS)
    ticks = [10.0**power for power in powers if power % stride == 0]
    bar.set_ticks(ticks, labels=[f"{tick:g}" for tick in ticks])
    averaged = f"steps and {trials} trials" if trials > 1 else "steps"
    bar.set_label(f"relative absolute error, mean over {averaged}")
    # The grey tip of the bar ends at 1.05, in fractions of its length.
    axes.text(1.07, 0.5, "diverged (div.)", size=7, va="center", transform=axes.transAxes)
