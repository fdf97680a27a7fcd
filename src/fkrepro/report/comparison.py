"""The result of a comparison, drawn."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fkrepro.report import curves, style
from fkrepro.report.ranking import cell_title
from fkrepro.results.table import Table

_AXIS_TITLES = {"samples": "samples", "basis_size": "basis functions"}


@style.styled
def draw_comparison(
    ranking: Table, names: Sequence[str], labels: Mapping[str, str], trials: int
) -> Figure:
    """Curves along the samples or the basis sizes, whichever are more. Else, intervals."""
    lengths = {"samples": len(ranking.levels("samples")), "basis_size": _sizes_of_a_kind(ranking)}
    x = max(lengths, key=lengths.__getitem__)
    if lengths[x] > 1:
        figure = _curves(ranking, x, names, labels)
    else:
        figure = _intervals(ranking, names, labels, trials)
    figure.suptitle(curves.error_title(trials), size=8)
    return figure


def _sizes_of_a_kind(ranking: Table) -> int:
    return max(len(rows.levels("basis_size")) for _, rows in ranking.groups("basis"))


def _curves(ranking: Table, x: str, names: Sequence[str], labels: Mapping[str, str]) -> Figure:
    panels = _Panels(ranking, [c for c in ("basis", "basis_size", "samples") if c != x], most=4)
    keys = curves.legend_keys(ranking, names, labels)
    figure = curves.figure_with_legend(keys, 0.3 + panels.rows * (2.7 if panels.rows == 1 else 2.1))
    for axes, rows, first in panels.on(figure):
        # Off-policy errors can be far larger, so each row of panels has its own scale.
        scale = ranking if panels.rows == 1 else ranking.where(drift=rows["drift"][0])
        curves.draw_curves(axes, rows, x, names, curves.error_limits(scale))
        axes.set(xlabel=_AXIS_TITLES[x], ylabel="RAE" if first else "")
        axes.tick_params(labelleft=first)
    return figure


def _intervals(
    ranking: Table, names: Sequence[str], labels: Mapping[str, str], trials: int
) -> Figure:
    panels = _Panels(ranking, ["basis", "basis_size", "samples"], most=3)
    titles = [style.plain(labels.get(name, name)) for name in names]
    line = 0.07 + 0.13 * max(title.count("\n") + 1 for title in titles)
    size = (style.PAGE_WIDTH, 0.3 + panels.rows * (0.85 + line * len(names)))
    figure = style.StyledFigure(size, layout="constrained")
    for axes, rows, first in panels.on(figure):
        curves.draw_intervals(axes, rows, names, curves.error_limits(ranking), trials)
        axes.set_yticks(range(len(names)), titles if first else [""] * len(names))
        axes.set_xlabel("RAE")
    return figure


class _Panels:
    """One panel for each drift and each level of ``columns``. Each drift starts a row."""

    def __init__(self, ranking: Table, columns: Sequence[str], most: int) -> None:
        by_drift = [
            [({"drift": key["drift"], **cell}, part) for cell, part in rows.groups(*columns)]
            for key, rows in ranking.groups("drift")
        ]
        if len(by_drift[0]) == 1:
            by_drift = [[panel for [panel] in by_drift]]
        count = len(by_drift[0])
        self._across = math.ceil(count / math.ceil(count / most))
        self._lines: list[list[tuple[dict[str, Any], Table]]] = [
            panels[first : first + self._across]
            for panels in by_drift
            for first in range(0, count, self._across)
        ]
        self.rows = len(self._lines)

    def on(self, figure: Figure) -> Iterator[tuple[Axes, Table, bool]]:
        """Each panel with its title, its rows, and whether it is the first of its line."""
        grid, letters = figure.add_gridspec(self.rows, self._across), 84 // self._across
        for row, line in enumerate(self._lines):
            for column, (cell, rows) in enumerate(line):
                axes = figure.add_subplot(grid[row, column])
                drift = style.drift_title(cell["drift"], letters + 6)
                axes.set_title(f"{drift}\n{style.plain(cell_title(cell), letters + 6)}")
                yield axes, rows, column == 0
