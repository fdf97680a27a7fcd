"""What the columns of result files hold. A column that is not named here is a measurement."""

import re

NAMES = frozenset(
    {"basis", "drift", "estimator", "id", "method", "policy", "problem", "study", "variant"}
)
"""Text that says which row this is."""

COUNTERS = frozenset({"iteration", "node", "path", "point", "step", "trial"})
"""Whole numbers that count up."""

SIZES = frozenset({"basis_size", "degree", "dim", "samples", "steps"})
"""Whole numbers that were chosen."""

LABELS = NAMES | COUNTERS | SIZES
"""Together they tell a row from the others."""

TEXT = NAMES | {"cause", "criterion", "measured", "remark", "section", "statement", "verdict"}
"""Never read as a number, even if it looks like one."""

ERRORS = frozenset({"rae", "centred_rae", "noise_floor"})
"""Relative errors."""

STATE = re.compile(r"[xu]\d+")

_ERRORS = ("drift", "estimator", "basis_size", "samples", "trial", "rae")
_PATHS = ("drift", "path", "step", "time", "x1", "value")
DRAWN = {
    "compare": _ERRORS,
    "fig2": _ERRORS,
    "fig3": ("drift", "estimator", "trial", "step", "rae"),
    "fig1_paths": _PATHS,
    "fig3_paths": _PATHS,
    "fig1_surface": ("step", "node", "time", "x1", "value"),
}
"""The columns that a redraw needs in each file."""


def is_number(column: str) -> bool:
    """Whether text in this column is a mistake. Columns that we do not know may hold anything."""
    numeric = COUNTERS | ERRORS | {"basis_size", "samples", "time", "value", "cost", "best"}
    return column in numeric or bool(STATE.fullmatch(column))
