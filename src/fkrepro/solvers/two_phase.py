"""The proposal in the paper's conclusion: one backward pass, then stochastic gradient steps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from fkrepro.core.fitting.fit import Fit
from fkrepro.core.fitting.regression import Regression
from fkrepro.core.fitting.value import ValueFunction
from fkrepro.core.improvement import taylor_q
from fkrepro.core.paths import PathBatch
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.differences import jacobian
from fkrepro.solvers.ilqr.feedback import Feedback
from fkrepro.solvers.plain import fit_value, on_policy_paths, until_divergence
from fkrepro.solvers.search import Rule, Search
from fkrepro.solvers.task import Task, sample_count

_BATCH = 256
_STEPS_PER_ITERATION = 2
# The size of a step of the controls, as a share of the first plan's.
_ACTOR_RATE = 0.02


@dataclass(frozen=True, eq=False)
class Actor:
    """The first policy plus θᵢᵀφ(x), clipped to the box. Each control has a row of θᵢ."""

    plan: Feedback
    corrections: Sequence[Fit]

    def __call__(self, i: int, x: Array) -> Array:
        correction = self.corrections[i]
        change = correction.value(correction.at(x[None, None]))[0].T
        u: Array = self.plan.unclipped(i, x) + change
        return np.clip(u, *self.plan.problem.control_bounds)


class GradientStep(Regression):
    """Moves ``previous`` down the gradient of its squared error, in place of a full fit."""

    def __init__(self, previous: Fit, x: Array) -> None:
        self.frame, self.features = previous.frame, previous.at(x)
        self._previous = previous

    def fit(self, targets: Array) -> Fit:
        table = self.features.table[0, 0]
        errors = targets - self._previous.value(self.features)
        # The trace of the Gram matrix bounds its eigenvalues, so this step never overshoots.
        step = errors @ table.T / np.square(table).sum()
        return replace(self._previous, coefficients=self._previous.coefficients + step)


def two_phase(search: Search) -> Iterator[Rule | None]:
    """One candidate for every few steps on the value and the policy."""
    return until_divergence(_actors(search))


def _actors(search: Search) -> Iterator[Actor]:
    task, plan = search.task, search.plan
    batch = on_policy_paths(task, plan, sample_count(task.spaces[0]), 0)
    critic = fit_value(task, batch)
    zero = np.zeros((1, task.problem.control_dim, task.spaces[0].size))
    actor = Actor(plan, [replace(fit, coefficients=zero) for fit in critic[:-1]])
    size = np.sqrt(np.square(plan.controls).mean(axis=0)) + search.probes.width / 100
    for k in count(1):
        batch = on_policy_paths(task, actor, _BATCH, k)
        critic = _critic_step(task, batch, critic)
        actor = _actor_step(actor, batch, ValueFunction(critic), _ACTOR_RATE * size)
        if k % _STEPS_PER_ITERATION == 0:
            yield actor


def _critic_step(task: Task, batch: PathBatch, critic: list[Fit]) -> list[Fit]:
    return fit_value(task, batch, lambda space, i, x: GradientStep(critic[i], x))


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
