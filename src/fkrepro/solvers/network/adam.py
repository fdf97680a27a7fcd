"""Adam along the principal axes of recent gradients, in the manner of SOAP (Vyas and others).

A gradient here costs a whole simulation, so it pays to spend a little algebra on each step.
"""

from collections.abc import Mapping

import numpy as np

from fkrepro.numerics.arrays import TINY, Array

# The share of the running mean, and of the running squares, that survives a step.
_MOMENTUM, _MEMORY = 0.9, 0.99
# The axes turn slowly, so we find them anew only after this many steps.
_REFRESH = 10
# A direction whose gradients are below this share of the largest holds only round-off.
_NEGLIGIBLE = 1e-8
# Along a longer axis of the weights, such as one of many time steps, finding axes costs too much.
_MOST_ROTATED = 256


class RotatedAdam:
    """The state of the optimiser for one array of weights."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._count, self._mean, self._square = 0, np.zeros(shape), np.zeros(shape)
        self._axes = {k: np.eye(size) for k, size in enumerate(shape) if size <= _MOST_ROTATED}
        self._moments = {k: 0 * axes for k, axes in self._axes.items()}

    def direction(self, gradient: Array) -> Array:
        """Uphill, with entries of about 1 where recent gradients agree."""
        self._count += 1
        self._mean += (1 - _MOMENTUM) * (gradient - self._mean)
        self._square += (1 - _MEMORY) * (_rotated(gradient, self._axes) ** 2 - self._square)
        mean = _rotated(self._mean, self._axes) / (1 - _MOMENTUM**self._count)
        size = np.sqrt(self._square / (1 - _MEMORY**self._count))
        scaled = mean / (size + _NEGLIGIBLE * size.max() + TINY)
        direction = _rotated(scaled, {k: axes.T for k, axes in self._axes.items()})
        self._learn_axes(gradient)
        return direction

    def _learn_axes(self, gradient: Array) -> None:
        for k, moment in self._moments.items():
            rows = np.moveaxis(gradient, k, 0).reshape(len(moment), -1)
            moment += (1 - _MEMORY) * (rows @ rows.T - moment)
        if self._count % _REFRESH == 0:
            axes = {k: np.linalg.eigh(moment)[1] for k, moment in self._moments.items()}
            turns = {k: np.square(self._axes[k].T @ new) for k, new in axes.items()}
            self._axes, self._square = axes, _rotated(self._square, turns)


def _rotated(array: Array, axes: Mapping[int, Array]) -> Array:
    """The index k of ``array`` in the columns of ``axes[k]``."""
    for k, matrix in axes.items():
        array = (array.swapaxes(k, -1) @ matrix).swapaxes(k, -1)
    return array
