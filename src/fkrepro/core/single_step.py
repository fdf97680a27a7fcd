"""The step that an estimator's ``coefficients`` gets: one fit, with no batch axes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fkrepro import validation
from fkrepro.core.step import Step
from fkrepro.numerics.arrays import Array


class SingleStep:
    """All that `Step` offers, for one trial and one basis size of ``batch``."""

    def __init__(self, batch: Step, trial: int, position: int) -> None:
        is_single = batch.cost.shape[:2] == (1, 1)
        self._step = batch if is_single else batch._of_one(trial, position)

    def __repr__(self) -> str:
        return repr(self._step)

    def __dir__(self) -> list[str]:
        return dir(self._step)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self._step, name)
        return found[0, 0] if isinstance(found, np.ndarray) else found

    def value(self, x: ArrayLike) -> Array:
        return self._at_any_points(self._step.value, x)

    def gradient(self, x: ArrayLike) -> Array:
        return self._at_any_points(self._step.gradient, x)

    def hessian(self, x: ArrayLike) -> Array:
        return self._at_any_points(self._step.hessian, x)

    def expected_value(self, x: ArrayLike) -> Array:
        return _unbatched(self._step.expected_value(x))

    def m_bar_form(self, v: ArrayLike) -> Array:
        return _unbatched(self._step.m_bar_form(v))

    def design_slope(self, v: ArrayLike) -> Array:
        return _unbatched(self._step.design_slope(v))

    def project(self, values: ArrayLike) -> Array:
        return _unbatched(self._step.project(_batched(values)))

    def least_squares(self, rows: ArrayLike, values: ArrayLike) -> Array:
        return _unbatched(self._step.least_squares(_batched(rows), _batched(values)))

    def _at_any_points(self, method: Callable[[Array], Array], x: ArrayLike) -> Array:
        points = validation.states(x, self._step.x.shape[-1])
        result = _unbatched(method(points.reshape(-1, points.shape[-1])))
        return result.reshape(points.shape[:-1] + result.shape[1:])


def _batched(array: ArrayLike) -> Array:
    return np.asarray(array, dtype=float)[None, None]


def _unbatched(array: Array) -> Array:
    return np.squeeze(array, axis=(0, 1))
