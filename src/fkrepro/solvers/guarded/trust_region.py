"""A minimiser of fixed, small cost for several controls, where a near miss is good enough.

`minimise` takes ten times as long. Stored policies also have this one's very controls.
"""

from collections.abc import Callable

import numpy as np

from fkrepro.core.control.probes import Probes
from fkrepro.numerics.arrays import HUGE, Array
from fkrepro.numerics.differences import gradient_and_hessian
from fkrepro.numerics.minimisers.quadratic import Quadratic, times

# Stored policies depend on every number in this file: a change would move their controls.
_SCAN_PER_CONTROL, _ROUNDS = 6, 6
# The first radius, as a share of each control's range, and differences as a share of the radius.
_FIRST_RADIUS, _DIFFERENCE = 0.25, 1 / 8
# A flat direction gets this share of the curvature that would end its step at the radius.
_LEAST_CURVATURE = 1e-3


def rough_minimum(
    objective: Callable[[Array], Array], probes: Probes, l1_weight: Array, count: int
) -> Array:
    """Scan the controls' reach, and then take Newton steps within a radius that adapts.

    ``objective`` maps ``(..., count, m)`` to ``(..., count)``, and is smooth but for l1_weightᵀ|u|.
    """
    low, high = probes.problem.control_bounds

    def smooth(u: Array) -> Array:
        inside = np.clip(u, low, high)
        return objective(inside) - np.abs(inside) @ l1_weight

    scan = np.vstack([probes.rest, probes.scattered(_SCAN_PER_CONTROL * len(low))])
    values = np.fmin(
        objective(np.broadcast_to(scan[:, None], (len(scan), count, len(low)))), np.inf
    )
    u: Array = scan[values.argmin(axis=0)]
    value = values.min(axis=0)
    radius = np.full((count, 1), _FIRST_RADIUS)
    for _ in range(_ROUNDS):
        reach = radius * probes.width
        steps = np.minimum(reach, probes.width) * _DIFFERENCE
        center = np.clip(u, low + steps, high - steps)
        slope, hessian = (part.T for part in gradient_and_hessian(smooth, center, steps))
        diagonal = np.einsum("jjp->jp", hessian)
        diagonal[:] = np.abs(diagonal) + _LEAST_CURVATURE * np.abs(slope) / reach.T + 1 / HUGE
        model = Quadratic(slope - times(hessian, center.T), hessian, l1_weight[:, None])
        tried = model.convex_minimum(np.fmax(low, u - reach).T, np.fmin(high, u + reach).T, u.T).T
        tried = np.where(np.isfinite(tried), tried, u)
        tried_value = objective(tried)
        length = (np.abs(tried - u) / probes.width).max(axis=1, keepdims=True)
        better = (tried_value < value)[:, None]
        # The radius grows after a gain, and shrinks after a loss, but never by more than 8.
        radius = np.maximum(np.where(better, 2 * length, length / 3), radius / 8)
        u, value = np.where(better, tried, u), np.fmin(tried_value, value)
    return u
