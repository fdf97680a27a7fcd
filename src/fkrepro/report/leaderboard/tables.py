"""The tables from which the leaderboard is drawn and written."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from fkrepro.core.problem import ON_POLICY
from fkrepro.report.labels import Label
from fkrepro.results.columns import BEST_FIT
from fkrepro.results.table import Table

ADDED_MARK = "†"

EXACT = 1e-7
"""An RAE below this is round-off. Off-policy samples of the cart-pole amplify that to 1e-9."""

Row = dict[str, Any]


@dataclass(frozen=True)
class Final:
    """One contest at its largest sample count: its ``cell``, and its ``rows`` by estimator."""

    cell: Row
    rows: Mapping[str, Row]

    @property
    def sampling(self) -> str:
        return sampling(self.cell["drift"])

    @property
    def title(self) -> str:
        return f"{self.cell['problem']}, {self.sampling}"

    @property
    def winner(self) -> str | None:
        """The one that alone has the first rank, if it beats a constant."""
        first = [name for name, row in self.rows.items() if row["rank"] == 1]
        return first[0] if len(first) == 1 and self.rows[first[0]]["rae"] < 1 else None

    def best_of(self, names: Iterable[str]) -> Row | None:
        """The row with the lowest error among these estimators, if any of them has one."""
        rows = [self.rows[name] for name in names if name in self.rows and name != BEST_FIT]
        return min(rows, key=lambda row: row["rae"], default=None)


@dataclass(frozen=True)
class Standings:
    """``ranking`` and ``trends`` are rankings, and lack the cells in which an estimator failed.

    ``labels`` has every estimator, and marks those that the user added.
    """

    scores: Table
    ranking: Table
    trends: Table
    gaps: Table
    failures: Table
    labels: Mapping[str, str]
    difficulties: Mapping[str, str]
    trials: int
    edition: int
    margin: float | None

    @property
    def about_added(self) -> str:
        """A sentence that explains the mark, if any label has it."""
        is_used = any(label.endswith(ADDED_MARK) for label in self.labels.values())
        return f" {ADDED_MARK} marks an estimator that is not built in." if is_used else ""

    def finals(self) -> list[Final]:
        """Every contest."""
        finals = []
        for cell, rows in self.ranking.groups("problem", "dim", "drift", "basis_size"):
            samples = max(rows.levels("samples"))
            ranked = records(rows.where(samples=samples))
            finals.append(Final({**cell, "samples": samples}, {r["estimator"]: r for r in ranked}))
        return finals


def records(table: Table) -> list[Row]:
    """Each row by its columns."""
    return [dict(zip(table.columns, row, strict=True)) for row in table.rows]


def sampling(drift: str) -> str:
    """How a contest's paths are sampled, in words."""
    return "on-policy" if drift == ON_POLICY else f"off-policy ({drift})"


def marked(label: str) -> Label:
    """The label of an estimator that the user added."""
    math = getattr(label, "math", None)
    return Label(f"{label} {ADDED_MARK}", math and f"{math} {ADDED_MARK}")
