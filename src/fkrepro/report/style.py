"""The colours, markers, fonts, text wrapping and legends that all figures share."""

import hashlib
import math
import re
import textwrap
from collections.abc import Sequence
from itertools import cycle, product
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.colors import hsv_to_rgb, to_hex, to_rgb
from matplotlib.figure import Figure, SubFigure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from fkrepro.core.problem import ON_POLICY
from fkrepro.numerics.arrays import Array

AnyFigure = Figure | SubFigure

Look = dict[str, Any]
"""Keywords for matplotlib that say how something is drawn, such as its colour and its dashes."""

PAGE_WIDTH = 7.2
"""Inches across two columns of a journal."""

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
PURPLE = "#CC79A7"
ORANGE = "#E69F00"
YELLOW = "#F0E442"
_SKY_BLUE = "#56B4E9"
_BLACK = "#000000"

GREY = "#555555"
DIVERGED_GREY = "#DDDDDD"
ERRORS = "viridis_r"
"""The colour map of errors: yellow for a small one, and purple for a large one."""

# The paper draws on-policy paths in cyan, and off-policy paths in orange.
_ON_POLICY_CYAN = "#00A6CF"
_OFF_POLICY_ORANGE = "#E67E00"

_SOLID = "-"
_DASHED = (0, (4, 2))
_DASH_DOTTED = (0, (6, 1.5, 1, 1.5))
_DOTTED = (0, (1, 1.2))

_SERIES_COLOURS = (BLUE, GREEN, VERMILION, PURPLE, ORANGE, _BLACK, _SKY_BLUE)
_SERIES_DASHES = (_SOLID, _DASHED, _DASH_DOTTED, _DOTTED)
_SERIES_MARKERS = "os^Dv"

_BUILT_IN_LOOKS: dict[str, Look] = {
    "taylor_noiseless": {"color": BLUE, "marker": "o", "linestyle": _SOLID},
    "taylor_reestimate": {"color": GREEN, "marker": "s", "linestyle": _DASHED},
    "em_noiseless": {"color": VERMILION, "marker": "^", "linestyle": _DASH_DOTTED},
    "em_noisy": {"color": PURPLE, "marker": "D", "linestyle": _DOTTED},
    "exact_expectation": {"color": _BLACK, "marker": "v", "linestyle": _DASHED},
    "multi_step": {"color": ORANGE, "marker": "p", "linestyle": _SOLID},
    "control_variate": {"color": "#003F6B", "marker": "<", "linestyle": _DASH_DOTTED},
    "taylor_lambda": {"color": "#7B3294", "marker": ">", "linestyle": _DOTTED},
    "implicit": {"color": "#8C510A", "marker": "P", "linestyle": _SOLID},
    "z_regression": {"color": "#A6A600", "marker": "X", "linestyle": _DOTTED},
    "best_fit": {"color": "#888888", "marker": "|", "linestyle": _SOLID},
    "weighted_control_variate": {"color": _SKY_BLUE, "marker": "h", "linestyle": _DASH_DOTTED},
    "network": {"color": "#B2182B", "marker": "*", "linestyle": _SOLID},
    "additive_model": {"color": "#882255", "marker": "d", "linestyle": _SOLID},
}

_RESERVED_COLOURS = (*_SERIES_COLOURS, "#7B3294", "#8C510A", "#A6A600", "#888888")
"""Users' estimators get colours far from these. Adding one would change those in users' figures."""

_USERS_MARKERS = "osD^v<>pPX"

_HUES = np.arange(24) / 24
_PREFERRED_HUES = np.arange(-7, 2) / 24 % 1
"""These run from violet to red. A blue looks like Taylor's, and to a colour-blind reader a dark
green looks like our vermilion."""

_SATURATIONS = (1, 0.55)
_BRIGHTNESSES = (0.9, 0.65, 0.4)
_LUMA_OF_RGB = (0.3, 0.6, 0.1)
_MOST_LUMA = 0.55
"""A paler colour would not show as a thin line or as small text."""

_LEAST_COLOUR_DISTANCE = 0.15
"""In Oklab, this is about the distance between our orange and our vermilion."""

# Ottosson, "A perceptual color space for image processing" (2020), with a plain power for sRGB.
_GAMMA = 2.2
_RGB_TO_LMS = np.array([[0.4122, 0.5363, 0.0514], [0.2119, 0.6807, 0.1074], [0.0883, 0.2817, 0.63]])
_LMS_TO_OKLAB = np.array(
    [[0.2105, 0.7936, -0.0041], [1.978, -2.4286, 0.4506], [0.0259, 0.7828, -0.8087]]
)

_MOST_LINES = 4
"""A longer text would crowd out the picture that it labels."""

_POINTS_PER_INCH = 72

# A legend's measures in inches: a column's handle and gaps, one line of text, and the margin.
_LEGEND_HANDLE = 0.62
_LEGEND_LINE = 0.17
_LEGEND_MARGIN = 0.1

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
"""Our changes to matplotlib's default settings."""


def plain(text: str, width: int = 28) -> str:
    """Wrap a user's text to ``width`` characters, and keep matplotlib from acting on it.

    Dollar signs are escaped, and a text of too many lines loses its middle. If the text is a
    `Label` with a ``math`` form, that form is used instead, and broken only outside its formulas.
    """
    if with_formulas := getattr(text, "math", None):
        wrapped = _wrap_around_formulas(with_formulas, width)
    else:
        lines = textwrap.wrap(" ".join(text.split()), width)
        if len(lines) > _MOST_LINES:
            # The end stays, since that is where two settings of one estimator differ.
            lines = [lines[0], f"{lines[1]}…", lines[-2], lines[-1]]
        wrapped = "\n".join(lines).replace("$", r"\$")
    # A legend leaves out a label that starts with an underscore.
    return f" {wrapped}" if wrapped.startswith("_") else wrapped


def _wrap_around_formulas(text: str, width: int) -> str:
    """Wrap ``text`` to about ``width`` printed characters, and never within a pair of $ signs."""
    formula = r"\$(?:\\.|[^$])*\$"  # from one $ to the next that is not escaped
    # A word runs to the next space that is neither escaped nor within a formula.
    words = re.findall(rf"(?:\\.|{formula}|\S)+", text)
    lines = [""]
    for word in words:
        length_with_word = _printed_length(lines[-1] + word) + 1  # and the space between them
        if lines[-1] and length_with_word > width:
            lines.append("")
        lines[-1] = f"{lines[-1]} {word}".lstrip()
    return "\n".join(lines)


def _printed_length(text: str) -> int:
    """Count the characters that text with formulas prints, taking each command for one."""
    with_short_commands = re.sub(r"\\[a-zA-Z]+", "x", text)
    return len(re.sub(r"[${}^_]", "", with_short_commands))


def inches(text: str) -> float:
    """Return the width of the longest line of ``text``, when it is drawn in the figures' font."""
    font = FontProperties(size=RC["font.size"])
    widest = 0.0
    for line in text.splitlines():
        has_formula = "$" in line.replace(r"\$", "")  # an escaped $ starts none
        width, _, _ = text_to_path.get_text_width_height_descent(line, font, ismath=has_formula)
        widest = max(widest, width)
    return widest / _POINTS_PER_INCH


def looks(estimators: Sequence[str]) -> dict[str, Look]:
    """Return the colour, marker and dashes of each of the estimators in one figure, by name.

    A look follows from the name, so that it is the same in every figure. The exception is a user's
    estimator whose colour is too near one that is taken already, which then gets another.
    """
    chosen = {name: dict(_BUILT_IN_LOOKS[name]) for name in estimators if name in _BUILT_IN_LOOKS}
    for name in estimators:
        if name not in _BUILT_IN_LOOKS:
            taken_colours = [look["color"] for look in chosen.values()]
            chosen[name] = _users_look(name, taken_colours)
    return chosen


def _users_look(name: str, taken_colours: Sequence[str]) -> Look:
    """Return a look with a hollow marker for a user's estimator, picked by a hash of its name.

    If that colour is too near one of ``taken_colours``, the one farthest from them replaces it.
    """
    # Each of the hash's first three bytes is a number from 0 to 255, and makes one choice.
    colour_hash, marker_hash, dashes_hash = hashlib.sha256(name.encode()).digest()[:3]
    preferred = _dark_colours(_PREFERRED_HUES)
    # The reserved colours are kept for built-in estimators. Each row here is one RGB colour.
    unreserved = preferred[_distances(preferred, _RESERVED_COLOURS) >= _LEAST_COLOUR_DISTANCE]
    colour = unreserved[colour_hash % len(unreserved)]
    [distance_to_taken] = _distances(np.array([colour]), taken_colours)
    if distance_to_taken < _LEAST_COLOUR_DISTANCE:
        palette = _dark_colours(_HUES)
        colour = palette[_distances(palette, taken_colours).argmax()]
    return {
        "color": to_hex(tuple(colour)),
        "marker": _USERS_MARKERS[marker_hash % len(_USERS_MARKERS)],
        "linestyle": _SERIES_DASHES[dashes_hash % len(_SERIES_DASHES)],
        "markerfacecolor": "white",
        "markeredgewidth": 0.9,
        "markersize": 5,
    }


def _dark_colours(hues: Array) -> Array:
    """Return colours of these ``hues`` that show well on white, as rows of red, green and blue."""
    colours: Array = hsv_to_rgb(list(product(hues, _SATURATIONS, _BRIGHTNESSES)))
    return colours[colours @ _LUMA_OF_RGB < _MOST_LUMA]


def _distances(colours: Array, others: Sequence[str]) -> Array:
    """Return the perceived distance from each RGB row of ``colours`` to the nearest of ``others``.

    White, the colour of the page, counts among the others. Distances are measured in Oklab.
    """
    others_rgb = np.array([to_rgb(colour) for colour in ("white", *others)])
    differences = _oklab(colours)[:, None] - _oklab(others_rgb)  # (colours, others, 3)
    distances: Array = np.linalg.norm(differences, axis=-1).min(axis=1)
    return distances


def _oklab(rgb: Array) -> Array:
    """Convert rows of RGB to Ottosson's Oklab, in which equal distances look equally large."""
    cone_responses = rgb**_GAMMA @ _RGB_TO_LMS.T
    coordinates: Array = np.cbrt(cone_responses) @ _LMS_TO_OKLAB.T
    return coordinates


def series(index: int) -> Look:
    """Return the colour and dashes of a figure's index-th line. The first four differ in both."""
    return {
        "color": _SERIES_COLOURS[index % len(_SERIES_COLOURS)],
        "linestyle": _SERIES_DASHES[index % len(_SERIES_DASHES)],
    }


def marker(index: int) -> str:
    """Return the marker of the index-th line."""
    return _SERIES_MARKERS[index % len(_SERIES_MARKERS)]


def drift_colours(drifts: Sequence[str]) -> dict[str, str]:
    """Return a colour for each drift, by its name.

    As in the paper, the on-policy drift is cyan, and the first off-policy drift is orange.
    """
    off_policy = cycle((_OFF_POLICY_ORANGE, PURPLE, GREEN, GREY))
    return {drift: _ON_POLICY_CYAN if drift == ON_POLICY else next(off_policy) for drift in drifts}


def drift_name(drift: str, *, is_optimal: bool = True) -> str:
    """Describe a drift, as in "kick drift (off-policy)".

    ``is_optimal`` is false when a user's own policy is evaluated, which is not called optimal.
    """
    if drift != ON_POLICY:
        return f"{drift} drift (off-policy)"
    return f"{drift} drift (on-policy)" if is_optimal else "On-policy"


def drift_title(drift: str, width: int = 44) -> str:
    """Describe a drift for a figure, in lines of at most ``width`` characters."""
    return plain(drift_name(drift), width)


def add_title(figure: Figure, text: str) -> None:
    """Write ``text`` in bold above all panels, in lines that fit across a page."""
    figure.suptitle(plain(text, width=85), size=9, weight="bold")


class LegendShape(NamedTuple):
    """A legend's number of columns, and its height in inches."""

    columns: int
    height: float


def legend_below(figure: AnyFigure, handles: Sequence[Artist], labels: Sequence[str]) -> None:
    """Add one legend below all panels of a figure that has a constrained layout."""
    shape = legend_shape(labels, figure.bbox.width / figure.dpi)
    figure.legend(handles, labels, loc="outside lower center", ncols=shape.columns)


def legend_shape(labels: Sequence[str], width: float = PAGE_WIDTH) -> LegendShape:
    """Return the shape of the legend with the fewest rows that fits into ``width`` inches.

    If none fits, the legend has a single column.
    """
    # The loop leaves in `columns` the first layout that fits, or else the last: a single column.
    for rows in range(1, len(labels) + 1):
        column_count = math.ceil(len(labels) / rows)
        columns = np.array_split(np.array(labels), column_count)
        column_widths = [max(map(inches, column)) + _LEGEND_HANDLE for column in columns]
        if sum(column_widths) <= width:
            break
    # A label may have several lines, so the tallest column sets the height.
    lines = max(sum(map(line_count, column)) for column in columns)
    return LegendShape(len(columns), height=_LEGEND_MARGIN + _LEGEND_LINE * lines)


def line_count(text: str) -> int:
    """Return the number of lines in which ``text`` is drawn."""
    return text.count("\n") + 1
