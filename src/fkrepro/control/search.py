"""What the methods share: the test that candidates must pass, and the loop around it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple, Never

import numpy as np
from tqdm import tqdm

from fkrepro.control.planner import control_reach, first_policy
from fkrepro.control.rollout import roll_out
from fkrepro.control.structure import Probes
from fkrepro.core import checks, seeds
from fkrepro.core.arrays import Array
from fkrepro.core.problem import Problem
from fkrepro.core.space import Space
from fkrepro.core.step import Estimator

Rule = Callable[[int, Array], Array]
"""A policy for states ``(count, n)``."""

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


@dataclass(frozen=True, eq=False)
class Task:
    """What a method may use. ``spaces`` grow in size, and ``estimator`` is for on-policy passes."""

    problem: Problem
    spaces: Sequence[Space]
    estimator: Estimator
    seed: int
    iterations: int


class Search:
    """The first policy, the best one so far, and how it went."""

    def __init__(self, task: Task) -> None:
        self.task = task
        _check_functions(task.problem)
        self.probes = Probes(task.problem, control_reach(task.problem))
        self.plan = first_policy(self.probes, task.seed, sweeps=10 + task.iterations)
        self.first = self.best = self._judge(self.plan)
        self.history: list[Iteration] = []
        self.interrupted = False
        self._last_gain = 0

    def run(self, candidates: Iterator[Rule | None], bar: "tqdm[Never]") -> None:
        """Try candidates until they, the budget or the gains run out. ``None`` has diverged."""
        patience = max(10, self.task.iterations // 3)
        try:
            for candidate in islice(candidates, self.task.iterations):
                cost = np.inf if candidate is None else self._offer(candidate)
                self.history.append(Iteration(cost, self.best.mean))
                bar.set_postfix_str(f"best cost {self.best.mean:.6g}", refresh=False)
                bar.update()
                if len(self.history) - self._last_gain >= patience:
                    break
        except KeyboardInterrupt:
            self.interrupted = True

    def _offer(self, rule: Rule) -> float:
        trial, best = self._judge(rule), self.best
        if trial.rank < best.rank:
            # The spread is the yardstick for a cost with a large constant in it.
            noticeable = min(1e-4 * abs(best.mean), 1e-3 * best.costs.std())
            if not best.mean - trial.mean <= max(noticeable, 1e-8 * abs(trial.mean)):
                self._last_gain = len(self.history) + 1
            self.best = trial
        return trial.mean

    def _judge(self, rule: Rule) -> Trial:
        seed = seeds.derive_seed(self.task.seed, "selection")
        return Trial(rule, roll_out(self.task.problem, rule, _SELECTION_ROLLOUTS, seed).costs)


def sample_count(space: Space) -> int:
    """How many samples a backward pass takes at each step."""
    return max(1024, 32 * space.size)


def _check_functions(problem: Problem) -> None:
    """Later on, NaN counts as an escape. At x₀ it can only be a mistake, so name it."""
    x = np.tile(problem.x0, (problem.state_dim + 2, 1))
    low, high = problem.control_bounds
    span = np.where(np.isfinite(high - low), high - low, 2.0)
    u = np.clip(0.0, low + span / 4, high - span / 4)
    for i in range(problem.steps):
        sigma = np.broadcast_to(problem.noise_matrix(i, x), (*x.shape, problem.state_dim))
        checks.require_finite("drift", i, problem.euler_displacement(i, x, u), x)
        checks.require_finite("diffusion", i, sigma, x)
        checks.require_finite("running_cost", i, _nan_only(problem.step_cost(i, x, u)), x)
    checks.require_finite("terminal_cost", problem.steps, _nan_only(problem.final_cost(x)), x)


def _nan_only(costs: Array) -> Array:
    return np.where(np.isnan(costs), np.nan, 0.0)
