"""Ranks the estimators of a sweep."""

from collections.abc import Iterator

import numpy as np

from fkrepro.numerics.arrays import ROUND_OFF, Array
from fkrepro.numerics.statistics import geometric_mean, log_errors, mean_interval
from fkrepro.results.columns import LABELS
from fkrepro.results.table import DIVERGED, Table, noise_floor

_RANKED = ("rank", "estimator", "rae", "low", "high", "diverged")
_ALSO_AVERAGED = ("centred_rae", "noise_floor")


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
        for ranked in _rank_cell(names, part.cube("rae", "estimator", "trial"), floor):
            own = part.where(estimator=ranked[1])
            means = [floor if c == "noise_floor" else geometric_mean(own[c]) for c in others]
            rows.append((*cell.values(), *ranked, *means))
    return Table((*axes, *_RANKED, *others), rows)


def _rank_cell(names: list[str], errors: Array, floor: float) -> Iterator[tuple[object, ...]]:
    means, widths = mean_interval(log_errors(errors))
    # Round-off must not decide the order either, or it would differ between machines.
    resolved = log_errors(np.maximum(errors, ROUND_OFF)).mean(axis=-1).round(8)
    order, place = np.argsort(resolved, kind="stable"), 1
    for position, e in enumerate(order):
        if any(_is_worse(errors[e], errors[other], floor) for other in order[place - 1 : position]):
            place = position + 1
        with np.errstate(over="ignore"):
            estimates = np.exp(means[e] + np.array([0, -widths[e], widths[e]])).tolist()
        yield place, names[e], *estimates, int((errors[e] > DIVERGED).sum())


def _is_worse(errors: Array, others: Array, floor: float) -> bool:
    alike = np.isclose(errors, others, rtol=ROUND_OFF, atol=ROUND_OFF)
    gap, width = mean_interval(np.where(alike, 0, log_errors(errors) - log_errors(others)))
    ours, theirs = geometric_mean(errors), geometric_mean(others)
    # The spread of a diverged estimator's errors can be so wide that no test would reject it.
    return bool((gap > width and ours - theirs > floor) or ours > DIVERGED >= theirs)
