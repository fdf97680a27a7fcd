"""Controls that are pinned, because their two bounds are equal.

A control with no range would make the solver's curvatures singular. So the solver works on the
problem without such controls, and they are put back into the policy that it finds.
"""

from dataclasses import dataclass

from fkrepro.core.improvement import CheckedPolicy
from fkrepro.core.problem import Problem
from fkrepro.core.problem_view import View
from fkrepro.numerics.arrays import Array, empty_states
from fkrepro.solvers.task import UncheckedPolicy


class FreePart(View):
    """A problem as a function of its free controls alone. ``is_free`` marks those controls."""

    def __init__(self, problem: Problem) -> None:
        """Wrap ``problem``, and keep only the controls whose lower bound is below the upper one."""
        super().__init__(problem)
        low, high = problem.control_bounds
        self.is_free = low < high
        self.control_bounds = (low[self.is_free], high[self.is_free])
        self.control_dim = int(self.is_free.sum())

    def with_pinned(self, u: Array) -> Array:
        """Return the controls of the whole problem, from the free controls ``u``."""
        pinned_values, _ = self.whole.control_bounds  # a pinned control equals both its bounds
        rows = u.reshape(-1, u.shape[-1])
        whole = empty_states(len(rows), self.whole.control_dim)  # np.empty, in our memory layout
        whole[:] = pinned_values
        whole[:, self.is_free] = rows
        return whole.reshape(*u.shape[:-1], self.whole.control_dim)

    def displacement(self, i: int, x: Array, u: Array) -> Array:
        """Return the whole problem's mean move F in step i, given only the free controls ``u``."""
        return self.whole.displacement(i, x, self.with_pinned(u))

    def euler_displacement(self, i: int, x: Array, u: Array) -> Array:
        """Return the whole problem's Euler move fΔt, given only the free controls ``u``."""
        return self.whole.euler_displacement(i, x, self.with_pinned(u))

    def noise_matrix(self, i: int, x: Array, u: Array | None = None) -> Array:
        """Return the whole problem's noise matrix Σ, given only the free controls ``u``."""
        return self.whole.noise_matrix(i, x, None if u is None else self.with_pinned(u))

    def step_cost(self, i: int, x: Array, u: Array) -> Array:
        """Return the whole problem's cost L of step i, given only the free controls ``u``."""
        return self.whole.step_cost(i, x, self.with_pinned(u))

    def terminal_value(self, x: Array) -> Array:
        """Return the terminal cost g of the whole problem."""
        return self.whole.terminal_value(x)


@dataclass(frozen=True, eq=False)
class WholePolicy:
    """A policy of the whole problem, made from a ``policy`` of its free ``part``."""

    part: FreePart
    policy: UncheckedPolicy

    def __call__(self, i: int, x: Array) -> Array:
        """Return all the controls of step i, pinned ones included."""
        return self.part.with_pinned(self.policy(i, x))


@dataclass(frozen=True, eq=False)
class FreePolicy:
    """A policy of the free ``part``, made from a ``policy`` of the whole problem."""

    part: FreePart
    policy: UncheckedPolicy

    def __call__(self, i: int, x: Array) -> Array:
        """Return only the free controls of step i."""
        return self.policy(i, x)[:, self.part.is_free]


def without_pinned(problem: Problem) -> Problem:
    """Return the problem as a function of its free controls, whose two bounds differ.

    If all its controls are free, or none is, this is the problem itself.
    """
    low, high = problem.control_bounds
    is_pinned = low == high
    return FreePart(problem) if is_pinned.any() and not is_pinned.all() else problem


def free_policy(part: Problem, policy: UncheckedPolicy) -> UncheckedPolicy:
    """Turn a ``policy`` that gives all controls into one that gives only the free ones.

    ``part`` is the problem that `without_pinned` returned. If no control is pinned, the policy is
    returned unchanged.
    """
    if not isinstance(part, FreePart):
        return policy
    if isinstance(policy, WholePolicy):  # it wraps a policy of the free controls already
        return policy.policy
    return FreePolicy(part, policy)


def whole_policy(part: Problem, policy: UncheckedPolicy) -> CheckedPolicy:
    """Turn a ``policy`` that gives the free controls into a `CheckedPolicy` that gives all.

    ``part`` is the problem that `without_pinned` returned. The pinned controls that it left out,
    if there are any, get their fixed values.
    """
    if not isinstance(part, FreePart):
        return CheckedPolicy(part, policy)
    if isinstance(policy, FreePolicy):  # it wraps a policy of all controls already
        return CheckedPolicy(part.whole, policy.policy)
    return CheckedPolicy(part.whole, WholePolicy(part, policy))
