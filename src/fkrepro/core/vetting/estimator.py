"""Checks of a user's estimator before a sweep, which runs many trials and basis sizes as one batch.

We run the last step of a short pass twice for one fit alone and, if the estimator is called on
whole batches, once more for the same fit in the middle of a batch. All results must agree.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fkrepro.core.backward import regression_at
from fkrepro.core.estimator import AnyEstimator, main_method
from fkrepro.core.estimator_run import EstimatorRun
from fkrepro.core.fitting.space import Space
from fkrepro.core.interfaces import Policy
from fkrepro.core.paths import Drift, PathBatch, terminal_costs, walk
from fkrepro.core.problem import Problem
from fkrepro.core.step import StepInputs
from fkrepro.core.vetting.advice import in_place_message
from fkrepro.core.vetting.faults import Fault, refuse_or_warn
from fkrepro.core.vetting.policy import holds_generator, is_built_in
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array, frozen
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.runtime import pickling
from fkrepro.runtime.copies import copy_object, copy_object_and_code, shared_parts
from fkrepro.runtime.factories import Factory, specimen_of
from fkrepro.runtime.parts import is_standard
from fkrepro.runtime.torch_parts import has_optimiser_for, untrainable_parameters

# Spare samples beyond the number of basis functions, so that the fit is well determined.
_SPARE_SAMPLES = 16
# A copy's fit may differ from the original's by this share of its spread, since training can
# magnify round-off.
_TOLERATED_DIFFERENCE_OF_COPY = 0.05

_USE_FACTORY = (
    "Build the model in fit, or pass a function that builds a new estimator with all of its parts, "
    "as in estimators=[lambda: Estimator()]."
)
_COPY_DIFFERS = (
    "A copy of the estimator {name} does not learn as the original does. It may still use the "
    "original's optimiser or parameters, through a closure or a global. "
) + _USE_FACTORY
_COPY_CANNOT_LEARN = (
    "A copy of the estimator {name} cannot train its TorchScript module, since PyTorch cuts a "
    "copied module off from its optimiser. If the module is not meant to learn, set "
    "requires_grad to False in its parameters. "
) + _USE_FACTORY
_SHARES_MODEL = (
    "One copy of the estimator {name} changes the results of another, so all trials would share a "
    "model. Copies share what lies in a global, a class or a closure, and what cannot be copied. "
) + _USE_FACTORY
_IS_RANDOM = (
    "The estimator {name} is not deterministic: two copies of it differ on one step, so no seed "
    "fixes its results. Keep its state in its own attributes, and take randomness from step.rng."
)
_MIXES_FITS = (
    "The estimator {name} gives a trial another result alone than in a batch, so its targets or "
    "weights mix trials or basis sizes. Leading axes hold separate fits: index from the end, as in "
    "x[..., 0], and give every mean or sum its axis."
)


def vet_estimator(
    name: str,
    estimator: AnyEstimator,
    problem: Problem,
    policy: Policy,
    space: Space,
    *,
    drift: Drift,
    may_refuse: bool = True,
) -> None:
    """Try a copy of a user's estimator on one step, and refuse it or warn of any fault.

    The faults are that it changes its inputs, is random, shares a model with its copies, or mixes
    the fits of a batch. Without ``may_refuse``, even a certain fault only gives a warning.

    We ignore any error that the estimator raises here, since the backward pass will report it.
    """
    # A built-in estimator needs no vetting, unless a user has replaced its method.
    method = getattr(estimator, main_method(estimator))
    if is_built_in(specimen_of(estimator)) and is_built_in(method):
        return
    try:
        spare = copy_object_and_code(estimator)
        faults = estimator_faults(name, spare, problem, policy, space, drift=drift)
    except (FkreproError, SystemExit):
        return
    refuse_or_warn(Fault(fault.message, fault.is_certain and may_refuse) for fault in faults)


def estimator_faults(
    name: str,
    estimator: AnyEstimator,
    problem: Problem,
    policy: Policy,
    space: Space,
    *,
    drift: Drift,
) -> list[Fault]:
    """Return the faults that a copy of the estimator shows, by its parts or on one step.

    An estimator that changes its inputs, is random or mixes the fits of a batch only gets a
    warning, since it may be right for one fit at a time. Two faults are certain: that its copies
    train one and the same model, or do not learn as it does itself.
    """
    faults = _scripted_module_faults(name, estimator)
    if any(fault.is_certain for fault in faults):
        return faults

    # Fits of the terminal cost times these factors stand in for a batch's basis sizes.
    factors = [1.0] if space.is_regressor else [2.0, 1.0, 0.5]  # a regressor has one size
    # We compare the middle fit alone and in the batch. It has the seed 0 and the factor 1.
    seeds = [1, 0, 2]
    untouched = copy_object_and_code(estimator)
    with np.errstate(all="ignore"):
        batch = _last_step(problem, policy, drift, space, seeds=seeds, factors=factors)
        fault = _first_fault(_LastStep(name, batch), estimator, untouched=untouched)
    return faults if fault is None else [*faults, fault]


@dataclass(frozen=True, eq=False)
class _LastStep:
    """Step N - 1 of a small ``batch`` of fits, on which we try the estimator called ``name``."""

    name: str
    batch: StepInputs

    def result_alone(self, estimator: AnyEstimator, *, in_place: bool = False) -> Array:
        """Return the estimator's result for the middle fit, when it is shown no other.

        A copy of it runs, unless ``in_place``.
        """
        trials, sizes, _ = self.batch.shape
        middle_fit = self.batch.select(trial=trials // 2, position=sizes // 2)
        return _middle_result(EstimatorRun(self.name, estimator, in_place=in_place), middle_fit)

    def result_in_batch(self, estimator: AnyEstimator) -> Array:
        """Return the result of a copy of the estimator for the middle fit, among all the others."""
        return _middle_result(EstimatorRun(self.name, estimator), self.batch)


def _first_fault(
    step: _LastStep, estimator: AnyEstimator, *, untouched: AnyEstimator
) -> Fault | None:
    """Run copies of the estimator on ``step``, and return the first fault that they show, if any.

    ``untouched`` is a copy with globals of its own, which has never run. It may be trained here.
    """
    inputs_before = _input_bytes(step.batch)
    first_result = step.result_alone(estimator)
    if _input_bytes(step.batch) != inputs_before:
        return Fault(in_place_message(f"The estimator {step.name}"), is_certain=False)
    return (
        _repetition_fault(step, estimator, first_result, untouched=untouched)
        or _copy_fault(step, untouched, result_of_copy=first_result)
        or _batch_fault(step, estimator, result_alone=first_result)
    )


def _repetition_fault(
    step: _LastStep, estimator: AnyEstimator, first_result: Array, *, untouched: AnyEstimator
) -> Fault | None:
    """Return a fault if a second copy of the estimator does not repeat the ``first_result``.

    The fault says whether the copies share a model, or differ by chance.
    """
    if np.array_equal(step.result_alone(estimator), first_result, equal_nan=True):
        return None
    # Only copies have run. If the estimator's arrays have changed even so, the copies may have
    # trained a global. `untouched` has globals of its own, so it would then repeat the first run.
    has_trained = _real_arrays_in(estimator) != _real_arrays_in(untouched)
    trains_global = has_trained and np.array_equal(step.result_alone(untouched), first_result)
    if _shares_model(estimator, trains_global=trains_global):
        return Fault(_SHARES_MODEL.format(name=step.name))
    return Fault(_IS_RANDOM.format(name=step.name), is_certain=False)


def _copy_fault(step: _LastStep, original: AnyEstimator, *, result_of_copy: Array) -> Fault | None:
    """Train ``original`` itself, and return a fault if its copy has learnt something else."""
    if not _trains_copies(original):
        return None
    uncopied = step.result_alone(original, in_place=True)
    spread = uncopied.std() + ROUND_OFF * np.abs(uncopied).max()
    if np.abs(result_of_copy - uncopied).mean() > _TOLERATED_DIFFERENCE_OF_COPY * spread:
        return Fault(_COPY_DIFFERS.format(name=step.name))
    return None


def _batch_fault(step: _LastStep, estimator: AnyEstimator, *, result_alone: Array) -> Fault | None:
    """Return a fault if the middle fit gets another result in the batch than it got alone."""
    sees_batches = main_method(estimator) == "targets"
    if not sees_batches:
        return None
    tolerance = ROUND_OFF * np.abs(result_alone).max(axis=-1, keepdims=True)
    if (np.abs(result_alone - step.result_in_batch(estimator)) > tolerance).any():
        return Fault(_MIXES_FITS.format(name=step.name), is_certain=False)
    return None


def _scripted_module_faults(name: str, estimator: AnyEstimator) -> list[Fault]:
    """Return a fault if a copy of the estimator has parameters of PyTorch that it cannot train.

    The fault is certain if the estimator holds an optimiser for them. No run would show it, since
    we never train the user's own object, and all copies fail alike.
    """
    if not _trains_copies(estimator):
        return []
    duplicate = copy_object(estimator)
    parameters = untrainable_parameters(duplicate)
    if not parameters:
        return []
    is_meant_to_learn = has_optimiser_for(duplicate, parameters)
    return [Fault(_COPY_CANNOT_LEARN.format(name=name), is_certain=is_meant_to_learn)]


def _trains_copies(estimator: AnyEstimator) -> bool:
    """Return whether a pass trains copies of the estimator: it has ``fit``, and is no factory."""
    return main_method(estimator) == "fit" and not isinstance(estimator, Factory)


def _shares_model(estimator: AnyEstimator, *, trains_global: bool) -> bool:
    """Return whether two copies of an estimator differ because both train one model.

    Otherwise they differ by chance. A shared model is a part that cannot be copied, or it lies in a
    global, a class or a closure. ``trains_global`` says that we have seen the estimator train a
    model in one of those three places.
    """
    # Only `fit` trains a model, and a random generator explains a difference by itself.
    if main_method(estimator) != "fit" or holds_generator(estimator):
        return False
    is_copied_whole = all(is_standard(part) for part in shared_parts(estimator))
    return trains_global or not is_copied_whole


def _real_arrays_in(estimator: AnyEstimator) -> set[bytes]:
    """Return the bytes of each array or tensor of floats in an estimator, or in globals it reads.

    A change in these shows training, since a counter or a random generator changes only integers.
    We find the arrays by pickling the estimator, which ends early at a part that cannot be pickled.
    """
    arrays = set()

    def record(part: object) -> None:
        """Add the bytes of ``part`` to ``arrays``, if it is an array or tensor of floats."""
        if hasattr(type(part), "dtype") and hasattr(part, "tolist"):
            numbers = np.array(part.tolist())
            if numbers.dtype.kind == "f":
                arrays.add(numbers.tobytes())

    with suppress(Exception):
        pickling.dumps(estimator, visit=record)
    return arrays


def _last_step(
    problem: Problem,
    policy: Policy,
    drift: Drift,
    space: Space,
    *,
    seeds: list[int],
    factors: list[float],
) -> StepInputs:
    """Sample a few short paths, and return the inputs of step N - 1, on which to try an estimator.

    The batch has one trial for each of ``seeds``. In a sweep, each trial has several fits Ṽ_N, one
    for each basis size. We imitate that by fitting the terminal cost g times each of ``factors``.
    """
    # The paths take one step before the last, so that their states are spread out.
    first_step = max(problem.steps - 2, 0)
    samples = space.size + _SPARE_SAMPLES
    *_, transition = walk(problem, policy, drift, samples, seeds, first=first_step)  # step N - 1
    batch = PathBatch(problem, (transition,), policy, tuple(seeds))
    repeated_space = Space(space.basis, space.dim, (space.size,) * len(factors), problem)
    i = transition.index
    terminal = regression_at(batch, repeated_space, i + 1, transition.x_next, transition.sigma)
    regression = regression_at(batch, repeated_space, i, transition.x, transition.sigma)
    # (trials, 1, samples) times (factors, 1) gives (trials, factors, samples).
    terminal_targets = frozen(terminal_costs(batch) * np.array(factors)[:, None])
    terminal_fit = terminal.refit(terminal_targets, weights=None, later=None)
    return StepInputs(
        transition=transition,
        later_fit=terminal_fit,
        later_targets=terminal_targets,
        at_next=terminal.features,
        at_mean=terminal_fit.at(transition.x_mean),
        batch=batch,
        regression=regression,
    )


def _input_bytes(inputs: StepInputs) -> list[bytes]:
    """Return the bytes of each array that a step hands to an estimator, to detect any change.

    The arrays are read-only, but a user's code can make them writable.
    """
    transition = inputs.transition
    arrays = (
        transition.x,
        transition.x_next,
        transition.x_mean,
        transition.noise,
        transition.cost,
        transition.policy_drift,
        transition.sampling_drift,
        inputs.later_targets,
    )
    return [array.tobytes() for array in arrays]


def _middle_result(run: EstimatorRun, inputs: StepInputs) -> Array:
    """Run one step, and return the result for the middle fit of the batch, ``(1 or 2, samples)``.

    The middle fit is that of the middle trial and the middle basis size. The first row holds its
    targets or fitted values. A second holds any weights, scaled to at most 1, since their scale
    does not matter.
    """
    trials, sizes, _ = inputs.shape
    middle = (trials // 2, sizes // 2)
    if run.method != "targets":
        return np.array([run.fit_step(run.with_terminal_fit(inputs)).targets[middle]])
    targets, weights = run.weighted_targets(inputs)
    if weights is None:
        return np.array([targets[middle]])
    weights = np.broadcast_to(weights, targets.shape)[middle]
    return np.array([targets[middle], weights / weights.max()])
