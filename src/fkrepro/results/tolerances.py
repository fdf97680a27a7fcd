"""How far a result may move before `check` fails. The tolerances allow for another CPU."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from fkrepro.errors import invalid
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.results import columns, compat
from fkrepro.results.columns import Layout
from fkrepro.results.models import DeclaredTolerances, valid_tolerance
from fkrepro.results.provenance import Record
from fkrepro.results.table import DIVERGED, OVERFLOWED, Cell, Row, Table

# Another CPU moves an error by up to 1e-5 of its size, and a change to the code by far more.
_RELATIVE = 1e-3

# Round-off can flip which candidate a solver keeps, and its training amplifies round-off.
_SOLVER_BAND = 0.05

# Divergence amplifies round-off, so only the order of magnitude can be held.
_DIVERGED_FACTOR = 10.0

# States cross zero, where a relative tolerance means nothing. They get this share of their range.
_SHARE_OF_RANGE = 1e-4

# Claims print four digits, and rounding can move the last one.
_PRINTED = 2e-3


@dataclass(frozen=True)
class RelativeTolerances:
    """The share of their size by which the numbers of one file may move.

    Attributes:
        declared: What the estimators and regressors of the reference's file declared.
        requested: The user's ``--tolerance``, which takes the place of every other, or ``None``.
    """

    declared: DeclaredTolerances
    requested: float | None

    def of_row(self, row: Row, *, is_from_solver: bool) -> float:
        """Return the share of its size by which a number in ``row`` may move.

        It is the user's ``--tolerance``, if they gave one. Otherwise a solver's cost gets the wide
        `_SOLVER_BAND`. Any other row gets the largest tolerance that its estimator or regressor
        declares, or the default if neither declares one.
        """
        if self.requested is not None:
            return self.requested
        is_ground_truth = row.get("method") == "optimum"  # listed beside the solver's costs
        if is_from_solver and not is_ground_truth:
            return _SOLVER_BAND
        # self.declared goes by column and then by model, as in {"estimator": {"network": 0.05}}.
        declared = [
            tolerance_by_model[str(row[column])]
            for column, tolerance_by_model in self.declared.items()
            if column in row and str(row[column]) in tolerance_by_model
        ]
        return max(declared, default=_RELATIVE)

    @property
    def of_solver_paths(self) -> float:
        """The share of its range by which a coordinate of a solver's paths may move on average."""
        return _SOLVER_BAND if self.requested is None else self.requested


def stored_tolerances(file: str, table: Table, runs: Sequence[Record]) -> DeclaredTolerances:
    """Return the tolerances that estimators and regressors declared in the run that wrote ``file``.

    ``runs`` are the records in that folder's provenance.json. If none has tolerances for the file,
    we apply the rule of release 0.4.0 to the names in ``table``, the file's content. Raise if the
    recorded tolerances are not valid, as after an edit by hand.
    """
    writer = next((run for run in runs if file in run["files"]), None)
    if writer is None or "check_tolerances" not in writer:  # releases up to 0.4.0 stored none
        return compat.tolerances_by_name(table)
    stored = writer["check_tolerances"]
    if not isinstance(stored, dict) or not all(isinstance(v, dict) for v in stored.values()):
        remedy = 'Use the form {"estimator": {"NAME": 0.05}}.'
        raise invalid("provenance.json: check_tolerances", stored, remedy)
    for by_name in stored.values():
        for name, tolerance in by_name.items():
            key = f"provenance.json: the check_tolerance of {name}"
            valid_tolerance(key, tolerance)  # called only to raise
    return stored


def absolute_tolerance(table: Table, column: str, layout: Layout) -> float:
    """Return the largest move in a ``column`` of ``table`` that is only round-off.

    For a state or a control it is a share of the column's range. For another number with a unit,
    such as a time or a value, it is a share of the column's largest magnitude. A relative error or
    an unknown column gets `ROUND_OFF`. A solver's cost gets 0, as its relative tolerance is wide.
    """
    if column == layout.solver_cost or not table.rows:
        return 0.0
    if columns.STATE.fullmatch(column):
        return _SHARE_OF_RANGE * float(np.ptp(finite_or_zero(table[column])))
    has_unit = column in layout.columns and column not in columns.ERRORS | columns.TEXT
    if has_unit:
        return ROUND_OFF * float(np.abs(finite_or_zero(table[column])).max())
    return ROUND_OFF


def path_tolerances(points: Array, share: float) -> Array:
    """Return how far each coordinate of a solver's paths may move, on average over ``points``.

    ``points`` is ``(points, coordinates)``. The tolerance is this ``share`` of the coordinate's
    range, with floors for a coordinate that is nearly constant or nearly zero.
    """
    ranges = np.ptp(points, axis=0)
    magnitudes = np.abs(points).max(axis=0)
    floor_if_constant = _RELATIVE * magnitudes
    floor_if_zero = ROUND_OFF * magnitudes.max()  # round-off beside the largest coordinate
    floors = np.maximum(floor_if_constant, floor_if_zero)
    return np.asarray(np.maximum(share * ranges, floors))


def has_moved(new: Cell, old: Cell, *, relative: float, absolute: float, is_error: bool) -> bool:
    """Return whether two cells differ by more than both the ``relative`` and ``absolute`` bounds.

    Text must be equal, and NaN equals only NaN. If the cells hold errors (``is_error``) and both
    have diverged, they need only agree in their order of magnitude.
    """
    if new == old:
        return False
    if isinstance(new, str) or isinstance(old, str):
        is_truth_value = str(old).lower() in ("true", "false")  # which spreadsheets save as TRUE
        return not (is_truth_value and str(new).lower() == str(old).lower())
    if math.isnan(new) or math.isnan(old):
        return math.isnan(new) != math.isnan(old)
    if is_error and min(new, old) > DIVERGED:
        # Whether a huge error overflows to inf is a matter of round-off, so all such count alike.
        capped = [min(error, OVERFLOWED) for error in (new, old)]
        return bool(max(capped) > _DIVERGED_FACTOR * min(capped))
    return not math.isclose(new, old, rel_tol=relative, abs_tol=absolute)


def have_measurements_moved(new: Row, old: Row, relative: float) -> bool:
    """Return whether a number that was measured for a claim has moved, or is missing from ``new``.

    ``new`` and ``old`` are the claim's rows in claims.csv. A number may move by the share
    ``relative``, or by `_PRINTED` if that is more, since the file keeps only four digits. A missing
    number does not count if the claim's criterion has changed, since it may then measure other
    things.
    """
    relative = max(relative, _PRINTED)
    now = _measurements(new["measured"])
    before = _measurements(old["measured"])
    has_same_criterion = new.get("criterion") == old.get("criterion")
    missing_names = before.keys() - now.keys()
    if has_same_criterion and missing_names:
        return True
    return any(
        has_moved(now[name], before[name], relative=relative, absolute=ROUND_OFF, is_error=True)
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
