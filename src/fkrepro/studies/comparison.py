"""The result of a comparison: its ranking, its picture and its files."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from fkrepro import validation
from fkrepro.core.interfaces import plain_signature
from fkrepro.core.measures import MEASURES, Needs
from fkrepro.errors import FkreproError
from fkrepro.report.console import Printable
from fkrepro.report.ranking import Ranked, ranking_as_html, ranking_as_latex, ranking_as_text
from fkrepro.report.text import aligned, html_table
from fkrepro.results.columns import layout_of
from fkrepro.results.folder import save
from fkrepro.results.table import Table, has_rollouts, noise_floor
from fkrepro.studies.ranks import rank
from fkrepro.studies.rates import rates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHOWN_ROWS = 20

SECONDS_FILE = "compare_seconds.csv"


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
        """The columns of one of our tables."""
        return cls({column: table[column] for column in table.columns})

    def __repr__(self) -> str:
        return f"{aligned([list(self), *self._first_rows()])}\n[{self._count} rows]"

    def _repr_html_(self) -> str:
        return html_table(list(self), self._first_rows(), f"{self._count} rows")

    @property
    def _count(self) -> int:
        return min(map(len, self.values()), default=0)

    def _first_rows(self) -> list[list[str]]:
        rows = islice(zip(*self.values(), strict=False), _SHOWN_ROWS)
        shown = [[f"{c:.4g}" if isinstance(c, float) else str(c) for c in row] for row in rows]
        return shown + [["..."] * len(self)] * (self._count > _SHOWN_ROWS)


class Comparison(Printable):
    """Estimators' errors on shared paths, as `compare` returns them. It prints as its ranking.

    Attributes:
        noise_floor: The RAE of the reference itself, which is 0 for a ground truth. Estimators
            whose errors differ by less share a rank.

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
        require_measure(measure, has_policy=has_rollouts(errors))
        if measure not in errors.columns:
            raise FkreproError(
                f"This result has no {measure}, since its problem has no noise or an earlier "
                "release made it. Choose another measure."
            )
        self._errors, self._labels, self._record = errors, labels, record or {}
        self._seconds = seconds or Table(layout_of(SECONDS_FILE).columns, [])
        if MEASURES[measure].needs is Needs.START and has_rollouts(errors):
            errors = errors.with_column("noise_floor", errors["start_noise"].tolist())
            errors = errors.with_column("reference_error", 0.0)
        self._shown = Ranked(
            rank(errors, MEASURES[measure]),
            rates(errors, measure),
            self._seconds,
            {name: labels.get(name, name) for name in errors.levels("estimator")},
            trials=len(errors.levels("trial")),
            measure=MEASURES[measure],
        )
        self.noise_floor = noise_floor(errors)

    def __repr__(self) -> str:
        return ranking_as_text(self._shown)

    def _repr_html_(self) -> str:
        return ranking_as_html(self._shown)

    def by(self, measure: str) -> Comparison:
        """The same result, with its ranking, rates and picture by another column of `errors`."""
        config = {**self._record.get("config", {}), "measure": measure}
        record = {**self._record, "config": config}
        return Comparison(self._errors, self._labels, record, self._seconds, measure)

    @cached_property
    def errors(self) -> Columns:
        """Each trial's errors, as ``drift, estimator, basis_size, samples, trial, rae``.

        The other measures are ``centred_rae``, ``start_error`` and, against a ground truth,
        ``gradient_rae``. The columns ``basis`` and ``steps`` are there if they are needed.
        """
        return Columns.of(self._errors)

    @cached_property
    def ranking(self) -> Columns:
        """For each cell, ``rank, estimator, rae, low, high, diverged, centred_rae``.

        ``rae``, or the chosen measure in its place, is the geometric mean over trials. ``low`` and
        ``high`` are its 95% interval, and ``diverged`` counts the trials above 1000.
        """
        return Columns.of(self._shown.ranking)

    @cached_property
    def rates(self) -> Columns:
        """The fitted orders, as ``estimator, drift, basis_size, varied, order, low, high, note``.

        An order of 1 means that the error halves when the ``varied`` steps or samples double. It is
        NaN where there is none to be seen, and the ``note`` says why.
        """
        return Columns.of(self._shown.rates)

    @cached_property
    def seconds(self) -> Columns:
        """The time of one backward pass, as ``drift, estimator, basis_size, samples, seconds``."""
        return Columns.of(self._seconds)

    def plot(self, ax: Axes | None = None, *, against: str | None = None) -> Figure:
        """Error curves with their bands, or intervals if nothing varies.

        Args:
            ax: Your own axes, if the picture has one panel. It has one for each drift.
            against: Only the panels against ``"samples"``, ``"steps"`` or ``"seconds"``. By
                default, a study with several ``steps`` or three sample counts shows them all.

        Returns:
            A matplotlib figure. A notebook or ``plt.show()`` shows it, and ``savefig`` writes it.
        """
        from fkrepro.report.comparison import draw_comparison  # matplotlib is slow to import

        return draw_comparison(self._shown, against, ax)

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write what ``fkrepro compare`` writes, for ``fkrepro check`` and for a paper.

        Args:
            folder: It is made if need be. A file of yours that is in the way gets a new name.

        Returns:
            The folder.
        """
        data = {"data/compare.csv": self._errors.to_csv(), SECONDS_FILE: self._seconds.to_csv()}
        return save(folder, data | derived_files(self), self._record)


def require_measure(measure: str, *, has_policy: bool) -> None:
    """Refuse, before any work, a measure that the result will not have."""
    validation.one_of("measure", measure, MEASURES)
    if has_policy and MEASURES[measure].needs is Needs.SLOPES:
        raise FkreproError(
            f"measure={measure!r} needs a ground truth, since rollouts give no slope. Choose "
            "another measure, or remove policy=."
        )


def derived_files(result: Comparison) -> dict[str, bytes]:
    """The picture, the ranking and the rates. They follow from data/, and stand outside it."""
    from fkrepro.report.canvas import render  # matplotlib is slow to import

    shown = result._shown
    return render("compare", result.plot) | {
        "compare_ranking.txt": f"{result!r}\n".encode(),
        "compare_ranking.csv": shown.ranking.to_csv(),
        "compare_ranking.tex": ranking_as_latex(shown).encode(),
        "compare_rates.csv": shown.rates.to_csv(),
    }
