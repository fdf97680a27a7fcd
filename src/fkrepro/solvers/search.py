"""What the methods share: the test that candidates must pass, and the loop around it."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple, Never, TypeVar

import numpy as np
from tqdm import tqdm

from fkrepro.core.probes import Probes
from fkrepro.core.rollout import roll_out
from fkrepro.core.scales import control_reach
from fkrepro.numerics import seeds
from fkrepro.numerics.arrays import Array
from fkrepro.solvers.ilqr.feedback import Feedback
from fkrepro.solvers.ilqr.optimiser import Optimiser
from fkrepro.solvers.ilqr.planner import (
    best_feedback,
    improved_plans,
    starting_plans,
)
from fkrepro.solvers.task import Task

Rule = Callable[[int, Array], Array]
"""A policy for states ``(count, n)``."""

Result = TypeVar("Result")

_SELECTION_ROLLOUTS = 4096


class Iteration(NamedTuple):
    """The cost of one iteration's candidate, infinite if it diverged, and the best so far."""

    candidate: float
    best: float


class Trial(NamedTuple):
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


class Search:
    """The first policy, the best one so far, and how it went."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.interrupted = False
        self.probes = Probes(task.problem, control_reach(task.problem))
        self.plan = self._plan()
        self.first = self.best = self.finish(lambda: self._judge(self.plan))
        self.history: list[Iteration] = []
        self.repeats = 0  # how many candidates in a row have matched the best, path by path
        self._last_gain = 0

    def run(self, candidates: Iterator[Rule | None], bar: "tqdm[Never]") -> None:
        """Try candidates until they, the budget or the gains run out. ``None`` has diverged."""
        patience = max(8, self.task.iterations // 3)
        try:
            for candidate in islice(candidates, 0 if self.interrupted else self.task.iterations):
                cost = self._offer(candidate)
                self.history.append(Iteration(cost, self.best.mean))
                bar.set_postfix_str(f"best cost {self.best.mean:.6g}", refresh=False)
                bar.update()
                if len(self.history) - self._last_gain >= patience:
                    break
        except KeyboardInterrupt:
            self.interrupted = True

    def finish(self, work: Callable[[], Result]) -> Result:
        """Do short work without which there is no solution. Only a second Ctrl-C gives it up."""
        try:
            return work()
        except KeyboardInterrupt:
            if self.interrupted:
                raise
            self.interrupted = True
            return work()

    def _plan(self) -> Feedback:
        optimiser, seed = Optimiser(self.probes), self.task.seed
        plans = self.finish(lambda: starting_plans(optimiser, seed))
        sweeps = improved_plans(
            optimiser, plans, 0 if self.interrupted else 10 + 2 * self.task.iterations
        )
        try:
            for improved in sweeps:
                plans = improved
        except KeyboardInterrupt:
            self.interrupted = True
        return self.finish(lambda: best_feedback(optimiser, plans, seed))

    def _offer(self, rule: Rule | None) -> float:
        if rule is None:
            self.repeats = 0
            return np.inf
        trial, best = self._judge(rule), self.best
        alike = 1e-4 * best.costs.std() + 1e-10 * abs(best.mean)
        self.repeats = (
            self.repeats + 1 if np.abs(trial.costs - best.costs).max() <= alike < np.inf else 0
        )
        if trial.rank < best.rank:
            # The spread is the yardstick for a cost with a large constant in it.
            noticeable = min(1e-4 * abs(best.mean), 1e-3 * best.costs.std())
            if not best.mean - trial.mean <= max(noticeable, 1e-8 * abs(trial.mean)):
                self._last_gain = len(self.history) + 1
            self.best = trial
        return trial.mean

    def _judge(self, rule: Rule) -> Trial:
        seed = seeds.derive_seed(self.task.seed, "selection")
        paths = roll_out(self.task.problem, rule, _SELECTION_ROLLOUTS, seed, antithetic=True)
        return Trial(rule, paths.costs)
