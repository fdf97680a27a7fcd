"""Fits the order at which an error falls with the number of samples or of time steps.

The order is the p in error ≈ C·n⁻ᵖ, where the count n is the number of samples or steps. An error
stops falling at two floors. The basis's limit is the error of the best fit, which is the regression
of the true value on that basis. The noise floor is the error of the reference that gives the true
values. A count at which the error has reached a floor is left out of the fit, and a note names it.
`studies/convergence.py` tabulates the errors at all counts.
"""

import math
from dataclasses import astuple, dataclass, fields, replace

import numpy as np

from fkrepro.core.measures import RAE, Measure, Needs
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.statistics import geometric_mean, log_errors, mean_interval
from fkrepro.results.columns import BEST_FIT, EXACT, LIMITS
from fkrepro.results.compat import is_study_of_0_4
from fkrepro.results.table import DIVERGED, Table, has_rollouts, noise_floor
from fkrepro.studies import compat

VARIED_COLUMNS = ("steps", "samples")
"""The counts in which an error can have an order."""

CURVE_COLUMNS = ("estimator", "drift", "basis", "basis_size")
"""The rows that agree in these columns form one curve of errors."""

# An error within this factor of the best fit's, or of the reference's noise, has reached it.
_NEAR_FACTOR = 2
# Below this order an error has levelled off: thirty times the effort would not even halve it.
_MIN_ORDER = 0.2
# A grid near the reference's shares its error, which steepens the slope. We say so above this much.
_MAX_STEEPENING = 0.25
# A floor under the errors flattens the slope. We say so if that could be by more than this.
_MAX_FLATTENING = 0.1
# Errors that differ between trials by more than this share owe much to sampling.
_MAX_SCATTER = 0.15
# The order behind a steepened slope is interpolated between this many candidates.
_CANDIDATE_ORDERS = 200

_Curve = dict[int, Array]
"""The logarithm of each trial's error, by the number of steps or samples, in rising order."""


@dataclass(frozen=True)
class _Rate:
    """An order with the ends of its interval, which are NaN if there is none, and a note."""

    order: float = np.nan
    low: float = np.nan
    high: float = np.nan
    note: str = ""


def rates(errors: Table, measure: Measure) -> Table:
    """Tabulate the order at which each estimator's error falls with the steps and with the samples.

    Each of the two gets an order only if it varies in ``errors``, and the other is then held at its
    largest. There is a row for each estimator, drift and basis. The columns that name those are
    followed by ``varied``, ``order``, the interval from ``low`` to ``high``, and a ``note``.
    """
    curve_columns = [column for column in CURVE_COLUMNS if column in errors.columns]
    rows = []
    for varied in VARIED_COLUMNS:
        if len(counts_in(errors, varied)) < 2:
            continue
        for names, curve_errors in errors.groups(*curve_columns):
            rate = _rate(curve_errors, varied, measure)
            rows.append((*names.values(), varied, *astuple(rate)))
    rate_columns = [field.name for field in fields(_Rate)]
    return Table((*curve_columns, "varied", *rate_columns), rows)


def counts_in(errors: Table, column: str) -> list[int]:
    """Return the distinct numbers in ``column`` in rising order, or none if the table lacks it."""
    return sorted(errors.levels(column)) if column in errors.columns else []


def trials_by_count(errors: Table, varied: str) -> dict[int, Table]:
    """Return the rows of ``errors`` for each count in the column ``varied``, "steps" or "samples".

    The other of those two columns is held at its largest count.
    """
    held = "samples" if varied == "steps" else "steps"
    if held in errors.columns:
        errors = errors.where(**{held: max(errors.levels(held))})
    return {count: errors.where(**{varied: count}) for count in counts_in(errors, varied)}


def _rate(errors: Table, varied: str, measure: Measure) -> _Rate:
    """Return the order at which one estimator's error falls with the ``varied`` steps or samples.

    It comes with an interval, and a note on anything in doubt. If no order can be seen, there is
    only the note.
    """
    curve, notes = _usable_curve(errors, varied, measure)
    rate = _fitted_rate(curve) if len(curve) > 1 else _Rate()  # a line needs two points
    if np.isnan(rate.order):
        return _Rate(note="; ".join(filter(None, [*notes, rate.note])))

    if measure == RAE:  # a constant has an RAE of 1, whose logarithm is 0
        poor = [count for count, logs in curve.items() if logs.mean() > 0]
        notes += _notes_on_counts(dict.fromkeys(poor, "is worse than a constant"), varied)
    # The errors cannot fall below the basis's limit or the reference's noise. Such a floor flattens
    # the curve, so the true order may be higher, and the interval's upper end rises to hold it.
    order_above_floor = _order_above_floor(errors, curve, varied, measure)
    rate = replace(rate, high=max(rate.high, order_above_floor))
    if order_above_floor - rate.order > _MAX_FLATTENING:
        notes.append("may be flattened by the basis's limit or the noise floor")
    if varied == "steps":
        # The reference's own time step steepens the curve, so the true order may be lower.
        reference_steps = errors["reference_steps"][0]  # it is the same in every row
        corrected = _corrected_order(rate.order, list(curve), reference_steps)
        rate = replace(rate, low=min(rate.low, corrected))
        notes += _doubts_about_steps(errors, curve, measure, steepening=rate.order - corrected)
    elif _still_falls(errors.where(samples=max(curve)), "steps", measure):
        notes.append("may be flattened by the error of the time step, so use finer grids")
    return replace(rate, note="; ".join(notes))


def _doubts_about_steps(
    errors: Table, curve: _Curve, measure: Measure, steepening: float
) -> list[str]:
    """Return a note for each reason to doubt the order at which ``curve`` falls with the steps.

    ``curve`` holds the log errors by the number of steps, and ``errors`` is the table that it came
    from. ``steepening`` is by how much the reference's own time step may have raised the fitted
    order.
    """
    notes = []
    is_mean_over_time = measure.needs is not Needs.START
    if is_mean_over_time:
        # Grids of coprime numbers of steps meet only at the start and at the horizon.
        grids_share_no_time = math.gcd(*errors.levels("steps")) == 1
        if grids_share_no_time:
            notes.append("is biased, since the grids share no time, so give them a common factor")
        elif is_study_of_0_4(errors):
            notes.append(
                "is biased, since each grid was measured at its own times, so run it again"
            )
    if steepening > _MAX_STEEPENING:
        remedy = "give the problem more steps"
        if not has_rollouts(errors):
            remedy += ", or declare continuous_time if the truth is a closed form"
        notes.append(f"is steepened by the reference's own step, so {remedy}")
    # The standard deviation of log errors is about the relative spread between the trials.
    scatter = max(logs.std() for logs in curve.values())
    samples_vary = len(counts_in(errors, "samples")) > 1
    if scatter > _MAX_SCATTER and not samples_vary:
        notes.append("may be flattened by sampling error, so vary the samples too")
    return notes


def _usable_curve(errors: Table, varied: str, measure: Measure) -> tuple[_Curve, list[str]]:
    """Return the log errors to which an order in ``varied`` can be fitted, and notes on the rest.

    ``varied`` is "steps" or "samples", and the curve holds each trial's log error by that count. A
    count is left out if `_reason_to_leave_out` gives a reason. A number of steps is also left out
    if more samples would still lower its error, and so is every larger number.
    """
    curve: _Curve = {}
    reasons: dict[int, str] = {}
    lacks_samples = False  # once true it stays so, since finer grids need still more samples
    for count, trials in trials_by_count(errors, varied).items():
        if reason := _reason_to_leave_out(trials, varied, measure):
            reasons[count] = reason
            continue
        if varied == "steps" and _still_falls(errors.where(steps=count), "samples", measure):
            lacks_samples = True
        if lacks_samples:
            reasons[count] = "is limited by the samples"
        else:
            curve[count] = log_errors(trials[measure.name])
    return curve, _notes_on_counts(reasons, varied)


def _reason_to_leave_out(trials: Table, varied: str, measure: Measure) -> str | None:
    """Return why one point of a curve cannot show an order of convergence, or ``None`` if it can.

    ``trials`` holds one estimator's errors at one number of the ``varied`` steps or samples. So its
    first row gives the estimator and the grid of all.
    """
    error = geometric_mean(trials[measure.name])
    if error > DIVERGED:
        return "diverges"
    if error < EXACT:
        return "is exact"
    if varied == "steps" and trials["steps"][0] == trials["reference_steps"][0]:
        return "has the reference's own grid"
    if error < _NEAR_FACTOR * noise_floor(trials):
        return "reaches the noise floor"
    if varied == "steps" and trials["estimator"][0] == BEST_FIT:
        return "has no error of the time step"
    if _is_at_basis_limit(trials, compat.measure_with_limit(trials, measure)):
        return "reaches the basis's limit"
    return None


def _is_at_basis_limit(trials: Table, measure: Measure) -> bool:
    """Return whether the mean error of the ``trials`` is within `_NEAR_FACTOR` of the best fit's.

    An error far below the best fit's does not count, since an estimator that fits a function of its
    own is not limited by the basis. If the best fit's error is unknown, return ``False``.
    """
    limit = _basis_limit(trials, measure)  # 0 if it is unknown, and no error is near that
    return limit / _NEAR_FACTOR < geometric_mean(trials[measure.name]) < _NEAR_FACTOR * limit


def _basis_limit(trials: Table, measure: Measure) -> float:
    """Return the best fit's error for the basis, drift and samples that these ``trials`` share.

    Return 0 if that error was not measured, or if the trials are those of the best fit itself.
    """
    column = LIMITS[measure.name]
    if column not in trials.columns or trials["estimator"][0] == BEST_FIT:
        return 0.0
    return float(trials[column][0])  # it is the same in every row


def _notes_on_counts(remarks: dict[int, str], varied: str) -> list[str]:
    """Return one note for each distinct remark on a count, as in ``diverges at 16, 32 samples``."""
    counts_by_remark: dict[str, list[str]] = {}
    for count, remark in remarks.items():
        counts_by_remark.setdefault(remark, []).append(str(count))
    return [
        f"{remark} at {', '.join(counts)} {varied}" for remark, counts in counts_by_remark.items()
    ]


def _local_orders(curve: _Curve) -> Array:
    """Return -Δlog(error)/Δlog(count) between neighbouring counts, as ``(pairs, trials)``.

    ``curve`` holds each trial's log error, by the count of steps or samples.
    """
    log_error_falls = -np.diff(list(curve.values()), axis=0)  # (pairs, trials)
    log_count_rises = np.diff(np.log(list(curve)))  # (pairs,)
    orders: Array = log_error_falls / log_count_rises[:, None]
    return orders


def _still_falls(errors: Table, varied: str, measure: Measure) -> bool:
    """Return whether the error clearly falls between the two largest counts in column ``varied``.

    That means at an order above `_MIN_ORDER`. With fewer than two counts, it does not.
    """
    last_two = {
        count: log_errors(errors.where(**{varied: count})[measure.name])
        for count in counts_in(errors, varied)[-2:]
    }
    return len(last_two) == 2 and bool(_local_orders(last_two).mean() > _MIN_ORDER)


def _fitted_rate(curve: _Curve) -> _Rate:
    """Return the order at which the errors of ``curve`` fall, with a 95% interval.

    For each trial we fit a line to the log errors against the log counts. The order is minus the
    mean slope, and the interval is Student's. A curve that bends has no single order, so the
    interval is widened to hold the order of each segment that differs significantly from the
    line's. If the error does not fall, or is too noisy to tell, the result has a note and no order.
    """
    log_counts = np.log(list(curve))
    logs_of_errors = list(curve.values())  # (counts, trials)
    slopes, _ = np.polyfit(log_counts, logs_of_errors, deg=1)
    trial_orders = -slopes  # the model is error = C·count^(-order)
    order, half_width = map(float, mean_interval(trial_orders))
    is_flat = order < _MIN_ORDER
    # A flat line may be due to noise, unless even the interval's upper end is near _MIN_ORDER.
    is_surely_low = order + half_width < 2 * _MIN_ORDER
    if is_flat and is_surely_low:
        return _Rate(note="does not fall, so another error dominates")
    # A single trial has an infinite interval, and still gets its order.
    may_be_zero = np.isfinite(half_width) and order < half_width
    if is_flat or may_be_zero:
        return _Rate(note="is too noisy for an order, so use more trials")

    # A bend is how far the order between two neighbouring counts lies from the line's.
    bends = mean_interval(_local_orders(curve) - trial_orders)  # over the trials, for each pair
    clear_bends = bends.mean[np.abs(bends.mean) > bends.half_width]
    # With ``initial``, the interval is at least order ± half_width, even if no bend is clear.
    low = order + float(clear_bends.min(initial=-half_width))
    high = order + float(clear_bends.max(initial=half_width))
    return _Rate(order=order, low=low, high=high)


def _order_above_floor(errors: Table, curve: _Curve, varied: str, measure: Measure) -> float:
    """Return the order at which the mean errors fall, once each has had its floor subtracted.

    The errors are those at the counts of ``curve``. The floor is the reference's own error or the
    best fit's, whichever is larger while still below the error. By the triangle inequality, a floor
    adds at most its own size to an error.
    """
    trials_at = trials_by_count(errors, varied)
    remainders = []
    for count in curve:
        trials = trials_at[count]
        error = geometric_mean(trials[measure.name])
        floors = [noise_floor(trials), _basis_limit(trials, measure)]
        highest_floor = max(floor for floor in floors if floor < error)
        remainders.append(error - highest_floor)
    slope, _ = np.polyfit(np.log(list(curve)), np.log(remainders), deg=1)
    return float(-slope)  # the model is remainder = C·count^(-order)


def _corrected_order(fitted_order: float, steps: list[int], reference_steps: float) -> float:
    """Return ``fitted_order`` in Δt, corrected for the reference's own error of the time step.

    Let a grid's error be C·Δtᵖ, and the reference's C·Δt_refᵖ. We then measure only their
    difference, which falls faster than Δtᵖ. The result is the p for which that difference has the
    ``fitted_order`` on grids with these ``steps``. A reference in continuous time has infinitely
    many ``reference_steps``, and needs no correction.
    """
    if math.isinf(reference_steps):
        return fitted_order
    # We compute how each true order would appear, from just above zero up, and invert that.
    candidates = np.linspace(fitted_order / 100, fitted_order, _CANDIDATE_ORDERS)
    step_ratios = reference_steps / np.array(steps)[:, None]  # Δt/Δt_ref, in a row for each grid
    measured_errors = step_ratios**candidates - 1  # (grids, candidates), in units of C·Δt_refᵖ
    slopes, _ = np.polyfit(np.log(steps), np.log(measured_errors), deg=1)
    apparent_orders = -slopes  # since an error of order p goes as steps^(-p)
    return float(np.interp(fitted_order, apparent_orders, candidates))
