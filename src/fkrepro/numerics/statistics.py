"""Means over trials, with their sampling error."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import LARGEST_ERROR


class MeanInterval(NamedTuple):
    """The confidence interval ``mean`` ± ``half_width``."""

    mean: Array
    half_width: Array


def log_errors(errors: Array) -> Array:
    """Return the natural logarithms of ``errors``, clipped so that 0 and infinity stay finite."""
    return np.log(np.clip(errors, 1 / LARGEST_ERROR, LARGEST_ERROR))


def geometric_mean(errors: Array) -> float:
    """Return the geometric mean of ``errors``. It is finite even if some are 0 or infinite."""
    return float(np.exp(log_errors(errors).mean()))


def mean_interval(samples: Array, confidence: float = 0.95) -> MeanInterval:
    """Return the mean over the last axis, and the half-width of Student's interval around it.

    The interval of a single sample is infinitely wide.
    """
    count = samples.shape[-1]
    mean = samples.mean(axis=-1)
    if count < 2:
        return MeanInterval(mean, np.full_like(mean, np.inf))
    quantile = student_quantile(count, confidence)
    return MeanInterval(mean, quantile * samples.std(axis=-1, ddof=1) / count**0.5)


def student_quantile(count: int, confidence: float = 0.95) -> float:
    """Return the t for which mean ± t·(standard error) is Student's ``confidence`` interval.

    The mean is taken over ``count`` samples, so there are count - 1 degrees of freedom.
    """
    from scipy.special import stdtrit  # slow to import, and most commands never need it

    return float(stdtrit(count - 1, (1 + confidence) / 2))


def jackknife_error(left_out: Array) -> Array:
    """Return the jackknife's standard error of a statistic, or zero if there are no groups.

    ``left_out[g]`` is the statistic computed without group g. For G groups, the error is √(G - 1)
    times the standard deviation of those values.
    """
    groups = len(left_out)
    if groups == 0:
        return np.zeros(left_out.shape[1:])
    error: Array = left_out.std(axis=0) * (groups - 1) ** 0.5
    return error


def z_score(samples: Array) -> float:
    """Return by how many standard errors the mean of ``samples`` differs from zero, unsigned."""
    return float(abs(samples.mean()) / samples.std(ddof=1) * len(samples) ** 0.5)


def z_limit(tests: int, false_alarm: float) -> float:
    """Return the limit on |z| for so many two-sided ``tests``, by Bonferroni's correction.

    The probability that any of them exceeds it by chance is at most ``false_alarm``.
    """
    return NormalDist().inv_cdf(1 - false_alarm / (2 * tests))
