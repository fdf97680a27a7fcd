"""The result of ``compare``, drawn."""

from collections.abc import Mapping
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fkrepro.report import style
from fkrepro.results.table import DIVERGED, Table


def draw_ranking(
    ranking: Table, names: list[str], labels: Mapping[str, str], trials: int
) -> Figure:
    """One panel for each cell: every estimator's geometric mean error, with its interval."""
    drifts = ranking.levels("drift")
    cells = list(product(ranking.levels("basis_size"), ranking.levels("samples")))
    titles = [style.plain(labels.get(name, name)) for name in names]
    row_height = 0.2 * max(title.count("\n") + 1 for title in titles)
    size = (style.PAGE_WIDTH, 0.6 + len(cells) * (0.45 + row_height * len(names)))
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(len(cells), len(drifts), sharex=True, sharey=True, squeeze=False)
    lowest = np.clip(ranking["rae"].min(), 1e-17, 1.0) / 3
    highest = min(ranking["rae"].max(), DIVERGED) * 3
    grid[0, 0].set(xscale="log", xlim=(lowest, max(highest, 10 * lowest)))
    grid[0, 0].set_yticks(range(len(names)), titles)
    grid[0, 0].set_ylim(len(names) - 0.4, -0.6)
    for axes, ((functions, samples), drift) in zip(grid.flat, product(cells, drifts), strict=True):
        rows = ranking.where(drift=drift, basis_size=functions, samples=samples)
        axes.set_title(f"{style.drift_title(drift)}\n{functions} functions, {samples} samples")
        axes.grid(axis="x")
        for index, name in enumerate(names):
            _estimator(axes, index, rows.where(estimator=name), trials)
    mean = f"RAE: geometric mean of {trials} trials, with its 95% interval"
    figure.supxlabel(mean if trials > 1 else "RAE of one trial", size=8)
    return figure


def _estimator(axes: Axes, index: int, row: Table, trials: int) -> None:
    mean, low, high, diverged = (row[column][0] for column in ("rae", "low", "high", "diverged"))
    left, right = axes.get_xlim()
    colour = style.series(index)["color"]
    if mean <= DIVERGED:
        axes.plot(np.clip([low, high], left, right), [index] * 2, color=colour)
        axes.plot(max(mean, left), index, style.marker(index), color=colour, clip_on=False)
    else:
        axes.plot(right, index, "x", color=colour, clip_on=False)
    if diverged:
        axes.annotate(
            f"{diverged} of {trials} diverged", (right, index), (-6, 1), textcoords="offset points"
        ).set(ha="right", va="bottom" if mean <= DIVERGED else "center", size=6.5, color=style.GREY)
