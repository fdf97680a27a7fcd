"""The tables that studies return and reports take, and their form as CSV."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fkrepro.errors import FkreproError

Row = dict[str, Any]
"""A row of a table, by its columns."""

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
    """Named columns of text, whole numbers and floats."""

    columns: tuple[str, ...]
    rows: list[tuple[Any, ...]]

    def __getitem__(self, column: str) -> NDArray[Any]:
        position = self._position(column)
        return np.array([row[position] for row in self.rows])

    def levels(self, column: str) -> list[Any]:
        """The distinct values of a column, in order of appearance."""
        position = self._position(column)
        return list(dict.fromkeys(row[position] for row in self.rows))

    def select(self, columns: Sequence[str]) -> list[tuple[Any, ...]]:
        """Each row's values in ``columns``."""
        positions = [self._position(column) for column in columns]
        return [tuple(row[position] for position in positions) for row in self.rows]

    def where(self, **wanted: Any) -> "Table":
        """The rows with the given values."""
        rows = self.rows
        for column, value in wanted.items():
            position = self._position(column)
            rows = [row for row in rows if row[position] == value]
        return Table(self.columns, rows)

    def without(self, **unwanted: Any) -> "Table":
        """The rows that `where` leaves out."""
        keys = zip(self.rows, self.select(list(unwanted)), strict=True)
        return Table(self.columns, [row for row, key in keys if key != (*unwanted.values(),)])

    def with_column(self, name: str, values: Any, after: str | None = None) -> "Table":
        """From a list, or one value for all rows. It takes the place of a column of that name."""
        values = values if isinstance(values, list) else [values] * len(self.rows)
        start = end = len(self.columns) if after is None else self._position(after) + 1
        if name in self.columns:
            start, end = self._position(name), self._position(name) + 1
        rows = [(*row[:start], v, *row[end:]) for row, v in zip(self.rows, values, strict=True)]
        return Table((*self.columns[:start], name, *self.columns[end:]), rows)

    def groups(self, *columns: str) -> list[tuple[Row, "Table"]]:
        """The rows that agree in those of ``columns`` that the table has, as they first appear."""
        present = [column for column in columns if column in self.columns]
        parts: dict[tuple[Any, ...], list[tuple[Any, ...]]] = {}
        for key, row in zip(self.select(present), self.rows, strict=True):
            parts.setdefault(key, []).append(row)
        return [
            (dict(zip(present, key, strict=True)), Table(self.columns, rows))
            for key, rows in parts.items()
        ]

    def cube(self, value: str, *axes: str) -> NDArray[np.float64]:
        """The column ``value`` with one axis for the `levels` of each of ``axes``."""
        places = [{level: k for k, level in enumerate(self.levels(axis))} for axis in axes]
        index = [[places[k][v] for v in self[axis].tolist()] for k, axis in enumerate(axes)]
        cube = np.full([len(at) for at in places], np.nan)
        if len(self.rows) < cube.size:
            raise FkreproError(f"The data of {value} lacks rows. {RECOMPUTE}")
        cube[tuple(index)] = self[value]
        return cube

    def to_csv(self) -> bytes:
        """UTF-8, with floats written so that they read back exactly."""
        lines = (",".join(map(_written, row)) for row in [self.columns, *self.rows])
        return "".join(f"{line}\n" for line in lines).encode()

    def _position(self, column: str) -> int:
        if column not in self.columns:
            raise FkreproError(f"The data has no column {column}. {RECOMPUTE}")
        return self.columns.index(column)


def joined(tables: Sequence[Table]) -> Table:
    """The rows of all, in the columns that all have."""
    shared = tuple(c for c in tables[0].columns if all(c in table.columns for table in tables))
    return Table(shared, [row for table in tables for row in table.select(shared)])


def noise_floor(errors: Table) -> float:
    """The RAE of the reference itself. A table with no such column was measured on a truth."""
    return float(errors["noise_floor"].max(initial=0)) if "noise_floor" in errors.columns else 0.0


def has_rollouts(comparison: Table) -> bool:
    """Whether its reference is the rollouts of a given policy, and not the optimal value."""
    return "noise_floor" in comparison.columns


def unescaped(cell: str) -> str:
    """A cell's text without the apostrophes that `Table.to_csv` put before formulas."""
    return re.sub(f"{_CELL_START}'(?={_FORMULA})", "", cell)


def _written(value: Any) -> str:
    """The csv module would quote only for our own separator."""
    if not isinstance(value, str):
        return str(float(value) if isinstance(value, float) else value)
    text = re.sub(f"{_CELL_START}(?={_FORMULA})", "'", value)
    return '"{}"'.format(text.replace('"', '""')) if _NEEDS_QUOTES.search(text) else text


def records(table: Table) -> list[Row]:
    """Each of its rows."""
    return [dict(zip(table.columns, row, strict=True)) for row in table.rows]
