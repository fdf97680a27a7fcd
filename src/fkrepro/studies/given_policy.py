"""The policy that a user hands to a study."""

import os
import warnings
from typing import TYPE_CHECKING, Any

from fkrepro import validation
from fkrepro.core.improvement import CheckedPolicy
from fkrepro.core.interfaces import Policy
from fkrepro.core.problem import Problem
from fkrepro.core.vetting.policy import vet_policy

if TYPE_CHECKING:
    from fkrepro.solvers import Solution

SOLVE = "solve"
"""Stands for the policy that `solve` finds."""


def policy_of(problem: Problem, given: Any, key: str = "policy", seed: int = 0) -> Policy:
    """From a function, a solution or ground truth, a saved solution, or `SOLVE`."""
    if isinstance(given, str) and given == SOLVE:
        given = solved(problem, seed)
    elif isinstance(given, str | os.PathLike):
        from fkrepro.solvers import saved_as  # most studies need no solver

        given = saved_as(key, given, problem)
    policy: Policy = given if callable(given) else getattr(given, "policy", given)
    validation.function(key, policy, "(i, x) -> u, or the result of solve or ground_truth")
    _warn_of_other_times(problem, key, policy)
    vet_policy(problem, policy, name=key)
    return policy


def solved(problem: Problem, seed: int) -> "Solution":
    """Ctrl-C ends the whole study here, and not just the search."""
    from fkrepro.solvers import solve

    solution = solve(problem, seed=seed)
    if solution.interrupted:
        raise KeyboardInterrupt
    return solution


def _warn_of_other_times(problem: Problem, key: str, policy: Policy) -> None:
    """Other dynamics or costs are a fair test of robustness. Another clock is most often a slip."""
    if not isinstance(policy, CheckedPolicy):
        return
    made_for = policy.problem
    if (made_for.steps, made_for.horizon) != (problem.steps, problem.horizon):
        warnings.warn(
            f"{key} was made for {made_for!r}, and is used step by step on {problem!r}. If that "
            "is meant, pass a function (i, x) -> u that chooses its step.",
            stacklevel=2,
        )
