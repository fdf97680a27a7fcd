"""Vets an estimator before a sweep, which runs many trials and basis sizes as one batch."""

import warnings
from dataclasses import replace

import numpy as np

from fkrepro.core.estimator_run import EstimatorRun, require_estimator
from fkrepro.core.fitting.regression import Regression
from fkrepro.core.fitting.space import Space
from fkrepro.core.interfaces import Policy, SamplingDrift
from fkrepro.core.paths import PathBatch, terminal_costs, walk
from fkrepro.core.problem import Problem
from fkrepro.core.step import Estimator, Step
from fkrepro.core.vetting.policy import is_built_in
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array, frozen
from fkrepro.pickling import spare_copy


def vet_estimator(
    name: str,
    estimator: Estimator,
    problem: Problem,
    policy: Policy,
    space: Space,
    drift: str | SamplingDrift | None = None,
) -> None:
    """Warn if a trial's targets or weights depend on the rest of the batch, or on chance.

    Such an estimator may be right for one fit at a time, so it is not refused. One that fails
    here is left to fail in the real pass, whose caller decides what that means.
    """
    require_estimator(estimator)
    if is_built_in(estimator) and is_built_in(estimator.targets):
        return
    try:
        with np.errstate(all="ignore"):
            run = EstimatorRun(name, spare_copy(estimator))
            step, other = (_last_step(problem, policy, drift, space, k) for k in (1, 2))
            first, again, among_others = (_shared_fit(run, s) for s in (step, step, other))
    except FkreproError:
        return
    if not np.array_equal(first, again, equal_nan=True):
        warnings.warn(
            f"The estimator {name} is not deterministic: two calls on one step differ, so its "
            "results depend on how trials are batched. Keep no state: take randomness from "
            "step.noise, and the rest of the path from step.later_targets.",
            stacklevel=2,
        )
    elif (np.abs(first - among_others) > 1e-9 * np.abs(first).max(axis=-1, keepdims=True)).any():
        warnings.warn(
            f"The estimator {name} gives a trial another result alone than in a batch, so its "
            "errors mix trials or basis sizes. Leading axes hold separate fits: index from the "
            "end, as in x[..., 0], and give every mean or sum its axis.",
            stacklevel=2,
        )


def _last_step(
    problem: Problem, policy: Policy, drift: str | SamplingDrift | None, space: Space, variant: int
) -> Step:
    """Three trials and three fits of each. Only the middle fit is the same in every variant."""
    trials, first = [variant, 0, variant + 2], max(problem.steps - 2, 0)
    *_, transition = walk(problem, policy, drift, space.size + 16, trials, first)
    batch = PathBatch(problem, (transition,))
    single = Space(space.basis, space.dim, problem=problem)
    regression, final = Regression(single, problem.steps, transition.x_next), terminal_costs(batch)
    fit, factors = regression.fit(final), np.array([[1 + variant], [1], [1 / (1 + variant)]])
    fit = replace(fit, coefficients=fit.coefficients * factors)
    at_mean = fit.at(transition.x_mean)
    return Step(transition, fit, regression.features, at_mean, batch, frozen(final * factors))


def _shared_fit(run: EstimatorRun, step: Step) -> Array:
    """The targets and weights of the middle fit. The scale of the weights does not matter."""
    targets, weights = run.targets(step), run.weights(step)
    if weights is None:
        return np.array([targets[1, 1]])
    middle = np.broadcast_to(weights, targets.shape)[1, 1]
    return np.array([targets[1, 1], middle / middle.max()])
