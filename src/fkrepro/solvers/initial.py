"""The policy that a user gives `solve` to start from."""

from dataclasses import dataclass

from fkrepro import validation
from fkrepro.core import user_functions
from fkrepro.core.interfaces import Policy
from fkrepro.core.problem import Problem
from fkrepro.core.vetting.policy import bounds_violation, vet_policy
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array
from fkrepro.solvers.solution import Solution
from fkrepro.solvers.task import Rule


@dataclass(frozen=True, eq=False)
class GivenRule:
    """A user's function. No search may be won by leaving the bounds."""

    problem: Problem
    policy: Policy

    def __call__(self, i: int, x: Array) -> Array:
        u = user_functions.control("initial", self.policy, i, x, self.problem.control_dim)
        if violation := bounds_violation(self.problem, i, u):
            raise FkreproError(f"initial= cannot be used. {violation}")
        return u


def initial_rule(problem: Problem, initial: Policy | Solution) -> Rule:
    """A solution of this very problem stays as it is, so that it can still be saved."""
    if not isinstance(initial, Solution):
        policy = initial if callable(initial) else getattr(initial, "policy", initial)
        validation.function("initial", policy, "(i, x) -> u, or a result of solve or ground_truth")
        vet_policy(problem, policy, name="initial")
        return GivenRule(problem, policy)
    solved = initial.policy.problem
    for size in ("steps", "state_dim", "control_dim"):
        if getattr(solved, size) != getattr(problem, size):
            raise FkreproError(
                f"initial= solves {solved!r}, which has other sizes than {problem!r}. Pass a "
                "function (i, x) -> u that adapts its policy."
            )
    return initial.policy.rule if initial.solves(problem) else GivenRule(problem, initial.policy)
