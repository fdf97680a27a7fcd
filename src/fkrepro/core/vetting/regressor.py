"""Checks before any work that each step can get a model of its own from a user's regressor.

What a model shares with its copies cannot be seen from outside: it may lie in a closure, a class or
a compiled library. So we train a few models as a pass would, and see whether one moves another.
"""

import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar, cast

import numpy as np

from fkrepro.core.fitting import scikit_learn
from fkrepro.core.fitting.basis import Regressor, is_regressor
from fkrepro.core.fitting.models import TrainedModel, train
from fkrepro.core.vetting.calls import as_point_results
from fkrepro.core.vetting.faults import Fault, refuse_or_warn
from fkrepro.numerics.arrays import Array
from fkrepro.runtime import seeds
from fkrepro.runtime.copies import copy_object_and_code
from fkrepro.runtime.factories import Factory, specimen_of
from fkrepro.runtime.parts import part_at, parts_of
from fkrepro.runtime.process import one_blas_thread

T = TypeVar("T")

Scheduler = Any
"""A part of a model that may be one of PyTorch's schedulers of the learning rate."""

# Any model learns from this many samples, and the checks stay cheap beside a larger pass.
_MOST_SAMPLES = 1000
# Predictions of standardised targets may differ by this much, as threads add in another order.
_TOLERATED_CHANGE = 1e-6
# A model that predicts at random has changed only if it moves by this many times its own noise.
_NOISE_MARGIN = 3
# A copy's predictions of standardised targets may differ by this much from the original's, since
# training can magnify round-off.
_TOLERATED_DIFFERENCE_OF_COPY = 0.05

_USE_FACTORY = (
    "Pass a function that builds a new model with all of its parts, as in basis=lambda: Model()."
)


def vetted_basis(basis: T, *, dim: int, samples: int) -> T:
    """Return ``basis``, but refuse a regressor that would not give each step a model of its own.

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
    """Return a fault if the regressor's models mix rows, share a part, do not learn or are random.

    To see that, a few are trained at the points ``z``, on a standardised quadratic or its negative.
    In the end ``regressor`` itself is trained too, so it must not be the user's own object.
    """
    y = z.sum(axis=1) + z[:, 0] ** 2  # an arbitrary target, which nearly any model can learn
    y = (y - y.mean()) / y.std()
    predictions = partial(_predictions, name, z=z)

    # Each call of `train` fits a new copy, unless it is told to work in place.
    first = train(regressor, z, y, seed=0)
    first_predictions = predictions(first)
    if not np.isfinite(first_predictions).all():  # no distance would mean anything
        return None
    untrained = specimen_of(regressor)
    noise = _distance(predictions(first), first_predictions)  # a model may predict at random
    if fault := _fault_of_one_model(name, first, untrained=untrained, z=z, noise=noise):
        return fault
    repeated = predictions(train(regressor, z, y, seed=0))
    # As in a pass, one model starts afresh for another trial, and one goes on to an earlier step.
    opposite = predictions(train(regressor, z, -y, seed=0))
    continued = train(regressor, z, -y, seed=0, later=first)
    can_learn = _distance(opposite, first_predictions) > _TOLERATED_CHANGE
    schedule_goes_on = _schedule_goes_on(untrained, first=first.model, continued=continued.model)
    # Training the other models must not have changed what the first one predicts.
    change = _distance(predictions(first), first_predictions)
    # Copies may predict by a part of the original, or train one, so the original is trained too.
    uncopied = first_predictions
    if not isinstance(regressor, Factory):
        uncopied = predictions(train(regressor, z, y, seed=0, in_place=True))
        change = max(change, _distance(predictions(first), first_predictions))

    if change > _TOLERATED_CHANGE + _NOISE_MARGIN * noise:
        return Fault(
            f"Training one {name} changes another, so all steps and trials would share a model. "
            "Its copies share what lies in a global, a class or a closure, and what cannot be "
            f"copied. {_USE_FACTORY}"
        )
    has_learnt = _distance(predictions(continued), first_predictions) > _TOLERATED_CHANGE
    is_repeatable = max(noise, _distance(repeated, first_predictions)) <= _TOLERATED_CHANGE
    copy_differs = _distance(uncopied, first_predictions) > _TOLERATED_DIFFERENCE_OF_COPY
    if copy_differs and (is_repeatable or not has_learnt):  # else it may differ by chance
        return Fault(
            f"A copy of {name} does not learn as the original does. It may still use the "
            f"original's optimiser or parameters, through a closure or a global. {_USE_FACTORY}"
        )
    is_constant = np.ptp(first_predictions) <= _TOLERATED_CHANGE  # as a baseline may be, on purpose
    if not can_learn and not is_constant:
        return Fault(
            f"{name}.fit learns nothing: it predicts the same whatever the targets. It may be "
            "frozen, or its optimiser may not reach its parameters, as in a copy of a TorchScript "
            f"module. {_USE_FACTORY}"
        )
    if can_learn and (not has_learnt or scikit_learn.has_old_trees(continued.model, first.model)):
        return Fault(
            f"{name}.fit leaves the later step's model, or a part of it, as it was. With a warm "
            "start, a forest or a booster only adds trees. Set warm_start=False, or have a new "
            f"model for each step. {_USE_FACTORY}"
        )
    if not is_repeatable:
        return Fault(
            f"{name} is not deterministic: two fits with one seed differ, so no seed fixes its "
            "results. Keep its state in its own attributes. Take its randomness from an attribute "
            "random_state that is None by default, which fkrepro then sets from the seed.",
            is_certain=False,
        )
    if schedule_goes_on:
        return Fault(
            f"Each step trains a copy of the later step's {name}, so its scheduler goes on "
            "where that step stopped. If it lowers the learning rate, the earlier steps learn less "
            "and less. Build the scheduler and its optimiser in fit, or have a new model for each "
            f"step. {_USE_FACTORY}",
            is_certain=False,
        )
    return None


def _fault_of_one_model(
    name: str, trained: TrainedModel, *, untrained: Regressor, z: Array, noise: float
) -> Fault | None:
    """Return a fault if a model has kept the trees that the user gave it, or if it mixes rows.

    ``untrained`` is the user's model. Two predictions at the points z differ by ``noise`` anyway.
    """
    if scikit_learn.has_old_trees(trained.model, untrained):
        return Fault(
            f"{name} has been fitted before, and with a warm start it keeps those trees in place "
            "of learning. Set warm_start=False."
        )
    # The second half of the rows moves. The shape stays, so that seeded dropout draws the same.
    half = (len(z) + 1) // 2
    moved = z.copy()
    moved[half:] = z[0]
    before = _predictions(name, trained, z)[:half]
    after = _predictions(name, trained, moved)[:half]
    if _distance(before, after) > _TOLERATED_CHANGE + _NOISE_MARGIN * noise:
        return Fault(
            f"What {name}.predict gives for one row depends on the other rows. Make it treat each "
            "row alone: call eval() on a network that has batch normalisation, and fit any scaler "
            "only in fit."
        )
    return None


def _predictions(name: str, trained: TrainedModel, z: Array) -> Array:
    """Return what a trained model predicts now at the points z, as a new array ``(points,)``."""
    result = trained.call("predict", z.copy())
    return as_point_results(f"{name}.predict", step=0, result=result, x=z, point_shape=()).copy()


def _schedule_goes_on(untrained: Regressor, *, first: Regressor, continued: Regressor) -> bool:
    """Return whether a PyTorch scheduler in the ``untrained`` model counts on from fit to fit.

    ``first`` is a model that has been fitted once, and ``continued`` has gone on from it. The rates
    are not compared, since a schedule may first lower them after many fits.
    """
    for part in parts_of(untrained):
        before: Scheduler = part_at(first, part.path)
        after: Scheduler = part_at(continued, part.path)
        if not all(hasattr(type(scheduler), "get_last_lr") for scheduler in (before, after)):
            continue
        if getattr(after, "last_epoch", 0) > getattr(before, "last_epoch", 0):
            return True
    return False


def _distance(predictions: Array, others: Array) -> float:
    """Return the mean absolute difference between two sets of predictions."""
    return float(np.abs(predictions - others).mean())
