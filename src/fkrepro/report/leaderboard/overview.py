"""The leaderboard at a glance: one cell for each estimator, problem and kind of drift."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from fkrepro.core.problem import ON_POLICY
from fkrepro.numerics.arrays import Array
from fkrepro.report import style
from fkrepro.report.leaderboard import tables
from fkrepro.report.leaderboard.tables import Row, Standings
from fkrepro.report.numbers import error_text
from fkrepro.results.names import BEST_FIT
from fkrepro.results.table import DIVERGED

_Final = tuple[Row, dict[str, Row]]
_TITLES = {
    True: "(a) On-policy: the samples follow the optimal policy",
    False: "(b) Off-policy: the samples follow another drift",
}
_COLUMN_WIDTH, _NO_COLOUR = 0.72, "#F0F0F0"


@style.styled
def draw_overview(standings: Standings) -> Figure:
    """Each cell's RAE as a number, and how far it is behind the winner as a colour."""
    panels: dict[bool, list[_Final]] = {}
    for final in standings.finals():
        panels.setdefault(final[0]["drift"] == ON_POLICY, []).append(final)
    labels = {name: style.plain(label, 24) for name, label in standings.labels.items()}
    columns = max(map(len, panels.values()))
    width = max(1.5 + _COLUMN_WIDTH * columns, style.PAGE_WIDTH)
    size = (width, 1.35 + len(panels) * (0.8 + _edges(labels)[-1]))
    figure = style.StyledFigure(size, layout="constrained")
    scale = ScalarMappable(LogNorm(1, 1000, clip=True), colormaps["YlGnBu_r"])
    grid = figure.subplots(len(panels), squeeze=False)[:, 0]
    for axes, (on_policy, finals) in zip(grid, panels.items(), strict=True):
        _panel(axes, finals, labels, scale)
        axes.set_title(_TITLES[on_policy], loc="left", weight="bold")
    figure.suptitle("Which estimator fits the value function best?", size=10, weight="bold")
    bar = figure.colorbar(scale, ax=grid, location="bottom", shrink=0.6, aspect=40, pad=0.02)
    bar.set_ticks(
        [1, 10, 100, 1000], labels=["the winner's error", "10 ×", "100 ×", "1000 × or more"]
    )
    bar.minorticks_off()
    figure.supxlabel(_key(standings), size=7, color=style.GREY)
    return figure


def _edges(labels: Mapping[str, str]) -> Array:
    """Where the rows meet, in inches from the top. Each is as high as its label needs."""
    return np.cumsum([0, *(0.21 + 0.13 * label.count("\n") for label in labels.values())])


def _key(standings: Standings) -> str:
    trials = f"geometric mean of {standings.trials} trials" if standings.trials > 1 else "one trial"
    added = f" {tables.ADDED_MARK} Not built in." * bool(standings.added)
    return (
        f"Numbers are relative absolute errors on optimal paths ({trials}): lower is better,\n"
        "and 1 is no better than a constant. ★ marks the lowest. The best fit regresses the true "
        "value on the same samples,\nand so shows the error of the basis itself. "
        f"Exact is below $10^{{-9}}$, and diverged is above {DIVERGED:g}.\n"
        f"A column is grey if no estimator beats a constant.{added}"
    )


def _panel(
    axes: Axes, finals: Sequence[_Final], labels: Mapping[str, str], scale: ScalarMappable
) -> None:
    problems, edges = [cell["problem"] for cell, _ in finals], _edges(labels)
    middles, letters = (edges[:-1] + edges[1:]) / 2, max(12, 96 // len(finals))
    for column, (_, rows) in enumerate(finals):
        behind, winners = tables.behind(rows), tables.winners(rows)
        for name, top, middle in zip(labels, edges, middles, strict=False):
            text = error_text(rows[name]["rae"]) if name in rows else "failed"
            blank = name == BEST_FIT or text in ("failed", "diverged") or not winners
            fill = _NO_COLOUR if blank else scale.to_rgba(np.array([behind[name]]))[0]
            ink = "white" if not blank and behind[name] < 25 else "black"
            box = Rectangle((column - 0.5, top), 1, 2 * (middle - top), fc=fill, ec="white", lw=1)
            axes.add_patch(box)
            mark = axes.text(column, middle, "★ " * (name in winners) + text, size=7, color=ink)
            mark.set(ha="center", va="center", weight="bold" if name in winners else "normal")
            if text in ("failed", "diverged"):
                mark.set_color(style.VERMILION if text == "failed" else style.GREY)
    headings = [_heading(c, problems.count(c["problem"]) > 1, letters) for c, _ in finals]
    axes.set_xticks(range(len(finals)), headings, size=6.5)
    axes.set_yticks(middles, list(labels.values()), size=7.5)
    axes.set(xlim=(-0.5, len(finals) - 0.5), ylim=(edges[-1], 0))
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.spines[:].set_visible(False)


def _heading(cell: Row, with_drift: bool, letters: int) -> str:
    name = f"{cell['problem']}, {cell['drift']}" if with_drift else cell["problem"]
    title = style.plain(name.replace("_", " ").replace("(", " ("), letters)
    return f"{title}\n{cell['dim']}-D\n{cell['samples']} samples"
