"""Tabulates a study of convergence: the errors at every grid and sample count, with none left out.

`studies/rates.py` fits one order to each of these curves.
"""

import math
from itertools import pairwise

import numpy as np

from fkrepro.core.measures import MEASURES, START_VALUE, Measure
from fkrepro.numerics.statistics import geometric_mean
from fkrepro.results.columns import LABELS
from fkrepro.results.table import Row, Table, records
from fkrepro.studies.rates import CURVE_COLUMNS, VARIED_COLUMNS, counts_in, trials_by_count

_FIRST_COLUMNS = ("estimator", "drift", "varied", "value", "error", "order")
_SIZE_COLUMNS = ("basis", "basis_size", "samples", "steps")


def convergence(errors: Table, seconds: Table, measure: Measure) -> Table:
    """Tabulate each estimator's mean error at every number of steps, and at every sample count.

    While one of the two varies, the other is at its largest. A row also has the order of
    convergence since the row before, the fitted value at x₀, and the time of a pass from
    ``seconds``.

    Each measure in ``errors`` gets two columns, NAME and NAME_order. The columns ``error`` and
    ``order`` repeat those of ``measure``.
    """
    names = [name for name in MEASURES if name in errors.columns]
    columns = [*_FIRST_COLUMNS, *(column for column in _SIZE_COLUMNS if column in errors.columns)]
    columns += [START_VALUE.name, "start_deviation", "seconds"]
    for name in names:
        columns += [name, f"{name}_order"]

    rows = []
    for varied in VARIED_COLUMNS:
        if len(counts_in(errors, varied)) < 2:
            continue
        for _, curve_errors in errors.groups(*CURVE_COLUMNS):
            for point in _curve(curve_errors, seconds, varied, names):
                point["error"] = point[measure.name]
                point["order"] = point[f"{measure.name}_order"]
                rows.append(tuple(point[column] for column in columns))
    return Table(tuple(columns), rows)


def _curve(errors: Table, seconds: Table, varied: str, measure_names: list[str]) -> list[Row]:
    """Return one estimator's row at each number of ``varied`` steps or samples, in rising order.

    For each of the measures, a row has the geometric mean over the trials, and the order at which
    that fell from the row before. The first row's orders are NaN. A row also has the fitted value
    at x₀, the time of a pass from ``seconds``, and the number of steps or samples as its ``value``.
    """
    points = []
    for count, trials in trials_by_count(errors, varied).items():
        first_trial = records(trials)[0]  # all have the same estimator, drift and sizes
        labels = {column: cell for column, cell in first_trial.items() if column in LABELS}
        point = labels | _start_value(trials)
        point |= {"varied": varied, "value": count, "seconds": _time_of(labels, seconds)}
        for name in measure_names:
            point[name] = geometric_mean(trials[name])
            point[f"{name}_order"] = math.nan
        points.append(point)

    # If error = C·count^(-order), the order is the fall of log error over the rise of log count.
    for before, point in pairwise(points):
        refinement = math.log(point["value"] / before["value"])
        for name in measure_names:
            point[f"{name}_order"] = (math.log(before[name]) - math.log(point[name])) / refinement
    return points


def _start_value(trials: Table) -> Row:
    """Return the mean of Ṽ₀(x₀) over the ``trials`` and its standard deviation, or NaN for each."""
    mean = math.nan
    deviation = math.nan
    if START_VALUE.name in trials.columns:  # earlier releases did not store it
        values = trials[START_VALUE.name]
        with np.errstate(all="ignore"):  # a fit may have overflowed
            mean = float(values.mean())
            if len(values) > 1:
                deviation = float(values.std(ddof=1))
    return {START_VALUE.name: mean, "start_deviation": deviation}


def _time_of(labels: Row, seconds: Table) -> float:
    """Return the time of one backward pass from the table ``seconds``, or NaN if it has none.

    ``labels`` gives the pass's estimator, drift and sizes. A label for which the table has no
    column, such as the trial, is ignored.
    """
    timed = seconds.where(**{key: labels[key] for key in seconds.columns if key in labels})
    return float(timed["seconds"][0]) if timed.rows else math.nan
