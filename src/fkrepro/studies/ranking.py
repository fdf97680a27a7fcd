"""Ranks the estimators of a sweep."""

from collections.abc import Iterator

import numpy as np

from fkrepro.numerics.arrays import ROUND_OFF, Array
from fkrepro.numerics.statistics import geometric_mean, log_errors, mean_interval
from fkrepro.results.columns import LABELS
from fkrepro.results.table import DIVERGED, Table, noise_floor

_RANKED = ("rank", "estimator", "rae", "low", "high", "diverged")
_ALSO_AVERAGED = ("centred_rae", "noise_floor")
# Student's 97.5% quantile for the jackknife's twenty groups.
_OF_REFERENCE = 2.09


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
