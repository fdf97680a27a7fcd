"""The tables that studies return and reports take, and their form as CSV."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fkrepro.errors import FkreproError

Cell: TypeAlias = Any
"""A text, a whole number or a float. Which it is follows from the column, so a caller knows."""

Row = dict[str, Any]
"""A row of a table, by its columns."""

TRUTH_FLOOR = "truth_floor"
"""The column for the noise floor of a ground truth. The column noise_floor marks rollouts."""

DIVERGED = 1e3
"""An RAE above this counts as diverged: a thousand times worse than a constant."""

OVERFLOWED = 1e250
"""Past this, whether a number overflows on the way is itself a matter of round-off."""

RECOMPUTE = "Compute it again, without redraw."

# A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first. One that
# splits lines at semicolons or tabs starts a cell in the middle of ours, whatever our quotes say.
_CELL_START = r"(?:^|(?<=[;\t\r\n]))"
_FORMULA = r"""['"]*[=+\-@\t\r]"""
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]')


@dataclass(frozen=True)
class Table:
    """Named columns of text, whole numbers and floats. ``table[name]`` is a column, as an array."""

    columns: tuple[str, ...]
    rows: list[tuple[Cell, ...]]

    def __getitem__(self, column: str) -> NDArray[Cell]:
        """Return the values in ``column`` as an array, or raise if the table lacks it."""
        position = self._position(column)
        return np.array([row[position] for row in self.rows])

    def levels(self, column: str) -> list[Any]:
        """Return the distinct values of a column, in order of appearance."""
        position = self._position(column)
        return list(dict.fromkeys(row[position] for row in self.rows))

    def select(self, columns: Sequence[str]) -> list[tuple[Any, ...]]:
        """Return a tuple for each row, which holds its values in ``columns``."""
        positions = [self._position(column) for column in columns]
        return [tuple(row[position] for position in positions) for row in self.rows]

    def where(self, **wanted: Cell) -> "Table":
        """Return the rows that have all the values given as ``column=value``."""
        rows = self.rows
        for column, value in wanted.items():
            position = self._position(column)
            rows = [row for row in rows if row[position] == value]
        return Table(self.columns, rows)

    def without(self, **unwanted: Cell) -> "Table":
        """Return the table without the rows that have all the values given as ``column=value``."""
        unwanted_key = tuple(unwanted.values())
        keys = self.select(list(unwanted))
        rows = [row for row, key in zip(self.rows, keys, strict=True) if key != unwanted_key]
        return Table(self.columns, rows)

    def with_column(
        self, name: str, values: list[Cell] | Cell, after: str | None = None
    ) -> "Table":
        """Return the table with a column of ``values``, which are a list or one value for all rows.

        It replaces a column of the same ``name``. A new one follows ``after``, or else comes last.
        """
        if not isinstance(values, list):
            values = [values] * len(self.rows)
        # The new column takes the place of the slice start:end, which is empty for an insertion.
        if name in self.columns:
            start = self._position(name)
            end = start + 1
        else:
            start = len(self.columns) if after is None else self._position(after) + 1
            end = start
        rows = [
            (*row[:start], value, *row[end:]) for row, value in zip(self.rows, values, strict=True)
        ]
        return Table((*self.columns[:start], name, *self.columns[end:]), rows)

    def without_column(self, name: str) -> "Table":
        """Return the table without the column of this ``name``."""
        kept = tuple(column for column in self.columns if column != name)
        return Table(kept, self.select(kept))

    def ending_with(self, columns: Sequence[str]) -> "Table":
        """Return the table with these ``columns`` moved to its end, ignoring any that it lacks."""
        first = [column for column in self.columns if column not in columns]
        last = [column for column in columns if column in self.columns]
        return Table((*first, *last), self.select(first + last))

    def groups(self, *columns: str) -> list[tuple[Row, "Table"]]:
        """Return each distinct combination of values in ``columns``, with the rows that have it.

        The groups are in order of appearance. A column that the table lacks is ignored.
        """
        present = [column for column in columns if column in self.columns]
        rows_by_key: dict[tuple[Cell, ...], list[tuple[Cell, ...]]] = {}
        for key, row in zip(self.select(present), self.rows, strict=True):
            rows_by_key.setdefault(key, []).append(row)
        return [
            (dict(zip(present, key, strict=True)), Table(self.columns, rows))
            for key, rows in rows_by_key.items()
        ]

    def cube(self, value: str, *axes: str) -> NDArray[np.float64]:
        """Return the column ``value`` as an array, with one axis for each column in ``axes``.

        Each axis runs through that column's `levels`. Raise if there are too few rows to fill it.
        """
        shape = []
        indices = []
        for axis in axes:
            index_of = {level: index for index, level in enumerate(self.levels(axis))}
            shape.append(len(index_of))
            indices.append([index_of[level] for level in self[axis].tolist()])
        cube = np.full(shape, np.nan)
        if len(self.rows) < cube.size:
            raise FkreproError(f"The data of {value} lacks rows. {RECOMPUTE}")
        cube[tuple(indices)] = self[value]  # row r goes to cube[indices[0][r], indices[1][r], …]
        return cube

    def to_csv(self) -> bytes:
        """Return the table as CSV in UTF-8, with floats written so that they read back exactly."""
        lines = (",".join(map(_csv_field, row)) for row in [self.columns, *self.rows])
        return "".join(f"{line}\n" for line in lines).encode()

    def _position(self, column: str) -> int:
        """Return the index of ``column`` within a row, or raise if the table lacks it."""
        if column not in self.columns:
            raise FkreproError(f"The data has no column {column}. {RECOMPUTE}")
        return self.columns.index(column)


def records(table: Table) -> list[Row]:
    """Return each row of ``table`` as a dictionary from the columns' names to its values."""
    return [dict(zip(table.columns, row, strict=True)) for row in table.rows]


def joined(tables: Sequence[Table]) -> Table:
    """Return one table with the rows of all ``tables``, in the columns that they all have."""
    shared = tuple(
        column for column in tables[0].columns if all(column in table.columns for table in tables)
    )
    return Table(shared, [row for table in tables for row in table.select(shared)])


def has_rollouts(comparison: Table) -> bool:
    """Return whether the errors were measured against a policy's rollouts, not a ground truth.

    Only then does the table of a comparison have the column ``noise_floor``.
    """
    return "noise_floor" in comparison.columns


def noise_floor(errors: Table) -> float:
    """Return the RAE of the reference that the ``errors`` were measured against.

    The reference is a ground truth or the mean of rollouts. If its RAE differs between the rows, we
    return the largest. A table has no column for it if it is negligible, and the result is then 0.
    """
    column = "noise_floor" if has_rollouts(errors) else TRUTH_FLOOR
    if column not in errors.columns:
        return 0.0
    return float(errors[column].max(initial=0))


def unescaped(cell: str) -> str:
    """Return a cell's text without the apostrophes that `Table.to_csv` put before formulas."""
    return re.sub(f"{_CELL_START}'(?={_FORMULA})", "", cell)


def _csv_field(value: Cell) -> str:
    """Return ``value`` as a field of a CSV file, which no spreadsheet will split or run.

    The csv module would quote a text only for our own separator, and not for a semicolon or tab.
    """
    if isinstance(value, float):
        return str(float(value))  # NumPy's print options would change how its own floats print
    if not isinstance(value, str):
        return str(value)
    # An apostrophe keeps a spreadsheet from running text that starts like a formula.
    # The pattern matches the empty place before such text, so the apostrophe is only inserted.
    text = re.sub(f"{_CELL_START}(?={_FORMULA})", "'", value)
    if not _NEEDS_QUOTES.search(text):
        return text
    return '"' + text.replace('"', '""') + '"'
