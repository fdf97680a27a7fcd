"""The minimum over u in Bellman's equation. A scan finds the best basin, and Brent its bottom."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from fkrepro.core.probing.scales import control_reach
from fkrepro.core.problem import Problem, has_controlled_noise, resting_control
from fkrepro.numerics.arrays import Array, spread_points
from fkrepro.numerics.limits import ALIKE, HUGE
from fkrepro.numerics.minimise import Indices, Objective, minimise
from fkrepro.plugins.truths.grid.expectation import Continuation
from fkrepro.plugins.truths.grid.scheme import Scheme

QFunction = Callable[[Array, Array], Array]
"""``(x, u) -> Qᵢ(x, u)``, for states ``(count, n)`` and controls ``(..., count, m)``."""

# The error in the control. At a smooth minimum, that in the value is of second order in it.
_CONTROL_TOLERANCE = 1e-4
# A minimum that needs a scan often lies on a kink, where the value errs as much as the control.
_SCANNED_CONTROL_TOLERANCE = 1e-6
# States are minimised in batches of this size, which keeps the arrays in the cache.
_BATCH_SIZE = 8192
# With a scan, a batch is cut down to this many pairs of a state and a control, for the same reason.
_SCANNED_PAIRS = 2**17
# A control that sets the noise must gain this share of the typical value, or it stays at rest.
_MIN_RELATIVE_GAIN = 1e-7
# A value more than this many times that at x₀ is not typical, except where it is itself attained.
_TYPICAL_RANGE = 100
# A control's reach is only a guess at its size, so a scan goes this factor below it and above it.
_SIZE_RANGE = 1e3
# This share of the scanned controls is spread evenly. The others are spread by their size.
_EVEN_SHARE = 1 / 4


@dataclass(frozen=True, eq=False)
class ControlSearch:
    """The search for the best control of one problem.

    Attributes:
        problem: The problem, whose bounds hold.
        reach: How far from its resting value each control is worth trying, as ``(m,)``.
        scanned_controls: How many controls are tried at each state, beyond the minimiser's own few.
    """

    problem: Problem
    reach: Array
    scanned_controls: int

    @classmethod
    def of(cls, problem: Problem, scheme: Scheme) -> Self:
        """Return the search that the ``scheme`` asks for."""
        return cls(problem, control_reach(problem).clip(min=1 / HUGE), scheme.scanned_controls)

    def minimum(self, q: QFunction, x: Array, continuation: Continuation) -> tuple[Array, Array]:
        """Minimise q(x, u) over u at the states ``x (count, n)``.

        If the control sets the noise, the resting control wins wherever the gain from any other is
        negligible beside the values in ``continuation``. That is the control nearest to zero.

        Returns:
            The optimal controls ``(count, m)``, and the values ``(count,)`` that they attain.
        """
        # The minimiser's tolerance is absolute for controls below 1, so it gets them in this unit.
        # Dividing by a power of two causes no round-off.
        unit = 2 ** np.ceil(np.log2(self.reach.clip(max=1)))
        low, high = (bound / unit for bound in self.problem.control_bounds)
        candidates = None
        tolerance = _CONTROL_TOLERANCE
        batch_size = _BATCH_SIZE
        if self.scanned_controls:
            candidates = self.spread_controls(self.scanned_controls) / unit
            tolerance = _SCANNED_CONTROL_TOLERANCE
            batch_size = _SCANNED_PAIRS // len(candidates)

        controls = np.empty((len(x), self.problem.control_dim))
        values = np.empty(len(x))
        for first in range(0, len(x), batch_size):
            batch = slice(first, first + batch_size)
            objective = _objective(q, x[batch], unit)
            controls[batch], values[batch] = minimise(
                objective, low, high, len(x[batch]), tolerance, candidates=candidates
            )
        controls *= unit
        if has_controlled_noise(self.problem):
            # Where Q is flat in u, round-off would choose the control, and with it the noise.
            resting = np.tile(resting_control(self.problem), (len(x), 1))
            is_tie = q(x, resting) <= values + self._negligible_gain(values, continuation)
            controls[is_tie] = resting[is_tie]
        return controls, values

    def _negligible_gain(self, values: Array, continuation: Continuation) -> Array:
        """Return the gain that is too small to count, at states that have these ``values``."""
        next_values = continuation.table
        # A large constant in the cost adds to the size of the values, but not to their range.
        over_grid = min(np.abs(next_values).mean(), np.ptp(next_values))
        # A value that grows exponentially is huge at an edge, which says nothing of other states.
        at_start = next_values[continuation.grid.nearest_nodes(self.problem.x0[None])]
        nearby = np.maximum(np.abs(values), _TYPICAL_RANGE * np.abs(at_start))
        typical_value = np.minimum(over_grid, nearby)
        gain: Array = np.maximum(_MIN_RELATIVE_GAIN * typical_value, ALIKE * np.abs(values))
        return gain

    def spread_controls(self, count: int, *, skip: int = 0) -> Array:
        """Return up to ``count`` distinct controls of all sizes within the bounds, as ``(k, m)``.

        Most are spread evenly in asinh(u/ε) around the resting control, for a small ε. That puts as
        many between 0.1 and 1 as between 1 and 10, so no width of the bounds hides the right size.
        The others are spread evenly within the control's reach. All come from one endless sequence,
        of which the first ``skip`` are left out.
        """
        low, high = self.problem.control_bounds
        rest = resting_control(self.problem)
        in_cube = spread_points(skip + count, self.problem.control_dim)[skip:]
        shares = (in_cube + 1) / 2  # from [-1, 1] to [0, 1]

        epsilon = self.reach.clip(max=1) / _SIZE_RANGE
        largest = self.reach.clip(min=1) * _SIZE_RANGE
        start = np.arcsinh(np.maximum(low - rest, -largest) / epsilon)
        end = np.arcsinh(np.minimum(high - rest, largest) / epsilon)
        even_count = int(_EVEN_SHARE * count)
        by_size = rest + epsilon * np.sinh(start + shares[even_count:] * (end - start))

        lowest = np.maximum(low, rest - self.reach)
        highest = np.minimum(high, rest + self.reach)
        even = lowest + shares[:even_count] * (highest - lowest)
        return np.unique(np.vstack([even, by_size]).clip(low, high), axis=0)


def _objective(q: QFunction, states: Array, unit: Array) -> Objective:
    """Return ``q`` at the ``states (count, n)`` for `minimise`, with controls in ``unit``."""

    def objective(scaled_controls: Array, which: Indices) -> Array:
        """Return Q at the states that ``which`` picks."""
        # ``which`` is either a slice of all states, or an array of indices. For the latter,
        # the transposes give states[which] with each column contiguous in memory, for speed.
        x = states if isinstance(which, slice) else states.T.take(which, axis=1).T
        return q(x, scaled_controls * unit)

    return objective
