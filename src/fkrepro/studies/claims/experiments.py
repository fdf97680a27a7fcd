"""Section 5, sentence by sentence, on the data of Figures 2 and 3.

A cell of Figure 2 is one drift, basis size and sample count. The criteria call it a setting. EM is
short for Euler-Maruyama, and the RAE is the paper's relative absolute error.
"""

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
    "In each setting of our Figure 2, a paired t-test over the trials compares the logarithms of "
    "two estimators' errors. An estimator wins or loses a setting if the difference is "
    "significant, with 95% confidence for all settings together. The test needs at least "
    f"{FEWEST_TRIALS} trials."
)
_UNSEEN = (
    "This sentence describes the authors' Figure 2. We had only the paper's text, which does not "
    "give that figure's basis sizes and sample counts. We test the same statement on our own "
    "Figure 2, among our own findings below."
)
_NO_EVIDENCE = Finding({}, [], "It describes a figure that we could not see.")
# The limit that we report if no part of the grid passes a test.
_NONE_PASSES = 0
# An error is "orders of magnitude" behind another if it is this many times as large.
_ORDERS_OF_MAGNITUDE = 1e3


@claim("Section 5.1: in all cases the Taylor estimators do as well as the EM ones.", _UNSEEN)
def never_worse_on_their_grid(evidence: Evidence) -> Finding:
    """Return "untestable", since we do not know the sizes in the paper's own Figure 2."""
    return _NO_EVIDENCE


@claim(
    "Section 5.1: in the vast majority of cases the Taylor estimators do significantly better.",
    _UNSEEN,
)
def mostly_better_on_their_grid(evidence: Evidence) -> Finding:
    """Return "untestable", since we do not know the sizes in the paper's own Figure 2."""
    return _NO_EVIDENCE


@claim(
    "Ours: in every setting of our Figure 2, the Taylor estimators do as well as the EM ones.",
    f"{_PAIRED} We compare each Taylor estimator with the better EM estimator of the setting. Its "
    f"error must nowhere be significantly more than {TOLERATED - 1:.0%} larger. It must also be "
    f"significantly less than {SIGNIFICANT:g} times as large everywhere (a test of "
    f"non-inferiority). We chose the factor {SIGNIFICANT:g} after seeing the data, so we also give "
    f"the counts for the factor {TOLERATED:g}.",
)
def taylor_never_worse(evidence: Evidence) -> Finding:
    """Check that each Taylor estimator does as well as EM at every drift and size of Figure 2.

    We count the cells in which it is shown to be worse, and those in which that cannot be ruled
    out.
    """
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
    "Ours: in the vast majority of those settings, the Taylor estimators do significantly better.",
    f"{_PAIRED} Each Taylor estimator must win at least {MAJORITY:.0%} of the settings against the "
    "better EM estimator. In the median setting, its error must be smaller by a factor of at "
    f"least {SIGNIFICANT:g}.",
)
def taylor_mostly_better(evidence: Evidence) -> Finding:
    """Check that each Taylor estimator beats EM at most drifts and sizes of Figure 2.

    We measure the share of the cells that it wins, and the ratio of the errors in the median cell.
    """
    measured = {}
    holds = {}
    for name, paired in _taylor_against_em(evidence.tables["fig2"]).items():
        measured[f"share that {name} wins"] = paired.wins() / paired.cells
        measured[f"median factor of {name}"] = paired.median_factor
        holds[name] = paired.mostly_better()
    return Finding(measured, list(holds.values()), _remark_on_failures(evidence, holds))


@claim(
    "Ours: the last two statements hold if the basis is small enough, or there are enough samples.",
    "We look for the largest basis size up to which both Taylor estimators pass the last two "
    "tests. We also look for the smallest sample count from which they pass. Both limits must "
    "exist, and a missing one is shown as 0. They describe these data, and are no general rule. "
    "The limits in plain means come from a simpler test on the numbers that Figure 2 prints: a "
    f"Taylor estimator's error must be less than {SIGNIFICANT:g} times the better EM estimator's.",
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
    remark = f"They hold with {', and also with '.join(regions)}." if regions else ""
    return Finding(measured, parts, remark)


@claim(
    "Section 5.1: with few samples, Taylor noiseless seems to beat re-estimate.",
    f"{_PAIRED} With the fewest samples, Taylor noiseless must win more settings than it loses.",
)
def noiseless_wins_with_few_samples(evidence: Evidence) -> Finding:
    """Compare the two Taylor estimators in the cells of Figure 2 that have the fewest samples."""
    fig2 = evidence.tables["fig2"]
    rows = fig2.where(samples=fig2["samples"].min())
    return _wins_more_than_it_loses(rows, "taylor_noiseless", rival="taylor_reestimate")


@claim(
    "Section 5.1: with many samples, Taylor re-estimate seems to beat noiseless.",
    f"{_PAIRED} With the most samples, Taylor re-estimate must win more settings than it loses.",
)
def reestimate_wins_with_many_samples(evidence: Evidence) -> Finding:
    """Compare the two Taylor estimators in the cells of Figure 2 that have the most samples."""
    fig2 = evidence.tables["fig2"]
    rows = fig2.where(samples=fig2["samples"].max())
    return _wins_more_than_it_loses(rows, "taylor_reestimate", rival="taylor_noiseless")


@claim(
    "Section 5.2: on the LQR problem, the Taylor estimators are near machine precision.",
    f"In our Figure 3, the RAE of each Taylor estimator must be at most {ROUND_OFF:g} at every "
    "step of every trial, under both drifts.",
)
def taylor_exact_on_lqr(evidence: Evidence) -> Finding:
    """Measure the largest error of each Taylor estimator in Figure 3."""
    worst = {name: evidence.tables["fig3"].where(estimator=name)["rae"].max() for name in TAYLOR}
    measured = {f"worst RAE of {name}": rae for name, rae in worst.items()}
    return Finding(measured, [rae <= ROUND_OFF for rae in worst.values()])


@claim(
    "Section 5.2: on-policy, the EM estimators are mediocre, and orders of magnitude behind.",
    "We take each EM estimator's median RAE over the steps of our Figure 3. In every trial it must "
    f"lie between {MEDIOCRE.low:g} and {MEDIOCRE.high:g}, and be over 1,000 times that of the "
    "Taylor estimators.",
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
    "We take each EM estimator's median RAE over the steps of our Figure 3. In every trial it must "
    f"be above {DIVERGED:,.0f}.",
)
def em_diverges_off_policy(evidence: Evidence) -> Finding:
    """Check that each EM estimator diverges in Figure 3's off-policy trials, even in its best."""
    off_policy = evidence.tables["fig3"].where(drift="suboptimal")
    lowest = {name: _median_by_trial(off_policy, name).min() for name in EULER_MARUYAMA}
    measured = {f"lowest median RAE of {name}": rae for name, rae in lowest.items()}
    return Finding(measured, [rae > DIVERGED for rae in lowest.values()])


def _taylor_against_em(fig2: Table) -> dict[str, PairedErrors]:
    """Return each Taylor estimator's errors in Figure 2, paired with those of the better EM one.

    Which of the two EM estimators is better is decided for each drift, basis size and sample count.
    """
    return {name: PairedErrors.from_table(fig2, name, rivals=EULER_MARUYAMA) for name in TAYLOR}


def _remark_on_failures(evidence: Evidence, holds: Mapping[str, Part]) -> str:
    """Return a remark that names the estimators for which a claim fails, or "" if there are none.

    ``holds`` says whether the claim holds for each estimator. ``None`` is undecided, and no
    failure.
    """
    failing = [evidence.label(name) for name, part in holds.items() if part is False]
    if not failing:
        return ""
    return (
        f"It fails for {' and '.join(failing)}. Our settings include some with too few samples "
        "for their basis, on purpose."
    )


class _Limits(NamedTuple):
    """A test passes up to this basis size, and also from this sample count, or `_NONE_PASSES`."""

    most_functions: int
    fewest_samples: int


def _widest_limits(fig2: Table, test: Callable[[PairedErrors], Part]) -> _Limits:
    """Return the largest basis size, and the smallest sample count, that let Taylor pass ``test``.

    The test compares a Taylor estimator with EM on a part of Figure 2, and both Taylor estimators
    must pass. For the size, that part is all bases up to it, at every sample count. For the count,
    it is all counts from it on, with every basis. A limit is `_NONE_PASSES` if no such part passes.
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
    """Test whether the estimator ``name`` beats ``rival`` more often than it loses to it.

    There is one paired test for each drift, basis size and sample count in ``fig2``. The finding is
    undecided if the wins equal the losses, or if there are too few trials.
    """
    paired = PairedErrors.from_table(fig2, name, rivals=(rival,))
    wins = paired.wins()
    losses = paired.losses()
    # If either estimator diverged, the size of the ratio means nothing, so we cap it.
    ratios = np.exp(paired.mean_log_ratio.clip(-np.log(DIVERGED), np.log(DIVERGED)))
    measured = {
        "wins": wins,
        "losses": losses,
        "cells": paired.cells,
        "lowest error ratio": ratios.min(),
        "highest error ratio": ratios.max(),
    }

    remark = (
        f"It is significantly better in {wins} of {paired.cells} settings, and significantly worse "
        f"in {losses or 'none'}."
    )
    if wins > 0 and losses > 0:
        remark += (
            f" Its error ranges from {1 - ratios.min():.0%} lower to {ratios.max() - 1:.0%} higher."
        )
    is_decided = paired.trials >= FEWEST_TRIALS and wins != losses
    holds = (wins > losses) if is_decided else None
    return Finding(measured, [holds], remark)


def _median_by_trial(fig3: Table, name: str) -> Array:
    """Return the median over the steps of an estimator's RAE, for each trial."""
    return np.median(fig3.where(estimator=name).cube("rae", "trial", "step"), axis=1)
