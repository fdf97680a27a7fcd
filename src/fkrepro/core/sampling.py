"""The drift K that paths follow: the policy's, one of the problem's own, or a random kick."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from fkrepro.core import user_functions
from fkrepro.core.interfaces import SamplingDrift
from fkrepro.core.problem import ON_POLICY, Problem
from fkrepro.errors import FkreproError, unknown_name
from fkrepro.numerics.arrays import Array, matvec

KICK = "kick"
# Half of one step's noise: clearly off-policy, and yet the samples cover the policy's paths.
_USUAL_KICK = 0.5

Streams = Sequence[np.random.Generator]
Sampling = Callable[[int, Array, Array, Array, Streams], Array]
"""``(i, x, F, Σ, streams) -> K``, for states ``(trials, samples, n)``. Each trial has a stream."""


def sampling_of(problem: Problem, drift: str | SamplingDrift | None) -> Sampling | None:
    """What a user means by ``drift``. It is ``None`` for on-policy paths."""
    if drift is None or (isinstance(drift, str) and drift == ON_POLICY):
        return None
    if isinstance(drift, str) and drift in problem.sampling_drifts:
        drift = problem.sampling_drifts[drift]
    if callable(drift):
        return partial(_at_rate, drift, problem.dt)
    if isinstance(drift, str) and drift.partition("_")[0] == KICK:
        return partial(_kicked, _kick_size(drift))
    hint = f"Use {ON_POLICY!r} for on-policy paths, and 'kick_0.2' for a random kick of that size."
    raise unknown_name("sampling drift", drift, [ON_POLICY, *problem.sampling_drifts, KICK], hint)


def _kick_size(name: str) -> float:
    try:
        size = _USUAL_KICK if name == KICK else float(name.partition("_")[2])
    except ValueError:
        size = math.nan
    if not 0 < size < math.inf:
        raise FkreproError(
            f"The drift {name!r} is not valid. Give the kick a size above zero, as in 'kick_0.2'."
        )
    return size


def _kicked(
    size: float, i: int, x: Array, policy_drift: Array, sigma: Array, streams: Streams
) -> Array:
    """K = F - ΣD, where each component of D is normal with the deviation ``size``."""
    correction = np.empty_like(x)
    for stream, trial in zip(streams, correction, strict=True):
        stream.standard_normal(out=trial.T)
    return policy_drift - size * matvec(sigma, correction)


def _at_rate(
    rate: SamplingDrift, dt: float, i: int, x: Array, _: Array, __: Array, streams: Streams
) -> Array:
    name, rates = "The sampling drift", np.empty_like(x)
    for trial, stream in enumerate(streams):
        rates[trial] = user_functions.call(
            name, i, x[trial], x.shape[2:], rate, i * dt, x[trial], stream
        )
    return user_functions.require_finite(name, i, rates, x) * dt
