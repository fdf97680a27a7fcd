"""The tables that studies return and reports take, and their form as CSV."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fkrepro.errors import FkreproError

DIVERGED = 1e3
"""An RAE above this counts as diverged: a thousand times worse than a constant."""

ROUND_OFF = 1e-9
"""An error below this is round-off: its size, and its rank among others, mean nothing."""

LOOKS_LIKE_FORMULA = re.compile(r"'*[=+\-@\t\r]")
"""A spreadsheet runs such text as a formula, unless an apostrophe comes first."""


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

    def groups(self, *columns: str) -> list[tuple[dict[str, Any], "Table"]]:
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
        index = [
            [at[v] for v in self[axis].tolist()] for at, axis in zip(places, axes, strict=True)
        ]
        cube = np.full([len(at) for at in places], np.nan)
        if len(self.rows) < cube.size:
            raise FkreproError(f"The data of {value} lacks rows. Compute it again, without redraw.")
        cube[tuple(index)] = self[value]
        return cube

    def to_csv(self) -> bytes:
        """UTF-8, with floats written so that they read back exactly."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(self.columns)
        writer.writerows(map(_write_cell, row) for row in self.rows)
        return text.getvalue().encode()

    def _position(self, column: str) -> int:
        if column not in self.columns:
            raise FkreproError(
                f"The data has no column {column}. Compute it again, without redraw."
            )
        return self.columns.index(column)


def _write_cell(value: Any) -> Any:
    if isinstance(value, str):
        return f"'{value}" if LOOKS_LIKE_FORMULA.match(value) else value
    return float(value) if isinstance(value, float) else value
