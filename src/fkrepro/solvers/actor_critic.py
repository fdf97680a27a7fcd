"""The method ``two_phase``, which is the proposal in the paper's conclusion.

First, one backward pass fits the value of the first policy. Then stochastic gradient steps improve
the value (the critic) and the policy (the actor) in turn, in the manner of the deterministic policy
gradient of Lillicrap and others (2016).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

import numpy as np

from fkrepro.core.fitting.fit import Fit
from fkrepro.core.fitting.regression import Regression
from fkrepro.core.fitting.space import Space
from fkrepro.core.fitting.value import ValueFunction
from fkrepro.core.improvement import taylor_q
from fkrepro.core.paths import PathBatch
from fkrepro.core.problem import Problem
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.differences import jacobian
from fkrepro.solvers.batch_axes import with_batch_axes, without_batch_axes
from fkrepro.solvers.ilqr import Feedback
from fkrepro.solvers.policy_iteration import fit_value, on_policy_paths
from fkrepro.solvers.search import Search
from fkrepro.solvers.task import UncheckedPolicy

# Judging a candidate costs more than a gradient step, so we take this many steps for each.
_STEPS_PER_CANDIDATE = 2
# A small step needs far fewer paths than a full fit.
_PATHS_PER_STEP = 256
# One step moves each control by at most this share of its size under the first policy.
_ACTOR_RATE = 0.02
# That size includes this share of the control's range, so that an unused control can still move.
_MIN_CONTROL_SIZE = 1 / 100


@dataclass(frozen=True, eq=False)
class Actor:
    """The policy plan(i, x) + θᵢφ(x), clipped to the bounds. Each control has one row of θᵢ."""

    plan: Feedback
    corrections: Sequence[Fit]

    def __call__(self, i: int, x: Array) -> Array:
        """Return the controls of step i at the states ``x (count, n)``."""
        u: Array = self.plan.unclipped(i, x) + self.correction(i, x)
        return np.clip(u, *self.plan.problem.control_bounds)

    def correction(self, i: int, x: Array) -> Array:
        """Return what the actor adds to the plan's controls, θᵢφ(x), as ``(count, m)``."""
        fit = self.corrections[i]
        by_control: Array = fit.value(fit.at(with_batch_axes(x)))[0]  # of the only trial
        return by_control.T


class CriticStep(Regression):
    """A regression that only moves ``fits[i]`` one step down the gradient of its squared error."""

    def __init__(self, fits: Sequence[Fit], space: Space, i: int, x: Array) -> None:
        """Prepare a step for ``fits[i]`` on the states ``x``, in that fit's own coordinates."""
        super().__init__(space, i, x, fits[i].frame)
        self.previous = fits[i]

    def from_coefficients(self, coefficients: Array) -> Fit:
        """Return the previous fit after one gradient step toward the one with ``coefficients``.

        A backward pass calls this for an estimator that gives coefficients in place of targets.
        """
        target_function = super().from_coefficients(coefficients)
        return self.fit(target_function.value(self.features))

    def fit(self, targets: Array) -> Fit:
        """Return the previous fit after one gradient step on its squared error at ``targets``."""
        return self.weighted_fit(targets, np.ones_like(targets))

    def weighted_fit(self, targets: Array, weights: Array) -> Fit:
        """Return the previous fit after one gradient step on its weighted, penalised error."""
        table = without_batch_axes(self.features.table)
        errors = weights * (targets - self.previous.value(self.features))
        coefficients = self.previous.coefficients
        penalty = weights.sum() * self.space.penalty_matrix
        # This is minus the gradient in c of ½∑ weight·(target - cᵀφ)² + ½cᵀ·penalty·c.
        descent = errors @ table.T - coefficients @ penalty
        # The trace of the Hessian bounds its eigenvalues, so this step never overshoots.
        hessian_trace = (weights * np.square(table)).sum() + penalty.trace()
        return replace(self.previous, coefficients=coefficients + descent / hessian_trace)


def two_phase(search: Search) -> None:
    """Run the actor-critic method, and offer ``search`` the actor every few gradient steps."""
    actors = _improving_actors(search)
    search.iterate("two_phase", lambda: next(actors))


def _improving_actors(search: Search) -> Iterator[Actor]:
    """Train a critic and an actor in turn, and yield the actor after every few gradient steps.

    Both start from the search's first policy. The iterator never ends.
    """
    task = search.task
    batch = on_policy_paths(task, search.first.policy, batch_index=0)
    critic = fit_value(task, batch)
    actor = _as_actor(search.first.policy, batch, task.spaces[0])
    # The step size of each control is a share of its typical size under the first policy. That is
    # the plan's control plus the correction's constant term, which we take to be function 0 of the
    # coefficients (trial, control, function).
    constant_terms = [fit.coefficients[0, :, 0] for fit in actor.corrections]
    typical_controls = actor.plan.controls + constant_terms  # (N, m)
    root_mean_square = np.sqrt(np.square(typical_controls).mean(axis=0))
    control_sizes = root_mean_square + _MIN_CONTROL_SIZE * search.probes.width
    for step in count(1):
        batch = on_policy_paths(task, actor, batch_index=step, samples=_PATHS_PER_STEP)
        # In this pass, a gradient step from the old critic takes the place of each regression.
        critic = fit_value(task, batch, partial(CriticStep, critic))
        actor = _actor_step(actor, batch, ValueFunction(critic), _ACTOR_RATE * control_sizes)
        if step % _STEPS_PER_CANDIDATE == 0:
            yield actor


def _as_actor(policy: UncheckedPolicy, batch: PathBatch, space: Space) -> Actor:
    """Return an actor that imitates ``policy``, by regression on ``space`` along ``batch``.

    An actor is a plan with linear feedback, plus a fitted correction at each step. The correction
    is fitted to what ``policy`` adds to that plan.
    """
    problem = batch.problem
    plan = _underlying_plan(policy, problem)
    # One `Fit` can hold several functions, one for each basis size in its space. We need one for
    # each control, so we list the same size that many times.
    sizes = (space.size,) * problem.control_dim
    control_space = Space(space.basis, space.dim, sizes, problem)
    corrections = []
    for step in batch.transitions:
        x = without_batch_axes(step.x)
        if policy is plan:
            wanted_correction = np.zeros((len(x), problem.control_dim))
        else:
            wanted_correction = policy(step.index, x) - plan.unclipped(step.index, x)
        targets = wanted_correction.T[None]  # (trial, control, sample)
        corrections.append(Regression(control_space, step.index, step.x).fit(targets))
    return Actor(plan, corrections)


def _underlying_plan(policy: UncheckedPolicy, problem: Problem) -> Feedback:
    """Return the plan with linear feedback on which ``policy`` is built.

    That is the policy itself if it is a plan, or an actor's plan. Any other policy has none, and
    gets a plan whose controls and gains are all zero.
    """
    if isinstance(policy, Feedback):
        return policy
    if isinstance(policy, Actor):
        return policy.plan
    return Feedback(
        problem,
        states=np.zeros((problem.steps, problem.state_dim)),
        controls=np.zeros((problem.steps, problem.control_dim)),
        gains=np.zeros((problem.steps, problem.control_dim, problem.state_dim)),
    )


def _actor_step(actor: Actor, batch: PathBatch, critic: ValueFunction, rates: Array) -> Actor:
    """Return the actor after one step down the gradient of the mean Taylor Q-function, (86).

    The gradient is normalised at each time step, so that control j moves by at most ``rates[j]``
    in root mean square.
    """
    corrections = []
    for step, correction in zip(batch.transitions, actor.corrections, strict=True):
        x = without_batch_axes(step.x)
        q = partial(_q_within_bounds, batch.problem, critic, step.index, x)
        du = np.broadcast_to(rates, (len(x), len(rates)))  # Q is differenced over one full move
        q_jacobians = jacobian(q, actor(step.index, x), du)
        slopes = q_jacobians.squeeze(axis=1).T  # (control, sample), since Q is a scalar
        table = without_batch_axes(correction.at(step.x).table)  # (function, sample)
        # By the Cauchy-Schwarz inequality, dividing by these norms keeps each move within its rate.
        norms = np.sqrt(np.square(slopes).sum(axis=1, keepdims=True) * np.square(table).sum())
        change = rates[:, None] * (slopes @ table.T) / np.where(norms > 0, norms, 1)
        corrections.append(replace(correction, coefficients=correction.coefficients - change))
    return Actor(actor.plan, corrections)


def _q_within_bounds(problem: Problem, critic: ValueFunction, i: int, x: Array, u: Array) -> Array:
    """Return Q̃ at u clipped to the bounds, with the last axis of length 1 that `jacobian` needs."""
    return taylor_q(problem, critic, i, x, np.clip(u, *problem.control_bounds))[..., None]
