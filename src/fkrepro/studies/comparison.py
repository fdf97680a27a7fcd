"""The result of a comparison: its ranking, its picture and its files."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from fkrepro import validation
from fkrepro.core.interfaces import plain_signature
from fkrepro.core.measures import MEASURES, Measure, Needs
from fkrepro.errors import FkreproError
from fkrepro.report.console import Printable
from fkrepro.report.ranked import Ranked
from fkrepro.report.ranking import ranking_as_html, ranking_as_latex, ranking_as_text
from fkrepro.report.text import aligned, html_table
from fkrepro.results.columns import layout_of
from fkrepro.results.folder import save
from fkrepro.results.table import TRUTH_FLOOR, Table, has_rollouts, noise_floor
from fkrepro.studies.convergence import convergence
from fkrepro.studies.ranks import rank
from fkrepro.studies.rates import rates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SECONDS_FILE = "compare_seconds.csv"
"""The file of times. They differ from run to run, so it lies outside data/, which is checked."""

# A printed table is cut off after this many rows, to fit on a screen.
_SHOWN_ROWS = 20


class Columns(Printable, dict[str, NDArray[Any]]):
    """A table as a ``dict`` of NumPy columns, which ``pandas.DataFrame`` takes as it is.

    Example:
        >>> fk.Columns(estimator=np.array(["em_noisy"]), rae=np.array([0.25]))
          estimator  rae
          em_noisy   0.25
        [1 rows]
    """

    @classmethod
    def of(cls, table: Table) -> Columns:
        """Return the columns of one of our tables, each as an array."""
        return cls({column: table[column] for column in table.columns})

    def __repr__(self) -> str:
        table = aligned([list(self), *self._first_rows()])
        return f"{table}\n[{self._row_count} rows]"

    def _repr_html_(self) -> str:
        """Return the first rows as an HTML table, which a notebook shows."""
        return html_table(list(self), self._first_rows(), f"{self._row_count} rows")

    @property
    def _row_count(self) -> int:
        """The length of the shortest column, since a user may have added one of another length."""
        return min(map(len, self.values()), default=0)

    def _first_rows(self) -> list[list[str]]:
        """Return the first rows as text, followed by a row of dots if there are more."""
        rows = islice(zip(*self.values(), strict=False), _SHOWN_ROWS)
        text_rows = [
            [f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row]
            for row in rows
        ]
        if self._row_count > _SHOWN_ROWS:
            text_rows.append(["..."] * len(self))
        return text_rows


class Comparison(Printable):
    """Estimators' errors on shared paths, as `compare` returns them. It prints as its ranking.

    Attributes:
        noise_floor: The RAE of the reference itself, which is 0 for a ground truth whose own error
            is negligible. Estimators whose errors differ by less share a rank.

    Example:
        >>> problem = fk.make_problem("cartpole_lqr", steps=5, horizon=0.1)
        >>> result = fk.compare(problem, samples=32, trials=2, workers=1, region_paths=50)
        >>> result.by("gradient_rae").ranking["estimator"][0].item()
        'taylor_noiseless'
    """

    @plain_signature
    def __init__(
        self,
        errors: Table,
        labels: Mapping[str, str],
        record: Mapping[str, Any] | None = None,
        seconds: Table | None = None,
        measure: str = "rae",
    ) -> None:
        """Rank the estimators by their errors, and fit their orders of convergence.

        Args:
            errors: The table of each trial's errors, with a column for each measure.
            labels: What figures call each estimator, by its name in the tables.
            record: The provenance that `save` writes, if there is any.
            seconds: The table of the time of each backward pass, or ``None`` if none was timed.
            measure: The name of the column of ``errors`` by which to rank.
        """
        self._errors = errors
        self._labels = labels
        self._record = record or {}
        self._ranked = ranked(errors, labels, seconds, measure)
        self._seconds = self._ranked.seconds  # an empty table in place of None
        self.noise_floor = noise_floor(self._ranked.ranking)

    def __repr__(self) -> str:
        return ranking_as_text(self._ranked)

    def _repr_html_(self) -> str:
        """Return the ranking as HTML, which a notebook shows."""
        return ranking_as_html(self._ranked)

    def by(self, measure: str) -> Comparison:
        """Return a new comparison of the same errors, ranked and drawn by another ``measure``."""
        config = {**self._record.get("config", {}), "measure": measure}
        record = {**self._record, "config": config}
        return Comparison(
            self._errors, self._labels, record, seconds=self._seconds, measure=measure
        )

    @cached_property
    def errors(self) -> Columns:
        """Each trial's errors, as ``drift, estimator, basis_size, samples, trial, rae``.

        The other measures are ``centred_rae``, ``start_error`` and, against a ground truth,
        ``gradient_rae``. The columns ``basis`` and ``steps`` are there if they are needed. The last
        column, ``start_value``, is Ṽ₀(x₀) itself. Read columns by name, since releases add some.
        """
        return Columns.of(self._errors)

    @cached_property
    def ranking(self) -> Columns:
        """The estimators from best to worst, for each drift, basis, sample count and time grid.

        After the columns that name those come ``rank, estimator, rae, low, high, diverged,
        centred_rae``. ``rae``, or the chosen measure in its place, is the geometric mean over
        trials. ``low`` and ``high`` are its 95% interval, and ``diverged`` counts the trials above
        1000.
        """
        return Columns.of(self._ranked.ranking)

    @cached_property
    def rates(self) -> Columns:
        """The fitted orders, as ``estimator, drift, basis_size, varied, order, low, high, note``.

        An order of 1 means that the error halves when the ``varied`` steps or samples double. It is
        NaN where there is none to be seen, and the ``note`` says why.
        """
        return Columns.of(self._ranked.rates)

    @cached_property
    def convergence(self) -> Columns:
        """The mean error at each number of steps or samples, and the order at which it falls.

        The first columns are ``estimator, drift, varied, value, error, order``. ``varied`` is
        "steps" or "samples", and ``value`` is their number, while the other of the two is at its
        largest. ``error`` is the geometric mean of the chosen measure over the trials, and
        ``order`` is measured from the row before. Then come the sizes of the fit, the mean
        ``start_value``, its standard deviation ``start_deviation``, the ``seconds``, and every
        measure with its order.
        """
        return Columns.of(self._ranked.convergence)

    @cached_property
    def seconds(self) -> Columns:
        """The time of one backward pass, as ``drift, estimator, basis_size, samples, seconds``."""
        return Columns.of(self._seconds)

    def plot(self, ax: Axes | None = None, *, against: str | None = None) -> Figure:
        """Draw the error curves with their bands, or the intervals if nothing varies.

        Args:
            ax: Your own axes, if the picture has one panel. It has one for each drift.
            against: Only the panels against ``"samples"``, ``"steps"`` or ``"seconds"``. By
                default, a study with several ``steps`` or three sample counts shows them all.

        Returns:
            A matplotlib figure. A notebook or ``plt.show()`` shows it, and ``savefig`` writes it.
        """
        from fkrepro.report.comparison import draw_comparison  # matplotlib is slow to import

        return draw_comparison(self._ranked, against, ax)

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write the data, ranking, picture and provenance, as ``fkrepro compare`` does.

        Args:
            folder: It is made if need be. A file of yours that is in the way gets a new name.

        Returns:
            The folder.
        """
        data = {"data/compare.csv": self._errors.to_csv(), SECONDS_FILE: self._seconds.to_csv()}
        return save(folder, data | derived_files(self._ranked), self._record)


def require_measure(measure: str, *, has_policy: bool) -> None:
    """Raise if ``measure`` is unknown, or cannot be taken against the rollouts of a policy."""
    validation.one_of("measure", measure, MEASURES)
    if has_policy and MEASURES[measure].needs is Needs.SLOPES:
        raise FkreproError(
            f"measure={measure!r} needs a ground truth, since rollouts give no slope. Choose "
            "another measure, or remove policy=."
        )


def ranked(
    errors: Table, labels: Mapping[str, str], seconds: Table | None, measure_name: str
) -> Ranked:
    """Rank the estimators and fit their orders of convergence, in the measure of this name.

    The result also keeps the ``labels`` and the ``seconds``, so it holds all that the reports show.
    ``seconds`` is ``None`` for the data of a release that kept no times. Raise if ``errors`` lacks
    the measure.
    """
    require_measure(measure_name, has_policy=has_rollouts(errors))
    if measure_name not in errors.columns:
        raise FkreproError(
            f"This result has no {measure_name}, since its problem has no noise or no Z at a "
            "grid's measured times, or an earlier release made it. Choose another measure."
        )
    measure = MEASURES[measure_name]
    errors = _with_floor_of(measure, errors)
    if seconds is None:
        seconds = Table(layout_of(SECONDS_FILE).columns, [])
    return Ranked(
        ranking=rank(errors, measure),
        rates=rates(errors, measure),
        convergence=convergence(errors, seconds, measure),
        seconds=seconds,
        labels={name: labels.get(name, name) for name in errors.levels("estimator")},
        trials=len(errors.levels("trial")),
        measure=measure,
    )


def _with_floor_of(measure: Measure, errors: Table) -> Table:
    """Return ``errors`` with its noise floor set to the reference's own error in ``measure``.

    The floor is the column ``noise_floor`` against rollouts, and `TRUTH_FLOOR` against a ground
    truth. It comes as the reference's RAE, which suits the measures of the values at all steps. For
    the error at x₀, the column ``start_noise`` takes its place. The error of the slopes has no
    floor.
    """
    if measure.needs is Needs.VALUES:
        return errors
    if has_rollouts(errors):
        # Rollouts give no slopes, so the measure is the error at x₀. The column reference_error is
        # the error from sampling the states, and x₀ is not sampled.
        errors = errors.with_column("noise_floor", errors["start_noise"].tolist())
        return errors.with_column("reference_error", 0.0)
    if measure.needs is Needs.START and "start_noise" in errors.columns:
        return errors.with_column(TRUTH_FLOOR, errors["start_noise"].tolist())
    # A ground truth declares no error of its slopes, and a negligible one at x₀ is not stored.
    return errors.without_column(TRUTH_FLOOR)


def derived_files(results: Ranked) -> dict[str, bytes]:
    """Return the contents of a comparison's picture, ranking and orders, by their file names.

    They can all be made again from the files in the folder data/, and so are saved outside it.
    """
    from fkrepro.report.canvas import render  # matplotlib is slow to import
    from fkrepro.report.comparison import draw_comparison

    # Times differ between runs, so we keep them out of compare_convergence.csv.
    untimed = results.convergence.without_column("seconds")
    pictures = render("compare", partial(draw_comparison, results))
    return pictures | {
        "compare_ranking.txt": f"{ranking_as_text(results)}\n".encode(),
        "compare_ranking.csv": results.ranking.to_csv(),
        "compare_ranking.tex": ranking_as_latex(results).encode(),
        "compare_rates.csv": results.rates.to_csv(),
        "compare_convergence.csv": untimed.to_csv(),
    }
