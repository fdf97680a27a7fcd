"""Finds what moved between two sets of result tables, with tolerances that another CPU meets."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fkrepro.results.table import DIVERGED, ROUND_OFF, Table

_RELATIVE = 1e-3
_DIVERGED_FACTOR = 10.0
# Past this, whether a number overflows on the way is itself a matter of round-off.
_OVERFLOW = 1e250
# States cross zero, where a relative tolerance means nothing. They get this share of their range.
_SHARE_OF_RANGE = 1e-4
# Claims print four digits, and rounding can move the last one.
_PRINTED = 2e-3
_SOLVER_BAND = 0.05

_LABELS = frozenset(
    {"basis_size", "drift", "estimator", "id", "iteration", "method", "node", "path", "point"}
    | {"policy", "problem", "samples", "step", "steps", "trial", "variant"}
)
_STATE = re.compile(r"[xu]\d+")
_MEASUREMENT = re.compile(r"(?<== )([^;]+)")
_SOLVER_OUTCOMES = {
    "data/policy_study.csv": "best",
    "data/policy_study_final.csv": "cost",
    "data/solve_history.csv": "best",
}


def changes(new: Mapping[str, Table], old: Mapping[str, Table]) -> list[str]:
    """One line for each file, row or cell that is missing, extra or moved."""
    found = [f"{name}: missing" for name in old if name not in new]
    found += [f"{name}: extra" for name in new if name not in old]
    for name in (name for name in old if name in new):
        found += (f"{name}: {line}" for line in _table_changes(name, new[name], old[name]))
    return found


def _table_changes(name: str, new: Table, old: Table) -> Iterator[str]:
    if set(new.columns) != set(old.columns):
        yield f"the columns changed from {','.join(old.columns)} to {','.join(new.columns)}"
        return
    relative = _RELATIVE
    if outcome := _SOLVER_OUTCOMES.get(name):
        new, old, relative = _final(new, outcome), _final(old, outcome), _SOLVER_BAND
    labels = [column for column in old.columns if column in _LABELS]
    floors = {column: _floor(old, column) for column in old.columns if column not in labels}
    now, before = _by_label(new, labels), _by_label(old, labels)
    yield from (f"missing row {label}" for label in before if label not in now)
    yield from (f"extra row {label}" for label in now if label not in before)
    for label in (label for label in before if label in now):
        for column, floor in floors.items():
            a, b = now[label][column], before[label][column]
            exact = now[label].get("method") == "optimum"  # a ground truth, not a solver
            if _moved(column, a, b, _RELATIVE if exact else relative, floor):
                yield f"{label}: {column} moved from {_change(a, b)}"


def _by_label(table: Table, labels: list[str]) -> dict[str, dict[str, Any]]:
    """Rows by their labels. Rows that share them, or have none, are told apart by their order."""
    rows: dict[str, dict[str, Any]] = {}
    seen: dict[str, int] = {}
    for values in table.rows:
        row = dict(zip(table.columns, values, strict=True))
        label = " ".join(f"{column}={row[column]}" for column in labels)
        seen[label] = seen.get(label, 0) + 1
        rows[label if labels and seen[label] == 1 else f"{label} #{seen[label]}".strip()] = row
    return rows


def _final(history: Table, outcome: str) -> Table:
    """Round-off can flip a solver's choice between two candidates, and so all later iterations."""
    labels = [column for column in history.columns if column in ("problem", "method")]
    rows = [dict(zip(history.columns, row, strict=True)) for row in history.rows]
    last = {tuple(row[label] for label in labels): row.get(outcome) for row in rows}
    return Table((*labels, outcome), [(*label, cost) for label, cost in last.items()])


def _floor(table: Table, column: str) -> float:
    values = table[column]
    if _STATE.fullmatch(column) and values.size and values.dtype.kind in "if":
        return _SHARE_OF_RANGE * float(np.ptp(np.nan_to_num(values, posinf=0, neginf=0)))
    return ROUND_OFF


def _moved(column: str, new: Any, old: Any, relative: float, floor: float) -> bool:
    if new == old:
        return False
    if column == "measured":
        return _measurements_moved(new, old)
    if isinstance(new, str) or isinstance(old, str):
        return True
    if math.isnan(new) or math.isnan(old):
        return math.isnan(new) != math.isnan(old)
    if column in ("rae", "measurement") and min(new, old) > DIVERGED:
        low, high = sorted(min(value, _OVERFLOW) for value in (new, old))
        return bool(high > _DIVERGED_FACTOR * low)
    return not math.isclose(new, old, rel_tol=relative, abs_tol=floor)


def _measurements_moved(new: str, old: str) -> bool:
    """A claim's measurements read ``name = number; name = number``."""
    now, before = _MEASUREMENT.split(new), _MEASUREMENT.split(old)
    try:
        pairs = [(float(a), float(b)) for a, b in zip(now[1::2], before[1::2], strict=True)]
    except ValueError:
        return True
    moved = any(_moved("measurement", a, b, _PRINTED, ROUND_OFF) for a, b in pairs)
    return moved or now[::2] != before[::2]


def _change(new: Any, old: Any) -> str:
    if isinstance(new, str) or isinstance(old, str):
        return f"{old!r} to {new!r}"
    ratio = new / old if old else math.inf
    amount = f"{ratio - 1:+.2%}" if 0.5 < ratio < 2 else f"{ratio:.3g} times"
    return f"{old:.6g} to {new:.6g} ({amount})"
