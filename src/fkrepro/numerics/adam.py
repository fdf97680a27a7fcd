"""Adam's steps along the principal axes of recent gradients.

This follows SOAP (Vyas and others, "SOAP: Improving and Stabilizing Shampoo using Adam", 2024).
Each index of an array of weights is rotated into the eigenvectors of the gradients' second moment
along that index. There the step is that of Kingma and Ba's Adam, mean / √(mean square).
"""

from collections.abc import Mapping

import numpy as np

from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import TINY

# Adam's β₁ is the share of the running mean that survives a step.
_MOMENTUM = 0.9
# Adam's β₂ is the share of the running squares that survives a step.
_MEMORY = 0.99
# The axes turn slowly, so we find them anew only after this many steps.
_STEPS_PER_REFRESH = 10
# A direction whose gradients are below this share of the largest holds only round-off.
_NEGLIGIBLE = 1e-8
# Along a longer index of the weights, such as one of many time steps, finding axes costs too much.
_LONGEST_ROTATED = 256


class RotatedAdam:
    """The state of the optimiser for one array of weights, which has this ``shape``."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        """Start with running means of zero, and with the coordinate axes as the principal axes."""
        self._steps = 0
        self._mean = np.zeros(shape)
        # Unlike the mean, this is kept in the rotated coordinates.
        self._mean_square = np.zeros(shape)
        # For each dimension k of the weights, these hold the principal axes as columns, and the
        # gradients' second moment. Long dimensions are left out, since they would cost too much.
        self._axes = {k: np.eye(size) for k, size in enumerate(shape) if size <= _LONGEST_ROTATED}
        self._moments = {k: np.zeros_like(axes) for k, axes in self._axes.items()}

    def direction(self, gradient: Array) -> Array:
        """Take in a new gradient, and return the uphill direction for this step.

        It is Adam's mean/√(mean square), taken along the principal axes of recent gradients and
        then rotated back. Along those axes, its entries are about ±1 where recent gradients agree.
        The axes themselves are found anew every few steps.
        """
        self._steps += 1
        self._mean += (1 - _MOMENTUM) * (gradient - self._mean)
        square = _rotated(gradient, self._axes) ** 2
        self._mean_square += (1 - _MEMORY) * (square - self._mean_square)

        # The divisors undo the bias of running means that start at zero.
        mean = _rotated(self._mean, self._axes) / (1 - _MOMENTUM**self._steps)
        rms = np.sqrt(self._mean_square / (1 - _MEMORY**self._steps))
        scaled = mean / (rms + _NEGLIGIBLE * rms.max() + TINY)
        direction = _rotated(scaled, {k: axes.T for k, axes in self._axes.items()})

        self._update_moments(gradient)
        if self._steps % _STEPS_PER_REFRESH == 0:
            self._refresh_axes()
        return direction

    def _update_moments(self, gradient: Array) -> None:
        """Add the ``gradient`` to the running second moments, from which the principal axes come.

        Each dimension k of the weights has its own moment. That is the running mean of GGᵀ, where
        G is the gradient as a matrix, with one row for each index along k.
        """
        for k, moment in self._moments.items():
            rows = np.moveaxis(gradient, k, 0).reshape(len(moment), -1)
            self._moments[k] += (1 - _MEMORY) * (rows @ rows.T - moment)

    def _refresh_axes(self) -> None:
        """Make the eigenvectors of the gradients' second moments the new principal axes.

        The running mean squares are converted from the old axes to the new ones.
        """
        new_axes = {k: np.linalg.eigh(moment).eigenvectors for k, moment in self._moments.items()}
        # A variance passes from an old axis to a new one by the squared cosine between them.
        squared_cosines = {k: np.square(self._axes[k].T @ axes) for k, axes in new_axes.items()}
        self._mean_square = _rotated(self._mean_square, squared_cosines)
        self._axes = new_axes


def _rotated(array: Array, matrices: Mapping[int, Array]) -> Array:
    """Return ``array`` with each vector v along its dimension k replaced by v @ ``matrices[k]``.

    A dimension that has no entry in ``matrices`` stays as it is.
    """
    for k, matrix in matrices.items():
        array = (array.swapaxes(k, -1) @ matrix).swapaxes(k, -1)
    return array
