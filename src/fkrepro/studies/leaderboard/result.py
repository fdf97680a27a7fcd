"""The result of a leaderboard: its tables, its pictures and its files."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fkrepro.core.interfaces import plain_signature
from fkrepro.errors import unknown_name
from fkrepro.report.console import Printable
from fkrepro.report.leaderboard.readme import readme, scores_as_latex, summary, summary_as_html
from fkrepro.report.leaderboard.tables import Standings
from fkrepro.results.columns import BEST_FIT
from fkrepro.results.folder import save
from fkrepro.results.table import Table
from fkrepro.studies.comparison import Columns
from fkrepro.studies.leaderboard import compat
from fkrepro.studies.leaderboard.contest import Seconds, Tables
from fkrepro.studies.leaderboard.edition import Edition, rules_of
from fkrepro.studies.leaderboard.entries import EXACTNESS, count_contests
from fkrepro.studies.leaderboard.verdict import Bar, Verdict

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SECONDS_FILE = "leaderboard_seconds.csv"


class Leaderboard(Printable):
    """Every estimator on a suite of contests, as `leaderboard` returns it. It prints the scores.

    Attributes:
        scores: ``estimator, score, low, high, rank, cost, exact_on_lq``, best first. A score is
            the typical error as a multiple of the best fit's, and ``low`` and ``high`` are its
            95% interval on this suite. A cost is a time, as a multiple of Taylor noiseless's.
            Then come the scores ``on_policy`` and ``off_policy``, the interval over problems from
            ``problems_low`` to ``problems_high``, the ``model_calls``, and the ``track`` within
            which the rank holds.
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
        self._tables, self._record, self.seconds = tables, record or {}, seconds
        errors, studies = tables["leaderboard"], tables["leaderboard_trends"]
        gaps, failures = tables["leaderboard_gaps"], tables["leaderboard_failures"]
        exactness = studies.where(study=EXACTNESS)
        trends = studies.without(study=EXACTNESS)
        bar = Bar(rules.margin, rivals=len(rules.estimators) - 1)
        verdict = Verdict(compat.with_track_columns(errors), bar, failures.levels("estimator"))
        self._standings = standings = Standings(
            scores=verdict.scores(exactness, seconds),
            ranking=verdict.ranking(errors),
            trends=verdict.ranking(trends),
            leads=verdict.leads(),
            constant=verdict.constant,
            policies=tables["leaderboard_policies"],
            gaps=gaps,
            failures=failures,
            labels={BEST_FIT: "Best fit", **labels},
            difficulties={name: s.difficulty for name, s in rules.suite.items() if s.difficulty},
            trials=len(errors.levels("trial")),
            title=_title(errors, rules.edition, self._record.get("config", {})),
            margin=rules.margin,
        )
        self.scores, self.ranking = Columns.of(standings.scores), Columns.of(standings.ranking)
        self.errors, self.gaps, self.failures = map(Columns.of, (errors, gaps, failures))

    def __repr__(self) -> str:
        return summary(self._standings)

    def _repr_html_(self) -> str:
        return summary_as_html(self._standings)

    def plot(self, kind: str = "overview", ax: Axes | None = None) -> Figure:
        """One of the leaderboard's pictures.

        Args:
            kind: ``"overview"``, its upper panel ``"scores"``, or the error against ``"samples"``,
                ``"time_step"`` or ``"dimension"``. The last two need a problem with such a trend.
            ax: Your own axes, if the picture has one panel.

        Returns:
            A matplotlib figure. A notebook or ``plt.show()`` shows it, and ``savefig`` writes it.
        """
        if kind not in self._drawings:
            raise unknown_name("picture", kind, self._drawings)
        return self._drawings[kind](ax)

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write what ``fkrepro leaderboard`` writes.

        Args:
            folder: It is made if need be. A file of yours that is in the way gets a new name.

        Returns:
            The folder.
        """
        return save(folder, data_files(self) | derived_files(self), self._record)

    @cached_property
    def _drawings(self) -> dict[str, Callable[..., Figure]]:
        from fkrepro.report.leaderboard.pictures import drawings  # matplotlib is slow to import

        return drawings(self._standings)


def _title(errors: Table, edition: int, config: Mapping[str, Any]) -> str:
    """It says how a run departs from its edition, whose scores it then cannot be set beside."""
    usual, contests = rules_of(edition), set(errors.select(["problem", "drift"]))
    own = {c for c in contests if c[0] in usual.suite and c[0] not in config.get("outside", ())}
    whole = count_contests(usual)
    keys = ("trials", "region_paths", "rollouts")
    changed = [key for key in keys if config.get(key) not in (None, getattr(usual, key))]
    changed += ["suite"] if config.get("suite") else []
    departures = [f"{len(own)} of {whole} contests"] if len(own) != whole else []
    departures += [f"{len(contests - own)} from outside the suite"] if contests - own else []
    departures += [f"changed rules ({', '.join(changed)})"] if changed else []
    return ": ".join(filter(None, [f"Leaderboard, edition {edition}", ", ".join(departures)]))


def data_files(board: Leaderboard) -> dict[str, bytes]:
    """What was measured. Times differ from run to run, so they stand outside data/."""
    times = [(p, name, time) for p, own in board.seconds.items() for name, time in own.items()]
    files = {f"data/{name}.csv": table.to_csv() for name, table in board._tables.items()}
    return files | {SECONDS_FILE: Table(("problem", "estimator", "seconds"), times).to_csv()}


def derived_files(board: Leaderboard) -> dict[str, bytes]:
    """What follows from the data, with each picture that says something of its own."""
    from fkrepro.report.canvas import render  # matplotlib is slow to import

    standings = board._standings
    files = {
        "leaderboard_scores.csv": standings.scores.to_csv(),
        "leaderboard_ranking.csv": standings.ranking.to_csv(),
        "leaderboard_scores.tex": scores_as_latex(standings).encode(),
        "README.md": readme(standings).encode(),
    }
    for kind in ("overview", *standings.curves):
        files |= render(f"leaderboard_{kind}", board._drawings[kind])
    return files
