"""The tables from which the leaderboard is drawn and written."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from fkrepro.core.problem import ON_POLICY
from fkrepro.report.labels import Label
from fkrepro.results.columns import BASIS, BEST_FIT, OPEN
from fkrepro.results.table import Row, Table, records

ADDED_MARK = "†"
TRENDS = {"steps": "time_step", "dim": "dimension"}
"""The picture of each option that a trend can vary."""


SUITE, PROBLEMS = "suite", "problems"
Leads = Mapping[object, Collection[tuple[str, str]]]
"""Who beats whom: by ``(problem, drift)``, in the score on this `SUITE`, and across `PROBLEMS`."""


@dataclass(frozen=True)
class Final:
    """One contest at its largest sample count: its ``cell``, and its ``rows`` by estimator."""

    cell: Row
    rows: Mapping[str, Row]
    winner: str | None

    @property
    def title(self) -> str:
        return f"{self.cell['problem']}, {sampling(self.cell['drift'])}"

    def best_of(self, names: Iterable[str]) -> Row | None:
        """The row with the lowest error among these estimators, if any of them has one."""
        rows = [self.rows[name] for name in names if name in self.rows and name != BEST_FIT]
        return min(rows, key=lambda row: row["rae"], default=None)


@dataclass(frozen=True)
class Standings:
    """``ranking`` and ``trends`` are rankings, and lack the cells in which an estimator failed.

    ``labels`` has every estimator, and marks those that the user added. ``constant`` is the score
    of a constant.
    """

    scores: Table
    ranking: Table
    trends: Table
    leads: Leads
    constant: float
    policies: Table
    gaps: Table
    failures: Table
    labels: Mapping[str, str]
    difficulties: Mapping[str, str]
    trials: int
    title: str
    margin: float | None

    @property
    def about_added(self) -> str:
        """A sentence that explains the mark, if any label has it."""
        is_used = any(label.endswith(ADDED_MARK) for label in self.labels.values())
        return f" {ADDED_MARK} marks an estimator that is not built in." if is_used else ""

    @property
    def curves(self) -> list[str]:
        """What the error can be drawn against, by the names of those pictures."""
        by_samples = any(len(t.levels("samples")) > 1 for _, t in self.ranking.groups("problem"))
        trends = [TRENDS[study] for study in self.trends.levels("study")]
        return ["samples", *trends] if by_samples else trends

    @property
    def in_open_track(self) -> list[str]:
        return self.scores.where(track=OPEN).levels("estimator")

    def finals(self) -> list[Final]:
        """Every contest. Its winner alone has the first rank of the basis track, and an RAE < 1."""
        finals, in_basis = [], self.scores.where(track=BASIS).levels("estimator")
        for cell, rows in self.ranking.groups("problem", "dim", "drift", "basis_size"):
            samples = max(rows.levels("samples"))
            ranked = {row["estimator"]: row for row in records(rows.where(samples=samples))}
            first = [name for name in in_basis if name in ranked and ranked[name]["rank"] == 1]
            winner = first[0] if len(first) == 1 and ranked[first[0]]["rae"] < 1 else None
            finals.append(Final({**cell, "samples": samples}, ranked, winner))
        return finals


def sampling(drift: str) -> str:
    """How a contest's paths are sampled, in words."""
    return "on-policy" if drift == ON_POLICY else f"off-policy ({drift})"


def marked(label: str) -> Label:
    """The label of an estimator that the user added."""
    math = getattr(label, "math", None)
    return Label(f"{label} {ADDED_MARK}", math and f"{math} {ADDED_MARK}")
