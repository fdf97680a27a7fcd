"""The best fit: a regression of the reference, whose error owes nothing to an estimator."""

from dataclasses import dataclass

import numpy as np

from fkrepro.core.accuracy import ConfidenceRegion, batch_errors
from fkrepro.core.fitting.regression import Regression
from fkrepro.core.fitting.space import Space
from fkrepro.core.interfaces import GroundTruth
from fkrepro.core.step import Step
from fkrepro.core.user_functions import on_rows
from fkrepro.numerics.arrays import Array
from fkrepro.runtime.threads import one_blas_thread


@dataclass(frozen=True)
class BestFit:
    """Ŷ = V*ᵢ(Xᵢ), on the same samples as the estimators."""

    truth: GroundTruth

    def targets(self, step: Step) -> Array:
        return on_rows("The ground truth's value", self.truth.value, step.index, step.x, ())


def best_fit_of_rollouts(region: ConfidenceRegion, space: Space) -> float:
    """The RAE of the regression of rollouts' means, on their own states."""
    errors = []
    with one_blas_thread():
        for k, i in enumerate(region._steps):
            regression = Regression(space, i, region._points(k)[None, None])
            fit = regression.fit(region._values[k][None, None])
            errors.append(batch_errors(region, i, [fit])[0].item())
    return float(np.average(errors, weights=list(region._steps.values())))
