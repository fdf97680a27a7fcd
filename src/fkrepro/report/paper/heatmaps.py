"""Figure 2: the mean error by basis size and sample count."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from fkrepro.numerics.arrays import Array
from fkrepro.report import style
from fkrepro.report.numbers import magnitude, number
from fkrepro.results.table import DIVERGED, Table

# Inches. The layout is explicit, so that cells keep their size for any number of estimators.
_CELL_WIDTH, _CELL_HEIGHT = 0.345, 0.185
_LEFT, _BOTTOM, _GAP, _LINE = 0.55, 1.05, 0.12, 0.14
_LETTERS_PER_INCH = 12  # of a bold heading
_BRIGHTNESS = np.array([0.299, 0.587, 0.114])  # of red, green and blue, to the eye


def draw_heatmaps(errors: Table, labels: Mapping[str, str]) -> Figure:
    """One row of panels for each estimator and one column for each drift, on one log scale."""
    errors = Table(errors.columns, sorted(errors.rows, key=lambda row: row[2:4]))
    drifts, names = errors.levels("drift"), errors.levels("estimator")
    sizes, samples = errors.levels("basis_size"), errors.levels("samples")
    with np.errstate(over="ignore"):
        means = errors.cube("rae", "estimator", "drift", "basis_size", "samples", "trial").mean(-1)
    width, height = max(len(samples) * _CELL_WIDTH, 2.0), max(len(sizes) * _CELL_HEIGHT, 1.2)
    across = max(len(drifts) * (width + _GAP), 4.0)
    headings = [style.plain(labels.get(n, n), int(across * _LETTERS_PER_INCH)) for n in names]
    titles = [
        _title(k, drift, int(width * _LETTERS_PER_INCH) + 9) for k, drift in enumerate(drifts)
    ]
    pitch = height + _height(headings)
    figure = Figure(figsize=(_LEFT + across, _BOTTOM + len(names) * pitch + _height(titles)))
    scale = _colour_scale(means)
    for row, column in np.ndindex(len(names), len(drifts)):
        left, bottom = _LEFT + column * (width + _GAP), _BOTTOM + (len(names) - 1 - row) * pitch
        axes = _axes_at(figure, left, bottom, width, height)
        _panel(axes, means[row, column], scale)
        first, last = column == 0, row == len(names) - 1
        axes.set_yticks(range(len(sizes) * first), map(str, sizes * first))
        axes.set_xticks(range(len(samples) * last), map(str, samples * last))
        if first:
            axes.set_ylabel("basis functions")
            axes.set_title(headings[row], loc="left", weight="bold", y=1, pad=3)
        if last:
            axes.set_xlabel("samples")
        if row == 0:
            title = figure.text(left + width / 2, bottom + pitch, titles[column])
            title.set(transform=figure.dpi_scale_trans, ha="center", va="bottom")
    _colour_bar(figure, scale, len(errors.levels("trial")))
    return figure


def _title(column: int, drift: str, letters: int) -> str:
    return f"({chr(97 + column)}) {style.drift_title(drift, letters)}"


def _height(texts: list[str]) -> float:
    return _GAP + _LINE * max(text.count("\n") + 1 for text in texts)


def _axes_at(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    across, up = figure.get_size_inches()
    return figure.add_axes((left / across, bottom / up, width / across, height / up))


def _colour_scale(means: Array) -> ScalarMappable:
    lowest = np.clip(means.min(), 1e-16, 1.0)
    norm = LogNorm(10.0 ** math.floor(math.log10(lowest)), DIVERGED)
    return ScalarMappable(norm, colormaps[style.ERRORS].with_extremes(over=style.DIVERGED_GREY))


def _panel(axes: Axes, means: Array, scale: ScalarMappable) -> None:
    colours = scale.to_rgba(np.clip(means, 1e-16, 10 * DIVERGED))
    edges = [np.arange(length + 1) - 0.5 for length in means.shape[::-1]]
    axes.pcolormesh(*edges, colours, edgecolors="white", linewidth=0.3)
    is_dark = colours[..., :3] @ _BRIGHTNESS < 0.5
    for (row, column), mean in np.ndenumerate(means):
        ink = "white" if is_dark[row, column] else "black"
        axes.text(
            column, row, _cell_text(mean), color=ink, size=6.5, ha="center", va="center_baseline"
        )
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)


def _cell_text(mean: float) -> str:
    """A cell has room for about five characters."""
    if mean > DIVERGED:
        return magnitude(mean)
    return f"{mean:.0e}".replace("e-0", "e-") if mean < 1e-3 else number(mean, 2).removeprefix("0")


def _colour_bar(figure: Figure, scale: ScalarMappable, trials: int) -> None:
    width = min(figure.get_size_inches()[0] - 0.8, 4.5)
    axes = _axes_at(figure, (figure.get_size_inches()[0] - width) / 2 + 0.2, 0.45, width, 0.1)
    bar = figure.colorbar(scale, axes, orientation="horizontal", extend="max")
    bar.minorticks_off()
    low = round(math.log10(axes.get_xlim()[0]))
    powers = range(3, low - 1, -1 - (3 - low) // 9)
    bar.set_ticks([10.0**p for p in powers], labels=[f"{10.0**p:g}" for p in powers])
    over = f"steps and {trials} trials" if trials > 1 else "steps"
    bar.set_label(f"RAE, mean over {over} (grey: diverged, above {DIVERGED:g})")
