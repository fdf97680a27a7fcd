"""What the methods share: the first policy, and the test that each candidate must pass."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple, Never, TypeVar

import numpy as np
from tqdm import tqdm

from fkrepro.core.control.probes import Probes
from fkrepro.core.control.scales import control_reach
from fkrepro.core.rollout import roll_out
from fkrepro.errors import DivergenceError, describe
from fkrepro.numerics.arrays import Array
from fkrepro.runtime import seeds
from fkrepro.solvers.ilqr.feedback import Feedback
from fkrepro.solvers.ilqr.optimiser import Optimiser
from fkrepro.solvers.ilqr.planner import best_feedback, improved_plans, starting_plans
from fkrepro.solvers.task import Rule, Task

Result = TypeVar("Result")

# Paths with more states and steps average more noise each, and so fewer of them do.
_SELECTION_ROLLOUTS, _LONG_PATH = 4096, 1500


class Iteration(NamedTuple):
    """The cost of one iteration's candidate, infinite if it diverged, and the best so far."""

    candidate: float
    best: float


class Candidate(NamedTuple):
    """A policy and its costs on the noise that all candidates share."""

    rule: Rule
    costs: Array

    @property
    def mean(self) -> float:
        return float(self.costs.mean())

    @property
    def rank(self) -> tuple[int, float]:
        """Lower is better: first by the paths that escape, then by the cost of the others."""
        finite = np.isfinite(self.costs)
        return int((~finite).sum()), float(self.costs[finite].sum())

    def gains_on(self, other: "Candidate") -> bool:
        """Whether it is better by enough to be worth another try of the same kind."""
        # The spread is the yardstick for a cost with a large constant in it.
        noticeable = max(
            min(1e-4 * abs(other.mean), 1e-3 * other.costs.std()), 1e-8 * abs(self.mean)
        )
        return self.rank < other.rank and not other.mean - self.mean <= noticeable


class _BudgetSpent(Exception):
    """Ends a method from wherever it is."""


class Search:
    """The first policy, the best one so far, and how it went."""

    def __init__(self, task: Task, bar: "tqdm[Never]") -> None:
        self.task, self._bar = task, bar
        self.interrupted = self._diverged = False
        self.history: list[Iteration] = []
        self.phases: list[str] = []
        self.last_failure = ""
        self.probes = self.finish(lambda: Probes(task.problem, control_reach(task.problem)))
        start = task.initial or self.plan
        self.first = self.best = self.last = self.finish(lambda: self.judge(start))

    @cached_property
    def plan(self) -> Feedback:
        """The best of iLQR's plans. Ctrl-C cuts its sweeps short."""
        self._show("planning")
        optimiser, seed = Optimiser(self.probes), self.task.seed
        plans = self.finish(lambda: starting_plans(optimiser, seed))
        sweeps = 0 if self.interrupted else 10 + 2 * self.task.iterations
        try:
            for sweep, improved in enumerate(improved_plans(optimiser, plans, sweeps), start=1):
                plans = improved
                self._bar.set_postfix_str(f"sweep {sweep}, noiseless cost {plans.costs.min():.6g}")
        except KeyboardInterrupt:
            self.interrupted = True
        return self.finish(lambda: best_feedback(optimiser, plans, seed))

    def run(self, method: Callable[["Search"], None]) -> None:
        """Let ``method`` offer candidates until it ends, the budget does, or Ctrl-C comes."""
        try:
            with suppress(_BudgetSpent):
                if not self.interrupted:
                    method(self)
        except KeyboardInterrupt:
            self.interrupted = True

    def iterate(self, phase: str, make: Callable[[], Rule]) -> None:
        """`attempt` again and again, until it diverges or has long gained nothing."""
        stalled = 0
        while stalled < max(8, self.task.iterations // 3) and not self._diverged:
            stalled = 0 if self.attempt(phase, make) else stalled + 1

    def attempt(self, phase: str, make: Callable[[], Rule]) -> bool:
        """`offer` what ``make`` returns. If its paths or fits are not finite, it has diverged."""
        self._show(phase)
        try:
            rule = make()
        except (DivergenceError, np.linalg.LinAlgError) as error:
            rule, self.last_failure = None, describe(error)
        self._diverged = rule is None
        return self.offer(phase, rule)

    def offer(self, phase: str, rule: Rule | None) -> bool:
        """Keep ``rule`` if it is the best so far. Returns whether it gained noticeably."""
        best = self.best
        self.last = (
            self.judge(rule) if rule else Candidate(best.rule, np.full_like(best.costs, np.inf))
        )
        if rule and (lost := np.isinf(self.last.costs).sum()):
            self.last_failure = f"{lost} of its {len(best.costs)} paths escaped or met NaN."
        if self.last.rank < best.rank:
            self.best = self.last
        self.history.append(Iteration(self.last.mean, self.best.mean))
        self.phases.append(phase)
        self._bar.update()
        if self.interrupted or len(self.history) >= self.task.iterations:
            raise _BudgetSpent
        return self.last.gains_on(best)

    def judge(self, rule: Rule) -> Candidate:
        """The costs of ``rule`` on the shared noise."""
        problem, seed = self.probes.problem, seeds.derive_seed(self.task.seed, "selection")
        count = _SELECTION_ROLLOUTS // (2 if problem.state_dim * problem.steps > _LONG_PATH else 1)
        return Candidate(rule, roll_out(problem, rule, count, seed, antithetic=True).costs)

    def finish(self, work: Callable[[], Result]) -> Result:
        """Do short work without which there is no solution. Only a second Ctrl-C gives it up."""
        try:
            return work()
        except KeyboardInterrupt:
            if self.interrupted:
                raise
            self.interrupted = True
            return work()

    def _show(self, phase: str) -> None:
        best = f"best cost {self.history[-1].best:.6g}" if self.history else ""
        self._bar.set_postfix_str(best, refresh=False)
        self._bar.set_description_str(phase)
