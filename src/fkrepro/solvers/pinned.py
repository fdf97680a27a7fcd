"""Controls whose bounds leave them no choice. The solver works on the problem without them."""

from dataclasses import dataclass

import numpy as np

from fkrepro.core.improvement import CheckedPolicy
from fkrepro.core.problem import Problem, View
from fkrepro.numerics.arrays import Array, empty_states
from fkrepro.solvers.task import Rule


class FreePart(View):
    """``problem`` as a function of its ``free`` controls alone."""

    def __init__(self, problem: Problem) -> None:
        low, high = problem.control_bounds
        super().__init__(problem)
        self.free = low < high
        self.control_bounds = low[self.free], high[self.free]
        self.control_dim = int(self.free.sum())

    def completed(self, u: Array) -> Array:
        """Free controls, with the pinned ones in their places."""
        whole = empty_states(u[..., 0].size, len(self.free))
        whole[:] = self.whole.control_bounds[0]
        whole[:, self.free] = u.reshape(-1, u.shape[-1])
        return whole.reshape(*u.shape[:-1], len(self.free))

    def displacement(self, i: int, x: Array, u: Array) -> Array:
        return self.whole.displacement(i, x, self.completed(u))

    def euler_displacement(self, i: int, x: Array, u: Array) -> Array:
        return self.whole.euler_displacement(i, x, self.completed(u))

    def noise_matrix(self, i: int, x: Array, u: Array | None = None) -> Array:
        return self.whole.noise_matrix(i, x, None if u is None else self.completed(u))

    def step_cost(self, i: int, x: Array, u: Array) -> Array:
        return self.whole.step_cost(i, x, self.completed(u))

    def terminal_value(self, x: Array) -> Array:
        return self.whole.terminal_value(x)


@dataclass(frozen=True, eq=False)
class Completed:
    """A policy of the whole problem, from the ``rule`` of its free ``part``."""

    part: FreePart
    rule: Rule

    def __call__(self, i: int, x: Array) -> Array:
        return self.part.completed(self.rule(i, x))


@dataclass(frozen=True, eq=False)
class Restricted:
    """A policy of the free ``part``, from a ``rule`` of the whole problem."""

    part: FreePart
    rule: Rule

    def __call__(self, i: int, x: Array) -> Array:
        return self.rule(i, x)[:, self.part.free]


def without_pinned(problem: Problem) -> Problem:
    """The problem itself, unless it has both pinned and free controls."""
    is_pinned = np.equal(*problem.control_bounds)
    return FreePart(problem) if is_pinned.any() and not is_pinned.all() else problem


def restricted(part: Problem, rule: Rule) -> Rule:
    """A ``rule`` of the whole problem, as one of what `without_pinned` returned."""
    if not isinstance(part, FreePart):
        return rule
    return rule.rule if isinstance(rule, Completed) else Restricted(part, rule)


def completed(part: Problem, rule: Rule) -> CheckedPolicy:
    """The policy of the whole problem, from a ``rule`` of what `without_pinned` returned."""
    if not isinstance(part, FreePart):
        return CheckedPolicy(part, rule)
    whole = rule.rule if isinstance(rule, Restricted) else Completed(part, rule)
    return CheckedPolicy(part.whole, whole)
