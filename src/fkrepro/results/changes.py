"""Finds what moved between two result folders, with tolerances that another CPU meets."""

import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from fkrepro.errors import FkreproError
from fkrepro.files import decode, read_bytes
from fkrepro.numerics.arrays import ROUND_OFF, Array
from fkrepro.results import columns, provenance
from fkrepro.results.columns import Layout, layout_of
from fkrepro.results.reader import describe_row, read_csv
from fkrepro.results.table import DIVERGED, OVERFLOWED, Row, Table, records

# Another CPU moves an error by up to 1e-5 of its size, and a change to the code by far more.
_RELATIVE = 1e-3
# Divergence amplifies round-off, so only the order of magnitude can be held.
_DIVERGED_FACTOR = 10.0
# States cross zero, where a relative tolerance means nothing. They get this share of their range.
_SHARE_OF_RANGE = 1e-4
# Claims print four digits, and rounding can move the last one.
_PRINTED = 2e-3
# Round-off can flip which candidate a solver keeps. Training amplifies it too: another CPU moved
# the errors of `network` by up to 1%, and its gaps by 3%.
_SOLVER_BAND = 0.05


FORMULAS = {
    "table1_estimators.md": re.compile(r"\| (.*?) \| (.*) \|"),
    "table1_estimators.tex": re.compile(r"(.*?) & (.*) (?:\\\\|\\tabularnewline\S*)"),
}
"""A row of each form of Table 1, in the layout of any release."""

_LAYOUT = re.compile(r"\\raggedright |\\allowbreak\{\}")
# Releases differ in the LaTeX commands that stand for a font. The Markdown has the user's own.
_SPELLING = re.compile(
    r"\\providecommand\{.*?\}\{.*?\}+|\\(math[a-z]+|boldsymbol|operatorname|text|mbox|d?frac)\b"
)


@dataclass(frozen=True)
class Changes:
    """One line for each difference. Only those in ``moved`` fail a check.

    Those are the missing files, columns and rows, and the cells that moved. ``added`` has what only
    the new results have, and text that was reworded.
    """

    moved: list[str] = field(default_factory=list)
    added: list[str] = field(default_factory=list)

    def listing(self, per_file: int | None) -> list[str]:
        """What moved, verdicts first, with at most ``per_file`` lines about each file."""
        by_file: dict[str, list[str]] = {}
        for line in sorted(self.moved, key=lambda line: "verdict moved" not in line):
            by_file.setdefault(line.partition(": ")[0], []).append(line)
        shown = []
        for file, lines in by_file.items():
            shown += lines[:per_file]
            if per_file is not None and len(lines) > per_file:
                shown.append(f"{file}: {len(lines) - per_file} more")
        return shown

    def as_verdict(self) -> str:
        """The last words of a run that has replaced earlier results."""
        against = "the earlier ones within the tolerances of 'fkrepro check'"
        if not self.moved:
            return f"The new results agree with {against}."
        summary = f"The new results do not agree with {against}. Changes: {len(self.moved)}"
        return "\n".join([*self.listing(per_file=5), summary])


def changes(new: Mapping[str, Table], old: Mapping[str, Table]) -> Changes:
    """Whether ``new`` still holds every result of ``old``. A later release may hold more."""
    found = Changes()
    found.moved.extend(f"{name}: missing" for name in old if name not in new)
    found.added.extend(f"{name}: extra" for name in new if name not in old)
    for name in (name for name in old if name in new):
        for fails, line in _table_changes(name, new[name], old[name]):
            (found.moved if fails else found.added).append(f"{name}: {line}")
    return found


def agreement_with(folder: Path, files: Mapping[str, bytes]) -> str | None:
    """Return the lines that say whether ``files`` match the results in ``folder``, if it has any.

    Call it before ``files`` replace those results.
    """
    try:
        old = read_folder(folder, only=files)
        new = {name: _table(name, data, name) for name, data in files.items() if _is_result(name)}
        differences = changes(new, old)
    except FkreproError as error:
        return f"The earlier results could not be compared with the new ones: {error}"
    if not old:
        return None
    lines = [differences.as_verdict()]
    only_round_off = not differences.moved and not differences.added
    if only_round_off and any(new[name].to_csv() != old[name].to_csv() for name in old):
        lines.append(
            "Some files differ all the same. That is round-off, which is normal on another CPU "
            "or with other versions of the libraries."
        )
    if command := provenance.restoring_command(folder):
        lines.append(f"To get the committed files back, run: {command}")
    return "\n".join(lines)


def _table_changes(name: str, new: Table, old: Table) -> Iterator[tuple[bool, str]]:
    if not set(old.columns) <= set(new.columns):
        yield True, f"the columns changed from {','.join(old.columns)} to {','.join(new.columns)}"
        return
    yield from ((False, f"extra column {c}") for c in new.columns if c not in old.columns)
    layout, relative = layout_of(name), _RELATIVE
    if (cost := layout.solver_cost) and cost in old.columns:
        new, old, relative = _final(new, cost), _final(old, cost), _SOLVER_BAND
    labels = [column for column in old.columns if column in columns.LABELS]
    paths = [c for c in old.columns if layout.has_solver_paths and columns.STATE.fullmatch(c)]
    floors = {c: _floor(old, c, layout) for c in old.columns if c not in (*labels, *paths)}
    now, before = _by_label(new, labels), _by_label(old, labels)
    if name.startswith("data/policy_study"):
        _find_degrees(now, before)
    yield from ((True, f"missing row {label}") for label in before if label not in now)
    for label in (label for label in now if label not in before):
        is_new = layout.may_repeat or label.rpartition(" #")[0] not in now
        yield not (name in FORMULAS or (layout.may_grow and is_new)), f"extra row {label}"
    shared = {label: (now[label], row) for label, row in before.items() if label in now}
    for label, (a, b) in shared.items():
        exact = a.get("method") == "optimum"  # a ground truth, not a solver
        unit = b.get(layout.unit or "")
        own = floors if unit is None else dict.fromkeys(floors, ROUND_OFF * abs(unit))
        is_trained = str(a.get("estimator")).partition("(")[0] in columns.TRAINED
        band = _SOLVER_BAND if is_trained else relative
        moves = _row_changes(a, b, own, _RELATIVE if exact else band)
        yield from ((fails, f"{label}: {line}") for fails, line in moves)
    if paths and shared:
        yield from ((True, line) for line in _path_changes(shared.values(), paths))


def _path_changes(pairs: Iterable[tuple[Row, Row]], states: list[str]) -> Iterator[str]:
    """Training amplifies round-off, and one control can flip to its other bound. So we average."""
    cells = [[[row[column] for column in states] for row in pair] for pair in pairs]
    new, old = _finite(cells).swapaxes(0, 1)
    moves, ranges, sizes = np.abs(new - old).mean(axis=0), np.ptp(old, axis=0), np.abs(old).max(0)
    for column, move, extent, size in zip(states, moves, ranges, sizes, strict=True):
        if move > max(_SOLVER_BAND * extent, _RELATIVE * size, ROUND_OFF * sizes.max()):
            yield f"{column} moved by {move:.3g} on average, and its range was {extent:.3g}"


def _row_changes(
    new: Row, old: Row, floors: Mapping[str, float], relative: float
) -> Iterator[tuple[bool, str]]:
    for column, floor in floors.items():
        a, b = new[column], old[column]
        if column == "measured":
            # A claim with a new criterion may measure other things.
            moved = _measurements_moved(a, b, new.get("criterion") == old.get("criterion"))
        elif column in columns.MEASURE_NAMES.keys() - {"rae"} and old.get("rae", 0) > DIVERGED:
            moved = False  # beside a huge offset, the other errors are round-off
        else:
            moved = _moved(column, a, b, relative, floor)
        if moved and column in columns.WORDING and a and b:
            yield False, f"{column} reworded"
        elif moved:
            yield True, f"{column} moved from {_change(a, b)}"


def _by_label(table: Table, labels: list[str]) -> dict[str, Row]:
    """Rows by their labels. Rows that share them, or have none, are told apart by their order."""
    rows: dict[str, Row] = {}
    seen: dict[str, int] = {}
    for row, key in zip(records(table), table.select(labels), strict=True):
        label = describe_row(labels, key)
        seen[label] = seen.get(label, 0) + 1
        unique = label if labels and seen[label] == 1 else f"{label} #{seen[label]}".strip()
        rows[unique] = row
    return rows


def _final(history: Table, outcome: str) -> Table:
    """Round-off can flip a solver's choice between two candidates, and so all later iterations."""
    labels = [column for column in history.columns if column in ("problem", "method")]
    rows = sorted(records(history), key=lambda row: row.get("iteration", 0))
    last = {tuple(row[label] for label in labels): row[outcome] for row in rows}
    return Table((*labels, outcome), [(*label, cost) for label, cost in last.items()])


def _find_degrees(now: dict[str, Row], before: Mapping[str, Row]) -> None:
    """Release 0.1.0 ran each method at one degree and did not say which: 4, or 2 above 2-D."""
    for label in (label for label in before if label not in now):
        for degree in (4, 2):
            if label not in now and (renamed := f"{label} (degree {degree})") in now:
                now[label] = now.pop(renamed)


def _floor(table: Table, column: str, layout: Layout) -> float:
    """A move that is only round-off. For a number that has a unit, it depends on that unit."""
    if column == layout.solver_cost or not table.rows:
        return 0.0
    if columns.STATE.fullmatch(column):
        return _SHARE_OF_RANGE * float(np.ptp(_finite(table[column])))
    if column in layout.columns and column not in columns.ERRORS | columns.TEXT:
        return ROUND_OFF * float(np.abs(_finite(table[column])).max())
    return ROUND_OFF


def _finite(values: Any) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def _moved(column: str, new: Any, old: Any, relative: float, floor: float) -> bool:
    if new == old:
        return False
    if isinstance(new, str) or isinstance(old, str):
        return str(new).lower() != str(old).lower() or str(old).lower() not in ("true", "false")
    if math.isnan(new) or math.isnan(old):
        return math.isnan(new) != math.isnan(old)
    if column in (*columns.ERRORS, "measurement") and min(new, old) > DIVERGED:
        low, high = sorted(min(value, OVERFLOWED) for value in (new, old))
        return bool(high > _DIVERGED_FACTOR * low)
    return not math.isclose(new, old, rel_tol=relative, abs_tol=floor)


def _measurements_moved(new: str, old: str, all_needed: bool) -> bool:
    now, before = _measurements(new), _measurements(old)
    shared = (name for name in before if name in now)
    moved = any(_moved("measurement", now[k], before[k], _PRINTED, ROUND_OFF) for k in shared)
    return moved or (all_needed and not before.keys() <= now.keys())


def _measurements(text: str) -> dict[str, float | str]:
    """A claim's measurements read ``name = number; name = number``."""
    found: dict[str, float | str] = {}
    for name, _, value in (part.strip().rpartition(" = ") for part in text.split(";")):
        try:
            found[name] = float(value)
        except ValueError:
            found[name] = value
    return found


def _change(new: Any, old: Any) -> str:
    if isinstance(new, str) or isinstance(old, str):
        return f"{old!r} to {new!r}"
    ratio = new / old if old else math.inf
    amount = f"{ratio - 1:+.2%}" if 0.5 < ratio < 2 else f"{ratio:.3g} times"
    return f"{old:.6g} to {new:.6g} ({amount})"


def read_folder(folder: Path, only: Collection[str] | None = None) -> dict[str, Table]:
    """The tables in ``folder`` by their names within it, or ``only`` some of them."""
    paths = [*sorted(folder.glob("data/*.csv")), *(folder / name for name in FORMULAS)]
    names = {path.relative_to(folder).as_posix(): path for path in paths if path.is_file()}
    return {
        name: _table(name, read_bytes(path), str(path))
        for name, path in names.items()
        if _is_result(name) and (only is None or name in only)
    }


def _is_result(name: str) -> bool:
    """Office programs and macOS leave hidden files beside those that they open."""
    path = PurePosixPath(name)
    return name in FORMULAS or (path.match("data/*.csv") and not path.name.startswith((".", "~")))


def _table(name: str, data: bytes, where: str) -> Table:
    if name not in FORMULAS:
        return read_csv(data, where)
    lines = [_LAYOUT.sub("", " ".join(line.split())) for line in decode(data).splitlines()]
    if name.endswith(".tex"):  # release 0.1.0 left Unicode as it was; the Markdown has those rows
        lines = [_SPELLING.sub("", line) for line in lines if line.isascii()]
    rows = [row.groups() for line in lines if (row := FORMULAS[name].fullmatch(line))]
    return Table(("estimator", "formula"), rows)
