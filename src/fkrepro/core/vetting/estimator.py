"""Vets an estimator before a sweep, which runs many trials and basis sizes as one batch."""

from contextlib import suppress
from functools import partial

import numpy as np

from fkrepro.core.backward import regression_at
from fkrepro.core.estimator import AnyEstimator, EstimatorRun, main_method
from fkrepro.core.fitting.space import Space
from fkrepro.core.interfaces import Policy
from fkrepro.core.paths import Drift, PathBatch, terminal_costs, walk
from fkrepro.core.problem import Problem
from fkrepro.core.step import Step
from fkrepro.core.vetting.calls import in_place_message
from fkrepro.core.vetting.faults import Fault, refuse_or_warn
from fkrepro.core.vetting.policy import is_built_in
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array, frozen
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.runtime.copies import copy_object_and_code

# Spare samples beyond the number of basis functions, so that the fit is well determined.
_SPARE_SAMPLES = 16


def vet_estimator(
    name: str, estimator: AnyEstimator, problem: Problem, policy: Policy, space: Space, drift: Drift
) -> None:
    """Warn of `estimator_faults`. One that fails here is left to fail in the real pass, whose
    caller decides what that means."""
    if is_built_in(estimator) and is_built_in(getattr(estimator, main_method(estimator))):
        return
    with suppress(FkreproError):
        refuse_or_warn(
            estimator_faults(name, copy_object_and_code(estimator), problem, policy, space, drift)
        )


def estimator_faults(
    name: str, estimator: AnyEstimator, problem: Problem, policy: Policy, space: Space, drift: Drift
) -> list[Fault]:
    """Whether a fit depends on chance, or on the other fits of its batch.

    Such an estimator may be right for one fit at a time, so the fault is not certain.
    """
    last_step = partial(_last_step, problem, policy, drift, space)
    factors = [1.0] if space.is_regressor else [2.0, 1.0, 0.5]  # a regressor has one size
    with np.errstate(all="ignore"):
        # The middle fit of every batch is the same: that of the trial 0, with the factor 1.
        alone, among_others = last_step([0], [1.0]), last_step([1, 0, 2], factors)
        before = _inputs(alone)
        first, again, batched = (
            _middle_fit(EstimatorRun(name, estimator), step)
            for step in (alone, last_step([0], [1.0]), among_others)
        )
        differs = np.abs(first - batched) > ROUND_OFF * np.abs(first).max(axis=-1, keepdims=True)
    if _inputs(alone) != before:
        message = in_place_message(f"The estimator {name}")
    elif not np.array_equal(first, again, equal_nan=True):
        message = (
            f"The estimator {name} is not deterministic: two copies of it differ on one step, "
            "so no seed fixes its results. Keep its state in its own attributes, and take "
            "randomness from step.rng."
        )
    elif differs.any():
        message = (
            f"The estimator {name} gives a trial another result alone than in a batch, so its "
            "targets or weights mix trials or basis sizes. Leading axes hold separate fits: index "
            "from the end, as in x[..., 0], and give every mean or sum its axis."
        )
    else:
        return []
    return [Fault(message, is_certain=False)]


def _last_step(
    problem: Problem,
    policy: Policy,
    drift: Drift,
    space: Space,
    trials: list[int],
    factors: list[float],
) -> Step:
    """For these trials. In place of basis sizes it has the fit of g, times each of ``factors``."""
    first, scale = max(problem.steps - 2, 0), np.array(factors)[:, None]
    *_, transition = walk(problem, policy, drift, space.size + _SPARE_SAMPLES, trials, first)
    batch, i = PathBatch(problem, (transition,), policy, tuple(trials)), transition.index
    copies = Space(space.basis, space.dim, (space.size,) * len(factors), problem)
    last = regression_at(batch, copies, i + 1, transition.x_next, transition.sigma)
    regression = regression_at(batch, copies, i, transition.x, transition.sigma)
    final = frozen(terminal_costs(batch) * scale)
    fit = last.refit(final, None, None)
    return Step(transition, fit, last.features, fit.at(transition.x_mean), batch, final, regression)


def _inputs(step: Step) -> list[bytes]:
    """They are read-only, but an estimator can lift that."""
    arrays = (step.x, step.x_next, step.x_mean, step.noise, step.cost, step.later_targets)
    return [array.tobytes() for array in (*arrays, step.policy_drift, step.sampling_drift)]


def _middle_fit(run: EstimatorRun, step: Step) -> Array:
    """Its values, or its targets and weights. The scale of the weights does not matter."""
    middle = len(step.cost) // 2, step.cost.shape[1] // 2
    if run.method != "targets":
        assert step._regression is not None
        return np.array([run.refit(step, step._fitted, step._regression)[0][middle]])
    targets, weights = run.weighted_targets(step)
    if weights is None:
        return np.array([targets[middle]])
    weights = np.broadcast_to(weights, targets.shape)[middle]
    return np.array([targets[middle], weights / weights.max()])
