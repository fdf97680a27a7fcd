"""Paired comparisons in the cells of Figure 2, and the two tests of Section 5.1.

Errors are compared as logarithms, since one diverged trial would decide a plain mean.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fkrepro.numerics.arrays import Array
from fkrepro.numerics.statistics import log_errors, mean_interval
from fkrepro.results.columns import EULER_MARUYAMA
from fkrepro.results.table import Table
from fkrepro.studies.claims.verdicts import Part

FEWEST_TRIALS = 5
"""With fewer, the spread is unknown, and a rare divergence has had no chance to show."""

PAPER_TRIALS = 20
MAJORITY = 0.75
SIGNIFICANT = 2.0
"""The factor between two errors that counts as significant, in either direction."""

TOLERATED = 1.05
"""An estimator that is shown to be worse by more than this factor does not do as well."""


@dataclass(frozen=True)
class Cells:
    """The errors of an estimator and of its rival on the same paths.

    Attributes:
        errors: With the axes (drift, basis size, sample count, trial).
        rival: Likewise.
    """

    errors: Array
    rival: Array

    @classmethod
    def of(cls, fig2: Table, name: str, rivals: tuple[str, ...] = EULER_MARUYAMA) -> "Cells":
        """The estimator ``name`` against whichever of ``rivals`` is best in each cell."""
        axes = ("drift", "basis_size", "samples", "trial")
        errors, *others = (fig2.where(estimator=n).cube("rae", *axes) for n in (name, *rivals))
        best = log_errors(np.array(others)).mean(axis=-1, keepdims=True).argmin(axis=0)
        return cls(errors, np.choose(best, others))

    def within(self, chosen: NDArray[np.bool_]) -> "Cells":
        """The cells that a mask over (basis size, sample count) chooses, under every drift."""
        return Cells(self.errors[:, chosen], self.rival[:, chosen])

    @property
    def log_ratio(self) -> Array:
        """Each cell's mean logarithm of the error over the rival's."""
        return mean_interval(self._differences)[0]

    @property
    def median_factor(self) -> float:
        """How many times lower than the rival's the error is in the median cell."""
        return float(np.exp(-np.median(self.log_ratio)))

    @property
    def wins(self) -> int:
        """How many cells are shown to be better."""
        return int((self.log_ratio + self._joint_width < 0).sum())

    def losses(self, factor: float = 1.0) -> int:
        """How many cells are shown to be worse by more than ``factor``."""
        return int((self.log_ratio - self._joint_width > np.log(factor)).sum())

    def not_shown_within(self, factor: float) -> int:
        """How many cells fail a one-sided 95% test of being less than ``factor`` times worse.

        A claim needs every cell to pass, so these tests need no correction for their number.
        """
        mean, width = mean_interval(self._differences, 0.90)
        return int((mean + width >= np.log(factor)).sum())

    @property
    def enough_trials(self) -> bool:
        return bool(self.errors.shape[-1] >= FEWEST_TRIALS)

    def never_worse(self) -> Part:
        """Non-inferiority in every cell. Finding no loss is not enough."""
        if not self.enough_trials:
            return None
        if self.losses(TOLERATED):
            return False
        return None if self.not_shown_within(SIGNIFICANT) else True

    def mostly_better(self) -> Part:
        """Superiority in most cells. With fewer trials than the paper, a miss may lack power."""
        if not self.enough_trials:
            return None
        needed, significant = MAJORITY * self.log_ratio.size, self.median_factor >= SIGNIFICANT
        if significant and self.wins >= needed:
            return True
        promising = significant and (self.log_ratio < 0).sum() >= needed
        return None if promising and self.errors.shape[-1] < PAPER_TRIALS else False

    def plain_means_agree(self) -> bool:
        """Whether no cell is significantly worse in the plain means that Figure 2 shows."""
        ours, theirs = (np.exp(log_errors(e)).mean(axis=-1) for e in (self.errors, self.rival))
        return bool((ours < SIGNIFICANT * theirs).all())

    @property
    def _differences(self) -> Array:
        return log_errors(self.errors) - log_errors(self.rival)

    @property
    def _joint_width(self) -> Array:
        """Half-widths with 95% confidence for all cells together, by Bonferroni's correction."""
        return mean_interval(self._differences, 1 - 0.05 / self.log_ratio.size)[1]
