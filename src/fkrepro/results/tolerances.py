"""How far a result may move before `check` fails. Another CPU stays within these tolerances."""

import math

import numpy as np
from numpy.typing import ArrayLike

from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.results import columns
from fkrepro.results.columns import Layout
from fkrepro.results.table import DIVERGED, OVERFLOWED, Cell, Row, Table

# Another CPU moves an error by up to 1e-5 of its size, and a change to the code by far more.
_RELATIVE = 1e-3

# Round-off can flip which candidate a solver keeps. Training amplifies it too: another CPU moved
# the errors of `network` by up to 1%, and its gaps by 3%.
_SOLVER_BAND = 0.05

# Divergence amplifies round-off, so only the order of magnitude can be held.
_DIVERGED_FACTOR = 10.0

# States cross zero, where a relative tolerance means nothing. They get this share of their range.
_SHARE_OF_RANGE = 1e-4

# Claims print four digits, and rounding can move the last one.
_PRINTED = 2e-3


def relative_tolerance(row: Row, *, is_from_solver: bool) -> float:
    """Return the share of their size by which the numbers in ``row`` may move and pass `check`.

    It is wider for a solver's results and for trained estimators, which amplify round-off.
    """
    if row.get("method") == "optimum":  # a ground truth, which stands among the solver's costs
        return _RELATIVE
    estimator, _, _ = str(row.get("estimator")).partition("(")  # its options follow in brackets
    if is_from_solver or estimator in columns.TRAINED:
        return _SOLVER_BAND
    return _RELATIVE


def absolute_tolerance(table: Table, column: str, layout: Layout) -> float:
    """Return the largest move in a ``column`` of ``table`` that is only round-off.

    For a state or a control it is a share of the column's range, and for another number with a
    unit, of the column's size. A solver's cost gets 0, as its relative tolerance is wide already.
    """
    if column == layout.solver_cost or not table.rows:
        return 0.0
    if columns.STATE.fullmatch(column):
        return _SHARE_OF_RANGE * float(np.ptp(finite_or_zero(table[column])))
    has_unit = column in layout.columns and column not in columns.ERRORS | columns.TEXT
    if has_unit:
        return ROUND_OFF * float(np.abs(finite_or_zero(table[column])).max())
    return ROUND_OFF


def path_tolerances(points: Array) -> Array:
    """Return how far each coordinate of a solver's paths may move, on average over ``points``.

    ``points`` is ``(points, coordinates)``. The tolerance is a share of the coordinate's range, or
    of its size if it is nearly constant, or round-off beside the others if it is nearly zero.
    """
    ranges = np.ptp(points, axis=0)
    sizes = np.abs(points).max(axis=0)
    tolerances = np.maximum(_SOLVER_BAND * ranges, _RELATIVE * sizes)
    return np.asarray(np.maximum(tolerances, ROUND_OFF * sizes.max()))


def has_moved(new: Cell, old: Cell, *, relative: float, absolute: float, is_error: bool) -> bool:
    """Return whether two cells differ by more than both the ``relative`` and ``absolute`` bounds.

    Text must be equal. If the cells hold errors and both have diverged, they need only agree in
    their order of magnitude.
    """
    if new == old:
        return False
    if isinstance(new, str) or isinstance(old, str):
        is_truth_value = str(old).lower() in ("true", "false")  # which spreadsheets save as TRUE
        return not (is_truth_value and str(new).lower() == str(old).lower())
    if math.isnan(new) or math.isnan(old):
        return math.isnan(new) != math.isnan(old)
    if is_error and min(new, old) > DIVERGED:
        smaller = min(new, old, OVERFLOWED)
        larger = min(max(new, old), OVERFLOWED)
        return bool(larger > _DIVERGED_FACTOR * smaller)
    return not math.isclose(new, old, rel_tol=relative, abs_tol=absolute)


def have_measurements_moved(new: Row, old: Row) -> bool:
    """Return whether a number that was measured for a claim has moved, or is missing from ``new``.

    ``new`` and ``old`` are the claim's rows. If its criterion has changed, it may measure other
    things, so a missing number then does not count.
    """
    now = _measurements(new["measured"])
    before = _measurements(old["measured"])
    has_same_criterion = new.get("criterion") == old.get("criterion")
    missing_names = before.keys() - now.keys()
    if has_same_criterion and missing_names:
        return True
    return any(
        has_moved(now[name], before[name], relative=_PRINTED, absolute=ROUND_OFF, is_error=True)
        for name in before.keys() & now.keys()
    )


def _measurements(text: str) -> dict[str, float | str]:
    """Return the values by name in a text of the form ``name = value; name = value``."""
    values: dict[str, float | str] = {}
    for part in text.split(";"):
        name, _, value = part.strip().rpartition(" = ")
        try:
            values[name] = float(value)
        except ValueError:
            values[name] = value
    return values


def finite_or_zero(values: ArrayLike) -> Array:
    """Return ``values`` with a zero in place of each that is infinite or NaN."""
    return np.where(np.isfinite(values), values, 0.0)
