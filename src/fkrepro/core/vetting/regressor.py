"""Checks before any work that each step can get a model of its own from a user's regressor.

What a model shares with its copies cannot be seen from outside: it may lie in a closure, a class or
a compiled library. So we train a few models as a pass would, and see whether one moves another.
"""

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from fkrepro.core.fitting import scikit_learn
from fkrepro.core.fitting.basis import Regressor, is_regressor
from fkrepro.core.fitting.models import TrainedModel, train
from fkrepro.core.vetting.calls import as_numbers
from fkrepro.core.vetting.faults import Fault, refuse_or_warn
from fkrepro.numerics.arrays import Array
from fkrepro.runtime import seeds
from fkrepro.runtime.copies import copy_object_and_code
from fkrepro.runtime.factories import Factory, specimen_of
from fkrepro.runtime.global_generators import seeded_globally
from fkrepro.runtime.process import one_blas_thread

T = TypeVar("T")

# Any model learns from this many samples, and the checks stay cheap beside a larger pass.
_MOST_SAMPLES = 1000
# Predictions of standardised targets may differ by this much, as threads add in another order.
_TOLERATED_CHANGE = 1e-6
# A model that predicts at random has changed only if it moves by this many times its own noise.
_NOISE_MARGIN = 3

_USE_FACTORY = (
    "Pass a function that builds a new model with all of its parts, as in basis=lambda: Model()."
)


def vetted_basis(basis: T, *, dim: int, samples: int) -> T:
    """Return ``basis``, after refusing a regressor whose steps would not be fitted apart.

    A `Factory` of regressors that is refused with a warm start is tried again, and returned,
    without one. A factory of a real basis gives the basis that it builds.
    """
    if not is_regressor(basis):
        return specimen_of(basis)
    faults = regressor_faults(cast(Regressor, basis), dim=dim, samples=samples)
    is_refused = any(fault.is_certain for fault in faults)
    if is_refused and isinstance(basis, Factory) and basis.starts_warm:
        return cast(T, vetted_basis(replace(basis, starts_warm=False), dim=dim, samples=samples))
    refuse_or_warn(faults)
    return basis


def regressor_faults(regressor: Regressor, *, dim: int, samples: int) -> list[Fault]:
    """Return any fault that a few fits show, on up to ``samples`` points in ``dim`` dimensions.

    A model that raises here is left to raise in the real pass, where the error can name the step.
    """
    name = type(specimen_of(regressor)).__name__
    z = seeds.generator(0, "regressor").uniform(-1, 1, (min(samples, _MOST_SAMPLES), dim))
    with suppress(Exception), one_blas_thread(), warnings.catch_warnings(action="ignore"):
        fault = _first_fault(name, copy_object_and_code(regressor), z)
        return [] if fault is None else [fault]
    return []


def _first_fault(name: str, regressor: Regressor, z: Array) -> Fault | None:
    """Return a fault if the regressor's models share a part, learn nothing anew, or are random.

    To see that, a few are trained at the points ``z``, on a standardised quadratic or its negative.
    """
    y = z.sum(axis=1) + z[:, 0] ** 2
    y = (y - y.mean()) / y.std()

    def predictions(trained: TrainedModel) -> Array:
        """Return what a trained model predicts now at the points z, as a new array."""
        result = trained.call("predict", z.copy())
        return as_numbers(f"{name}.predict", step=0, result=result, copy=True)

    first = train(regressor, z, y, seed=0)
    at_first = predictions(first)
    noise = _distance(predictions(first), at_first)  # a model may predict at random
    repeated = predictions(train(regressor, z, y, seed=0))
    # As in a pass, one model starts afresh for another trial, and one goes on to an earlier step.
    opposite = predictions(train(regressor, z, -y, seed=0))
    continued = train(regressor, z, -y, seed=0, later=first)
    can_learn = _distance(opposite, at_first) > _TOLERATED_CHANGE
    if not can_learn and not isinstance(regressor, Factory):
        # Its copies may all predict by a part of the original, which nothing has trained yet.
        with seeded_globally(0):
            regressor.fit(z.copy(), y.copy())

    if _distance(predictions(first), at_first) > _TOLERATED_CHANGE + _NOISE_MARGIN * noise:
        return Fault(
            f"Training one {name} changes another, so all steps and trials would share a model. "
            "Its copies share what lies in a global, a class or a closure, and what cannot be "
            f"copied. {_USE_FACTORY}"
        )
    has_learnt = _distance(predictions(continued), at_first) > _TOLERATED_CHANGE
    if can_learn and (not has_learnt or scikit_learn.has_old_trees(continued.model, first.model)):
        return Fault(
            f"{name}.fit leaves the later step's model, or a part of it, as it was. With a warm "
            "start, a forest or a booster only adds trees. Set warm_start=False, or have a new "
            f"model for each step. {_USE_FACTORY}"
        )
    if max(noise, _distance(repeated, at_first)) > _TOLERATED_CHANGE:
        return Fault(
            f"{name} is not deterministic: two fits with one seed differ, so no seed fixes its "
            "results. Keep its state in its own attributes. Take its randomness from an attribute "
            "random_state that is None by default, which fkrepro then sets from the seed.",
            is_certain=False,
        )
    return None


def _distance(predictions: Array, others: Array) -> float:
    """Return the mean absolute difference between two sets of predictions."""
    return float(np.abs(predictions - others).mean())
