"""The look that all figures share."""

import hashlib
import re
import textwrap
from collections.abc import Sequence
from itertools import cycle, product
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.colors import hsv_to_rgb, to_hex, to_rgb
from matplotlib.figure import Figure, SubFigure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from fkrepro.core.problem import ON_POLICY
from fkrepro.numerics.arrays import Array

AnyFigure = Figure | SubFigure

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
# Other estimators' colours are chosen to avoid those above, and must not change with a release.
_AVOIDED = [colour for colour, _, _ in _LOOKS.values()]
_LOOKS["weighted_control_variate"] = ("#003F6B", "h", _DASHES[1])
_LOOKS["network"] = ("#B2182B", "*", _DASHES[0])
# Any other estimator has a hollow marker.
_OTHER_MARKERS = "osD^v<>pPX"
_RAINBOW: Array = hsv_to_rgb(list(product(np.arange(24) / 24, (1, 0.55), (0.9, 0.65, 0.4))))
# Their colours, without those that are too pale for a thin line or for small text.
_SPARE = _RAINBOW[_RAINBOW @ [0.3, 0.6, 0.1] < 0.55]
# In Oklab, about the distance between our orange and our vermilion.
_DISTINCT = 0.15
_TO_CONES = np.array([[0.4122, 0.5363, 0.0514], [0.2119, 0.6807, 0.1074], [0.0883, 0.2817, 0.63]])
_TO_OKLAB = np.array(
    [[0.2105, 0.7936, -0.0041], [1.978, -2.4286, 0.4506], [0.0259, 0.7828, -0.8087]]
)

_KEY_WIDTH = 0.62
"""Inches that a legend's column takes beside its text."""

RC: dict[Any, Any] = {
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
    font = FontProperties(size=RC["font.size"])
    widths = (
        text_to_path.get_text_width_height_descent(line, font, "$" in line.replace(r"\$", ""))[0]
        for line in text.splitlines()
    )
    return max(widths, default=0) / 72


def looks(estimators: Sequence[str]) -> dict[str, dict[str, Any]]:
    """The colour, marker and dashes of each estimator in one figure.

    A look follows from the name, so that it is the same in every figure. Only if two colours
    would be hard to tell apart does the later estimator get another.
    """
    keys = ("color", "marker", "linestyle")
    found: dict[str, dict[str, Any]] = {
        name: dict(zip(keys, _LOOKS[name], strict=True)) for name in estimators if name in _LOOKS
    }
    usual = _SPARE[_distances(_AVOIDED) >= _DISTINCT]
    for name in (name for name in estimators if name not in _LOOKS):
        shade, shape, dashes = hashlib.sha256(name.encode()).digest()[:3]
        colour, taken = usual[shade % len(usual)], [look["color"] for look in found.values()]
        if _distances(taken, colour[None]) < _DISTINCT:
            colour = _SPARE[_distances(taken).argmax()]
        found[name] = {
            "color": to_hex(tuple(colour)),
            "marker": _OTHER_MARKERS[shape % len(_OTHER_MARKERS)],
            "linestyle": _DASHES[dashes % len(_DASHES)],
            "markerfacecolor": "white",
            "markeredgewidth": 0.9,
            "markersize": 5,
        }
    return found


def _distances(taken: Sequence[str], colours: Array = _SPARE) -> Array:
    """From each of ``colours`` to the nearest that is ``taken``, or to the white of the page."""
    others = _perceived(np.array([to_rgb(colour) for colour in ("white", *taken)]))
    distances: Array = np.linalg.norm(_perceived(colours)[:, None] - others, axis=-1).min(axis=1)
    return distances


def _perceived(rgb: Array) -> Array:
    """Ottosson's Oklab, in which equal distances look about equally large."""
    coordinates: Array = np.cbrt(rgb**2.2 @ _TO_CONES.T) @ _TO_OKLAB.T
    return coordinates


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


def drift_name(drift: str, *, is_optimal: bool = True) -> str:
    """A drift's name, and whether it is on-policy. A user's own policy is not called optimal."""
    if drift == ON_POLICY and not is_optimal:
        return "On-policy"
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
