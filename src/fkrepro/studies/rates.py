"""Fits the order at which an error falls with the number of samples or of time steps.

The order is the p in error ≈ C·n⁻ᵖ, for n samples or steps. Counts at which another source of error
decides are left out of the fit, and a note names them.
"""

from dataclasses import astuple, dataclass, fields, replace

import numpy as np

from fkrepro.core.measures import RAE, Measure, Needs
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.statistics import geometric_mean, log_errors, mean_interval
from fkrepro.results.columns import BEST_FIT, EXACT
from fkrepro.results.table import DIVERGED, Table, noise_floor

# An error within this factor of the best fit's, or of the reference's noise, has reached it.
_NEAR_FACTOR = 2
# Below this order an error has levelled off: thirty times the effort would not even halve it.
_MIN_ORDER = 0.2
# An error is levelling off at the end if it falls at less than this share of its order before.
_LEVELLING_SHARE = 0.25
# An RAE above 1 that falls faster than this, twice the usual order, comes from an unstable fit.
_UNSTABLE_ORDER = {"steps": 2.0, "samples": 1.0}
# A grid near the reference's shares its error, which steepens the slope. We say so above this much.
_MAX_STEEPENING = 0.25
# Errors that differ between trials by more than this share owe much to sampling.
_MAX_SCATTER = 0.15
# The order behind a steepened slope is interpolated between this many candidates.
_CANDIDATE_ORDERS = 200

_VARIED_COLUMNS = ("steps", "samples")
_CELL_COLUMNS = ("estimator", "drift", "basis", "basis_size")

_Curve = dict[int, Array]
"""The logarithm of each trial's error, by the number of steps or samples, in rising order."""


@dataclass(frozen=True)
class _Rate:
    """An order with the ends of its 95% interval, which are NaN if there is none, and a note."""

    order: float = np.nan
    low: float = np.nan
    high: float = np.nan
    note: str = ""


def rates(errors: Table, measure: Measure) -> Table:
    """Return each estimator's order of convergence in the steps and in the samples, if they vary.

    While one of the two varies, the other is held at its largest. After those that name the cell,
    the columns are ``varied``, ``order``, ``low``, ``high`` and ``note``.
    """
    cell_columns = [column for column in _CELL_COLUMNS if column in errors.columns]
    rows = []
    for varied in _VARIED_COLUMNS:
        if len(_counts(errors, varied)) < 2:
            continue
        for cell, cell_errors in errors.groups(*cell_columns):
            rate = _rate(cell_errors, varied, measure)
            rows.append((*cell.values(), varied, *astuple(rate)))
    rate_columns = [field.name for field in fields(_Rate)]
    return Table((*cell_columns, "varied", *rate_columns), rows)


def _counts(errors: Table, column: str) -> list[int]:
    """Return the distinct numbers in ``column`` in rising order, or none if the table lacks it."""
    return sorted(errors.levels(column)) if column in errors.columns else []


def _rate(errors: Table, varied: str, measure: Measure) -> _Rate:
    """Return one estimator's order in the column ``varied``, with a note on anything in doubt."""
    curve, notes = _usable_curve(errors, varied, measure)
    rate = _fitted_rate(curve) if len(curve) > 1 else _Rate()
    if np.isnan(rate.order):
        if rate.note:
            notes.append(rate.note)
    elif varied == "steps":
        corrected = _corrected_order(rate.order, list(curve), errors["reference_steps"][0])
        rate = replace(rate, low=min(rate.low, corrected))
        notes += _doubts_about_steps(errors, curve, measure, steepening=rate.order - corrected)
    elif _still_falls(errors.where(samples=max(curve)), "steps", measure):
        notes.append("may be flattened by the error of the time step, so use finer grids")
    return replace(rate, note="; ".join(notes))


def _doubts_about_steps(
    errors: Table, curve: _Curve, measure: Measure, steepening: float
) -> list[str]:
    """Return a note for each reason to doubt the order in the steps that was fitted to ``curve``.

    ``steepening`` is how much of that order the reference's own time step could explain.
    """
    notes = []
    coarsest = min(curve)
    if measure == RAE and curve[coarsest].mean() > 0:  # a constant has an RAE of 1
        notes.append(f"is worse than a constant at {coarsest} steps, so is in doubt")
    if steepening > _MAX_STEEPENING:
        notes.append("is steepened by the reference's own step, so give the problem more steps")
    scatter = max(logs.std() for logs in curve.values())
    if scatter > _MAX_SCATTER and len(_counts(errors, "samples")) < 2:
        notes.append("may be flattened by sampling error, so vary the samples too")
    return notes


def _usable_curve(errors: Table, varied: str, measure: Measure) -> tuple[_Curve, list[str]]:
    """Return the log errors that can show an order in ``varied``, and notes on those left out."""
    held = "samples" if varied == "steps" else "steps"
    at_largest = errors
    if held in errors.columns:
        at_largest = errors.where(**{held: max(errors.levels(held))})
    cells = {count: at_largest.where(**{varied: count}) for count in _counts(errors, varied)}

    curve: _Curve = {}
    reasons: dict[int, str] = {}
    for count, cell in cells.items():
        if reason := _reason_to_leave_out(cell, varied, measure):
            reasons[count] = reason
        elif varied == "steps" and _still_falls(errors.where(steps=count), "samples", measure):
            reasons[count] = "is limited by the samples"
        else:
            curve[count] = log_errors(cell[measure.name])

    while len(curve) > 1 and _local_orders(curve)[0] > _UNSTABLE_ORDER[varied]:
        smallest = min(curve)
        if geometric_mean(cells[smallest][RAE.name]) <= 1:
            break
        reasons[smallest] = "is unstable"
        del curve[smallest]
    while len(curve) > 2 and _levels_off(curve):
        largest = max(curve)
        reasons[largest] = "levels off"
        del curve[largest]
    return curve, _notes_on_left_out(reasons, varied)


def _reason_to_leave_out(cell: Table, varied: str, measure: Measure) -> str | None:
    """Return why the trials at one count tell nothing of an order, or ``None`` if they do."""
    error = geometric_mean(cell[measure.name])
    if error > DIVERGED:
        return "diverges"
    if error < EXACT:
        return "is exact"
    if varied == "steps" and cell["steps"][0] == cell["reference_steps"][0]:
        return "has the reference's own grid"
    if error < _NEAR_FACTOR * noise_floor(cell):
        return "reaches the noise floor"
    if cell["estimator"][0] == BEST_FIT:
        return "has no error of the time step" if varied == "steps" else None
    # A basis that is poor elsewhere can still be right at the start.
    if "basis_limit" in cell.columns and measure.needs is not Needs.START:
        limit = cell["basis_limit"][0]
        # An estimator with a function of its own can be far below that limit.
        if limit / _NEAR_FACTOR < geometric_mean(cell[RAE.name]) < _NEAR_FACTOR * limit:
            return "reaches the basis's limit"
    return None


def _notes_on_left_out(reasons: dict[int, str], varied: str) -> list[str]:
    """Return one note for each reason, as in ``is unstable at 16, 32 samples``."""
    counts_by_reason: dict[str, list[str]] = {}
    for count in sorted(reasons):
        counts_by_reason.setdefault(reasons[count], []).append(str(count))
    return [
        f"{reason} at {', '.join(counts)} {varied}" for reason, counts in counts_by_reason.items()
    ]


def _local_orders(curve: _Curve) -> Array:
    """Return the order between each point of ``curve`` and the next."""
    mean_logs = [logs.mean() for logs in curve.values()]
    return -np.diff(mean_logs) / np.diff(np.log(list(curve)))


def _levels_off(curve: _Curve) -> bool:
    """Return whether the error falls far more slowly between the last two points than before."""
    orders = _local_orders(curve)
    order_before = orders[:-1].mean()
    return bool(order_before > _MIN_ORDER and orders[-1] < _LEVELLING_SHARE * order_before)


def _still_falls(errors: Table, varied: str, measure: Measure) -> bool:
    """Return whether the error falls between the two largest counts in the column ``varied``."""
    last_two = {
        count: log_errors(errors.where(**{varied: count})[measure.name])
        for count in _counts(errors, varied)[-2:]
    }
    return len(last_two) == 2 and bool(_local_orders(last_two)[0] > _MIN_ORDER)


def _fitted_rate(curve: _Curve) -> _Rate:
    """Return the order of a least-squares line through the log errors against the log counts.

    Each trial gives one line, and Student's interval of their slopes is the order's. If the curve
    clearly bends, the interval is widened to hold the order between its last two points.
    """
    x = np.log(list(curve))
    y = np.array(list(curve.values()))
    trial_orders = -np.polyfit(x, y, deg=1)[0]
    order, half_width = map(float, mean_interval(trial_orders))
    low = order - half_width
    high = order + half_width
    if order < _MIN_ORDER and high < 2 * _MIN_ORDER:
        return _Rate(note="does not fall, so another error dominates")
    # A single trial has an infinite interval, and still gets its order.
    if order < _MIN_ORDER or order < half_width < np.inf:
        return _Rate(note="is too noisy for an order, so use more trials")

    last_orders = (y[-2] - y[-1]) / (x[-1] - x[-2])
    bend, bend_half_width = map(float, mean_interval(last_orders - trial_orders))
    if abs(bend) > bend_half_width:
        low = min(low, order + bend)
        high = max(high, order + bend)
    return _Rate(order=order, low=low, high=high)


def _corrected_order(fitted_order: float, steps: list[int], reference_steps: int) -> float:
    """Return the true order p that would show as ``fitted_order`` on grids with these ``steps``.

    It assumes that the reference errs by C·Δtᵖ too, so that we measure C·(Δtᵖ - Δt_refᵖ). That
    falls faster than Δtᵖ as the grids approach the reference's.
    """
    candidates = np.linspace(fitted_order / 100, fitted_order, _CANDIDATE_ORDERS)
    step_ratios = reference_steps / np.array(steps)[:, None]
    measured_errors = step_ratios**candidates - 1
    apparent_orders = -np.polyfit(np.log(steps), np.log(measured_errors), deg=1)[0]
    return float(np.interp(fitted_order, apparent_orders, candidates))
