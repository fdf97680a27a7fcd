"""Means over trials, with their sampling error."""

from statistics import NormalDist

import numpy as np

from fkrepro.numerics.arrays import Array

# Overflowed errors enter logarithms at this size, so that they rank last and are not dropped.
_LARGEST = 1e300


def log_errors(errors: Array) -> Array:
    """Natural logarithms that are finite for any RAE."""
    return np.log(np.clip(errors, 1 / _LARGEST, _LARGEST))


def geometric_mean(errors: Array) -> float:
    """Finite for any RAE."""
    return float(np.exp(log_errors(errors).mean()))


def mean_interval(samples: Array, confidence: float = 0.95) -> tuple[Array, Array]:
    """The mean over the last axis, and the half-width of Student's interval around it."""
    from scipy.special import stdtrit  # slow to import, and most commands never need it

    count, mean = samples.shape[-1], samples.mean(axis=-1)
    if count < 2:
        return mean, np.full_like(mean, np.inf)
    quantile = stdtrit(count - 1, (1 + confidence) / 2)
    return mean, quantile * samples.std(axis=-1, ddof=1) / count**0.5


def jackknife_error(left_out: Array) -> Array:
    """A statistic's standard error, from its values without each group, along the first axis."""
    if not len(left_out):
        return np.zeros(left_out.shape[1:])
    error: Array = left_out.std(axis=0) * (len(left_out) - 1) ** 0.5
    return error


def z_score(samples: Array) -> float:
    """How many standard errors the mean is from zero."""
    return float(abs(samples.mean()) / samples.std(ddof=1) * len(samples) ** 0.5)


def z_limit(tests: int, false_alarm: float) -> float:
    """What any of ``tests`` z-scores exceeds by chance with at most this probability."""
    return NormalDist().inv_cdf(1 - false_alarm / (2 * tests))
