"""The look that all figures share, and their rendering to bytes that repeat."""

import io
import re
import textwrap
from collections.abc import Callable, Sequence
from functools import wraps
from itertools import cycle
from typing import Any, ParamSpec

import matplotlib.style
from matplotlib.artist import Artist
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure, SubFigure

from fkrepro.core.problem import ON_POLICY

AnyFigure = Figure | SubFigure
Arguments = ParamSpec("Arguments")

PAGE_WIDTH = 7.2
"""Inches across two columns of a journal."""

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
ORANGE, YELLOW, CYAN, GREY = "#E69F00", "#F0E442", "#00A6CF", "#555555"
_COLOURS = (BLUE, GREEN, VERMILION, PURPLE, ORANGE, "#000000", "#56B4E9")
_DASHES = ("-", (0, (4, 2)), (0, (6, 1.5, 1, 1.5)), (0, (1, 1.2)))
_MARKERS = "os^Dv"

_RC: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "grid.color": "#D0D0D0",
    "grid.linewidth": 0.4,
    "legend.frameon": False,
    "legend.handlelength": 2.8,
    "savefig.dpi": 200,
    "pdf.fonttype": 42,  # journals reject Type 3 fonts
}
# Dates and version strings would make reruns differ.
_METADATA: dict[str, dict[str, Any]] = {
    "png": {"Software": None},
    "pdf": {"CreationDate": None, "Creator": None, "Producer": None},
}


class StyledFigure(Figure):
    """A figure that keeps our style when it is drawn later, and shows itself in a notebook."""

    def draw(self, renderer: RendererBase) -> None:
        with matplotlib.rc_context(_RC):  # ticks are made only now
            super().draw(renderer)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context(_RC):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        """IPython knows how to show a plain figure only once pyplot has been used."""
        file = io.BytesIO()
        self.savefig(file, format="png", dpi=120)
        return file.getvalue()


def styled(draw: Callable[Arguments, Figure]) -> Callable[Arguments, Figure]:
    """For a drawing that a user may call outside `render`. It leaves their settings alone."""

    @wraps(draw)
    def in_style(*arguments: Arguments.args, **options: Arguments.kwargs) -> Figure:
        with matplotlib.style.context(["default", _RC]):
            return draw(*arguments, **options)

    return in_style


def render(draw: Callable[[], Figure]) -> dict[str, bytes]:
    """The figure as PNG and PDF, by suffix. The user's matplotlibrc has no say."""
    files = {suffix: io.BytesIO() for suffix in _METADATA}
    with matplotlib.style.context(["default", _RC]):
        figure = draw()
        for suffix, file in files.items():
            figure.savefig(file, format=suffix, metadata=_METADATA[suffix])
    return {suffix: file.getvalue() for suffix, file in files.items()}


def plain(text: str, width: int = 28) -> str:
    """A user's text, wrapped, and safe from being read as mathematics or as a hidden label."""
    wrapped = textwrap.fill(" ".join(text.split()), width, max_lines=3, placeholder="…")
    return re.sub(r"^_", " _", wrapped.replace("$", r"\$"))


def series(index: int) -> dict[str, Any]:
    """The colour and dashes of the index-th line. Either alone tells the first four apart."""
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def marker(index: int) -> str:
    """The marker of the index-th line."""
    return _MARKERS[index % len(_MARKERS)]


def drift_colours(drifts: Sequence[str]) -> dict[str, str]:
    """The paper's cyan for the optimal drift, and its orange for the first other one."""
    others = cycle(("#E67E00", PURPLE, GREEN, GREY))
    return {drift: CYAN if drift == ON_POLICY else next(others) for drift in drifts}


def drift_title(drift: str) -> str:
    """A drift's name, and whether it is on-policy."""
    return f"{plain(drift)} drift ({'on' if drift == ON_POLICY else 'off'}-policy)"


def legend_below(figure: AnyFigure, handles: Sequence[Artist], labels: Sequence[str]) -> None:
    """One legend for all panels of a figure with a constrained layout."""
    figure.legend(
        handles, labels, loc="outside lower center", ncols=len(labels) if len(labels) <= 5 else 4
    )
