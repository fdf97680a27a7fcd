"""The order at which an error falls with the samples or the steps, where it has one."""

from collections.abc import Iterator

import numpy as np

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
# A grid near the reference's shares its error, which steepens the slope. We say so if the true
# order may be less than this share of that slope.
_FLATTERED = 0.8

_CELL = ("estimator", "drift", "basis", "basis_size")
_NO_ORDER = (np.nan, np.nan, np.nan)


def rates(errors: Table, measured: str) -> Table:
    """For each estimator, against each of the two that vary, at the largest value of the other.

    The order is that of the column ``measured``. The RAE tells whether the basis is the limit.
    """
    cell, rows = [c for c in _CELL if c in errors.columns], []
    varying = [c for c in ("steps", "samples") if c in errors.columns and len(errors.levels(c)) > 1]
    for varied in varying:
        finest = errors.where(**{c: max(errors.levels(c)) for c in varying if c != varied})
        for key, own in finest.groups(*cell):
            rows.append((*key.values(), varied, *_order(own, varied, measured)))
    return Table((*cell, "varied", "order", "low", "high", "note"), rows)


def _order(errors: Table, varied: str, measured: str) -> tuple[float, float, float, str]:
    """The order, the ends of its interval, and a note on the points that were left out."""
    cells = {level: errors.where(**{varied: level}) for level in sorted(errors.levels(varied))}
    obstacles = {k: next(_obstacles(cell, varied, measured), "") for k, cell in cells.items()}
    levels = [level for level in cells if not obstacles[level]]
    x, y = np.log(levels), np.array([log_errors(cells[level][measured]) for level in levels])
    while len(levels) > 2 and _is_slowing(-np.diff(y.mean(axis=1)) / np.diff(x)):
        obstacles[levels.pop()], x, y = "levels off", x[:-1], y[:-1]
    notes = [
        f"{why} at {', '.join(str(level) for level in cells if obstacles[level] == why)} {varied}"
        for why in filter(None, dict.fromkeys(obstacles.values()))
    ]
    order, low, high, doubt = _slope(x, y) if len(levels) > 1 else (*_NO_ORDER, "")
    if varied == "steps" and order > 0:
        least = _before_cancelling(order, levels, errors["reference_steps"][0])
        low = min(low, least)
        if least < _FLATTERED * order:
            notes.append("is steepened by the reference's own step, so give the problem more steps")
        if geometric_mean(cells[levels[0]]["rae"]) > 1:
            doubt = f"is worse than a constant at {levels[0]} steps, so may have another order"
    return order, low, high, "; ".join(filter(None, [*notes, doubt]))


def _slope(x: Array, y: Array) -> tuple[float, float, float, str]:
    """Each trial of ``y (levels, trials)`` gives a slope, and their spread gives the interval.

    If the curve clearly bends, the interval also holds the slope between its last two points.
    """
    slopes = -np.polyfit(x, y, 1)[0]
    order, width = map(float, mean_interval(slopes))
    if abs(order) < _LEVEL:
        return *_NO_ORDER, "does not fall, so another error dominates"
    if abs(order) < width < np.inf:
        return *_NO_ORDER, "is too noisy for an order, so use more trials"
    bend, doubt = map(float, mean_interval((y[-2] - y[-1]) / (x[-1] - x[-2]) - slopes))
    last = order + bend * (abs(bend) > doubt)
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
    elif "basis_limit" in cell.columns and measured != "start_error":
        limit = cell["basis_limit"][0]
        if limit / _NEAR < rae < _NEAR * limit:
            yield "reaches the basis's limit"
