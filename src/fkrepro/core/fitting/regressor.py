"""The regression of one step by a model in the manner of scikit-learn, in place of a basis."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias, cast

import numpy as np

from fkrepro.core.fitting.basis import Regressor
from fkrepro.core.fitting.features import Frame
from fkrepro.core.fitting.fit import Fitted
from fkrepro.core.fitting.functions import FunctionFit
from fkrepro.core.fitting.regression import Regression
from fkrepro.core.fitting.space import Space
from fkrepro.errors import FkreproError, describe
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import ALIKE, DIVERGED_VALUE
from fkrepro.runtime import seeds
from fkrepro.runtime.copies import copy_object

ModelPart: TypeAlias = Any
"""A user's model or a part of one, which may have any of scikit-learn's optional attributes."""

# scikit-learn refuses a `random_state` that is not below this.
_SEED_LIMIT = 2**32
# A model that misses standardised targets by more than this should have learnt something.
_LARGE_RESIDUAL = 0.05
# These are the best scores of scikit-learn's networks before any training.
_INITIAL_BEST_SCORES = {"best_loss_": np.inf, "best_validation_score_": -np.inf}


class ModelRegression(Regression):
    """The regression of step ``i`` by the space's regressor, with one model for each trial.

    ``sigma`` is the step's Σ, and ``trial_seeds`` has the seed of each trial.
    """

    def __init__(
        self, space: Space, i: int, x: Array, sigma: Array, trial_seeds: Sequence[int]
    ) -> None:
        super().__init__(space, i, x)
        self._regressor = cast("Regressor", space.basis)
        self._sigma = sigma
        self._trial_seeds = trial_seeds

    def select(self, trial: int, position: int) -> ModelRegression:
        """Return the regression of only this trial. A regressor has a single ``position``."""
        return ModelRegression(
            space=self.space,
            i=self._index,
            x=self._x[trial, None],
            sigma=self._sigma[trial, None] if self._sigma.ndim > 2 else self._sigma,
            trial_seeds=[self._trial_seeds[trial]],
        )

    def refit(self, targets: Array, weights: Array | None, later: Fitted | None) -> FunctionFit:
        """Return Ṽᵢ, the fit of ``targets (trials, 1, samples)``, with ``weights`` if any.

        Each trial trains a copy of its model in ``later``, Ṽᵢ₊₁, so that a warm start works.
        """
        functions = np.full(targets.shape[:2], None)
        for trial in range(len(functions)):
            functions[trial, 0] = self._fit_trial(
                trial,
                start=self._starting_model(trial, later),
                targets=targets[trial, 0],
                weights=None if weights is None else weights[trial, 0] / weights[trial, 0].mean(),
            )
        return FunctionFit(
            functions=functions,
            name=f"{type(self._regressor).__name__}.predict",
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

    def _starting_model(self, trial: int, later: Fitted | None) -> Regressor:
        """Return this trial's model in the ``later`` fit, or else the user's regressor."""
        function = later.functions[trial, 0] if isinstance(later, FunctionFit) else None
        return function.model if isinstance(function, Prediction) else self._regressor

    def _fit_trial(
        self, trial: int, *, start: Regressor, targets: Array, weights: Array | None
    ) -> Prediction | None:
        """Return the function that a copy of ``start`` learns from one trial's ``targets``.

        The model sees them standardised. The result is ``None`` if they or the weights diverged.
        """
        if not np.abs(targets).max() < DIVERGED_VALUE:
            return None
        if weights is not None and not np.isfinite(weights).all():
            return None
        z = self.features.z[trial, 0]
        frame = self.frame.of_trial(trial)
        mean = float(np.average(targets, weights=weights))
        scale = float(targets.std())
        if scale <= ALIKE * abs(mean) or not z.any():  # the targets or the samples all coincide
            return Prediction(model=start, frame=frame, mean=mean, scale=0.0)

        seed = seeds.derive_seed(self._trial_seeds[trial], "model", self._index) % _SEED_LIMIT
        try:
            model = copy_object(start)
            _set_open_seeds(model, original=self._regressor, seed=seed)
            _restart_training(_last_stage(model))
            model = _trained(model, z, (targets - mean) / scale, weights)
        except Exception as error:
            raise FkreproError(
                f"{type(start).__name__}.fit failed at step {self._index} with {describe(error)}"
            ) from error
        if start is not self._regressor and getattr(_last_stage(model), "warm_start", False):
            _require_progress(before=start, after=model, z=z, y=(targets - mean) / scale)
        return Prediction(model=model, frame=frame, mean=mean, scale=scale)


@dataclass(frozen=True, eq=False)
class Prediction:
    """The function x ↦ mean + scale·model.predict(z), where z is the local point of x.

    With a scale of 0 it is a constant, and the model, which may be untrained, is never called.
    """

    model: Regressor
    frame: Frame
    mean: float
    scale: float

    def __call__(self, x: Array) -> Array:
        """Return the values ``(points,)`` at the states ``x (points, n)``."""
        return self.mean + self._rescaled(x, method="predict", order=0)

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
        """Return the result of the model's ``method`` at ``x``, in the units of Ṽ and of x.

        That method gives the model's derivative of this ``order`` in z.
        """
        points, n = x.shape
        shape = (points,) + (n,) * order
        if self.scale == 0:
            return np.zeros(shape)
        z = np.ascontiguousarray(self.frame.local(x)[0, 0].clip(-DIVERGED_VALUE, DIVERGED_VALUE))
        result: Array = np.asarray(getattr(self.model, method)(z), dtype=float).reshape(shape)
        dz_dx = self.frame.matrix[0, 0].diagonal()
        if order == 1:
            result = result * dz_dx
        elif order == 2:
            result = result * dz_dx[:, None] * dz_dx
        return self.scale * result


def weight_keyword(model: ModelPart) -> str | None:
    """Return the keyword by which ``model.fit`` takes the samples' weights, or ``None``."""
    stages = getattr(model, "steps", None)
    if isinstance(stages, list):  # a pipeline, which passes `name__keyword` to its stage `name`
        name, last_stage = stages[-1]
        keyword = weight_keyword(last_stage)
        return None if keyword is None else f"{name}__{keyword}"
    is_search = hasattr(model, "param_grid") or hasattr(model, "param_distributions")
    if is_search:  # it passes its keywords on
        return weight_keyword(model.estimator)
    for parameter in inspect.signature(model.fit).parameters.values():
        if parameter.name == "sample_weight" or parameter.kind is parameter.VAR_KEYWORD:
            return "sample_weight"
    return None


def _trained(model: Regressor, z: Array, y: Array, weights: Array | None) -> Regressor:
    """Fit ``model`` to the targets y at the points z, and return the model that now predicts them.

    That is the result of its ``fit`` if that is a model, and otherwise ``model`` itself.
    """
    weighting = {}
    if weights is not None:
        keyword = weight_keyword(model)
        if keyword is None:
            raise TypeError("it takes no sample_weight.")
        weighting[keyword] = weights
    result = model.fit(np.array(z, order="C"), y, **weighting)  # a copy, which it may change
    return cast("Regressor", result) if hasattr(result, "predict") else model


def _last_stage(model: ModelPart) -> ModelPart:
    """Return the model at the end of a pipeline, or ``model`` itself if it is no pipeline."""
    stages = getattr(model, "steps", None)
    if not isinstance(stages, list):
        return model
    _, last_stage = stages[-1]
    return _last_stage(last_stage)


def _parts(model: ModelPart) -> list[ModelPart]:
    """Return ``model`` and the values of its parameters, among which are the models inside it."""
    if not hasattr(model, "get_params"):
        return [model]
    return [model, *model.get_params().values()]


def _set_open_seeds(model: Regressor, *, original: Regressor, seed: int) -> None:
    """Set to ``seed`` each ``random_state`` in ``model`` that is ``None`` in the ``original``."""
    for part, original_part in zip(_parts(model), _parts(original), strict=False):
        if hasattr(original_part, "random_state") and original_part.random_state is None:
            part.random_state = seed


def _restart_training(model: ModelPart) -> None:
    """Make a network forget its best score and the decay of its learning rate, but not its weights.

    With a warm start, scikit-learn's networks carry both over from the later step. They would stop
    at once for not beating a score on other targets, and learn more slowly at each step.
    """
    for name, initial_score in _INITIAL_BEST_SCORES.items():
        if getattr(model, name, None) is not None:
            setattr(model, name, initial_score)
    # In other models `t_` may mean anything. Whoever has such a network has imported its module.
    networks = sys.modules.get("sklearn.neural_network")
    if networks is not None and isinstance(model, networks.MLPRegressor) and hasattr(model, "t_"):
        model.t_ = 0


def _require_progress(*, before: Regressor, after: Regressor, z: Array, y: Array) -> None:
    """Raise if training from a warm start changed no prediction, though they miss the targets y."""
    old_predictions = np.ravel(before.predict(z))
    predictions = np.ravel(after.predict(z))
    if np.array_equal(old_predictions, predictions) and np.std(predictions - y) > _LARGE_RESIDUAL:
        raise FkreproError(
            f"With warm_start=True, {type(_last_stage(after)).__name__}.fit left the later step's "
            "model as it was. A forest or a booster then only adds trees. Set warm_start=False."
        )
