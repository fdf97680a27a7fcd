"""The order at which an error falls with the samples or the steps, where it has one."""

from collections.abc import Iterator

import numpy as np

from fkrepro.core.measures import MEASURES, Needs
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.statistics import geometric_mean, log_errors, mean_interval
from fkrepro.results.columns import BEST_FIT, EXACT
from fkrepro.results.table import DIVERGED, Table, noise_floor

# An error within this factor of the best fit's, or of the reference's noise, has reached it.
_NEAR = 2
# Below this order an error has levelled off: thirty times the effort would not even halve it.
_LEVEL = 0.2
# An error is levelling off at the end if it falls at less than this share of its order before.
_SLOWING = 0.25
# An error above a constant's that falls faster than this, twice its usual order, has blown up.
_BLOWN_UP = {"steps": 2.0, "samples": 1.0}
# A grid near the reference's shares its error, which steepens the slope. We say so above this much.
_STEEPENED = 0.25
# Errors that differ between trials by more than this share owe much to sampling.
_SCATTER = 0.15

Points = dict[int, Array]
"""The logarithm of each trial's error, by the number of steps or samples."""

_CELL = ("estimator", "drift", "basis", "basis_size")
_NO_ORDER = (np.nan, np.nan, np.nan)


def rates(errors: Table, measured: str) -> Table:
    """For each estimator, against each of the two that vary, at the largest value of the other.

    The order is that of the column ``measured``. The RAE tells whether the basis is the limit.
    """
    cell, rows = [c for c in _CELL if c in errors.columns], []
    for varied in (c for c in _BLOWN_UP if _levels(errors, c)[1:]):
        for key, own in errors.groups(*cell):
            rows.append((*key.values(), varied, *_order(own, varied, measured)))
    return Table((*cell, "varied", "order", "low", "high", "note"), rows)


def _levels(errors: Table, column: str) -> list[int]:
    return sorted(errors.levels(column)) if column in errors.columns else []


def _order(errors: Table, varied: str, measured: str) -> tuple[float, float, float, str]:
    """The order, the ends of its interval, and a note on what was left out or is in doubt."""
    points, notes = _sound_points(errors, varied, measured)
    order, low, high, remark = _slope(points) if len(points) > 1 else (*_NO_ORDER, "")
    if order > 0 and varied == "steps":
        if measured == "rae" and points[min(points)].mean() > 0:
            notes.append(f"is worse than a constant at {min(points)} steps, so is in doubt")
        least = _before_cancelling(order, list(points), errors["reference_steps"][0])
        low = min(low, least)
        if order - least > _STEEPENED:
            notes.append("is steepened by the reference's own step, so give the problem more steps")
        if max(map(np.std, points.values())) > _SCATTER and not _levels(errors, "samples")[1:]:
            notes.append("may be flattened by sampling error, so vary the samples too")
    elif order > 0 and _falls(errors.where(samples=max(points)), "steps", measured):
        notes.append("may be flattened by the error of the time step, so use finer grids")
    return order, low, high, "; ".join(filter(None, [*notes, remark]))


def _sound_points(errors: Table, varied: str, measured: str) -> tuple[Points, list[str]]:
    """Those that no other error decides, and a note for each reason to leave some out."""
    largest = {c: max(errors.levels(c)) for c in _BLOWN_UP if c != varied and c in errors.columns}
    cells = {k: errors.where(**largest, **{varied: k}) for k in _levels(errors, varied)}
    why = {k: next(_obstacles(cell, varied, measured), "") for k, cell in cells.items()}
    if varied == "steps":
        for k in (k for k in cells if _falls(errors.where(steps=k), "samples", measured)):
            why[k] = why[k] or "is limited by the samples"
    points = {k: log_errors(cells[k][measured]) for k in cells if not why[k]}
    while len(points) > 1 and _orders(points)[0] > _BLOWN_UP[varied]:
        if geometric_mean(cells[min(points)]["rae"]) <= 1:
            break
        why[min(points)] = "is unstable"
        del points[min(points)]
    while len(points) > 2 and _is_slowing(_orders(points)):
        why[points.popitem()[0]] = "levels off"
    return points, [
        f"{reason} at {', '.join(str(k) for k in cells if why[k] == reason)} {varied}"
        for reason in filter(None, dict.fromkeys(why.values()))
    ]


def _orders(points: Points) -> Array:
    """Between each point and the next."""
    return -np.diff([logs.mean() for logs in points.values()]) / np.diff(np.log(list(points)))


def _falls(errors: Table, varied: str, measured: str) -> bool:
    """Whether the error still falls between the two largest numbers of steps, or of samples."""
    levels = _levels(errors, varied)[-2:]
    last = {k: log_errors(errors.where(**{varied: k})[measured]) for k in levels}
    return len(last) > 1 and bool(_orders(last)[0] > _LEVEL)


def _slope(points: Points) -> tuple[float, float, float, str]:
    """Each trial gives a slope, and their spread gives the interval.

    If the curve clearly bends, the interval is widened to the slope between its last two points.
    """
    x, y = np.log(list(points)), np.array(list(points.values()))
    slopes = -np.polyfit(x, y, 1)[0]
    order, width = map(float, mean_interval(slopes))
    if order < _LEVEL and order + width < 2 * _LEVEL:
        return *_NO_ORDER, "does not fall, so another error dominates"
    if order < _LEVEL or order < width < np.inf:
        return *_NO_ORDER, "is too noisy for an order, so use more trials"
    bend, doubt = map(float, mean_interval((y[-2] - y[-1]) / (x[-1] - x[-2]) - slopes))
    last = order + bend if abs(bend) > doubt else order
    return order, min(order - width, last), max(order + width, last), ""


def _before_cancelling(slope: float, steps: list[int], reference: int) -> float:
    """The p for which Δtᵖ less the reference's Δtᵖ falls at this ``slope``."""
    orders, ratios = np.linspace(slope / 100, slope, 200), reference / np.array(steps)[:, None]
    slopes = -np.polyfit(np.log(steps), np.log(ratios**orders - 1), 1)[0]
    return float(np.interp(slope, slopes, orders))


def _is_slowing(orders: Array) -> bool:
    return bool(orders[:-1].mean() > _LEVEL and orders[-1] < _SLOWING * orders[:-1].mean())


def _obstacles(cell: Table, varied: str, measured: str) -> Iterator[str]:
    """Why the error of this cell tells nothing of an order."""
    error, rae = geometric_mean(cell[measured]), geometric_mean(cell["rae"])
    if error > DIVERGED:
        yield "diverges"
    if error < EXACT:
        yield "is exact"
    if varied == "steps" and cell["steps"][0] == cell["reference_steps"][0]:
        yield "has the reference's own grid"
    if error < _NEAR * noise_floor(cell):
        yield "reaches the noise floor"
    if cell["estimator"][0] == BEST_FIT:
        if varied == "steps":
            yield "has no error of the time step"
    # A basis that is poor elsewhere can still be right at the start, and a network can pass it.
    elif "basis_limit" in cell.columns and MEASURES[measured].needs is not Needs.START:
        limit = cell["basis_limit"][0]
        if limit / _NEAR < rae < _NEAR * limit:
            yield "reaches the basis's limit"
