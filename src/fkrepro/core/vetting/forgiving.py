"""A problem for probes, which go where no path does and where its functions may be undefined."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fkrepro.core.problem import Problem, View
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array

# A batch on which a function raises is halved this many times, to find the points that it takes.
_HALVINGS = 6


class Forgiving(View):
    """``problem``, but with NaN in place of an exception, as from a table that is read too far out.

    Vetting and the final rollouts use the problem itself, so a real fault is still named.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem.whole if isinstance(problem, Forgiving) else problem)

    def displacement(self, i: int, x: Array, u: Array) -> Array:
        return _or_nan(partial(self.whole.displacement, i), (self.state_dim,), x, u)

    def euler_displacement(self, i: int, x: Array, u: Array) -> Array:
        return _or_nan(partial(self.whole.euler_displacement, i), (self.state_dim,), x, u)

    def noise_matrix(self, i: int, x: Array, u: Array | None = None) -> Array:
        points = (x, u) if u is not None and self.has_controlled_noise else (x,)
        return _or_nan(partial(self.whole.noise_matrix, i), (self.state_dim,) * 2, *points)

    def step_cost(self, i: int, x: Array, u: Array) -> Array:
        return _or_nan(partial(self.whole.step_cost, i), (), x, u)

    def terminal_value(self, x: Array) -> Array:
        return _or_nan(self.whole.terminal_value, (), x)


def _or_nan(function: Callable[..., Array], tail: tuple[int, ...], *arrays: Array) -> Array:
    """``function(*arrays)``, which has the shape ``tail`` at each point."""
    try:
        return function(*arrays)
    except FkreproError:
        leading = np.broadcast_shapes(*(a.shape[:-1] for a in arrays))
    rows = [np.broadcast_to(a, (*leading, a.shape[-1])).reshape(-1, a.shape[-1]) for a in arrays]
    points, values = np.nan_to_num(np.hstack(rows)), np.full((len(rows[0]), *tail), np.nan)
    failing = [np.arange(len(points))]
    for _ in range(_HALVINGS):
        parts, failing = [part for part in failing if len(part) > 1], []
        for part in parts:
            widest = np.ptp(points[part], axis=0).argmax()
            for half in np.array_split(part[points[part, widest].argsort()], 2):
                try:
                    values[half] = function(*(each[half] for each in rows))
                except FkreproError:
                    failing.append(half)
    return values.reshape((*leading, *tail))
