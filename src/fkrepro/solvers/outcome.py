"""The policy that a finished search returns, and its cost on rollouts that did not choose it.

The winner's cost on the shared rollouts is biased low, since they made it the winner.
"""

from dataclasses import dataclass

import numpy as np

from fkrepro.core.rollout import Rollouts, roll_out
from fkrepro.runtime import seeds
from fkrepro.solvers.search import Search
from fkrepro.solvers.task import UncheckedPolicy

# The warnings inspect as many paths as fit into this many numbers, which take 16 MB.
_KEPT_NUMBERS = 2**21
# However long a path is, they get this many, which is enough to show where the policy goes.
_MIN_KEPT_PATHS = 64
# After Ctrl-C the user is waiting, so the cost is measured on at most this many rollouts.
_MAX_ROLLOUTS_AFTER_INTERRUPT = 2000


@dataclass(frozen=True, eq=False)
class Outcome:
    """A policy with its fresh rollouts, which keep the states and controls of many paths."""

    policy: UncheckedPolicy
    rollouts: Rollouts


def measure_outcome(search: Search) -> Outcome:
    """Return the search's best policy with its fresh rollouts.

    If the user gave an initial policy that does at least as well on those rollouts, it is returned
    in its place.
    """
    best = search.best.policy
    initial = search.task.initial
    policies = [best]
    if initial is not None and initial is not best:
        policies = [initial, best]  # the first wins a tie
    problem = search.task.problem
    numbers_per_path = problem.steps * (problem.state_dim + problem.control_dim)
    keep = max(_MIN_KEPT_PATHS, _KEPT_NUMBERS // numbers_per_path)

    def escapes_and_cost(outcome: Outcome) -> tuple[int, float]:
        """Return a sorting key: how many paths escaped (at infinite cost), then the mean cost."""
        return int(np.isinf(outcome.rollouts.costs).sum()), outcome.rollouts.mean

    def measure() -> Outcome:
        """Simulate each policy on the fresh rollouts, and return the outcome of the best."""
        outcomes = [Outcome(policy, fresh_rollouts(search, policy, keep)) for policy in policies]
        return min(outcomes, key=escapes_and_cost)

    return search.despite_interrupt(measure)


def fresh_rollouts(search: Search, policy: UncheckedPolicy, keep: int) -> Rollouts:
    """Return the rollouts that measure the reported cost, with the states of ``keep`` paths."""
    task = search.task
    count = task.rollouts
    if search.interrupted:
        count = min(count, _MAX_ROLLOUTS_AFTER_INTERRUPT)
    return roll_out(task.problem, policy, count, seeds.derive_seed(task.seed, "report"), keep=keep)
