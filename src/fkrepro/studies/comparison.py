"""The result of a comparison: its ranking, its picture and its files."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from fkrepro.numerics.arrays import ROUND_OFF, Array
from fkrepro.numerics.statistics import geometric_mean, log_errors, mean_interval
from fkrepro.report.ranking import ranking_as_html, ranking_as_latex, ranking_as_text
from fkrepro.report.text import aligned, html_table
from fkrepro.results.columns import LABELS
from fkrepro.results.folder import save
from fkrepro.results.table import DIVERGED, Table, noise_floor

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SHOWN_ROWS = 10

_RANKED = ("rank", "estimator", "rae", "low", "high", "diverged")
_ALSO_AVERAGED = ("centred_rae", "noise_floor")
# Student's 97.5% quantile for the jackknife's twenty groups.
_OF_REFERENCE = 2.09


class Columns(dict[str, NDArray[Any]]):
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


class Comparison:
    """Estimators' errors on shared paths, as `compare` returns them. It prints as its ranking.

    Attributes:
        noise_floor: The RAE of the reference itself, which is 0 for a ground truth. Estimators
            whose errors differ by less share a rank.

    Example:
        >>> problem = fk.make_problem("cartpole_lqr", steps=5, horizon=0.1)
        >>> result = fk.compare(problem, samples=32, trials=2, workers=1, region_paths=50)
        >>> list(result.errors)
        ['drift', 'estimator', 'basis_size', 'samples', 'trial', 'rae', 'centred_rae']
    """

    def __init__(
        self, errors: Table, labels: Mapping[str, str], record: Mapping[str, Any] | None = None
    ) -> None:
        self._errors, self._ranking = errors, rank(errors)
        self._labels, self._record = labels, record or {}
        self._trials = len(errors.levels("trial"))
        self.noise_floor = noise_floor(errors)

    def __repr__(self) -> str:
        return ranking_as_text(self._ranking, self._labels, self._trials)

    def _repr_html_(self) -> str:
        return ranking_as_html(self._ranking, self._labels, self._trials)

    @cached_property
    def errors(self) -> Columns:
        """Each trial's RAE, as ``drift, estimator, basis_size, samples, trial, rae``.

        ``centred_rae`` is the RAE once each step's mean error is taken away. With several kinds of
        basis, the column ``basis`` names them.
        """
        return Columns.of(self._errors)

    @cached_property
    def ranking(self) -> Columns:
        """For each drift, basis and sample count, ``rank, estimator, rae, low, high, diverged``.

        ``rae`` is the geometric mean over trials, ``low`` and ``high`` are its 95% interval, and
        ``diverged`` counts the trials with an RAE above 1000. ``centred_rae`` is averaged as
        ``rae`` is.
        """
        return Columns.of(self._ranking)

    def plot(self, ax: Axes | None = None) -> Figure:
        """Error curves with their bands, or intervals if there is one basis size and sample count.

        Args:
            ax: Your own axes, if the picture has one panel. It has one for each drift.

        Returns:
            A matplotlib figure. A notebook or ``plt.show()`` shows it, and ``savefig`` writes it.
        """
        from fkrepro.report.comparison import draw_comparison  # matplotlib is slow to import

        labels = {name: self._labels.get(name, name) for name in self._errors.levels("estimator")}
        return draw_comparison(self._ranking, labels, self._trials, ax)

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write what ``fkrepro compare`` writes, for ``fkrepro check`` and for a paper.

        Args:
            folder: It is made if need be. A file of yours that is in the way gets a new name.

        Returns:
            The folder.
        """
        from fkrepro.report.canvas import render

        pictures = {f"compare.{suffix}": content for suffix, content in render(self.plot).items()}
        files = {"data/compare.csv": self._errors.to_csv(), **pictures, **ranking_files(self)}
        return save(folder, files, self._record)


def ranking_files(result: Comparison) -> dict[str, bytes]:
    """The ranking in its three forms. They follow from the data, and so stand outside data/."""
    latex = ranking_as_latex(result._ranking, result._labels, result._trials)
    return {
        "compare_ranking.txt": f"{result!r}\n".encode(),
        "compare_ranking.csv": result._ranking.to_csv(),
        "compare_ranking.tex": latex.encode(),
    }


def rank(errors: Table) -> Table:
    """In each cell, the estimators by the geometric mean of their RAE, with its 95% interval.

    An estimator shares the rank above it unless a paired test on the shared paths tells it from
    one of that rank, by more than round-off and the reference's noise. Diverged trials are
    counted, and stay in the mean.
    """
    others = [column for column in _ALSO_AVERAGED if column in errors.columns]
    axes = [c for c in errors.columns if c in {*LABELS, "dt"} - {"estimator", "trial"}]
    floor, rows = noise_floor(errors), []
    for cell, part in errors.groups(*axes):
        names = part.levels("estimator")
        for place, name in _places(names, part.cube("rae", "estimator", "trial"), floor):
            own = part.where(estimator=name)
            ranked = (place, name, *_estimate(own, floor), int((own["rae"] > DIVERGED).sum()))
            means = [floor if c == "noise_floor" else geometric_mean(own[c]) for c in others]
            rows.append((*cell.values(), *ranked, *means))
    return Table((*axes, *_RANKED, *others), rows)


def _estimate(trials: Table, floor: float) -> list[float]:
    """The geometric mean of one estimator's RAE, and the ends of its interval.

    All trials share one reference, so its error is in none of their differences. And its noise
    adds to an RAE: by the triangle inequality, up to the ``floor``.
    """
    mean, width = mean_interval(log_errors(trials["rae"]))
    if "reference_error" in trials.columns:
        width = np.hypot(width, _OF_REFERENCE * trials["reference_error"].max())
    with np.errstate(over="ignore"):
        rae, low, high = np.exp(mean + np.array([0, -width, width])).tolist()
    return [rae, max(low - floor, 0.0), high]


def _places(names: list[str], errors: Array, floor: float) -> Iterator[tuple[int, str]]:
    # Round-off must not decide the order either, or it would differ between machines.
    resolved = log_errors(np.maximum(errors, ROUND_OFF)).mean(axis=-1).round(8)
    order, place = np.argsort(resolved, kind="stable"), 1
    for position, e in enumerate(order):
        if any(_is_worse(errors[e], errors[other], floor) for other in order[place - 1 : position]):
            place = position + 1
        yield place, names[e]


def _is_worse(errors: Array, others: Array, floor: float) -> bool:
    alike = np.isclose(errors, others, rtol=ROUND_OFF, atol=ROUND_OFF)
    gap, width = mean_interval(np.where(alike, 0, log_errors(errors) - log_errors(others)))
    ours, theirs = geometric_mean(errors), geometric_mean(others)
    # The spread of a diverged estimator's errors can be so wide that no test would reject it.
    return bool((gap > width and ours - theirs > floor) or ours > DIVERGED >= theirs)
