"""States and controls over time, one panel for each."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes

from fkrepro.report import style
from fkrepro.results.table import Table


def title_of(column: str) -> str:
    """For a column such as ``x2`` or ``u1``."""
    kind = "state" if column[0] == "x" else "control"
    return f"{kind} ${column[0]}_{{{column[1:]}}}$"


def time_panels(figure: style.AnyFigure, titles: Sequence[str]) -> list[Axes]:
    """In `time_rows` rows of equal length."""
    rows = time_rows(len(titles))
    across = math.ceil(len(titles) / rows)
    return [
        figure.add_subplot(rows, across, k + 1, xlabel="time $t$", title=title)
        for k, title in enumerate(titles)
    ]


def time_rows(panels: int) -> int:
    """A page has room for four side by side."""
    return math.ceil(panels / 4)


def draw_paths(axes: Axes, paths: Table, column: str, **look: Any) -> None:
    """One thin line for each path."""
    lines = [paths.cube(name, "step", "path") for name in ("time", column)]
    axes.plot(*lines, linewidth=0.4, **look)
