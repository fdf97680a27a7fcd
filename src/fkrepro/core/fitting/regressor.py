"""The regression of one step by a model in the manner of scikit-learn, in place of a basis."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np

from fkrepro.core.fitting import scikit_learn
from fkrepro.core.fitting.basis import Regressor
from fkrepro.core.fitting.features import Frame
from fkrepro.core.fitting.fit import Fitted
from fkrepro.core.fitting.functions import FunctionFit
from fkrepro.core.fitting.models import TrainedModel, train
from fkrepro.core.fitting.regression import Regression
from fkrepro.core.fitting.space import Space
from fkrepro.core.vetting.calls import as_point_results
from fkrepro.errors import FkreproError, describe
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.diagonal import NoiseMatrix
from fkrepro.numerics.limits import ALIKE, DIVERGED_VALUE
from fkrepro.runtime import seeds

# A batch has an axis for the basis sizes. For a regressor, this is the only index along it.
_ONLY_SIZE = 0


class ModelRegression(Regression):
    """The regression of step ``i`` by the space's regressor, with one model for each trial.

    ``sigma`` is the step's Σ, and ``trial_seeds`` has the seed of each trial.
    """

    def __init__(
        self, space: Space, i: int, x: Array, sigma: NoiseMatrix, trial_seeds: Sequence[int]
    ) -> None:
        """Prepare to train the space's regressor on step i's states ``x``, once for each trial.

        ``sigma`` is the step's Σ, which sets the width of any finite differences of the fit.
        """
        super().__init__(space, i, x)
        self._regressor = cast("Regressor", space.basis)
        self._sigma = sigma
        self._trial_seeds = trial_seeds

    def select(self, trial: int, position: int) -> ModelRegression:
        """Return the regression of only this trial.

        ``position`` would choose among the basis sizes, but a regressor has only one.
        """
        trials_share_sigma = self._sigma.ndim == 2
        return ModelRegression(
            space=self.space,
            i=self._index,
            x=self._x[trial, None],
            sigma=self._sigma if trials_share_sigma else self._sigma[trial, None],
            trial_seeds=[self._trial_seeds[trial]],
        )

    def refit(self, targets: Array, weights: Array | None, later: Fitted | None) -> FunctionFit:
        """Return Ṽᵢ, the fit of ``targets (trials, 1, samples)``, with ``weights`` if any.

        Each trial trains a copy of its model in ``later``, Ṽᵢ₊₁, so that a warm start works. Each
        trial's weights are scaled to the mean 1.
        """
        functions = np.full(targets.shape[:2], None)
        for trial in range(len(functions)):
            index = (trial, _ONLY_SIZE)
            functions[index] = self._fit_trial(
                trial,
                later=_model_in(later, trial),
                targets=targets[index],
                weights=None if weights is None else weights[index] / weights[index].mean(),
            )
        return FunctionFit(
            functions=functions,
            name=f"{self.space.name}.predict",
            index=self._index,
            space=self.space,
            frame=self.frame,
            samples=self._x,
            sigma=self._sigma,
        )

    def projection(self, values: Array) -> Array:
        """Fit a new model to each row of ``values``, and return its predictions at the samples.

        Both ``values`` and the result are ``(trials, 1, rows, samples)``.
        """
        fits = (self.refit(row, weights=None, later=None) for row in np.moveaxis(values, 2, 0))
        return np.stack([fit.at_samples for fit in fits], axis=2)

    def _fit_trial(
        self, trial: int, *, later: TrainedModel | None, targets: Array, weights: Array | None
    ) -> Prediction | None:
        """Return the function that the user's regressor learns from one trial's ``targets``.

        The regressor gets standardised targets, and may start from ``later``, the model of step
        i + 1. If the targets or the samples all coincide, the function is the targets' mean. Return
        ``None`` if the targets or the weights have overflowed. Raise if the training fails, or if a
        warm-started booster can add no more trees.
        """
        scale = float(targets.std())
        has_usable_weights = weights is None or np.isfinite(weights).all()
        if not np.isfinite(scale) or not has_usable_weights:
            return None
        z = self.features.z[trial, _ONLY_SIZE]
        mean = float(np.average(targets, weights=weights))
        prediction = partial(
            Prediction, frame=self.frame.of_trial(trial), mean=mean, index=self._index
        )
        targets_coincide = scale <= ALIKE * abs(mean)
        samples_coincide = not z.any()
        if targets_coincide or samples_coincide:
            # The scale 0 makes the fit its mean. The later model is kept for the next warm start.
            return prediction(trained=later, scale=0.0)

        y = (targets - mean) / scale
        seed = seeds.derive_seed(self._trial_seeds[trial], "model", self._index)
        try:
            trained = train(self._regressor, z, y, seed=seed, weights=weights, later=later)
        except Exception as error:
            raise FkreproError(
                f"{self.space.name}.fit failed at step {self._index} with "
                f"{describe(error).rstrip('.')}. It gets states in [-1, 1] and standardised "
                "targets, of which some are always negative."
            ) from error
        # A booster that stops early adds few trees at each step. So it may reach its limit of trees
        # only deep in the pass, where the vetting before the pass cannot see it.
        if later is not None and scikit_learn.has_full_booster(trained.model, later.model):
            raise FkreproError(
                f"{self.space.name}.fit has stopped learning at step {self._index}, since with a "
                "warm start it keeps the trees of all the later steps. Set warm_start=False."
            )
        return prediction(trained=trained, scale=scale)


@dataclass(frozen=True, eq=False)
class Prediction:
    """The function x ↦ mean + scale·model.predict(z) of step ``index``, with x's local point z.

    With a scale of 0 it is a constant, and only hands on any model of the later step.
    """

    trained: TrainedModel | None
    frame: Frame
    mean: float
    scale: float
    index: int

    def __call__(self, x: Array) -> Array:
        """Return the values ``(points,)`` at the states ``x (points, n)``."""
        return self.mean + self._rescaled(x, method="predict", order=0)

    @property
    def model(self) -> Regressor | None:
        """The user's trained model, or ``None`` if this function is a constant that has none."""
        return None if self.trained is None else self.trained.model

    @property
    def gradient(self) -> Callable[[Array], Array] | None:
        """The gradient as a function of the states, or ``None`` if the model offers none."""
        if not callable(getattr(self.model, "gradient", None)):
            return None
        return partial(self._rescaled, method="gradient", order=1)

    @property
    def hessian(self) -> Callable[[Array], Array] | None:
        """The Hessian as a function of the states, or ``None`` if the model offers none."""
        if not callable(getattr(self.model, "hessian", None)):
            return None
        return partial(self._rescaled, method="hessian", order=2)

    def _rescaled(self, x: Array, *, method: str, order: int) -> Array:
        """Return Ṽ - mean, ∇Ṽ or ∇²Ṽ at the states ``x``, for the ``order`` 0, 1 or 2.

        We call the model's ``method`` for that order. It works with local points z and standardised
        targets, so we convert its units. Raise if its result has the wrong shape or holds NaN.
        """
        points, n = x.shape
        point_shape = (n,) * order
        if self.trained is None or self.scale == 0:  # the fit is its constant mean
            return np.zeros((points, *point_shape))
        only_fit = (0, 0)  # the frame is that of a batch with one trial and one basis size
        z = self.frame.local(x)[only_fit]
        # A model may refuse a point that overflows in single precision, or need rows in C order.
        z = np.ascontiguousarray(z.clip(-DIVERGED_VALUE, DIVERGED_VALUE))
        name = f"{type(self.model).__name__}.{method}"
        output = self.trained.call(method, z)
        result = as_point_results(name, self.index, output, x, point_shape)
        if np.isnan(result).any():
            first_bad_point, *_ = np.argwhere(np.isnan(result))[0]
            state = x[first_bad_point]
            raise FkreproError(
                f"{name} returned NaN for the state {state.tolist()} at step {self.index}. Its "
                "training may have diverged, or it is not defined away from its samples. Make it "
                "return a finite number there."
            )
        dz_dx = self.frame.matrix[only_fit].diagonal()
        if order == 1:
            result = result * dz_dx
        elif order == 2:
            result = result * dz_dx[:, None] * dz_dx
        return self.scale * result


def _model_in(later: Fitted | None, trial: int) -> TrainedModel | None:
    """Return this trial's model in the ``later`` fit, or ``None`` if that holds no such model."""
    function = later.functions[trial, _ONLY_SIZE] if isinstance(later, FunctionFit) else None
    return function.trained if isinstance(function, Prediction) else None
