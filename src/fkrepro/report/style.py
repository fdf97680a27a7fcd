"""The look that all figures share, and their rendering to bytes that repeat."""

import colorsys
import hashlib
import io
import re
import textwrap
from collections.abc import Callable, Sequence
from functools import wraps
from itertools import cycle
from typing import Any, ParamSpec

import matplotlib.style
import numpy as np
from matplotlib.artist import Artist
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure, SubFigure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from fkrepro.core.problem import ON_POLICY

AnyFigure = Figure | SubFigure
Arguments = ParamSpec("Arguments")

PAGE_WIDTH = 7.2
"""Inches across two columns of a journal."""

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, VERMILION, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
ORANGE, YELLOW, CYAN, GREY = "#E69F00", "#F0E442", "#00A6CF", "#555555"
ERRORS, DIVERGED_GREY = "viridis_r", "#DDDDDD"
"""Yellow for a small error and purple for a large one, and the colour of one that diverged."""

_COLOURS = (BLUE, GREEN, VERMILION, PURPLE, ORANGE, "#000000", "#56B4E9")
_DASHES = ("-", (0, (4, 2)), (0, (6, 1.5, 1, 1.5)), (0, (1, 1.2)))
_MARKERS = "os^Dv"
# The built-in estimators and the best fit. The first four are the first four of `series`.
_LOOKS = {
    "taylor_noiseless": (BLUE, "o", _DASHES[0]),
    "taylor_reestimate": (GREEN, "s", _DASHES[1]),
    "em_noiseless": (VERMILION, "^", _DASHES[2]),
    "em_noisy": (PURPLE, "D", _DASHES[3]),
    "exact_expectation": ("#000000", "v", _DASHES[1]),
    "multi_step": (ORANGE, "p", _DASHES[0]),
    "control_variate": ("#56B4E9", "<", _DASHES[2]),
    "taylor_lambda": ("#7B3294", ">", _DASHES[3]),
    "implicit": ("#8C510A", "P", _DASHES[0]),
    "z_regression": ("#A6A600", "X", _DASHES[3]),
    "best_fit": ("#888888", "|", _DASHES[0]),
}
# Any other estimator has a marker that is not wholly filled.
_OTHER_MARKERS = "osD^v<>pPX"
_FILLS = ("none", "left", "right", "top", "bottom")

_KEY_WIDTH = 0.62
"""Inches that a legend's column takes beside its text."""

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
    """A user's text, wrapped, and safe from being read as mathematics or as a hidden label.

    A `Label` that has opted in to mathematics keeps it, and is broken only outside its formulas.
    """
    if marked := getattr(text, "math", None):
        return re.sub(r"^_", " _", _wrap_around_formulas(marked, width))
    lines = textwrap.wrap(" ".join(text.split()), width)
    if len(lines) > 4:  # the end stays, since that is where two settings of one thing differ
        lines = [lines[0], f"{lines[1]}…", *lines[-2:]]
    return re.sub(r"^_", " _", "\n".join(lines).replace("$", r"\$"))


def _wrap_around_formulas(text: str, width: int) -> str:
    lines = [""]
    for word in re.findall(r"(?:\\.|\$(?:\\.|[^$])*\$|\S)+", text):
        printed = re.sub(r"\\[a-zA-Z]+", "x", lines[-1] + word)
        if lines[-1] and len(re.sub(r"[${}^_]", "", printed)) >= width:
            lines.append("")
        lines[-1] = f"{lines[-1]} {word}".lstrip()
    return "\n".join(lines)


def inches(text: str) -> float:
    """The width of what `plain` returned, in the figures' font."""
    font = FontProperties(size=_RC["font.size"])
    widths = (
        text_to_path.get_text_width_height_descent(line, font, "$" in line.replace(r"\$", ""))[0]
        for line in text.splitlines()
    )
    return max(widths, default=0) / 72


def look(estimator: str) -> dict[str, Any]:
    """An estimator's colour, marker and dashes. They follow from its name alone."""
    if estimator in _LOOKS:
        return dict(zip(("color", "marker", "linestyle"), _LOOKS[estimator], strict=True))
    hue, light, shape, fill, dashes = hashlib.sha256(estimator.encode()).digest()[:5]
    return {
        "color": colorsys.hls_to_rgb(hue / 256, 0.25 + light / 1280, 0.75),
        "marker": _OTHER_MARKERS[shape % len(_OTHER_MARKERS)],
        "linestyle": _DASHES[dashes % len(_DASHES)],
        "fillstyle": _FILLS[fill % len(_FILLS)],
        "markerfacecoloralt": "white",
        "markeredgewidth": 0.7,
        "markersize": 5.5,
    }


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


def drift_name(drift: str) -> str:
    """A drift's name, and whether it is on-policy."""
    return f"{drift} drift ({'on' if drift == ON_POLICY else 'off'}-policy)"


def drift_title(drift: str, width: int = 44) -> str:
    """`drift_name`, ready to be drawn."""
    return plain(drift_name(drift), width)


def legend_below(figure: AnyFigure, handles: Sequence[Artist], labels: Sequence[str]) -> None:
    """One legend for all panels of a figure with a constrained layout."""
    columns, _ = legend_shape(labels, figure.bbox.width / figure.dpi)
    figure.legend(handles, labels, loc="outside lower center", ncols=columns)


def legend_shape(labels: Sequence[str], width: float = PAGE_WIDTH) -> tuple[int, float]:
    """The columns of the flattest legend that fits in ``width`` inches, and its height."""
    for rows in range(1, len(labels) + 1):
        columns = np.array_split(np.array(labels), -(-len(labels) // rows))
        if sum(max(map(inches, column)) + _KEY_WIDTH for column in columns) <= width:
            break
    lines = max(sum(label.count("\n") + 1 for label in column) for column in columns)
    return len(columns), 0.1 + 0.17 * lines
