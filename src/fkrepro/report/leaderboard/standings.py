"""The records from which the leaderboard is written and drawn.

An edition of the leaderboard fixes a suite of problems and a list of estimators, and a user may add
to both. A contest is one problem under one sampling drift. Its best fit is the least-squares fit of
the true value, and a score is an estimator's error as a multiple of the best fit's. Estimators on
the basis track fit the contest's basis from the samples alone, and the others are on the open
track.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

from fkrepro.core.problem import ON_POLICY
from fkrepro.report.labels import Label
from fkrepro.report.names import drift_words, problem_title
from fkrepro.results.columns import BASIS, BEST_FIT, EULER_TYPE, EXACT, OPEN, TAYLOR
from fkrepro.results.table import Row, Table, records

_ADDED_MARK = "†"

TREND_PICTURES = {"steps": "time_step", "dim": "dimension"}
"""The name of the picture for each option that a trend can vary."""

Wins = Collection[tuple[str, str]]
"""Pairs of estimators' names, in each of which the first beats the second."""


@dataclass(frozen=True)
class Leads:
    """Which estimators beat which, in three kinds of paired test.

    Attributes:
        by_contest: In the errors of each ``(problem, drift)``, with its trials as the repeats.
        on_suite: In the score, with the trials as the repeats.
        across_problems: In the score, with the problems as the repeats. Such a lead is general.
    """

    by_contest: Mapping[tuple[str, str], Wins]
    on_suite: Wins
    across_problems: Wins


@dataclass(frozen=True)
class Development:
    """The ``problems`` of a suite that a built-in estimator saw while it was being developed.

    Its score there may flatter it. The ``note`` says in a sentence or two what was chosen on them.
    """

    problems: tuple[str, ...]
    note: str


@dataclass(frozen=True)
class ContestResult:
    """The ranking of one contest at its largest number of ``samples``.

    Attributes:
        rows: The ranking's row for the best fit and for each estimator that did not fail.
        winner: The estimator that alone has the first rank of the basis track, if there is one
            and it beats a constant.
    """

    problem: str
    dim: int
    drift: str
    basis_size: int
    samples: int
    rows: Mapping[str, Row]
    winner: str | None

    def best_of(self, names: Iterable[str]) -> str | None:
        """Return whichever of ``names`` has the lowest error here, or ``None`` if none has one."""
        ranked = [name for name in names if name in self.rows]
        return min(ranked, key=lambda name: self.rows[name]["rae"], default=None)


@dataclass(frozen=True)
class Standings:
    """All that the reports of a leaderboard show.

    Attributes:
        scores: One row for each estimator, best first. Its column "cost" is the estimator's time,
            as a multiple of that of Taylor noiseless.
        ranking: The ranking in each contest. An estimator that failed there has no row.
        trends: The ranking at each point of the trends, likewise.
        leads: Which estimators beat which.
        constant_score: The score of a constant fit, which no score exceeds.
        policies: What the evaluated policy costs on each problem, and what doing nothing costs.
        gaps: What the policy of each fit costs above the optimum.
        failures: Which estimator failed on which problem, and why.
        labels: What to call the best fit and each estimator. Those that the user added are marked.
        added: The names of the estimators that the user added to those of the edition.
        suite_problems: Those problems of the run that are the edition's, and not the user's own.
        difficulties: What makes each entry of the suite hard.
        development: What each built-in estimator that has tuned constants was developed on.
        trials: The number of repeats of each fit.
        title: The edition, and how this run departs from it.
        margin: The share by which an error must be larger before it counts as worse, if any.
    """

    scores: Table
    ranking: Table
    trends: Table
    leads: Leads
    constant_score: float
    policies: Table
    gaps: Table
    failures: Table
    labels: Mapping[str, str]
    added: Collection[str]
    suite_problems: Collection[str]
    difficulties: Mapping[str, str]
    development: Mapping[str, Development]
    trials: int
    title: str
    margin: float | None

    def problem_title(self, problem: str) -> str:
        """Return the readable title of one of the suite's problems. A user's keeps its name."""
        return problem_title(problem) if problem in self.suite_problems else problem

    def contest_title(self, contest: ContestResult) -> str:
        """Return a contest's problem and sampling, as in "Funnel, off-policy (kicks of 0.5)"."""
        return f"{self.problem_title(contest.problem)}, {sampling_text(contest.drift)}"

    @property
    def note_on_mark(self) -> str:
        """A sentence to append to a caption, which explains the † on an added estimator.

        It starts with a space. If no label has that mark, it is empty.
        """
        if any(label.endswith(_ADDED_MARK) for label in self.labels.values()):
            return f" {_ADDED_MARK} marks an estimator that was added to this run."
        return ""

    @property
    def featured(self) -> list[str]:
        """The names of the few estimators that the pictures of error curves show, best first.

        They are all that the user added, and the best of the others in each of four groups: the
        open track, the basis track, the Taylor estimators, and those of Euler type.
        """
        names: list[str] = self.scores.levels("estimator")
        basis_track = self.scores.where(track=BASIS).levels("estimator")
        chosen = set(self.added)
        for group in (self.open_track, basis_track, TAYLOR, EULER_TYPE):
            members = [name for name in names if name in group and name not in self.added]
            if members:
                chosen.add(members[0])  # the names are in the order of their scores
        return [name for name in names if name in chosen]

    @property
    def curves(self) -> list[str]:
        """The names of the pictures that have error curves to show, such as ``"samples"``.

        A picture of the error against the samples, Δt or the dimension is listed if that varies.
        """
        trends = [TREND_PICTURES[study] for study in self.trends.levels("study")]
        by_problem = [rows for _, rows in self.ranking.groups("problem")]
        samples_vary = any(len(rows.levels("samples")) > 1 for rows in by_problem)
        return ["samples", *trends] if samples_vary else trends

    @property
    def open_track(self) -> list[str]:
        """The names of the estimators on the open track."""
        return self.scores.where(track=OPEN).levels("estimator")

    @cached_property
    def contests(self) -> list[ContestResult]:
        """The result of each contest, in the order of the ranking.

        A contest is one problem under one sampling drift, and is judged at its largest sample
        count.
        """
        results = []
        for key, ranking in self.ranking.groups("problem", "dim", "drift", "basis_size"):
            samples = max(ranking.levels("samples"))
            rows = {row["estimator"]: row for row in records(ranking.where(samples=samples))}
            winner = self._winner(rows)
            results.append(ContestResult(**key, samples=samples, rows=rows, winner=winner))
        return results

    @property
    def inexact_contests(self) -> list[ContestResult]:
        """The contests in which the basis cannot fit the true value exactly.

        In the others the best fit's error is round-off, so a multiple of it would mean nothing.
        """
        return [contest for contest in self.contests if contest.rows[BEST_FIT]["rae"] >= EXACT]

    def _winner(self, rows: Mapping[str, Row]) -> str | None:
        """Return the name of the estimator that wins a contest with these ``rows``, if one does.

        The winner must be the only estimator of the basis track with the rank 1. It must also beat
        a constant fit, whose RAE is 1.
        """
        basis_track: list[str] = self.scores.where(track=BASIS).levels("estimator")
        ranked_first = [name for name in basis_track if name in rows and rows[name]["rank"] == 1]
        if len(ranked_first) == 1 and rows[ranked_first[0]]["rae"] < 1:
            return ranked_first[0]
        return None


def sampling_text(drift: str) -> str:
    """Return "on-policy" for the drift that follows the policy, or else "off-policy (DRIFT)"."""
    return "on-policy" if drift == ON_POLICY else f"off-policy ({drift_words(drift)})"


def marked_as_added(label: str) -> Label:
    """Return ``label`` with the mark † of an estimator that the user added."""
    math = getattr(label, "math", None)  # a `Label` may have a second form, with formulas
    return Label(f"{label} {_ADDED_MARK}", f"{math} {_ADDED_MARK}" if math else None)
