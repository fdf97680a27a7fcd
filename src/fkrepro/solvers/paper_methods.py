"""The paper's two methods.

`plain` samples, fits the policy's value, improves, and repeats. `two_phase` is the proposal in its
conclusion: one backward pass, and then stochastic gradient steps.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import cast

import numpy as np

from fkrepro.core.backward import backward_steps
from fkrepro.core.fitting.fit import Fit
from fkrepro.core.fitting.regression import Regression
from fkrepro.core.fitting.space import Space
from fkrepro.core.fitting.value import ValueFunction
from fkrepro.core.improvement import CheckedPolicy, taylor_q, taylor_q_policy
from fkrepro.core.paths import PathBatch, sample_batch
from fkrepro.core.problem import Problem
from fkrepro.core.vetting.forgiving import Forgiving
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.differences import jacobian
from fkrepro.runtime import seeds
from fkrepro.solvers.ilqr import Feedback
from fkrepro.solvers.search import Search
from fkrepro.solvers.task import Rule, Task, sample_count

# Judging a candidate costs more than a gradient step, so we take this many steps for each.
_STEPS_PER_ITERATION, _BATCH = 2, 256
# The size of a step of the controls, as a share of the first plan's. A control that the plan
# does not use counts with a share of its range.
_ACTOR_RATE, _LEAST_SIZE = 0.02, 1 / 100


class TaylorQRule:
    """The Taylor Q-function policy of ``fits``, which are Ṽ₀…Ṽ_N."""

    def __init__(self, problem: Problem, fits: Sequence[Fit]) -> None:
        self.fits = fits
        self._policy = taylor_q_policy(problem, ValueFunction(fits))

    def __call__(self, i: int, x: Array) -> Array:
        return self._policy.rule(i, x)


def plain(search: Search) -> None:
    """Each policy follows from the one before, better or not."""
    task = search.task

    def improved() -> Rule:
        batch = on_policy_paths(task, search.last.rule, len(search.history))
        return TaylorQRule(task.problem, fit_value(task, batch))

    search.iterate("plain", improved)


def on_policy_paths(task: Task, rule: Rule, number: int, samples: int | None = None) -> PathBatch:
    """The batch of paths with this ``number``. By default it has enough for a full fit."""
    seed = seeds.derive_seed(task.seed, "paths", number)
    policy, count = CheckedPolicy(task.problem, rule), samples or sample_count(task.spaces[0])
    return sample_batch(Forgiving(task.problem), policy, None, count, [seed])


def fit_value(
    task: Task, batch: PathBatch, regress: Callable[[Space, int, Array], Regression] = Regression
) -> list[Fit]:
    """Ṽ₀…Ṽ_N of the policy that ``batch`` follows."""
    estimators = {type(task.estimator).__name__: task.estimator}
    steps = backward_steps(batch, estimators, task.spaces[0], regress, in_place=True)
    return [cast(Fit, fit) for _, (fit,) in steps][::-1]


@dataclass(frozen=True, eq=False)
class Actor:
    """The plan plus θᵢᵀφ(x), clipped to the box. Each control has a row of θᵢ.

    If ``is_held``, the correction stays as it is past the edges of its samples. Only files
    of release 0.2 have that.
    """

    plan: Feedback
    corrections: Sequence[Fit]
    is_held: bool = False

    def __call__(self, i: int, x: Array) -> Array:
        at = self.corrections[i].at(x[None, None])
        change = self.corrections[i].value(replace(at, z=at.z.clip(-1, 1)) if self.is_held else at)
        u: Array = self.plan.unclipped(i, x) + change[0].T
        return np.clip(u, *self.plan.problem.control_bounds)


class GradientDescent(Regression):
    """Moves ``fits[i]`` down the gradient of its squared error, in place of a full fit."""

    def __init__(self, fits: Sequence[Fit], space: Space, i: int, x: Array) -> None:
        super().__init__(space, i, x, fits[i].frame)
        self.previous = fits[i]

    def from_coefficients(self, coefficients: Array) -> Fit:
        return self.fit(super().from_coefficients(coefficients).value(self.features))

    def fit(self, targets: Array) -> Fit:
        return self.weighted_fit(targets, np.ones_like(targets))

    def weighted_fit(self, targets: Array, weights: Array) -> Fit:
        table = self.features.table[0, 0]
        errors = weights * (targets - self.previous.value(self.features))
        coefficients = self.previous.coefficients
        penalty = weights.sum() * self.space.penalty_matrix
        descent = errors @ table.T - coefficients @ penalty
        # The trace of the Hessian bounds its eigenvalues, so this step never overshoots.
        step = descent / ((weights * np.square(table)).sum() + penalty.trace())
        return replace(self.previous, coefficients=coefficients + step)


def two_phase(search: Search) -> None:
    """One candidate for every few steps on the value and the policy."""
    search.iterate("two_phase", _actors(search).__next__)


def _actors(search: Search) -> Iterator[Actor]:
    task, first = search.task, search.first.rule
    batch = on_policy_paths(task, first, 0)
    critic, actor = fit_value(task, batch), _as_actor(first, batch, task.spaces[0])
    controls = actor.plan.controls + [fit.coefficients[0, :, 0] for fit in actor.corrections]
    size = np.sqrt(np.square(controls).mean(axis=0)) + _LEAST_SIZE * search.probes.width
    for k in count(1):
        batch = on_policy_paths(task, actor, k, _BATCH)
        critic = fit_value(task, batch, partial(GradientDescent, critic))
        actor = _actor_step(actor, batch, ValueFunction(critic), _ACTOR_RATE * size)
        if k % _STEPS_PER_ITERATION == 0:
            yield actor


def _as_actor(rule: Rule, batch: PathBatch, space: Space) -> Actor:
    """A plan needs no correction yet. Any other policy is regressed on the basis."""
    problem, (n, m) = batch.problem, (space.dim, batch.problem.control_dim)
    none = Feedback(problem, *(np.zeros((problem.steps, *shape)) for shape in ([n], [m], [m, n])))
    plan = rule if isinstance(rule, Feedback) else rule.plan if isinstance(rule, Actor) else none
    rows, corrections = Space(space.basis, n, (space.size,) * m, problem), []
    for step in batch.transitions:
        i, x = step.index, step.x[0, 0]
        missing = (rule(i, x) - plan.unclipped(i, x)) * (rule is not plan)
        corrections.append(Regression(rows, i, step.x).fit(missing.T[None]))
    return Actor(plan, corrections)


def _actor_step(actor: Actor, batch: PathBatch, value: ValueFunction, rate: Array) -> Actor:
    """A step down the gradient of the mean Taylor Q-function, normalised at each time step."""
    problem, corrections = batch.problem, []
    for step, correction in zip(batch.transitions, actor.corrections, strict=True):
        i, x = step.index, step.x[0, 0]

        def q(u: Array, i: int = i, x: Array = x) -> Array:
            return taylor_q(problem, value, i, x, np.clip(u, *problem.control_bounds))[..., None]

        slopes = jacobian(q, actor(i, x), np.broadcast_to(rate, (len(x), len(rate))))[:, 0].T
        table = correction.at(step.x).table[0, 0]
        norm = np.sqrt(np.square(slopes).sum(axis=1, keepdims=True) * np.square(table).sum())
        change = rate[:, None] * (slopes @ table.T) / np.where(norm > 0, norm, 1)
        corrections.append(replace(correction, coefficients=correction.coefficients - change))
    return Actor(actor.plan, corrections)
