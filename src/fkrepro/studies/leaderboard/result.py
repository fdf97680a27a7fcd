"""The result of a leaderboard: its tables, its pictures and its files."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fkrepro.errors import unknown_name
from fkrepro.report.labels import Label
from fkrepro.report.leaderboard.readme import readme, summary
from fkrepro.report.leaderboard.tables import ADDED_MARK, Standings
from fkrepro.results.folder import save
from fkrepro.results.names import BEST_FIT
from fkrepro.results.table import Table
from fkrepro.studies.comparison import Columns
from fkrepro.studies.leaderboard.heats import BestFit
from fkrepro.studies.leaderboard.run import Results
from fkrepro.studies.ranking import rank

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Leaderboard:
    """Every estimator on a suite of problems, as `leaderboard` returns it. It prints who wins.

    Attributes:
        errors: Each trial's RAE: ``problem, dim, drift, estimator, basis_size, samples, trial,
            rae``. It is NaN where the estimator failed.
        ranking: As that of a `Comparison`, for each problem. ``best_fit`` has the rank 0.
        gaps: ``problem, drift, estimator, gap, standard_error, optimum``: what the Taylor
            Q-function policy costs above the optimum, which is infinite beyond twice the optimum.
        failures: ``problem, estimator, cause``.
        seconds: The time of one backward pass, by problem and then by estimator.

    Example:
        >>> short = {"short": fk.make_problem("cartpole_lqr", steps=2, horizon=0.04)}
        >>> list(fk.leaderboard(problems=short, trials=2, workers=1).gaps)
        ['problem', 'drift', 'estimator', 'gap', 'standard_error', 'optimum']
    """

    def __init__(
        self,
        results: Results,
        labels: Mapping[str, str],
        added: tuple[str, ...],
        record: Mapping[str, Any] | None = None,
    ) -> None:
        self._tables, self._record = results.tables, record or {}
        errors, trends, gaps, failures = results.tables.values()
        marked = {n: _marked(label) if n in added else label for n, label in labels.items()}
        self._standings = Standings(
            _ranking(errors),
            _ranking(trends),
            gaps,
            failures,
            {BEST_FIT: BestFit.label, **marked},
            added,
            len(errors.levels("trial")),
        )
        self.errors, self.ranking = Columns.of(errors), Columns.of(self._standings.ranking)
        self.gaps, self.failures = Columns.of(gaps), Columns.of(failures)
        self.seconds = results.seconds

    def __repr__(self) -> str:
        return summary(self._standings)

    def plot(self, kind: str = "overview") -> Figure:
        """One of the leaderboard's pictures.

        Args:
            kind: ``"overview"``, or the error against ``"samples"``, ``"time_step"`` or
                ``"dimension"``. The last two exist if the run had a problem with such a trend.

        Returns:
            A matplotlib figure. A notebook shows it, and ``savefig`` writes it.
        """
        if kind not in self._drawings:
            raise unknown_name("picture", kind, self._drawings)
        return self._drawings[kind]()

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write what ``fkrepro leaderboard`` writes.

        Args:
            folder: It is made if need be. A file of yours that is in the way gets a new name.

        Returns:
            The folder.
        """
        from fkrepro.report.style import render

        files = text_files(self)
        for name, draw in pictures(self).items():
            files |= {f"{name}.{suffix}": content for suffix, content in render(draw).items()}
        return save(folder, files, self._record)

    @cached_property
    def _drawings(self) -> dict[str, Callable[[], Figure]]:
        # matplotlib is slow to import.
        from fkrepro.report.leaderboard.curves import draw_samples, draw_trend
        from fkrepro.report.leaderboard.overview import draw_overview

        standings = self._standings
        studies = {"steps": "time_step", "dim": "dimension"}
        return {
            "overview": partial(draw_overview, standings),
            "samples": partial(draw_samples, standings),
            **{
                studies[s]: partial(draw_trend, standings, s)
                for s in standings.trends.levels("study")
            },
        }


def pictures(board: Leaderboard) -> dict[str, Callable[[], Figure]]:
    """How to draw each picture, by the name of its files."""
    return {f"leaderboard_{kind}": draw for kind, draw in board._drawings.items()}


def text_files(board: Leaderboard) -> dict[str, bytes]:
    """The data, and the ranking and the README, which follow from it."""
    return {
        **{f"data/{name}.csv": table.to_csv() for name, table in board._tables.items()},
        "leaderboard_ranking.csv": board._standings.ranking.to_csv(),
        "README.md": readme(board._standings).encode(),
    }


def _ranking(errors: Table) -> Table:
    """The best fit stands outside the ranks, and so does an estimator that failed in a cell."""
    cell = [column for column in errors.columns if column not in ("trial", "rae")]
    whole = [
        row
        for key, part in errors.groups(*cell)
        for row in part.rows
        if key["estimator"] != BEST_FIT and not np.isnan(part["rae"]).any()
    ]
    best, ranked = rank(errors.where(estimator=BEST_FIT)), rank(Table(errors.columns, whole))
    place = best.columns.index("rank")
    order = {row[:place]: k for k, row in enumerate(best.rows)}
    rows = [(*row[:place], 0, *row[place + 1 :]) for row in best.rows] + ranked.rows
    return Table(best.columns, sorted(rows, key=lambda row: order[row[:place]]))


def _marked(label: str) -> Label:
    math = getattr(label, "math", None)
    return Label(f"{label} {ADDED_MARK}", math and f"{math} {ADDED_MARK}")
