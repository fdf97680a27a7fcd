"""Paired tests of one estimator against a rival, in every cell of Figure 2's grid.

A cell is one drift, basis size and sample count. Errors are compared as logarithms, since one
diverged trial would decide a plain mean.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fkrepro.numerics.arrays import Array
from fkrepro.numerics.statistics import log_errors, mean_interval
from fkrepro.results.table import Table
from fkrepro.studies.claims.verdicts import Part

FEWEST_TRIALS = 5
"""With fewer, the spread is unknown, and a rare divergence has had no chance to show."""

PAPER_TRIALS = 20
"""The paper's Figure 2 has this many trials in each cell."""

MAJORITY = 0.75
"""The share of the cells that we take for the paper's "vast majority"."""

SIGNIFICANT = 2.0
"""The factor between two errors that counts as significant, in either direction."""

TOLERATED = 1.05
"""An estimator that is shown to be worse by more than this factor does not do as well."""

_FALSE_ALARM = 0.05
"""The chance that a test shows what is not so."""


@dataclass(frozen=True)
class PairedErrors:
    """The errors of an estimator and of its rival on the same paths.

    The last axis of both holds the trials, and the others index the cells.
    """

    errors: Array
    rival_errors: Array

    @classmethod
    def from_table(cls, fig2: Table, name: str, rivals: tuple[str, ...]) -> "PairedErrors":
        """Pair the estimator ``name``'s errors in Figure 2 with those of the best of ``rivals``.

        The best rival is chosen for each drift, basis size and sample count, by its mean log error.
        The result has the axes (drift, basis size, sample count, trial).
        """

        def errors_of(estimator: str) -> Array:
            """Return an estimator's RAE by drift, basis size, sample count and trial."""
            rows = fig2.where(estimator=estimator)
            return rows.cube("rae", "drift", "basis_size", "samples", "trial")

        # This has a first axis for the rivals, before the four of `errors_of`.
        errors_by_rival = np.array([errors_of(rival) for rival in rivals])
        mean_log_errors = log_errors(errors_by_rival).mean(axis=-1, keepdims=True)
        best_rival = mean_log_errors.argmin(axis=0)  # its index in each cell, alike for all trials
        errors_of_best_rival = np.choose(best_rival, errors_by_rival)
        return cls(errors_of(name), rival_errors=errors_of_best_rival)

    def within(self, mask: NDArray[np.bool_]) -> "PairedErrors":
        """Return the errors at only some basis sizes and sample counts, under every drift.

        ``mask`` is ``(basis sizes, sample counts)``, and is true for those to keep.
        """
        return PairedErrors(self.errors[:, mask], self.rival_errors[:, mask])

    @property
    def trials(self) -> int:
        """The number of trials in each cell."""
        return int(self.errors.shape[-1])

    @property
    def cells(self) -> int:
        """The number of cells, each of which is one drift, basis size and sample count."""
        return self.errors.size // self.trials

    @property
    def mean_log_ratio(self) -> Array:
        """Each cell's mean of log(error / rival's error). It is negative where the rival loses."""
        means: Array = self._log_ratios.mean(axis=-1)
        return means

    @property
    def median_factor(self) -> float:
        """The rival's error divided by the estimator's, in the median over the cells."""
        return float(np.exp(-np.median(self.mean_log_ratio)))

    def wins(self) -> int:
        """Count the cells in which the estimator's error is significantly below the rival's."""
        upper_limits = self.mean_log_ratio + self._joint_margin
        return int(np.count_nonzero(upper_limits < 0))

    def losses(self, factor: float = 1.0) -> int:
        """Count the cells where the error is significantly above ``factor`` times the rival's."""
        lower_limits = self.mean_log_ratio - self._joint_margin
        return int(np.count_nonzero(lower_limits > np.log(factor)))

    def not_shown_within(self, factor: float) -> int:
        """Count the cells in which we cannot rule out an error of ``factor`` times the rival's.

        Each cell has a one-sided t-test at 95%. A claim needs every cell to pass, so these tests
        need no correction for their number.
        """
        # The upper end of a two-sided 90% interval is a one-sided 95% bound.
        mean, margin = mean_interval(self._log_ratios, confidence=1 - 2 * _FALSE_ALARM)
        return int(np.count_nonzero(mean + margin >= np.log(factor)))

    def never_worse(self) -> Part:
        """Test that the estimator does as well as its rival in every cell (non-inferiority).

        Return ``False`` if in some cell its error is significantly above `TOLERATED` times the
        rival's. Return ``True`` if in every cell it is significantly below `SIGNIFICANT` times the
        rival's. Otherwise, or with too few trials, the test is undecided and returns ``None``.
        """
        if self.trials < FEWEST_TRIALS:
            return None
        if self.losses(TOLERATED) > 0:
            return False
        if self.not_shown_within(SIGNIFICANT) > 0:
            return None
        return True

    def mostly_better(self) -> Part:
        """Test that the estimator significantly beats its rival in the share `MAJORITY` of cells.

        In the median cell, its error must also be lower by the factor `SIGNIFICANT`. Return
        ``None`` if there are fewer than `FEWEST_TRIALS` trials. Return ``None`` also if it leads in
        enough cells, but not significantly, and we ran fewer trials than the paper did.
        """
        if self.trials < FEWEST_TRIALS:
            return None
        if self.median_factor < SIGNIFICANT:
            return False
        needed = MAJORITY * self.cells
        if self.wins() >= needed:
            return True
        # A win must be significant. To be ahead, a lower geometric mean error is enough.
        cells_ahead = np.count_nonzero(self.mean_log_ratio < 0)
        if cells_ahead >= needed and self.trials < PAPER_TRIALS:
            return None
        return False

    def never_worse_in_plain_means(self) -> bool:
        """Return whether every cell's mean error is under `SIGNIFICANT` times the rival's.

        These are arithmetic means over the trials, as Figure 2 shows them.
        """
        # `log_errors` caps an error that has overflowed, so exp gives back finite errors.
        means = np.exp(log_errors(self.errors)).mean(axis=-1)
        rival_means = np.exp(log_errors(self.rival_errors)).mean(axis=-1)
        return bool((means < SIGNIFICANT * rival_means).all())

    @property
    def _log_ratios(self) -> Array:
        """The logarithm of the error over the rival's, in each cell and trial."""
        return log_errors(self.errors) - log_errors(self.rival_errors)

    @property
    def _joint_margin(self) -> Array:
        """The half-width of the interval around each cell's `mean_log_ratio`.

        By Bonferroni's correction, the intervals of all cells hold together with 95% confidence.
        """
        _, margin = mean_interval(self._log_ratios, confidence=1 - _FALSE_ALARM / self.cells)
        return margin
