"""Checks before any work that each step can get a model of its own from a user's regressor.

What a model shares with its copies cannot be seen from outside: it may lie in a closure, a class or
a compiled library. So we train a few models as a pass would, and see whether one moves another.
"""

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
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
    """Return the basis or regressor to use. Raise if a regressor fails a few trial fits.

    A real basis is not tested. If it comes as a `Factory`, we return the basis that this builds.
    A factory of regressors may fail only because each step starts from a copy of the later model.
    We then test and return it with ``starts_warm=False``, so that each step builds a new model.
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
    """Train copies of ``regressor`` on made-up data, and return a list of at most one fault.

    The data have up to ``samples`` points in ``dim`` dimensions. We ignore any error that a model
    raises here, since the backward pass will report it, and can name the step.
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
    trained = train(regressor, z, y, seed=0)
    predictions = _predictions(name, trained, z)
    if not np.isfinite(predictions).all():  # no distance would mean anything
        return None
    noise = _distance(_predictions(name, trained, z), predictions)
    first = _FirstFit(name=name, z=z, y=y, trained=trained, predictions=predictions, noise=noise)
    if fault := _old_trees_fault(first, specimen_of(regressor)) or _mixed_rows_fault(first):
        return fault

    evidence = _train_further_models(regressor, first)
    return (
        _shared_model_fault(first, evidence)
        or _copy_fault(name, evidence)
        or _learning_fault(first, evidence)
        or _randomness_fault(name, evidence)
        or _schedule_fault(name, evidence)
    )


@dataclass(frozen=True, eq=False)
class _FirstFit:
    """The first model that the checks train, with which all the others are compared.

    Attributes:
        name: What faults call the regressor.
        z: The points at which it was trained, as ``(points, n)``.
        y: Its standardised targets, as ``(points,)``.
        trained: The model.
        predictions: What it predicted at ``z`` just after its training.
        noise: The distance between two such predictions, since a model may predict at random.
    """

    name: str
    z: Array
    y: Array
    trained: TrainedModel
    predictions: Array
    noise: float

    @property
    def tolerated_change(self) -> float:
        """How far the model's predictions may move through round-off and their own randomness."""
        return _TOLERATED_CHANGE + _NOISE_MARGIN * self.noise

    def distance_to(self, model: TrainedModel) -> float:
        """Return how far what ``model`` predicts now lies from the first `predictions`."""
        return _distance(_predictions(self.name, model, self.z), self.predictions)


@dataclass(frozen=True, eq=False)
class _Evidence:
    """What the training of further models has shown.

    Attributes:
        continued: A copy of the first model that was trained on, with the opposite targets.
        change_of_first: How far the first model's predictions moved while the others were trained.
        can_learn: Whether a new model predicts something else for the opposite targets.
        goes_on_learning: Whether ``continued`` predicts something else than the first model.
        is_repeatable: Whether the same targets and seed give the same predictions.
        copy_differs: Whether the regressor itself learns something else than its copy did.
        schedule_goes_on: Whether a scheduler of the learning rate counts on from fit to fit.
    """

    continued: TrainedModel
    change_of_first: float
    can_learn: bool
    goes_on_learning: bool
    is_repeatable: bool
    copy_differs: bool
    schedule_goes_on: bool


def _train_further_models(regressor: Regressor, first: _FirstFit) -> _Evidence:
    """Train copies of ``regressor`` as a pass would, then itself, and compare them to ``first``."""
    train_at_z = partial(train, regressor, first.z, seed=0)  # it trains a copy, unless in place
    distance_of_repeat = first.distance_to(train_at_z(first.y))
    # As in a pass, one model starts afresh for another trial, and one goes on to an earlier step.
    distance_of_opposite = first.distance_to(train_at_z(-first.y))
    continued = train_at_z(-first.y, later=first.trained)
    schedule_goes_on = _schedule_goes_on(
        specimen_of(regressor), first=first.trained.model, continued=continued.model
    )
    change_of_first = first.distance_to(first.trained)

    # Copies may predict by a part of the original, or train one, so the original is trained too.
    distance_of_original = 0.0
    if not isinstance(regressor, Factory):
        distance_of_original = first.distance_to(train_at_z(first.y, in_place=True))
        change_of_first = max(change_of_first, first.distance_to(first.trained))
    return _Evidence(
        continued=continued,
        change_of_first=change_of_first,
        can_learn=distance_of_opposite > _TOLERATED_CHANGE,
        goes_on_learning=first.distance_to(continued) > _TOLERATED_CHANGE,
        is_repeatable=max(first.noise, distance_of_repeat) <= _TOLERATED_CHANGE,
        copy_differs=distance_of_original > _TOLERATED_DIFFERENCE_OF_COPY,
        schedule_goes_on=schedule_goes_on,
    )


def _old_trees_fault(first: _FirstFit, users_model: Regressor) -> Fault | None:
    """Return a fault if the first model has kept the trees that the user's model came with."""
    if scikit_learn.has_old_trees(first.trained.model, users_model):
        return Fault(
            f"{first.name} has been fitted before, and with a warm start it keeps those trees in "
            "place of learning. Set warm_start=False."
        )
    return None


def _mixed_rows_fault(first: _FirstFit) -> Fault | None:
    """Return a fault if the predictions for half of the rows change when the other rows move."""
    # We move rows and remove none, so that a model with dropout draws the same random numbers.
    half = (len(first.z) + 1) // 2
    moved = first.z.copy()
    moved[half:] = first.z[0]
    before = _predictions(first.name, first.trained, first.z)[:half]
    after = _predictions(first.name, first.trained, moved)[:half]
    if _distance(before, after) > first.tolerated_change:
        return Fault(
            f"What {first.name}.predict gives for one row depends on the other rows. Make it treat "
            "each row alone: call eval() on a network that has batch normalisation, and fit any "
            "scaler only in fit."
        )
    return None


def _shared_model_fault(first: _FirstFit, evidence: _Evidence) -> Fault | None:
    """Return a fault if training other models has changed what the first one predicts."""
    if evidence.change_of_first > first.tolerated_change:
        return Fault(
            f"Training one {first.name} changes another, so all steps and trials would share a "
            "model. Its copies share what lies in a global, a class or a closure, and what cannot "
            f"be copied. {_USE_FACTORY}"
        )
    return None


def _copy_fault(name: str, evidence: _Evidence) -> Fault | None:
    """Return a fault if a copy learns something else than the original, and not by chance."""
    may_differ_by_chance = evidence.goes_on_learning and not evidence.is_repeatable
    if evidence.copy_differs and not may_differ_by_chance:
        return Fault(
            f"A copy of {name} does not learn as the original does. It may still use the "
            f"original's optimiser or parameters, through a closure or a global. {_USE_FACTORY}"
        )
    return None


def _learning_fault(first: _FirstFit, evidence: _Evidence) -> Fault | None:
    """Return a fault if the regressor ignores its targets, either always or after a warm start."""
    if not evidence.can_learn:
        is_constant = np.ptp(first.predictions) <= _TOLERATED_CHANGE
        if is_constant:  # a baseline may be so on purpose
            return None
        return Fault(
            f"{first.name}.fit learns nothing: it predicts the same whatever the targets. It may "
            "be frozen, or its optimiser may not reach its parameters, as in a copy of a "
            f"TorchScript module. {_USE_FACTORY}"
        )
    if not evidence.goes_on_learning or scikit_learn.has_old_trees(
        evidence.continued.model, first.trained.model
    ):
        return Fault(
            f"{first.name}.fit leaves the later step's model, or a part of it, as it was. With a "
            "warm start, a forest or a booster only adds trees. Set warm_start=False, or have a "
            f"new model for each step. {_USE_FACTORY}"
        )
    return None


def _randomness_fault(name: str, evidence: _Evidence) -> Fault | None:
    """Return a fault, which only warns, if two fits with one seed differ."""
    if not evidence.is_repeatable:
        return Fault(
            f"{name} is not deterministic: two fits with one seed differ, so no seed fixes its "
            "results. Keep its state in its own attributes. Take its randomness from an attribute "
            "random_state that is None by default, which fkrepro then sets from the seed.",
            is_certain=False,
        )
    return None


def _schedule_fault(name: str, evidence: _Evidence) -> Fault | None:
    """Return a fault, which only warns, if a schedule of the learning rate spans several steps."""
    if evidence.schedule_goes_on:
        return Fault(
            f"Each step trains a copy of the later step's {name}, so its scheduler goes on "
            "where that step stopped. If it lowers the learning rate, the earlier steps learn less "
            "and less. Build the scheduler and its optimiser in fit, or have a new model for each "
            f"step. {_USE_FACTORY}",
            is_certain=False,
        )
    return None


def _predictions(name: str, trained: TrainedModel, z: Array) -> Array:
    """Return what a trained model predicts now at the points z, as a new array ``(points,)``."""
    result = trained.call("predict", z.copy())
    return as_point_results(f"{name}.predict", step=0, result=result, x=z, point_shape=()).copy()


def _schedule_goes_on(untrained: Regressor, *, first: Regressor, continued: Regressor) -> bool:
    """Return whether a PyTorch scheduler of the learning rate keeps counting from fit to fit.

    We look for schedulers in the ``untrained`` model. ``first`` has been fitted once, and
    ``continued`` is a copy of it that was fitted again. We compare their counts of epochs and not
    their rates, since a schedule may first lower the rate after many fits.
    """
    for part in parts_of(untrained):
        before: Scheduler = part_at(first, part.path)
        after: Scheduler = part_at(continued, part.path)
        # We know a scheduler by this method, so that PyTorch need not be imported.
        if not all(hasattr(type(scheduler), "get_last_lr") for scheduler in (before, after)):
            continue
        if getattr(after, "last_epoch", 0) > getattr(before, "last_epoch", 0):
            return True
    return False


def _distance(predictions: Array, others: Array) -> float:
    """Return the mean absolute difference between two sets of predictions."""
    return float(np.abs(predictions - others).mean())
