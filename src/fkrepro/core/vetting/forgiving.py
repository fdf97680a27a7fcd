"""A wrapper for trying a problem at points where no path goes, and where its functions may fail."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from fkrepro.core.problem import Problem, compact_noise_matrix, has_controlled_noise
from fkrepro.core.problem_view import View
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.diagonal import NoiseMatrix

# A batch on which a function raises is halved this many times, to find the points that it takes.
_HALVINGS = 6


class Forgiving(View):
    """A wrapper of the problem ``whole`` that gives NaN wherever one of its functions raises.

    A function may raise if it reads a table outside its range, for example. Vetting and the final
    rollouts use the problem itself, so a real fault is still reported.
    """

    def __init__(self, problem: Problem) -> None:
        """Wrap ``problem`` so that it gives NaN where its functions raise."""
        unwrapped = problem.whole if isinstance(problem, Forgiving) else problem
        super().__init__(unwrapped)

    def displacement(self, i: int, x: Array, u: Array) -> Array:
        """Return Fᵢ(x, u), with NaN where the drift raises."""
        return _result_or_nan(partial(self.whole.displacement, i), (self.state_dim,), x, u)

    def euler_displacement(self, i: int, x: Array, u: Array) -> Array:
        """Return f(tᵢ, x, u)Δt, with NaN where the drift raises."""
        return _result_or_nan(partial(self.whole.euler_displacement, i), (self.state_dim,), x, u)

    def noise_matrix(self, i: int, x: Array, u: Array | None = None) -> Array:
        """Return Σᵢ(x, u), with NaN where the diffusion raises."""
        n = self.state_dim
        arrays = (x, u) if u is not None and has_controlled_noise(self) else (x,)
        return _result_or_nan(partial(self.whole.noise_matrix, i), (n, n), *arrays)

    def _compact_noise_matrix(self, i: int, x: Array, u: Array | None) -> NoiseMatrix:
        """Return Σᵢ(x, u), as a `Diagonal` if it can be. If σ raises, return matrices with NaN."""
        try:
            return compact_noise_matrix(self.whole, i, x, u)
        except FkreproError:
            return self.noise_matrix(i, x, u)

    def step_cost(self, i: int, x: Array, u: Array) -> Array:
        """Return Lᵢ(x, u), with NaN where the running cost raises."""
        shape_at_one_state = ()  # a number
        return _result_or_nan(partial(self.whole.step_cost, i), shape_at_one_state, x, u)

    def terminal_value(self, x: Array) -> Array:
        """Return g(x), with NaN where the terminal cost raises."""
        shape_at_one_state = ()  # a number
        return _result_or_nan(self.whole.terminal_value, shape_at_one_state, x)


def _result_or_nan(
    function: Callable[..., Array], point_shape: tuple[int, ...], *arrays: Array
) -> Array:
    """Return ``function(*arrays)``, with NaN at and around the points for which it raises.

    The ``arrays`` hold points along their last axis, and each point's result has ``point_shape``.
    """
    with suppress(FkreproError):
        return function(*arrays)

    # It raised on the whole batch, so we lay the points out as rows and try them in parts.
    leading = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
    flat_arrays = []
    for array in arrays:
        width = array.shape[-1]
        flat_arrays.append(np.broadcast_to(array, (*leading, width)).reshape(-1, width))
    values = _evaluate_by_halves(function, point_shape, flat_arrays)
    return values.reshape((*leading, *point_shape))


def _evaluate_by_halves(
    function: Callable[..., Array], point_shape: tuple[int, ...], arrays: Sequence[Array]
) -> Array:
    """Evaluate ``function`` in parts on the rows of ``arrays``, since it raises on them together.

    A batch that raises is split at the median of its widest coordinate, and each half is tried.
    That soon parts the points outside a table's range from those inside. The rows of a part that
    still raises after a few halvings get NaN.
    """
    # These coordinates serve only to split the batches, for which they must be finite.
    points = np.nan_to_num(np.hstack(arrays))
    values = np.full((len(points), *point_shape), np.nan)
    failing_batches = [np.arange(len(points))]
    for _ in range(_HALVINGS):
        to_split = [batch for batch in failing_batches if len(batch) > 1]
        failing_batches = []
        for batch in to_split:
            widest_axis = np.ptp(points[batch], axis=0).argmax()
            in_order = batch[points[batch, widest_axis].argsort()]
            for half in np.array_split(in_order, 2):
                try:
                    values[half] = function(*(array[half] for array in arrays))
                except FkreproError:
                    failing_batches.append(half)
    return values
