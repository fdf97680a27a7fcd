"""The backward pass the plain way: one fit at a time, with Chebyshev tables and lstsq.

It shares no arithmetic with the batched pass, so it is the speed baseline and a test's reference.
It is kept lean: nothing is built or computed twice within a fit.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebval, chebvander

from fkrepro.core.accuracy import ConfidenceRegion
from fkrepro.core.interfaces import GroundTruth
from fkrepro.core.paths import PathBatch
from fkrepro.numerics.arrays import Array


class PlainStep(NamedTuple):
    """Arrays ``(samples,)`` for one state, or else ``(samples, n)``. Σ is ``sigma`` times I."""

    x: Array
    x_mean: Array
    x_next: Array
    w: Array
    d: Array
    cost: Array
    sigma: float


def plain_steps(batch: PathBatch) -> tuple[list[PlainStep], Array]:
    """The first trial's steps, and its terminal costs."""
    steps = []
    for step in batch.transitions:
        sigma, f, k = step.sigma[0, 0], step.policy_drift, step.sampling_drift
        arrays = (step.x, step.x + k, step.x_next, step.noise, (f - k) / sigma, step.cost)
        x, x_mean, x_next, w, d, cost = (array[0, 0].squeeze() for array in arrays)
        steps.append(PlainStep(x, x_mean, x_next, w, d, cost, sigma))
    return steps, batch.problem.terminal_value(batch.transitions[-1].x_next[0, 0])


def region_arrays(
    truth: GroundTruth, region: ConfidenceRegion, last: int
) -> list[tuple[Array, Array, float]]:
    """For the steps 1 to N: the points, the true values there, and the RAE's denominator."""
    values = [
        (region.points(i)[:, 0], truth.value(i, region.points(i))) for i in range(1, last + 1)
    ]
    return [(points, true, abs(true - true.mean()).sum()) for points, true in values]


def mean_rae(
    steps: list[PlainStep],
    y: Array,
    estimator: str,
    size: int,
    region: list[tuple[Array, Array, float]],
) -> float:
    """One cell of Figure 2, for one trial."""
    derivative, total = chebder(np.eye(size)), 0.0
    for (_, x_mean, x, w, d, cost, sigma), (points, true, spread) in zip(
        steps[::-1], region[::-1], strict=True
    ):
        low, high = x.min(), x.max()
        centre, scale = (low + high) / 2, 2 / (high - low)
        design = chebvander((x - centre) * scale, size - 1)
        c = np.linalg.lstsq(design, y, rcond=None)[0]
        total += abs(chebval((points - centre) * scale, c) - true).sum() / spread
        slope = sigma * scale * derivative @ c
        if estimator.startswith("em"):
            z = design[:, :-1] @ slope
            y = design @ c + cost + z * (d if estimator == "em_noiseless" else d - w)
            continue
        at_mean = chebvander((x_mean - centre) * scale, size - 1)
        z = at_mean[:, :-1] @ slope
        m = at_mean[:, :-2] @ (sigma * scale * derivative[:-1, :-1] @ slope)
        if estimator == "taylor_noiseless":
            y = cost + at_mean @ c + z * d + m * (1 + d * d) / 2
        else:
            y = design @ c + cost + z * (d - w) + m * (1 + d * d - w * w) / 2
    return total / len(steps)


def additive_value(steps: list[PlainStep], y: Array, degree: int) -> float:
    """Ṽ₀(x₀) by Taylor noiseless, with a constant and polynomials along each axis."""
    for _, x_mean, x, _, d, cost, sigma in reversed(steps):
        low, high = x.min(axis=0), x.max(axis=0)
        centre, scale = (low + high) / 2, 2 / (high - low)
        columns = chebvander((x - centre) * scale, degree)[..., 1:].reshape(len(x), -1)
        fitted = np.linalg.lstsq(np.column_stack([np.ones(len(x)), columns]), y, rcond=None)[0]
        c = np.vstack([np.zeros(x.shape[1]), fitted[1:].reshape(-1, degree).T])
        value, z, m = (
            chebval((x_mean - centre) * scale, chebder(c, k) * (sigma * scale) ** k, tensor=False)
            for k in range(3)
        )
        y = cost + fitted[0] + (value + z * d + m * (1 + d * d) / 2).sum(axis=1)
    return float(y.mean())
