"""The result of a leaderboard: its tables, its pictures and its files."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fkrepro.core.interfaces import plain_signature
from fkrepro.errors import unknown_name
from fkrepro.report.console import Printable
from fkrepro.report.leaderboard.readme import readme
from fkrepro.report.leaderboard.scores import scores_as_html, scores_as_latex, scores_as_text
from fkrepro.report.leaderboard.standings import Standings
from fkrepro.results.columns import BEST_FIT
from fkrepro.results.folder import save
from fkrepro.results.table import Table
from fkrepro.studies.comparison import Columns
from fkrepro.studies.leaderboard import compat
from fkrepro.studies.leaderboard.contest import Tables
from fkrepro.studies.leaderboard.edition import SIZE_KEYS, Edition, rules_of
from fkrepro.studies.leaderboard.entries import EXACTNESS, count_contests
from fkrepro.studies.leaderboard.run import Seconds
from fkrepro.studies.leaderboard.verdict import PairedTest, Verdict

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SECONDS_FILE = "leaderboard_seconds.csv"


@dataclass(frozen=True)
class LeaderboardRun:
    """What one run of the leaderboard measured, from which its standings and files follow.

    Attributes:
        tables: The tables of data/, by the stems of their files.
        seconds: The time of one backward pass, by problem and then by estimator.
        labels: What the reports call each estimator.
        rules: The rules of its edition, with any changes.
        record: Its provenance, in which ``config`` holds the user's settings.
    """

    tables: Tables
    seconds: Seconds
    labels: Mapping[str, str]
    rules: Edition
    record: Mapping[str, Any]

    @cached_property
    def standings(self) -> Standings:
        """The scores, rankings and other facts that the reports show, computed from the tables."""
        errors = self.tables["leaderboard"]
        # This table holds the trends, and also the tests of exactness on linear-quadratic problems.
        unscored = self.tables["leaderboard_trends"]
        failures = self.tables["leaderboard_failures"]
        # Bonferroni's correction counts only the edition's estimators. So when a user adds one,
        # the test between any two others stays the same.
        rivals_of_each = len(self.rules.estimators) - 1
        test = PairedTest(self.rules.margin, rivals=rivals_of_each)
        verdict = Verdict(
            compat.with_track_columns(errors), test, failed=failures.levels("estimator")
        )
        difficulties = {
            name: setting.difficulty
            for name, setting in self.rules.suite.items()
            if setting.difficulty
        }
        development = {
            name: record
            for name, record in self.rules.development().items()
            if name in errors.levels("estimator")
        }
        return Standings(
            scores=verdict.scores(unscored.where(study=EXACTNESS), self.seconds),
            ranking=verdict.ranking(errors),
            trends=verdict.ranking(unscored.without(study=EXACTNESS)),
            leads=verdict.leads(),
            constant_score=verdict.constant_score,
            policies=self.tables["leaderboard_policies"],
            gaps=self.tables["leaderboard_gaps"],
            failures=failures,
            labels={BEST_FIT: "Best fit", **self.labels},
            added=set(errors.levels("estimator")) - {BEST_FIT, *self.rules.estimators},
            suite_problems=self._suite_names() & set(errors.levels("problem")),
            difficulties=difficulties,
            development=development,
            trials=len(errors.levels("trial")),
            title=self._title(),
            margin=self.rules.margin,
        )

    @cached_property
    def drawings(self) -> dict[str, Callable[..., Figure]]:
        """A function that draws each picture, by the picture's name. Each takes ``ax``."""
        from fkrepro.report.leaderboard.pictures import drawings  # matplotlib is slow to import

        return drawings(self.standings)

    def data_files(self) -> dict[str, bytes]:
        """Return the files that hold the measurements, by their names in a result folder.

        Times differ from run to run, so they stand outside data/, where `check` does not look.
        """
        files = {f"data/{name}.csv": table.to_csv() for name, table in self.tables.items()}
        times = Table(("problem", "estimator", "seconds"), [])
        for problem, by_estimator in self.seconds.items():
            times.rows.extend((problem, name, time) for name, time in by_estimator.items())
        return files | {SECONDS_FILE: times.to_csv()}

    def derived_files(self) -> dict[str, bytes]:
        """Return the scores, the ranking, the README and the pictures, by their file names."""
        from fkrepro.report.canvas import render  # matplotlib is slow to import

        standings = self.standings
        files = {
            "leaderboard_scores.csv": standings.scores.to_csv(),
            "leaderboard_ranking.csv": standings.ranking.to_csv(),
            "leaderboard_scores.tex": scores_as_latex(standings).encode(),
            "README.md": readme(standings).encode(),
        }
        for kind in ("overview", "contests", *standings.curves):
            files |= render(f"leaderboard_{kind}", self.drawings[kind])
        return files

    def _suite_names(self) -> set[str]:
        """Return the names of the problems in the edition's suite.

        If the user ran a problem of their own under one of those names, that name is left out.
        """
        users_problems = self.record.get("config", {}).get("outside", ())
        return rules_of(self.rules.edition).suite.keys() - set(users_problems)

    def _title(self) -> str:
        """Return a title that names the edition, and each way in which this run departs from it.

        The scores of a run that departs from its edition cannot be set beside the published ones.
        """
        shipped = rules_of(self.rules.edition)
        config = self.record.get("config", {})
        contests = set(self.tables["leaderboard"].select(["problem", "drift"]))
        suite_names = self._suite_names()
        from_suite = [(problem, drift) for problem, drift in contests if problem in suite_names]
        suite_size = count_contests(shipped)
        # The numbers of trials and paths that the record of this run gives.
        counts = {key: config[key] for key in SIZE_KEYS if config.get(key) is not None}
        changed = [key for key, count in counts.items() if count != getattr(shipped, key)]
        if config.get("suite"):  # the record holds only the user's changes to the suite
            changed.append("suite")

        departures = []
        if len(from_suite) != suite_size:
            departures.append(f"{len(from_suite)} of {suite_size} contests")
        if len(contests) > len(from_suite):
            departures.append(f"{len(contests) - len(from_suite)} from outside the suite")
        if changed:
            departures.append(f"changed rules ({', '.join(changed)})")
        title = f"Leaderboard, edition {self.rules.edition}"
        return f"{title}: {', '.join(departures)}" if departures else title


class Leaderboard(Printable):
    """Every estimator on a suite of contests, as `leaderboard` returns it. It prints the scores.

    Attributes:
        scores: ``estimator, score, low, high, rank, cost, exact_on_lq``, best first. A score is
            the typical error as a multiple of the best fit's, and ``low`` and ``high`` are its
            95% interval on this suite. A cost is a time, as a multiple of Taylor noiseless's.
            Then come the scores ``on_policy`` and ``off_policy``, the interval over problems from
            ``problems_low`` to ``problems_high``, the ``model_calls``, and the ``track`` within
            which the rank holds. Last are the scores on problems with ``few_states``, which is
            fewer than ten, and on those with ``many_states``.
        errors: Each trial's RAE: ``problem, dim, drift, estimator, basis_size, samples, trial,
            rae, noise_floor``. It is NaN where the estimator failed.
        ranking: As that of a `Comparison`, for each problem. ``best_fit`` has the rank 0, and an
            entry that diverged has the rank NaN.
        gaps: ``problem, drift, estimator, gap, standard_error, optimum, left``: what the Taylor
            Q-function policy costs above the optimum, which is infinite beyond twice the optimum,
            and the share of its paths that left the samples.
        failures: ``problem, estimator, cause``.
        seconds: The time of one backward pass, by problem and then by estimator.

    Example:
        >>> short = {"short": fk.make_problem("cartpole_lqr", steps=2, horizon=0.04)}
        >>> list(fk.leaderboard(problems=short, trials=2, workers=1).gaps)
        ['problem', 'drift', 'estimator', 'gap', 'standard_error', 'optimum', 'left']
    """

    @plain_signature
    def __init__(
        self,
        tables: Tables,
        seconds: Seconds,
        labels: Mapping[str, str],
        rules: Edition,
        record: Mapping[str, Any] | None = None,
    ) -> None:
        """Compute the scores and the ranking from what a run measured, and keep its tables."""
        self._run = LeaderboardRun(
            tables=tables, seconds=seconds, labels=labels, rules=rules, record=record or {}
        )
        self.scores = Columns.of(self._run.standings.scores)
        self.ranking = Columns.of(self._run.standings.ranking)
        self.errors = Columns.of(tables["leaderboard"])
        self.gaps = Columns.of(tables["leaderboard_gaps"])
        self.failures = Columns.of(tables["leaderboard_failures"])
        self.seconds = seconds

    def __repr__(self) -> str:
        """Return the table of scores as text."""
        return scores_as_text(self._run.standings)

    def _repr_html_(self) -> str:
        """Return the table of scores as HTML, which a notebook shows."""
        return scores_as_html(self._run.standings)

    def plot(self, kind: str = "overview", ax: Axes | None = None) -> Figure:
        """Draw one of the leaderboard's pictures.

        Args:
            kind: ``"overview"``, its first panel ``"scores"``, the errors in all ``"contests"``, or
                the error against ``"samples"``, ``"time_step"`` or ``"dimension"``. The last two
                need a problem with such a trend. Curves show your estimators and a few leaders.
            ax: Your own axes, if the picture has one panel.

        Returns:
            A matplotlib figure. A notebook or ``plt.show()`` shows it, and ``savefig`` writes it.
        """
        drawings = self._run.drawings
        if kind not in drawings:
            raise unknown_name("picture", kind, drawings)
        return drawings[kind](ax)

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write the data, tables, pictures and provenance, as ``fkrepro leaderboard`` does.

        Args:
            folder: It is made if need be. A file of yours that is in the way gets a new name.

        Returns:
            The folder.
        """
        return save(folder, self._run.data_files() | self._run.derived_files(), self._run.record)
