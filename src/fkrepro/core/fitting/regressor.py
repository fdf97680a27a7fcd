"""The regression of one step by a model in the manner of scikit-learn, in place of a basis."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fkrepro.core.fitting.features import Frame
from fkrepro.core.fitting.fit import Fitted
from fkrepro.core.fitting.functions import FunctionFit
from fkrepro.core.fitting.regression import Regression
from fkrepro.core.fitting.space import Space
from fkrepro.errors import FkreproError, describe
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import ALIKE, DIVERGED
from fkrepro.runtime import seeds
from fkrepro.runtime.copies import copy_object

# scikit-learn's networks stop when they no longer beat their best loss, which was on other targets.
_PROGRESS = {"best_loss_": np.inf, "best_validation_score_": -np.inf, "_no_improvement_count": 0}
# A model that misses standardised targets by more than this should have learnt something.
_NEEDS_WORK = 0.05


class ModelRegression(Regression):
    """One model for each trial, whose seed is in ``trial_seeds``. ``sigma`` is the step's Σ."""

    def __init__(
        self, space: Space, i: int, x: Array, sigma: Array, trial_seeds: Sequence[int]
    ) -> None:
        super().__init__(space, i, x)
        self._sigma, self._seeds = sigma, trial_seeds

    def select(self, trial: int, position: int) -> ModelRegression:
        sigma = self._sigma[trial, None] if self._sigma.ndim > 2 else self._sigma
        x, seed = self._x[trial, None], self._seeds[trial]
        return ModelRegression(self.space, self._index, x, sigma, [seed])

    def refit(self, targets: Array, weights: Array | None, later: Fitted | None) -> FunctionFit:
        functions = np.full(targets.shape[:2], None)
        for trial in range(len(functions)):
            earlier = later.functions[trial, 0] if isinstance(later, FunctionFit) else None
            model = earlier.model if isinstance(earlier, Prediction) else self.space.basis
            own = None if weights is None else weights[trial, 0] / weights[trial, 0].mean()
            functions[trial, 0] = self._fitted(model, trial, targets[trial, 0], own)
        name, i = f"{type(self.space.basis).__name__}.predict", self._index
        return FunctionFit(functions, name, i, self.space, self.frame, self._x, self._sigma)

    def projection(self, values: Array) -> Array:
        fits = (self.refit(row, None, None) for row in np.moveaxis(values, 2, 0))
        return np.stack([fit.at_samples for fit in fits], axis=2)

    def _fitted(self, model: Any, trial: int, y: Array, weights: Array | None) -> Prediction | None:
        """A copy of ``model``, fitted to standardised targets. ``None`` if they have diverged."""
        if not np.abs(y).max() < DIVERGED or (
            weights is not None and not np.isfinite(weights).all()
        ):
            return None
        z, frame = self.features.z[trial, 0], self.frame.of_trial(trial)
        mean, scale = float(np.average(y, weights=weights)), float(y.std())
        if scale <= ALIKE * abs(mean) or not z.any():  # there is nothing to learn
            return Prediction(model, frame, mean, 0.0)
        try:
            seed = seeds.derive_seed(self._seeds[trial], "model", self._index) % 2**32
            later, model = model, _restarted(copy_object(model), self.space.basis, seed)
            weighting = {} if weights is None else {weight_keyword(model): weights}
            fitted = model.fit(np.array(z, order="C"), (y - mean) / scale, **weighting)
            model = fitted if hasattr(fitted, "predict") else model
        except Exception as error:
            raise FkreproError(
                f"{type(model).__name__}.fit failed at step {self._index} with {describe(error)}"
            ) from error
        if later is not self.space.basis and getattr(_last_step(model), "warm_start", False):
            _require_progress(later, model, z, (y - mean) / scale)
        return Prediction(model, frame, mean, scale)


@dataclass(frozen=True, eq=False)
class Prediction:
    """mean + scale·model(z), as a function of the states. With no scale, the model is not asked."""

    model: Any
    frame: Frame
    mean: float
    scale: float

    def __call__(self, x: Array) -> Array:
        return self.mean + self._derivative("predict", x, 0)

    @property
    def gradient(self) -> Any:
        return self._offered("gradient", 1)

    @property
    def hessian(self) -> Any:
        return self._offered("hessian", 2)

    def _offered(self, method: str, order: int) -> Any:
        if callable(getattr(self.model, method, None)):
            return lambda x: self._derivative(method, x, order)
        return None

    def _derivative(self, method: str, x: Array, order: int) -> Array:
        shape, slopes = (len(x), *[x.shape[1]] * order), self.frame.matrix[0, 0].diagonal()
        if not self.scale:
            return np.zeros(shape)
        z = np.ascontiguousarray(self.frame.local(x)[0, 0].clip(-DIVERGED, DIVERGED))
        local: Array = np.asarray(getattr(self.model, method)(z), dtype=float).reshape(shape)
        for axis in range(1, order + 1):  # the chain rule
            local = local * slopes.reshape(-1, *[1] * (order - axis))
        return self.scale * local


def weight_keyword(model: Any) -> str:
    """The argument of ``model.fit`` that takes weights, or nothing if there is none."""
    if isinstance(steps := getattr(model, "steps", None), list):  # a pipeline
        name, last = steps[-1]
        return (inner := weight_keyword(last)) and f"{name}__{inner}"
    if hasattr(model, "param_grid") or hasattr(model, "param_distributions"):  # it passes them on
        return weight_keyword(model.estimator)
    parameters = inspect.signature(model.fit).parameters.values()
    takes_them = any(p.name == "sample_weight" or p.kind is p.VAR_KEYWORD for p in parameters)
    return "sample_weight" * takes_them


def _last_step(model: Any) -> Any:
    steps = getattr(model, "steps", None)
    return _last_step(steps[-1][1]) if isinstance(steps, list) else model


def _restarted(model: Any, given: Any, seed: int) -> Any:
    """Set each ``random_state`` that the user left open in the model that was ``given``."""
    ours, theirs = (
        [m, *(m.get_params().values() if hasattr(m, "get_params") else ())] for m in (model, given)
    )
    for part, original in zip(ours, theirs, strict=False):
        if getattr(original, "random_state", 0) is None:
            part.random_state = seed
    for name, start in _PROGRESS.items():
        if getattr(_last_step(model), name, None) is not None:
            setattr(_last_step(model), name, start)
    return model


def _require_progress(later: Any, model: Any, z: Array, y: Array) -> None:
    before, after = (np.ravel(each.predict(z)) for each in (later, model))
    if np.array_equal(before, after) and np.std(after - y) > _NEEDS_WORK:
        raise FkreproError(
            f"With warm_start=True, {type(_last_step(model)).__name__}.fit left the later step's "
            "model as it was. A forest or a booster then only adds trees. Set warm_start=False."
        )
