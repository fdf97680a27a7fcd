"""What the solver keeps only so that the policy files of earlier releases still open."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fkrepro.numerics.arrays import Array
from fkrepro.solvers.actor_critic import Actor
from fkrepro.solvers.archive import Header
from fkrepro.solvers.batch_axes import with_batch_axes
from fkrepro.solvers.guarded.trusted_fit import DEFAULT_NODES


class BoxedActor(Actor):
    """An actor whose correction stays constant beyond the box of its samples.

    The default method of release 0.2.0 made these, and stored them as the kind ``actor_box``.
    """

    def correction(self, i: int, x: Array) -> Array:
        """Return θᵢφ at the point of the box that is nearest to each state, as ``(count, m)``."""
        fit = self.corrections[i]
        features = fit.at(with_batch_axes(x))
        in_box = replace(features, z=features.z.clip(-1, 1))
        by_control: Array = fit.value(in_box)[0]  # of the only trial
        return by_control.T


def with_current_keys(header: Header, iterations: int) -> Header:
    """Return a file's ``header`` with a value for each key that its release did not yet write.

    Release 0.1.0 wrote no ``phases``, so each of the ``iterations`` gets the method's name as its
    phase. Releases 0.1.0 to 0.3.0 wrote no ``gain_error`` and no ``ending``, which become ``None``.
    """
    defaults = {"phases": [header["method"]] * iterations, "gain_error": None, "ending": None}
    return {**defaults, **header}


def with_current_greedy_arrays(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Return a greedy policy's stored ``arrays``, with defaults for two that old files lack.

    ``knees`` holds the value above which each fit is logarithmic, and ``nodes`` the size of its
    quadrature. Releases 0.1.0 to 0.3.0 fitted no logarithm, and had only the smallest quadrature.
    """
    steps = len(arrays["coefficients"])
    return {"knees": np.full(steps, np.inf), "nodes": np.full(steps, DEFAULT_NODES), **arrays}
