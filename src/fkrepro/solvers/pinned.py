"""Controls that are pinned, because their two bounds are equal.

A control with no range would make the solver's curvatures singular. So the solver works on the
problem without such controls, and they are put back into the policy that it finds.
"""

from dataclasses import dataclass

from fkrepro.core.improvement import CheckedPolicy
from fkrepro.core.problem import Problem, View
from fkrepro.numerics.arrays import Array, empty_states
from fkrepro.solvers.task import Rule


class FreePart(View):
    """A problem as a function of its free controls alone. ``is_free`` marks those controls."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        low, high = problem.control_bounds
        self.is_free = low < high
        self.control_bounds = (low[self.is_free], high[self.is_free])
        self.control_dim = int(self.is_free.sum())

    def with_pinned(self, u: Array) -> Array:
        """Return the controls of the whole problem, from the free controls ``u``."""
        pinned_values, _ = self.whole.control_bounds
        rows = u.reshape(-1, u.shape[-1])
        whole = empty_states(len(rows), self.whole.control_dim)
        whole[:] = pinned_values
        whole[:, self.is_free] = rows
        return whole.reshape(*u.shape[:-1], self.whole.control_dim)

    def displacement(self, i: int, x: Array, u: Array) -> Array:
        """Return F for the free controls ``u``."""
        return self.whole.displacement(i, x, self.with_pinned(u))

    def euler_displacement(self, i: int, x: Array, u: Array) -> Array:
        """Return fΔt for the free controls ``u``."""
        return self.whole.euler_displacement(i, x, self.with_pinned(u))

    def noise_matrix(self, i: int, x: Array, u: Array | None = None) -> Array:
        """Return Σ for the free controls ``u``."""
        return self.whole.noise_matrix(i, x, None if u is None else self.with_pinned(u))

    def step_cost(self, i: int, x: Array, u: Array) -> Array:
        """Return L for the free controls ``u``."""
        return self.whole.step_cost(i, x, self.with_pinned(u))

    def terminal_value(self, x: Array) -> Array:
        """Return the terminal cost g of the whole problem."""
        return self.whole.terminal_value(x)


@dataclass(frozen=True, eq=False)
class WholeRule:
    """A policy of the whole problem, made from a ``rule`` of its free ``part``."""

    part: FreePart
    rule: Rule

    def __call__(self, i: int, x: Array) -> Array:
        """Return all the controls of step i, pinned ones included."""
        return self.part.with_pinned(self.rule(i, x))


@dataclass(frozen=True, eq=False)
class FreeRule:
    """A policy of the free ``part``, made from a ``rule`` of the whole problem."""

    part: FreePart
    rule: Rule

    def __call__(self, i: int, x: Array) -> Array:
        """Return only the free controls of step i."""
        return self.rule(i, x)[:, self.part.is_free]


def without_pinned(problem: Problem) -> Problem:
    """Return the problem's `FreePart` if it has both pinned and free controls, or else itself."""
    low, high = problem.control_bounds
    is_pinned = low == high
    return FreePart(problem) if is_pinned.any() and not is_pinned.all() else problem


def free_rule(part: Problem, rule: Rule) -> Rule:
    """Return a ``rule`` of the whole problem as one of the ``part`` from `without_pinned`."""
    if not isinstance(part, FreePart):
        return rule
    return rule.rule if isinstance(rule, WholeRule) else FreeRule(part, rule)


def whole_policy(part: Problem, rule: Rule) -> CheckedPolicy:
    """Return the whole problem's policy, from a ``rule`` of the ``part`` from `without_pinned`."""
    if not isinstance(part, FreePart):
        return CheckedPolicy(part, rule)
    whole_rule = rule.rule if isinstance(rule, FreeRule) else WholeRule(part, rule)
    return CheckedPolicy(part.whole, whole_rule)
