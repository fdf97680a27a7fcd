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
    """One step of the paths. Its arrays are ``(samples,)`` for one state, or ``(samples, n)``.

    Attributes:
        x_mean: The mean X + K of the next state, under the sampling drift K.
        x_next: The next state.
        w: The noise W.
        d: The drift correction D.
        cost: The step's cost L.
        sigma: The number for which Σ is ``sigma`` times the identity.
    """

    x_mean: Array
    x_next: Array
    w: Array
    d: Array
    cost: Array
    sigma: float


class PlainReference(NamedTuple):
    """The ``points`` of one step at which the RAE is measured, with its other ingredients."""

    points: Array
    true_values: Array
    denominator: float


def plain_steps(batch: PathBatch) -> tuple[list[PlainStep], Array]:
    """Return the steps of the first trial in ``batch``, and its terminal costs."""

    def first_trial(array: Array) -> Array:
        return np.asarray(array[0, 0].squeeze())

    steps = []
    for step in batch.transitions:
        sigma = np.asarray(step.sigma)[0, 0]
        plain = PlainStep(
            x_mean=first_trial(step.x + step.sampling_drift),
            x_next=first_trial(step.x_next),
            w=first_trial(step.noise),
            d=first_trial((step.policy_drift - step.sampling_drift) / sigma),
            cost=first_trial(step.cost),
            sigma=sigma,
        )
        steps.append(plain)
    return steps, batch.problem.terminal_value(batch.transitions[-1].x_next[0, 0])


def region_arrays(truth: GroundTruth, region: ConfidenceRegion, last: int) -> list[PlainReference]:
    """Return the reference at each of the steps 1 to ``last``, for a problem with one state."""
    references = []
    for i in range(1, last + 1):
        points = region.points(i)
        values = truth.value(i, points)
        denominator = abs(values - values.mean()).sum()
        references.append(PlainReference(points[:, 0], values, denominator))
    return references


def _interval_of(x: Array) -> tuple[Array, Array]:
    """Return the centre and the scale for which (x − centre)·scale spans [−1, 1] on each axis."""
    low = x.min(axis=0)
    high = x.max(axis=0)
    return (low + high) / 2, 2 / (high - low)


def mean_rae(
    steps: list[PlainStep], y: Array, estimator: str, size: int, region: list[PlainReference]
) -> float:
    """Return the RAE of one of the paper's estimators in one trial, in the mean over the steps.

    The problem has one state, ``y`` holds its terminal costs, and the basis has ``size`` functions.
    In the formulas of Table 1, ``z`` is Z̄ or Z̃ and ``m`` is M̄.
    """
    derivative = chebder(np.eye(size))
    total = 0.0
    for step, reference in zip(reversed(steps), reversed(region), strict=True):
        centre, scale = _interval_of(step.x_next)
        design = chebvander((step.x_next - centre) * scale, size - 1)
        c, *_ = np.linalg.lstsq(design, y, rcond=None)
        fitted = chebval((reference.points - centre) * scale, c)
        total += abs(fitted - reference.true_values).sum() / reference.denominator

        d = step.d
        w = step.w
        slope = step.sigma * scale * derivative @ c
        if estimator.startswith("em"):
            z = design[:, :-1] @ slope
            y = design @ c + step.cost + z * (d if estimator == "em_noiseless" else d - w)
            continue
        at_mean = chebvander((step.x_mean - centre) * scale, size - 1)
        z = at_mean[:, :-1] @ slope
        m = at_mean[:, :-2] @ (step.sigma * scale * derivative[:-1, :-1] @ slope)
        if estimator == "taylor_noiseless":
            y = step.cost + at_mean @ c + z * d + m * (1 + d * d) / 2
        else:
            y = design @ c + step.cost + z * (d - w) + m * (1 + d * d - w * w) / 2
    return total / len(steps)


def additive_value(steps: list[PlainStep], y: Array, degree: int) -> float:
    """Return Ṽ₀(x₀) by Taylor noiseless, from the terminal costs ``y``.

    The basis is a constant, and polynomials of this ``degree`` along each axis.
    """
    for step in reversed(steps):
        samples, n = step.x_next.shape
        centre, scale = _interval_of(step.x_next)
        polynomials = chebvander((step.x_next - centre) * scale, degree)[..., 1:]
        design = np.column_stack([np.ones(samples), polynomials.reshape(samples, -1)])
        fitted, *_ = np.linalg.lstsq(design, y, rcond=None)
        constant = fitted[0]
        c = np.vstack([np.zeros(n), fitted[1:].reshape(-1, degree).T])  # a column for each axis

        at_mean = (step.x_mean - centre) * scale
        value = chebval(at_mean, c, tensor=False)
        z = chebval(at_mean, chebder(c, 1) * (step.sigma * scale), tensor=False)
        m = chebval(at_mean, chebder(c, 2) * (step.sigma * scale) ** 2, tensor=False)
        y = step.cost + constant + (value + z * step.d + m * (1 + step.d**2) / 2).sum(axis=1)
    return float(y.mean())
