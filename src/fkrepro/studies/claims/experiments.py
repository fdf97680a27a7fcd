"""Section 5, sentence by sentence, on the data of Figures 2 and 3.

Errors are compared as logarithms, since one diverged trial would decide a plain mean.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import SupportsFloat

import numpy as np
from numpy.typing import NDArray

from fkrepro.numerics.arrays import ROUND_OFF, Array
from fkrepro.numerics.statistics import log_errors, mean_interval
from fkrepro.results.columns import EULER_MARUYAMA, TAYLOR
from fkrepro.results.table import DIVERGED, Table
from fkrepro.studies.claims.verdicts import MEDIOCRE, Evidence, Finding, Part, claim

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

    Both have the axes (drift, basis size, sample count, trial).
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


_PAIRED = (
    "Errors are compared on a log scale, though Figure 2 shows plain means, and are paired over "
    f"at least {FEWEST_TRIALS} trials, with 95% confidence for all cells together."
)


_UNSEEN = (
    "The sentence describes the authors' own Figure 2. We could not see that figure, and the text "
    "does not give its grid. What we found on our grid is among our own findings."
)
_NO_EVIDENCE = Finding({}, [], "It describes a figure that we could not see.")


@claim("Section 5.1: in all cases the Taylor estimators do as well as the EM ones.", _UNSEEN)
def never_worse_on_their_grid(evidence: Evidence) -> Finding:
    return _NO_EVIDENCE


@claim("Section 5.1: in the vast majority of cases they do significantly better.", _UNSEEN)
def mostly_better_on_their_grid(evidence: Evidence) -> Finding:
    return _NO_EVIDENCE


@claim(
    "Ours: in every cell of our grid, the Taylor estimators do as well as the EM ones.",
    f"{_PAIRED} Against the better EM estimator, every cell is shown to be less than "
    f"{SIGNIFICANT:g} times worse (non-inferiority), and none is shown to be over "
    f"{TOLERATED - 1:.0%} worse. Each Taylor estimator is one part. We chose the factor "
    f"{SIGNIFICANT:g} after seeing the data, so the counts at {TOLERATED:g} are given too.",
)
def taylor_never_worse(evidence: Evidence) -> Finding:
    grids = _against_em(evidence)
    measured = {"cells": grids[TAYLOR[0]].log_ratio.size}
    for name, cells in grids.items():
        measured[f"cells where {name} is worse"] = cells.losses(TOLERATED)
        for factor in (SIGNIFICANT, TOLERATED):
            doubtful = cells.not_shown_within(factor)
            measured[f"cells where {name} may be {factor:g} times worse"] = doubtful
    return _on_our_grid(evidence, measured, [cells.never_worse() for cells in grids.values()])


@claim(
    "Ours: in the vast majority of those cells, they do significantly better.",
    f"{_PAIRED} At least {MAJORITY:.0%} of the cells beat the better EM estimator, and the median "
    f"cell does so by a factor of {SIGNIFICANT:g} or more. Each Taylor estimator is one part.",
)
def taylor_mostly_better(evidence: Evidence) -> Finding:
    grids, measured = _against_em(evidence), {}
    for name, cells in grids.items():
        measured[f"share that {name} wins"] = cells.wins / cells.log_ratio.size
        measured[f"median factor of {name}"] = cells.median_factor
    return _on_our_grid(evidence, measured, [cells.mostly_better() for cells in grids.values()])


@claim(
    "Ours: both of those hold with few enough functions, and with enough samples.",
    "The criteria of those claims hold for both Taylor estimators on the grid up to some basis "
    "size, and on the grid from some sample count. Each is one part. The limits are the widest "
    "that pass, so they describe these data; 0 means that none does. In plain means, the limit is "
    f"where a cell is first {SIGNIFICANT:g} times worse than the better EM estimator.",
)
def where_taylor_beats_em(evidence: Evidence) -> Finding:
    fig2, grids = evidence.tables["fig2"], _against_em(evidence).values()
    sizes, samples = np.meshgrid(fig2.levels("basis_size"), fig2.levels("samples"), indexing="ij")

    def limits(holds: Callable[[Cells], Part]) -> tuple[int, int]:
        small = (n for n in np.unique(sizes) if all(holds(g.within(sizes <= n)) for g in grids))
        rich = (m for m in np.unique(samples) if all(holds(g.within(samples >= m)) for g in grids))
        return int(max(small, default=0)), int(min(rich, default=0))

    most, fewest = limits(lambda cells: cells.never_worse() and cells.mostly_better())
    plain = limits(Cells.plain_means_agree)
    measured = {"most functions": most, "fewest samples": fewest}
    measured |= {f"{name} in plain means": n for name, n in zip(measured, plain, strict=True)}
    fails = False if any(g.never_worse() is False for g in grids) else None
    regions = [f"at most {most} functions"] * bool(most)
    regions += [f"at least {fewest:,} samples"] * bool(fewest)
    remark = f"They hold with {', or '.join(regions)}." if regions else ""
    return Finding(measured, [True if limit else fails for limit in (most, fewest)], remark)


@claim(
    "Section 5.1: with few samples, Taylor noiseless seems to beat re-estimate.",
    f"{_PAIRED} It wins more cells than it loses at the lowest sample count.",
)
def noiseless_wins_with_few_samples(evidence: Evidence) -> Finding:
    fig2 = evidence.tables["fig2"]
    return _duel(fig2.where(samples=fig2["samples"].min()), *TAYLOR)


@claim(
    "Section 5.1: with many samples, Taylor re-estimate seems to beat noiseless.",
    f"{_PAIRED} It wins more cells than it loses at the highest sample count.",
)
def reestimate_wins_with_many_samples(evidence: Evidence) -> Finding:
    fig2 = evidence.tables["fig2"]
    return _duel(fig2.where(samples=fig2["samples"].max()), *TAYLOR[::-1])


@claim(
    "Section 5.2: on the LQR problem, the Taylor estimators are near machine precision.",
    f"The RAE is at most {ROUND_OFF:g} at every step of every trial, under both drifts. "
    "Each Taylor estimator is one part.",
)
def taylor_exact_on_lqr(evidence: Evidence) -> Finding:
    worst = {name: evidence.tables["fig3"].where(estimator=name)["rae"].max() for name in TAYLOR}
    measured = {f"worst RAE of {name}": rae for name, rae in worst.items()}
    return Finding(measured, [rae <= ROUND_OFF for rae in worst.values()])


@claim(
    "Section 5.2: on-policy, the EM estimators are mediocre, and orders of magnitude behind.",
    f"In every trial, the median RAE over the steps is from {MEDIOCRE[0]:g} to {MEDIOCRE[1]:g}, "
    "and over 1,000 times that of Taylor. Each EM estimator is one part.",
)
def em_mediocre_on_policy(evidence: Evidence) -> Finding:
    on_policy = evidence.tables["fig3"].where(drift="optimal")
    taylor = max(_medians(on_policy, name).max() for name in TAYLOR)
    medians = {name: _medians(on_policy, name) for name in EULER_MARUYAMA}
    lowest = max(MEDIOCRE[0], 1e3 * taylor)
    parts = [lowest <= rae.min() and rae.max() <= MEDIOCRE[1] for rae in medians.values()]
    return Finding({f"median RAE of {n}": np.median(rae) for n, rae in medians.items()}, parts)


@claim(
    "Section 5.2: off-policy, the EM estimators diverge quickly.",
    f"In every trial, the median RAE over the steps is above {DIVERGED:g}. "
    "Each EM estimator is one part.",
)
def em_diverges_off_policy(evidence: Evidence) -> Finding:
    off_policy = evidence.tables["fig3"].where(drift="suboptimal")
    lowest = {name: _medians(off_policy, name).min() for name in EULER_MARUYAMA}
    measured = {f"lowest median RAE of {name}": rae for name, rae in lowest.items()}
    return Finding(measured, [rae > DIVERGED for rae in lowest.values()])


def _against_em(evidence: Evidence) -> dict[str, Cells]:
    return {name: Cells.of(evidence.tables["fig2"], name) for name in TAYLOR}


def _on_our_grid(
    evidence: Evidence, measured: Mapping[str, SupportsFloat], parts: list[Part]
) -> Finding:
    failing = [evidence.label(n) for n, holds in zip(TAYLOR, parts, strict=True) if holds is False]
    remark = f"It fails for {' and '.join(failing)}, on a grid that we pushed into breakdown."
    return Finding(measured, parts, remark if failing else "")


def _duel(fig2: Table, favourite: str, rival: str) -> Finding:
    cells = Cells.of(fig2, favourite, (rival,))
    wins, losses, count = cells.wins, cells.losses(), cells.log_ratio.size
    # Beside a diverged rival, the size of a ratio means nothing.
    ratios = np.exp(cells.log_ratio.clip(-np.log(DIVERGED), np.log(DIVERGED)))
    lowest, highest = ratios.min(), ratios.max()
    measured = {"wins": wins, "losses": losses, "cells": count}
    remark = f"Of {count} cells it wins {wins} and loses {losses}."
    if wins and losses:
        remark += f" Its error is from {1 - lowest:.0%} lower to {highest - 1:.0%} higher."
    measured |= {"lowest error ratio": lowest, "highest error ratio": highest}
    holds = wins > losses if cells.enough_trials and wins != losses else None
    return Finding(measured, [holds], remark)


def _medians(fig3: Table, name: str) -> Array:
    return np.median(fig3.where(estimator=name).cube("rae", "trial", "step"), axis=1)
