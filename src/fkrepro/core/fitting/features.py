"""Local coordinates, and the values of a basis at points given in them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fkrepro.core.fitting.terminal_cost import TerminalCost
from fkrepro.numerics.arrays import Array, transform


@dataclass(frozen=True, eq=False)
class Frame:
    """Local coordinates z = matrix·(x - center), one set for each trial.

    ``center`` is ``(trials, 1, 1, n)`` and ``matrix`` is ``(trials, 1, n, n)``.
    """

    center: Array
    matrix: Array

    def local(self, x: Array) -> Array:
        """z for states ``(..., trials, 1 or sizes, samples, n)``."""
        return transform(self.matrix, x - self.center)

    def of_trial(self, trial: int) -> "Frame":
        """For a batch of that trial alone."""
        return Frame(self.center[trial, None], self.matrix[trial, None])

    def corners(self) -> Array:
        """The states at z = -1 and z = 1 in the first trial, as ``(2, n)``, if axes are kept."""
        scale = self.matrix[0, 0].diagonal()
        radius = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
        corners: Array = self.center[0, 0] + np.outer([-1, 1], radius)
        return corners


@dataclass(frozen=True, eq=False)
class Features:
    """A basis at the local points ``z``. Every function of one frame can share it."""

    tabulate: Callable[[Array], Array]
    z: Array
    terminal_cost: TerminalCost | None = None

    @cached_property
    def table(self) -> Array:
        """φ(z), with the shape ``(..., trials, 1 or sizes, K, samples)``."""
        table = self.tabulate(self.z)
        if self.terminal_cost is None:
            return table
        return np.concatenate([table, self.terminal_cost.value[..., None, :]], axis=-2)
