"""The error measures of a comparison, as one table.

To add a measure, write its formula and put its record at the end of `MEASURES`. The result's
columns, the rankings, the orders, the pictures, ``redraw`` and ``check`` all read that table.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property, partial

import numpy as np

from fkrepro.core.fitting.features import Features
from fkrepro.core.fitting.fit import Fitted
from fkrepro.core.fitting.functions import FunctionFit
from fkrepro.core.region import Region, RegionStep, Slopes
from fkrepro.numerics.arrays import Array, dot


class Needs(Enum):
    """What a measure needs of the reference, which also says at which steps it is taken."""

    VALUES = auto()
    """The true values at the steps 1…N, over which the measure is averaged."""

    SLOPES = auto()
    """The true Z at those steps, which only the ground truth of a problem with noise has."""

    START = auto()
    """The true value at x₀. The measure is taken once, at step 0."""


@dataclass(frozen=True, eq=False)
class FitsAtStep:
    """Each estimator's Ṽᵢ beside the reference at step i, with what several measures share.

    The arrays have the shape ``(estimators, trials, sizes, points)``.
    """

    fits: Sequence[Fitted]
    reference: RegionStep

    @cached_property
    def features(self) -> Features:
        """The reference's points in the form that a fit takes, which is the same for all fits."""
        return self.fits[0].at(self.reference.points())

    @cached_property
    def residuals(self) -> Array:
        """The fitted value less the true one, Ṽᵢ - V*ᵢ, for each fit and at each point."""
        fitted = np.array([fit.value(self.features) for fit in self.fits])
        residuals: Array = fitted - self.reference.values
        return residuals

    @cached_property
    def absolute_residuals(self) -> Array:
        """The size of the error, |Ṽᵢ - V*ᵢ|, for each fit and at each point."""
        return np.abs(self.residuals)


@dataclass(frozen=True)
class Measure:
    """One way to measure the relative error of a fit.

    Attributes:
        name: Its column in tables, and what ``measure=`` and ``by`` take.
        label: What rankings and pictures call it.
        needs: What the reference must know.
        compute: Returns the error at one step, as ``(estimators, trials, sizes)``.
    """

    name: str
    label: str
    needs: Needs
    compute: Callable[[FitsAtStep], Array]

    def is_available_on(self, region: Region) -> bool:
        """Return whether ``region`` has the true Z or the true V₀(x₀), if this measure needs it."""
        if self.needs is Needs.SLOPES:
            return region.has_slopes
        if self.needs is Needs.START:
            return region.start is not None
        return True

    def weights_on(self, region: Region) -> Mapping[int, float]:
        """Return the weight of each step in this measure's mean over the steps of ``region``.

        A measure of Z leaves out the steps at which Z cannot be measured, such as those without
        noise, and so has weights of its own.
        """
        return region.slope_weights if self.needs is Needs.SLOPES else region.weights


def relative_absolute_error(step: FitsAtStep) -> Array:
    """Return the RAE of the paper's equation (89), Σ|Ṽᵢ - V*ᵢ| / Σ|mean V*ᵢ - V*ᵢ|.

    At step 0 the only point is x₀, and the denominator is that of `Region.with_start`.
    """
    error: Array = step.absolute_residuals.sum(axis=-1) / step.reference.denominator
    return error


def centred_error(step: FitsAtStep) -> Array:
    """Return the RAE of each fit after its mean error over the points has been subtracted.

    A constant offset in Ṽ changes no policy, so this measure ignores it.
    """
    offset = step.residuals.mean(axis=-1, keepdims=True)
    error: Array = np.abs(step.residuals - offset).sum(axis=-1) / step.reference.denominator
    return error


def gradient_error(step: FitsAtStep) -> Array:
    """Return each fit's relative error in Z = Σᵀ∇V*ᵢ: the sum of ‖Z̃ - Z‖ over the sum of ‖Z‖.

    Z̃ is the fit's estimate, and the sums are over the points at which the true Z is known.
    """
    slopes = step.reference.slopes
    assert slopes is not None  # this measure is taken only at steps that have the true Z
    features = step.features
    if len(slopes.z) < len(step.reference.values):  # the true Z is known only at the first points
        features = step.fits[0].at(features.x[: len(slopes.z)])
    distances = [total_length(fitted_z(fit, features, slopes) - slopes.z) for fit in step.fits]
    return np.array(distances) / slopes.denominator


def fitted_z(fit: Fitted, at: Features, slopes: Slopes) -> Array:
    """Return a fit's estimate Z̃ of the true ``slopes``, which is Σᵀ∇Ṽᵢ.

    A fitted function may have a method ``z``, which gives its own estimate of σᵀ∇V. Z̃ is then
    √Δt·z, since Σ = σ√Δt. In one batch, some functions may have that method and others not.
    """
    if not isinstance(fit, FunctionFit):  # a combination of basis functions has exact derivatives
        return fit.gradient(at, slopes.sigma)
    if not fit.has_z.any():
        return fit.precise_gradient(at, slopes.sigma)
    z: Array = np.sqrt(slopes.dt) * fit.z(at)
    if fit.has_z.all():
        return z
    has_z = fit.has_z[..., None, None]  # one flag for each fit, against (trials, sizes, points, n)
    return np.where(has_z, z, fit.precise_gradient(at, slopes.sigma))


def value_at_start(step: FitsAtStep) -> Array:
    """Return Ṽ₀(x₀) of each fit of step 0, where x₀ is the first and only point."""
    return np.array([fit.value(step.features)[..., 0] for fit in step.fits])


def total_length(vectors: Array) -> Array:
    """Return the sum of the Euclidean lengths of ``(..., points, n)`` over the points."""
    total: Array = np.sqrt(dot(vectors, vectors)).sum(axis=-1)
    return total


RAE = Measure("rae", "RAE", Needs.VALUES, relative_absolute_error)
"""The paper's measure, which every sweep takes and which rankings follow by default."""

CENTRED_RAE = Measure("centred_rae", "centred RAE", Needs.VALUES, centred_error)
"""The measure that a ranking shows beside the one that it follows."""

GRADIENT_RAE = Measure("gradient_rae", "error of Z", Needs.SLOPES, gradient_error)
"""The measure that a table of convergence shows beside an error of the value."""

START_VALUE = Measure("start_value", "value at the start", Needs.START, value_at_start)
"""Ṽ₀(x₀) itself. It is gathered like a measure, but has a sign, and so is not among `MEASURES`."""

MEASURES = {
    measure.name: measure
    for measure in (
        RAE,
        CENTRED_RAE,
        GRADIENT_RAE,
        Measure("start_error", "error at the start", Needs.START, relative_absolute_error),
    )
}
"""Every measure of `compare` by its name, in the order of their columns."""


def jackknife_measures(region: Region) -> list[Measure]:
    """Return one measure for each of the region's ``subsets``: the RAE on those points alone.

    Each subset leaves out one group of points. If the true values are means of rollouts, the
    scatter of these measures tells how uncertain the RAE is (a jackknife). No table shows them.
    """
    return [
        Measure(f"rae_on_subset_{k}", RAE.label, Needs.VALUES, partial(_rae_on_subset, k, subset))
        for k, subset in enumerate(region.subsets)
    ]


def _rae_on_subset(k: int, subset: Array, step: FitsAtStep) -> Array:
    """Return the RAE on the k-th ``subset`` of the region's points, which is a mask of 0 and 1."""
    error: Array = step.absolute_residuals @ subset / step.reference.subset_denominators[k]
    return error
