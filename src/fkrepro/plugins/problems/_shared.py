"""What several built-in problems are made of."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fkrepro.core.interfaces import SamplingDrift
from fkrepro.numerics.arrays import Array, dot

Drift = Callable[[float, Array, Array], Array]


def unbounded(drift: Drift, controls: int) -> dict[str, Any]:
    """The arguments of `Problem` for a control-affine ``drift`` with unbounded controls."""
    return {
        "drift": drift,
        "control_bounds": (np.full(controls, -np.inf), np.full(controls, np.inf)),
        "sampling_drifts": zero_control(drift, controls),
        "control_affine": True,
    }


def zero_control(drift: Drift, controls: int) -> dict[str, SamplingDrift]:
    """The sampling drift f(t, x, 0), under its name."""
    return {"zero_control": partial(_uncontrolled, drift, controls)}


def _uncontrolled(drift: Drift, controls: int, t: float, x: Array, _: np.random.Generator) -> Array:
    return drift(t, x, np.broadcast_to(0.0, (*x.shape[:-1], controls)))


def control_energy(t: float, x: Array, u: Array) -> Array:
    """ℓ = ‖u‖²/2."""
    return dot(u, u) / 2


def squared_distance(weights: Array, target: Array | float, x: Array) -> Array:
    """Σⱼ wⱼ(xⱼ - targetⱼ)²."""
    error = x - target
    error *= error
    return error @ weights


def sine_and_cosine(angle: Array) -> tuple[Array, Array]:
    """From the half-angle tangent, which NumPy computes faster than either of them."""
    tangent = np.tan(angle / 2)
    factor = 2 / (1 + tangent * tangent)
    return factor * tangent, factor - 1


def columns(*entries: Array) -> Array:
    """Like ``np.stack(entries, axis=-1)``, but with each column adjacent in memory."""
    rows = np.array(entries)
    return rows.transpose(*range(1, rows.ndim), 0)
