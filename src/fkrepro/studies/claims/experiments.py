"""Section 5, sentence by sentence, on the data of Figures 2 and 3."""

from typing import SupportsFloat

import numpy as np

from fkrepro.numerics.arrays import Array
from fkrepro.numerics.statistics import log_errors, mean_interval
from fkrepro.results.table import DIVERGED, ROUND_OFF, Table
from fkrepro.studies.claims.verdicts import (
    EULER_MARUYAMA,
    MEDIOCRE,
    TAYLOR,
    Evidence,
    Finding,
    claim,
)

_PAIRED = "Paired over trials, with 95% confidence for all cells together"


@claim(
    "Section 5.1: in all cases the Taylor estimators do as well as the Euler-Maruyama ones.",
    f"{_PAIRED}, no cell of Figure 2 is over 5% worse than the better EM estimator. "
    "Each Taylor estimator is one part.",
)
def taylor_never_worse(evidence: Evidence) -> Finding:
    fig2 = evidence.tables["fig2"]
    ratios = {name: _against_better_em(fig2, name) for name in TAYLOR}
    worse = {name: (low > np.log(1.05)).sum() for name, (low, _, _) in ratios.items()}
    measured = {f"cells where {name} is worse": count for name, count in worse.items()}
    return Finding(
        {**measured, "cells": len(ratios[TAYLOR[0]][0])}, [n == 0 for n in worse.values()]
    )


@claim(
    "Section 5.1: in the vast majority of cases they do significantly better.",
    f"{_PAIRED}, at least 3/4 of the cells beat the better EM estimator, and the median cell "
    "does so by a factor of 2 or more. Each Taylor estimator is one part.",
)
def taylor_mostly_better(evidence: Evidence) -> Finding:
    measured: dict[str, SupportsFloat] = {}
    parts = []
    for name in TAYLOR:
        _, ratio, high = _against_better_em(evidence.tables["fig2"], name)
        share, factor = np.mean(high < 0), np.exp(-np.median(ratio))
        measured |= {f"share that {name} wins": share, f"median factor of {name}": factor}
        parts.append(share >= 0.75 and factor >= 2)
    return Finding(measured, parts)


@claim(
    "Section 5.1: with few samples, Taylor noiseless beats re-estimate.",
    f"{_PAIRED}, it wins more cells than it loses at the lowest sample count.",
)
def noiseless_wins_with_few_samples(evidence: Evidence) -> Finding:
    fig2 = evidence.tables["fig2"]
    return _duel(fig2.where(samples=fig2["samples"].min()), *TAYLOR)


@claim(
    "Section 5.1: with many samples, Taylor re-estimate beats noiseless.",
    f"{_PAIRED}, it wins more cells than it loses at the highest sample count.",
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


def _logs(fig2: Table, name: str) -> Array:
    """``(cells, trials)``."""
    cube = fig2.where(estimator=name).cube("rae", "drift", "basis_size", "samples", "trial")
    return log_errors(cube.reshape(-1, cube.shape[-1]))


def _paired(differences: Array) -> tuple[Array, Array, Array]:
    """Each cell's mean log ratio between its lower and upper Bonferroni limits."""
    mean, width = mean_interval(differences, 1 - 0.05 / len(differences))
    return mean - width, mean, mean + width


def _against_better_em(fig2: Table, name: str) -> tuple[Array, Array, Array]:
    first, second = (_logs(fig2, rival) for rival in EULER_MARUYAMA)
    better = np.where((first.mean(axis=1) <= second.mean(axis=1))[:, None], first, second)
    return _paired(_logs(fig2, name) - better)


def _duel(fig2: Table, favourite: str, rival: str) -> Finding:
    low, ratio, high = _paired(_logs(fig2, favourite) - _logs(fig2, rival))
    wins, losses = (high < 0).sum(), (low > 0).sum()
    measured = {"wins": wins, "losses": losses, "cells": len(ratio)}
    return Finding({**measured, "best factor": np.exp(-ratio.min())}, [wins > losses])


def _medians(fig3: Table, name: str) -> Array:
    medians: Array = np.median(fig3.where(estimator=name).cube("rae", "trial", "step"), axis=1)
    return medians
