"""Finds what moved between two sets of results, row by row. This is the work of `check`.

A number has moved if it changed by more than its tolerance. Rows are matched by their labels, which
are their values in the columns that identify a row, as in ``drift=optimal trial=0``.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fkrepro.errors import FkreproError
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.results import columns, compat, provenance, tolerances
from fkrepro.results.columns import Layout, layout_of
from fkrepro.results.contents import FORMULA_ROWS, read_files, read_folder
from fkrepro.results.reader import describe_row
from fkrepro.results.table import DIVERGED, Cell, Row, Table, records
from fkrepro.results.tolerances import RelativeTolerances

# The lines about each file at the end of a run. `fkrepro check` can list them all.
_LINES_IN_A_VERDICT = 5


@dataclass(frozen=True)
class Difference:
    """One way in which two versions of a result file differ.

    Attributes:
        description: What differs, in words.
        fails: Whether a check fails on it.
        is_verdict: Whether it is a changed verdict on one of the paper's claims.
        is_extra_row: Whether it is a row that only the new version has.
        file: The file's name, which `changes` fills in.
    """

    description: str
    fails: bool = True
    is_verdict: bool = False
    is_extra_row: bool = False
    file: str = ""

    def __str__(self) -> str:
        return f"{self.file}: {self.description}"


@dataclass(frozen=True)
class Changes:
    """The differences between new results and old ones.

    Attributes:
        moved: The missing files, columns and rows, and the cells that moved. They fail a check.
        added: What only the new results have, and text that was reworded. They do not.
    """

    moved: list[Difference]
    added: list[Difference]

    def listing(self, per_file: int | None) -> list[str]:
        """Return a line of text for each difference that fails the check, grouped by file.

        Each file gets at most ``per_file`` lines and a count of the rest, or all lines for
        ``None``. A changed verdict on one of the paper's claims matters most, so it comes first.
        """
        verdicts = [difference for difference in self.moved if difference.is_verdict]
        others = [difference for difference in self.moved if not difference.is_verdict]
        lines_by_file: dict[str, list[str]] = {}
        for difference in verdicts + others:
            lines_by_file.setdefault(difference.file, []).append(str(difference))
        listed = []
        for file, lines in lines_by_file.items():
            listed += lines[:per_file]
            if per_file is not None and len(lines) > per_file:
                listed.append(f"{file}: {len(lines) - per_file} more")
        return listed

    def notes(self) -> list[str]:
        """Return a line of text for each harmless difference. Several extra rows share one line."""
        extra_rows = [difference for difference in self.added if difference.is_extra_row]
        if len(extra_rows) < 2:
            return [str(difference) for difference in self.added]
        lines = [str(difference) for difference in self.added if not difference.is_extra_row]
        files = dict.fromkeys(difference.file for difference in extra_rows)
        return [*lines, f"{len(extra_rows)} extra rows in {', '.join(files)}"]

    def as_verdict(self) -> str:
        """Return the text that tells the user whether a rerun agrees with the earlier results."""
        against = "the earlier ones within the tolerances of 'fkrepro check'"
        if not self.moved:
            return f"The new results agree with {against}."
        summary = f"The new results do not agree with {against}. Changes: {len(self.moved)}"
        return "\n".join([*self.listing(per_file=_LINES_IN_A_VERDICT), summary])


def changes(
    new: Mapping[str, Table],
    old: Mapping[str, Table],
    *,
    old_runs: Sequence[provenance.Record] = (),
    tolerance: float | None = None,
) -> Changes:
    """Compare the tables ``new`` with ``old``, both by their file names, and list the differences.

    A difference fails the check, and is listed as ``moved``, if a result of ``old`` is missing or
    has changed beyond its tolerance. Harmless ones, such as a column that a later release adds, are
    listed as ``added``.

    ``old_runs`` are the records in the provenance.json of ``old``, which hold any tolerances that
    estimators declared. A ``tolerance`` takes the place of every relative one.
    """
    differences = [Difference("missing", file=file) for file in old if file not in new]
    differences += [Difference("extra", fails=False, file=file) for file in new if file not in old]
    for file in old:
        if file not in new:
            continue
        declared = tolerances.stored_tolerances(file, old[file], old_runs)
        relative = RelativeTolerances(declared, requested=tolerance)
        for difference in _table_differences(file, new[file], old[file], relative):
            differences.append(replace(difference, file=file))
    return Changes(
        moved=[difference for difference in differences if difference.fails],
        added=[difference for difference in differences if not difference.fails],
    )


def agreement_with(folder: Path, files: Mapping[str, bytes]) -> str | None:
    """Return a message that says whether the new ``files`` agree with the results in ``folder``.

    Return ``None`` if the folder holds no results of those names. Call this before ``files``
    replace them.
    """
    try:
        old = read_folder(folder, only=files)
        if not old:
            return None
        new = read_files(files)
        differences = changes(new, old, old_runs=provenance.runs(folder))
    except FkreproError as error:
        return f"The earlier results could not be compared with the new ones: {error}"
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


def _table_differences(
    file: str, new: Table, old: Table, relative: RelativeTolerances
) -> Iterator[Difference]:
    """Yield the differences between two versions of ``file``: in columns, rows and then cells.

    If a column that identifies the rows is missing, only the columns are compared. In a solver's
    history, only the final costs are.
    """
    missing_columns = [column for column in old.columns if column not in new.columns]
    for column in missing_columns:
        yield Difference(f"missing column {column}")
        old = old.without_column(column)
    for column in new.columns:
        if column not in old.columns:
            yield Difference(f"extra column {column}", fails=False)
    if not columns.LABELS.isdisjoint(missing_columns):
        return  # without all of their labels, the rows cannot be paired

    comparable = compat.on_equal_terms(new, old)  # old may be from an earlier release
    yield from (Difference(note, fails=False) for note in comparable.notes)
    new = comparable.new
    old = comparable.old

    layout = layout_of(file)
    if layout.solver_cost is not None and layout.solver_cost in old.columns:
        new = _final_costs(new, layout.solver_cost)
        old = _final_costs(old, layout.solver_cost)
    label_columns = [column for column in old.columns if column in columns.LABELS]
    old_rows = _by_label(old, label_columns)
    new_rows = compat.with_earlier_labels(file, _by_label(new, label_columns), old_rows)
    yield from _unmatched_rows(file, new_rows, old_rows)
    yield from _shared_row_differences(new_rows, old_rows, old, layout, relative)


def _shared_row_differences(
    new_rows: Mapping[str, Row],
    old_rows: Mapping[str, Row],
    old_table: Table,
    layout: Layout,
    relative: RelativeTolerances,
) -> Iterator[Difference]:
    """Yield a difference for each value that moved, in the rows that both versions of a file have.

    The rows go by labels such as ``drift=optimal trial=0``. Values are compared one by one, except
    for the states and controls on a solver's paths, which are compared on average. The absolute
    tolerance of a column follows from the size of its values in ``old_table``.
    """
    shared_labels = [label for label in old_rows if label in new_rows]
    path_columns = []
    if layout.has_solver_paths:
        path_columns = [column for column in old_table.columns if columns.STATE.fullmatch(column)]
    absolute = {
        column: tolerances.absolute_tolerance(old_table, column, layout)
        for column in old_table.columns
        if column not in columns.LABELS and column not in path_columns
    }
    for label in shared_labels:
        cells = _cell_differences(new_rows[label], old_rows[label], layout, relative, absolute)
        for difference in cells:
            yield replace(difference, description=f"{label}: {difference.description}")
    if path_columns and shared_labels:
        new_points = [new_rows[label] for label in shared_labels]
        old_points = [old_rows[label] for label in shared_labels]
        yield from _path_differences(new_points, old_points, path_columns, relative.of_solver_paths)


def _final_costs(history: Table, cost_column: str) -> Table:
    """Return the cost at the last iteration of each problem and method in a solver's ``history``.

    Only that cost is checked. Round-off can flip a solver's choice between two candidates, which
    changes all later iterations.
    """
    label_columns = [column for column in history.columns if column in ("problem", "method")]
    last_costs = {}  # each iteration overwrites the one before
    for row in sorted(records(history), key=lambda row: row.get("iteration", 0)):
        key = tuple(row[column] for column in label_columns)
        last_costs[key] = row[cost_column]
    rows = [(*key, cost) for key, cost in last_costs.items()]
    return Table((*label_columns, cost_column), rows)


def _by_label(table: Table, label_columns: list[str]) -> dict[str, Row]:
    """Return the rows of ``table`` by a label such as ``drift=optimal trial=0``.

    Rows that repeat a label, or that have none, are told apart by a number, as in ``trial=0 #2``.
    """
    rows = {}
    occurrences: Counter[str] = Counter()
    for row in records(table):
        label = describe_row(label_columns, [row[column] for column in label_columns])
        occurrences[label] += 1
        if not label_columns or occurrences[label] > 1:
            label = f"{label} #{occurrences[label]}".strip()
        rows[label] = row
    return rows


def _unmatched_rows(
    file: str, new: Mapping[str, Row], old: Mapping[str, Row]
) -> Iterator[Difference]:
    """Yield a difference for each row that only one version of ``file`` has.

    The rows go by labels such as ``drift=optimal trial=0``. A missing row always fails the check.
    An extra row is harmless in the paper's Table 1. It is also harmless in a file to which a
    release may add rows, unless it repeats another row's label where that is not allowed.
    """
    layout = layout_of(file)
    for label in old:
        if label not in new:
            yield Difference(f"missing row {label}")
    for label in new:
        if label in old:
            continue
        without_number, _, _ = label.rpartition(" #")  # a repeated label ends in #2, #3, …
        is_duplicate = without_number in new and not layout.may_repeat
        is_allowed = file in FORMULA_ROWS or (layout.may_grow and not is_duplicate)
        yield Difference(f"extra row {label}", fails=not is_allowed, is_extra_row=True)


def _cell_differences(
    new: Row, old: Row, layout: Layout, relative: RelativeTolerances, absolute: Mapping[str, float]
) -> Iterator[Difference]:
    """Yield a difference for each cell that moved between two versions of a row.

    ``absolute`` names the columns to compare, each with its absolute tolerance. A change of wording
    is yielded too, but does not fail the check. If the row's RAE had diverged, its other error
    measures are not compared.
    """
    has_solver_cost = layout.solver_cost in old
    relative_tolerance = relative.of_row(old, is_from_solver=has_solver_cost)
    # In some files, one column sets the scale of each row, as the optimal cost does for a gap.
    if layout.unit is not None and layout.unit in old:
        absolute = dict.fromkeys(absolute, ROUND_OFF * abs(old[layout.unit]))
    for column in absolute:
        is_other_measure = column in (*columns.MEASURE_NAMES, "start_value") and column != "rae"
        if is_other_measure and old.get("rae", 0) > DIVERGED:
            continue  # after a divergence, these measures are mostly round-off
        if column == "measured":  # a claim's numbers, as the text "name = value; name = value"
            has_moved = tolerances.have_measurements_moved(new, old, relative_tolerance)
        else:
            has_moved = tolerances.has_moved(
                new[column],
                old[column],
                relative=relative_tolerance,
                absolute=absolute[column],
                is_error=column in columns.ERRORS,
            )
        if not has_moved:
            continue
        if column in columns.WORDING and new[column] and old[column]:
            yield Difference(f"{column} reworded", fails=False)
        else:
            move = _describe_move(new[column], old[column])
            yield Difference(f"{column} moved from {move}", is_verdict=column == "verdict")


def _path_differences(
    new: list[Row], old: list[Row], names: list[str], share: float
) -> Iterator[Difference]:
    """Yield a difference for each state or control of a solver's paths that moved on average.

    ``new`` and ``old`` have a row for each point on the paths, and ``names`` are the columns to
    compare. Single points cannot be checked, since training amplifies round-off and a control can
    flip to its other bound. So we require that a column's mean move is within this ``share`` of its
    range.
    """
    new_points = tolerances.finite_or_zero([[row[name] for name in names] for row in new])
    old_points = tolerances.finite_or_zero([[row[name] for name in names] for row in old])
    moves = np.abs(new_points - old_points).mean(axis=0)
    ranges = np.ptp(old_points, axis=0)
    for k in np.flatnonzero(moves > tolerances.path_tolerances(old_points, share)):
        yield Difference(
            f"{names[k]} moved by {moves[k]:.3g} on average, and its range was {ranges[k]:.3g}"
        )


def _describe_move(new: Cell, old: Cell) -> str:
    """Return a text such as ``0.5 to 0.6 (+20.00%)``, or ``1 to 4 (4 times)`` for a large move."""
    if isinstance(new, str) or isinstance(old, str):
        return f"{old!r} to {new!r}"
    ratio = new / old if old else math.inf
    amount = f"{ratio - 1:+.2%}" if 0.5 < ratio < 2 else f"{ratio:.3g} times"
    return f"{old:.6g} to {new:.6g} ({amount})"
