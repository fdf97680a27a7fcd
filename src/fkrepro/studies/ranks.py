"""Ranks estimators by their mean error on shared paths, and gives each mean its interval.

Estimators are ranked within each cell, which is one combination of drift, basis, sample count and
any other settings. The reference gives the true values, and its own error is the noise floor.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fkrepro.core.measures import CENTRED_RAE, RAE, Measure
from fkrepro.core.region import JACKKNIFE_GROUPS
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.numerics.statistics import geometric_mean, log_errors, mean_interval, student_quantile
from fkrepro.results.columns import BEST_FIT, LABELS
from fkrepro.results.table import DIVERGED, TRUTH_FLOOR, Row, Table, noise_floor

# The rows that agree in these columns form a cell, within which estimators are ranked.
_CELL_COLUMNS = (LABELS | {"dt"}) - {"estimator", "trial"}
# Mean log errors are sorted at this many decimals, so that every machine finds the same order.
_SORTED_DECIMALS = 8


@dataclass(frozen=True)
class Estimate:
    """The geometric mean of an error over the trials, and the ends of its 95% interval."""

    mean: float
    low: float
    high: float


def rank(errors: Table, measure: Measure = RAE) -> Table:
    """Rank the estimators by the geometric mean of their errors over the trials.

    Each cell is ranked on its own. A cell is one combination of the drift, basis, sample count and
    any other settings in ``errors``. Diverged trials are counted, and stay in the mean. The best
    fit has the rank 0.

    The result has the cell's columns, then ``rank``, ``estimator``, the measure, ``low``, ``high``
    and ``diverged``, and then those of ``centred_rae``, ``noise_floor`` and ``truth_floor`` that
    ``errors`` has.
    """
    cell_columns = [column for column in errors.columns if column in _CELL_COLUMNS]
    columns = [*cell_columns, "rank", "estimator", measure.name, "low", "high", "diverged"]
    for optional in (CENTRED_RAE.name, "noise_floor", TRUTH_FLOOR):
        if optional in errors.columns and optional not in columns:
            columns.append(optional)
    rows = [
        cell | row
        for cell, cell_errors in errors.groups(*cell_columns)
        for row in _ranked_cell(cell_errors, measure)
    ]
    return Table(tuple(columns), [tuple(row[column] for column in columns) for row in rows])


def _ranked_cell(errors: Table, measure: Measure) -> list[Row]:
    """Return a row of the ranking for each estimator in ``errors``, from the best to the worst.

    ``errors`` holds the trials of one cell, which is a single drift, basis and sample count. The
    best fit, if it is there, comes first with the rank 0.
    """
    floor = noise_floor(errors)
    trials = {name: errors.where(estimator=name) for name in errors.levels("estimator")}
    ranks = {BEST_FIT: 0} if BEST_FIT in trials else {}  # it shows a limit, and does not compete
    rivals = {name: table[measure.name] for name, table in trials.items() if name != BEST_FIT}
    if rivals:
        ranks |= _shared_ranks(rivals, floor)

    rows = []
    for name, place in ranks.items():
        estimate = _estimate(trials[name], measure, floor)
        row: Row = {
            "rank": place,
            "estimator": name,
            measure.name: estimate.mean,
            "low": estimate.low,
            "high": estimate.high,
            "diverged": int(np.count_nonzero(trials[name][measure.name] > DIVERGED)),
            # `rank` keeps whichever of these two columns the table of errors has.
            "noise_floor": floor,
            TRUTH_FLOOR: floor,
        }
        if measure != CENTRED_RAE and CENTRED_RAE.name in errors.columns:
            row[CENTRED_RAE.name] = geometric_mean(trials[name][CENTRED_RAE.name])
        rows.append(row)
    return rows


def _estimate(trials: Table, measure: Measure, floor: float) -> Estimate:
    """Return the geometric mean of one estimator's errors over its ``trials``, with a 95% interval.

    The interval allows for three things. The spread of the log errors gives Student's interval. The
    sampling error of the reference's states, which all trials share, is added in quadrature. And
    the reference's own error, ``floor``, lowers the lower end. If the sampling error is unknown,
    ``floor`` raises the upper end too.
    """
    log_mean, trials_half_width = mean_interval(log_errors(trials[measure.name]))
    # The reference's sampling error is a jackknife's standard error of log_mean.
    reference_error = 0.0
    if "reference_error" in trials.columns:
        reference_error = trials["reference_error"].max()  # it is the same in every trial
    # Stored rankings were made with the quantile at two decimals, and must come out the same.
    quantile = round(student_quantile(JACKKNIFE_GROUPS), 2)
    reference_half_width = quantile * reference_error
    total_half_width = np.hypot(trials_half_width, reference_half_width)
    with np.errstate(over="ignore"):  # the upper end may be infinite
        logs = log_mean + np.array([0, -total_half_width, total_half_width])
        mean, low, high = np.exp(logs).tolist()
    has_jackknife = reference_error != 0  # a table stores 0 where no jackknife was made
    if not has_jackknife:
        high += floor
    return Estimate(mean=mean, low=max(low - floor, 0.0), high=high)


def _shared_ranks(errors: Mapping[str, Array], floor: float) -> dict[str, int]:
    """Return each estimator's rank, best first, from its ``errors`` in each trial.

    Going down by geometric mean error, an estimator ties with those just before it, unless it is
    clearly worse than one of them. As in sport, two that share the rank 1 are followed by the rank
    3. Mean errors that differ by less than ``floor``, the reference's own error, count as a tie.
    """
    names = list(errors)
    # Errors below round-off count as equal, and equals keep their order on every machine.
    above_round_off = np.maximum(np.array(list(errors.values())), ROUND_OFF)  # (estimators, trials)
    mean_logs = log_errors(above_round_off).mean(axis=-1).round(_SORTED_DECIMALS)
    best_first = [names[row] for row in np.argsort(mean_logs, kind="stable")]

    ranks: dict[str, int] = {}
    current_rank = 1
    for position, name in enumerate(best_first, start=1):
        tied = [other for other in ranks if ranks[other] == current_rank]
        if any(_is_clearly_worse(errors[name], errors[other], floor) for other in tied):
            current_rank = position
        ranks[name] = current_rank
    return ranks


def _is_clearly_worse(errors: Array, rival_errors: Array, floor: float) -> bool:
    """Return whether ``errors`` exceed a rival's on the same trials by more than chance.

    A paired t-test on the log errors must say so at 95%, and the geometric means must differ by
    more than the reference's noise ``floor``. Differences of round-off count as none. Errors that
    diverged are always worse than those of a rival that did not.
    """
    mean = geometric_mean(errors)
    rival_mean = geometric_mean(rival_errors)
    # The spread of a diverged estimator's errors can be so wide that no test would reject it.
    if mean > DIVERGED and rival_mean <= DIVERGED:
        return True
    is_round_off = np.isclose(errors, rival_errors, rtol=ROUND_OFF, atol=ROUND_OFF)
    log_ratios = np.where(is_round_off, 0, log_errors(errors) - log_errors(rival_errors))
    mean_log_ratio, half_width = mean_interval(log_ratios)
    return bool(mean_log_ratio > half_width and mean - rival_mean > floor)
