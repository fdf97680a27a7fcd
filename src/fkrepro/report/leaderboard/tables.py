"""The tables from which the leaderboard is drawn and written."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fkrepro.numerics.arrays import ROUND_OFF
from fkrepro.results.names import BEST_FIT
from fkrepro.results.table import Table

ADDED_MARK = "†"

Row = dict[str, Any]


@dataclass(frozen=True)
class Standings:
    """``ranking`` and ``trends`` are rankings, and lack the cells in which an estimator failed.

    ``labels`` has every estimator in order, and marks those in ``added``.
    """

    ranking: Table
    trends: Table
    gaps: Table
    failures: Table
    labels: Mapping[str, str]
    added: tuple[str, ...]
    trials: int

    def finals(self) -> list[tuple[Row, dict[str, Row]]]:
        """Each problem and drift at its largest sample count, with its rows by estimator."""
        finals = []
        for cell, rows in self.ranking.groups("problem", "dim", "drift", "basis_size"):
            samples = max(rows.levels("samples"))
            ranked = records(rows.where(samples=samples))
            finals.append(({**cell, "samples": samples}, {r["estimator"]: r for r in ranked}))
        return finals


def records(table: Table) -> list[Row]:
    """Each row by its columns."""
    return [dict(zip(table.columns, row, strict=True)) for row in table.rows]


def behind(rows: Mapping[str, Row]) -> dict[str, float]:
    """Each estimator's error as a multiple of the lowest. Round-off counts as no difference."""
    errors = {n: max(row["rae"], ROUND_OFF) for n, row in rows.items() if n != BEST_FIT}
    lowest = min(errors.values(), default=np.inf)
    return {name: round(error / lowest, 6) for name, error in errors.items()}


def winners(rows: Mapping[str, Row]) -> list[str]:
    """Those with the lowest error, unless it is worse than a constant's."""
    return [name for name, times in behind(rows).items() if times == 1 and rows[name]["rae"] < 1]
