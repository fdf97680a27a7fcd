"""Section 5, sentence by sentence, on the data of Figures 2 and 3."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.results.columns import EULER_MARUYAMA, TAYLOR
from fkrepro.results.table import DIVERGED, Table
from fkrepro.studies.claims.paired import (
    FEWEST_TRIALS,
    MAJORITY,
    SIGNIFICANT,
    TOLERATED,
    PairedErrors,
)
from fkrepro.studies.claims.verdicts import MEDIOCRE, Evidence, Finding, Part, claim

_PAIRED = (
    "Errors are compared on a log scale, though Figure 2 shows plain means, and are paired over "
    f"at least {FEWEST_TRIALS} trials, with 95% confidence for all cells together."
)
_UNSEEN = (
    "The sentence describes the authors' own Figure 2. We could not see that figure, and the text "
    "does not give its grid. What we found on our grid is among our own findings."
)
_NO_EVIDENCE = Finding({}, [], "It describes a figure that we could not see.")
# The limit that we report if no part of the grid passes a test.
_NONE_PASSES = 0
# An error is "orders of magnitude" behind another if it is this many times as large.
_ORDERS_OF_MAGNITUDE = 1e3


@claim("Section 5.1: in all cases the Taylor estimators do as well as the EM ones.", _UNSEEN)
def never_worse_on_their_grid(evidence: Evidence) -> Finding:
    """Record that this claim cannot be tested without the paper's grid."""
    return _NO_EVIDENCE


@claim("Section 5.1: in the vast majority of cases they do significantly better.", _UNSEEN)
def mostly_better_on_their_grid(evidence: Evidence) -> Finding:
    """Record that this claim cannot be tested without the paper's grid."""
    return _NO_EVIDENCE


@claim(
    "Ours: in every cell of our grid, the Taylor estimators do as well as the EM ones.",
    f"{_PAIRED} Against the better EM estimator, every cell is shown to be less than "
    f"{SIGNIFICANT:g} times worse (non-inferiority), and none is shown to be over "
    f"{TOLERATED - 1:.0%} worse. Each Taylor estimator is one part. We chose the factor "
    f"{SIGNIFICANT:g} after seeing the data, so the counts at {TOLERATED:g} are given too.",
)
def taylor_never_worse(evidence: Evidence) -> Finding:
    """Count the cells of Figure 2 in which a Taylor estimator is, or may be, worse than EM."""
    measured = {}
    holds = {}
    for name, paired in _taylor_against_em(evidence.tables["fig2"]).items():
        measured["cells"] = paired.cells
        measured[f"cells where {name} is worse"] = paired.losses(TOLERATED)
        for factor in (SIGNIFICANT, TOLERATED):
            doubtful = paired.not_shown_within(factor)
            measured[f"cells where {name} may be {factor:g} times worse"] = doubtful
        holds[name] = paired.never_worse()
    return Finding(measured, list(holds.values()), _remark_on_failures(evidence, holds))


@claim(
    "Ours: in the vast majority of those cells, they do significantly better.",
    f"{_PAIRED} At least {MAJORITY:.0%} of the cells beat the better EM estimator, and the median "
    f"cell does so by a factor of {SIGNIFICANT:g} or more. Each Taylor estimator is one part.",
)
def taylor_mostly_better(evidence: Evidence) -> Finding:
    """Measure in what share of Figure 2's cells each Taylor estimator beats EM, and by how much."""
    measured = {}
    holds = {}
    for name, paired in _taylor_against_em(evidence.tables["fig2"]).items():
        measured[f"share that {name} wins"] = paired.wins() / paired.cells
        measured[f"median factor of {name}"] = paired.median_factor
        holds[name] = paired.mostly_better()
    return Finding(measured, list(holds.values()), _remark_on_failures(evidence, holds))


@claim(
    "Ours: both of those hold with few enough functions, and with enough samples.",
    "The criteria of those claims hold for both Taylor estimators on the grid up to some basis "
    "size, and on the grid from some sample count. Each is one part. The limits are the widest "
    "that pass, so they describe these data; 0 means that none does. In plain means, the limit is "
    f"where a cell is first {SIGNIFICANT:g} times worse than the better EM estimator.",
)
def where_taylor_beats_em(evidence: Evidence) -> Finding:
    """Find up to which basis size, and from which sample count, Taylor beats EM in Figure 2.

    To beat EM, both Taylor estimators must be never worse than it, and mostly better.
    """
    fig2 = evidence.tables["fig2"]
    limits = _widest_limits(fig2, lambda paired: paired.never_worse() and paired.mostly_better())
    plain_limits = _widest_limits(fig2, PairedErrors.never_worse_in_plain_means)
    measured = {
        "most functions": limits.most_functions,
        "fewest samples": limits.fewest_samples,
        "most functions in plain means": plain_limits.most_functions,
        "fewest samples in plain means": plain_limits.fewest_samples,
    }

    # If no part of the grid passes, the claim is refuted (False) only if Taylor is shown to lose
    # in some cell. Otherwise it is undecided (None).
    has_loss = any(paired.never_worse() is False for paired in _taylor_against_em(fig2).values())
    if_none_passes: Part = False if has_loss else None
    parts = [
        if_none_passes if limit == _NONE_PASSES else True
        for limit in (limits.most_functions, limits.fewest_samples)
    ]

    regions = []
    if limits.most_functions != _NONE_PASSES:
        regions.append(f"at most {limits.most_functions} functions")
    if limits.fewest_samples != _NONE_PASSES:
        regions.append(f"at least {limits.fewest_samples:,} samples")
    remark = f"They hold with {', or '.join(regions)}." if regions else ""
    return Finding(measured, parts, remark)


@claim(
    "Section 5.1: with few samples, Taylor noiseless seems to beat re-estimate.",
    f"{_PAIRED} It wins more cells than it loses at the lowest sample count.",
)
def noiseless_wins_with_few_samples(evidence: Evidence) -> Finding:
    """Compare the two Taylor estimators in the cells of Figure 2 that have the fewest samples."""
    fig2 = evidence.tables["fig2"]
    rows = fig2.where(samples=fig2["samples"].min())
    return _wins_more_than_it_loses(rows, "taylor_noiseless", rival="taylor_reestimate")


@claim(
    "Section 5.1: with many samples, Taylor re-estimate seems to beat noiseless.",
    f"{_PAIRED} It wins more cells than it loses at the highest sample count.",
)
def reestimate_wins_with_many_samples(evidence: Evidence) -> Finding:
    """Compare the two Taylor estimators in the cells of Figure 2 that have the most samples."""
    fig2 = evidence.tables["fig2"]
    rows = fig2.where(samples=fig2["samples"].max())
    return _wins_more_than_it_loses(rows, "taylor_reestimate", rival="taylor_noiseless")


@claim(
    "Section 5.2: on the LQR problem, the Taylor estimators are near machine precision.",
    f"The RAE is at most {ROUND_OFF:g} at every step of every trial, under both drifts. "
    "Each Taylor estimator is one part.",
)
def taylor_exact_on_lqr(evidence: Evidence) -> Finding:
    """Measure the largest error of each Taylor estimator in Figure 3."""
    worst = {name: evidence.tables["fig3"].where(estimator=name)["rae"].max() for name in TAYLOR}
    measured = {f"worst RAE of {name}": rae for name, rae in worst.items()}
    return Finding(measured, [rae <= ROUND_OFF for rae in worst.values()])


@claim(
    "Section 5.2: on-policy, the EM estimators are mediocre, and orders of magnitude behind.",
    f"In every trial, the median RAE over the steps is from {MEDIOCRE.low:g} to {MEDIOCRE.high:g}, "
    "and over 1,000 times that of Taylor. Each EM estimator is one part.",
)
def em_mediocre_on_policy(evidence: Evidence) -> Finding:
    """Measure the EM estimators' errors in Figure 3 under the optimal drift, against Taylor's."""
    on_policy = evidence.tables["fig3"].where(drift="optimal")
    worst_taylor = max(_median_by_trial(on_policy, name).max() for name in TAYLOR)
    # In every trial, EM's error must lie in the range MEDIOCRE, and far above Taylor's worst.
    lower_limit = max(MEDIOCRE.low, _ORDERS_OF_MAGNITUDE * worst_taylor)
    medians = {name: _median_by_trial(on_policy, name) for name in EULER_MARUYAMA}
    measured = {f"median RAE of {name}": np.median(rae) for name, rae in medians.items()}
    parts = [lower_limit <= rae.min() and rae.max() <= MEDIOCRE.high for rae in medians.values()]
    return Finding(measured, parts)


@claim(
    "Section 5.2: off-policy, the EM estimators diverge quickly.",
    f"In every trial, the median RAE over the steps is above {DIVERGED:g}. "
    "Each EM estimator is one part.",
)
def em_diverges_off_policy(evidence: Evidence) -> Finding:
    """Check that each EM estimator diverges in Figure 3's off-policy trials, even in its best."""
    off_policy = evidence.tables["fig3"].where(drift="suboptimal")
    lowest = {name: _median_by_trial(off_policy, name).min() for name in EULER_MARUYAMA}
    measured = {f"lowest median RAE of {name}": rae for name, rae in lowest.items()}
    return Finding(measured, [rae > DIVERGED for rae in lowest.values()])


def _taylor_against_em(fig2: Table) -> dict[str, PairedErrors]:
    """Pair each Taylor estimator's errors with those of the better EM estimator in each cell."""
    return {name: PairedErrors.from_table(fig2, name, rivals=EULER_MARUYAMA) for name in TAYLOR}


def _remark_on_failures(evidence: Evidence, holds: Mapping[str, Part]) -> str:
    """Return a sentence that names the estimators for which a claim fails, or "" if none does."""
    failing = [evidence.label(name) for name, part in holds.items() if part is False]
    if not failing:
        return ""
    return f"It fails for {' and '.join(failing)}, on a grid that we pushed into breakdown."


class _Limits(NamedTuple):
    """A test passes up to this basis size, and also from this sample count, or `_NONE_PASSES`."""

    most_functions: int
    fewest_samples: int


def _widest_limits(fig2: Table, test: Callable[[PairedErrors], Part]) -> _Limits:
    """Return how much of the grid can be kept, so that both Taylor estimators pass ``test``.

    The grid is Figure 2's, of basis sizes by sample counts. One limit is the largest size such that
    the cells up to it pass. The other is the smallest count such that the cells from it on pass.
    A limit is `_NONE_PASSES` if there is no such size or count.
    """
    pairs = _taylor_against_em(fig2).values()
    sizes, samples = np.meshgrid(fig2.levels("basis_size"), fig2.levels("samples"), indexing="ij")

    def passes(mask: NDArray[np.bool_]) -> bool:
        """Return whether both Taylor estimators pass the test on the cells that ``mask`` keeps."""
        return all(test(paired.within(mask)) for paired in pairs)

    passing_sizes = [size for size in np.unique(sizes) if passes(sizes <= size)]
    passing_counts = [count for count in np.unique(samples) if passes(samples >= count)]
    return _Limits(
        most_functions=int(max(passing_sizes, default=_NONE_PASSES)),
        fewest_samples=int(min(passing_counts, default=_NONE_PASSES)),
    )


def _wins_more_than_it_loses(fig2: Table, name: str, rival: str) -> Finding:
    """Return the finding on whether the estimator ``name`` wins more cells than ``rival`` does."""
    paired = PairedErrors.from_table(fig2, name, rivals=(rival,))
    wins = paired.wins()
    losses = paired.losses()
    # Beside a diverged rival, the size of a ratio means nothing.
    ratios = np.exp(paired.mean_log_ratio.clip(-np.log(DIVERGED), np.log(DIVERGED)))
    measured = {
        "wins": wins,
        "losses": losses,
        "cells": paired.cells,
        "lowest error ratio": ratios.min(),
        "highest error ratio": ratios.max(),
    }

    remark = f"Of {paired.cells} cells it wins {wins} and loses {losses}."
    if wins > 0 and losses > 0:
        remark += (
            f" Its error is from {1 - ratios.min():.0%} lower to {ratios.max() - 1:.0%} higher."
        )
    is_decided = paired.trials >= FEWEST_TRIALS and wins != losses
    holds = (wins > losses) if is_decided else None
    return Finding(measured, [holds], remark)


def _median_by_trial(fig3: Table, name: str) -> Array:
    """Return the median over the steps of an estimator's RAE, for each trial."""
    return np.median(fig3.where(estimator=name).cube("rae", "trial", "step"), axis=1)
