"""Which of two policies is better, from their costs on the same rollouts."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fkrepro.core.paths import draw_starts
from fkrepro.core.probing.scales import CostSize
from fkrepro.core.problem import Problem
from fkrepro.core.rollout import roll_out
from fkrepro.numerics.arrays import Array, matvec
from fkrepro.numerics.limits import ESCAPED, ROUND_OFF, TINY
from fkrepro.runtime import seeds
from fkrepro.solvers.task import Rule

# A gain is noticeable from this share of the stake. Where no policy can avoid most of that, the
# same share of ten deviations is enough.
_NOTICEABLE, _DEVIATIONS = 1e-4, 10
# A candidate has diverged if it loses this share of the stake.
_DIVERGED = 0.5
# Enough to find a ruin, and few beside the paths that choose.
_STRESSED_PATHS = 1024

KEPT = 0.98
"""The share of paths that a fit follows. The dearest ones would stretch every box and ball."""


def merit(costs: Array) -> tuple[int, float]:
    """Lower is better: how many paths escape, and then what the others cost."""
    return int(np.isinf(costs).sum()), float(costs[np.isfinite(costs)].sum())


@dataclass(frozen=True, eq=False)
class Candidate:
    """A policy and its costs on the noise of ``seed``, in antithetic pairs. Less is better."""

    problem: Problem
    rule: Rule
    costs: Array
    seed: int
    size: CostSize

    def __lt__(self, other: "Candidate") -> bool:
        """By `merit`. But if the cheaper one hides a ruin, their stressed means decide."""
        own, theirs = merit(self.costs), merit(other.costs)
        if own[0] == theirs[0] and (self if own < theirs else other).hides_ruin:
            return (self._stressed_mean, own) < (other._stressed_mean, theirs)
        return own < theirs

    @property
    def mean(self) -> float:
        return float(self.costs.mean())

    @property
    def stake(self) -> float:
        """The size of its cost, or its deviation if that is more."""
        return float(max(self.size(self.mean), self.costs.std()))

    def gains_on(self, other: "Candidate", share: float = _NOTICEABLE) -> bool:
        """Whether it is better by enough to be worth another try of the same kind."""
        size = min(other.stake, _DEVIATIONS * other.costs.std())
        is_close = abs(other.mean - self.mean) <= max(share * size, ROUND_OFF * abs(self.mean))
        return self < other and not (is_close and np.isfinite(other.mean))

    def diverges_from(self, other: "Candidate") -> bool:
        """Whether it is worse, and far from it: much dearer, or cheaper only by a hidden ruin."""
        far = _DIVERGED * other.stake + ROUND_OFF * abs(other.mean)
        return other < self and not 0 <= self.mean - other.mean <= far

    def saving_on(self, other: "Candidate") -> tuple[float, float]:
        """How much less it costs, and half the width of the 95% interval around that."""
        pairs = (other.costs - self.costs).reshape(2, -1).mean(axis=0)
        return float(pairs.mean()), float(1.96 * pairs.std(ddof=1) / len(pairs) ** 0.5)

    def surely_beats(self, other: "Candidate") -> bool:
        """At 95%. Only savings below their mean raise a doubt: a rare, large one speaks for it."""
        pairs = (other.costs - self.costs).reshape(2, -1).mean(axis=0)
        lacking = np.minimum(pairs - pairs.mean(), 0)
        return not pairs.mean() <= 1.96 * np.sqrt(2 * np.square(lacking).mean() / len(pairs))

    @property
    def is_led_by_few(self) -> bool:
        """Whether most of its cost comes from the paths that are not `KEPT`."""
        usual = replace(self, costs=np.sort(self.costs)[: int(KEPT * len(self.costs))])
        return self.mean - usual.mean > usual.stake

    @property
    def hides_ruin(self) -> bool:
        """Whether its true mean seems to exceed every cost that was drawn, as in a gamble."""
        worst = self.costs.max() + ROUND_OFF * abs(self.mean)
        return self.problem.has_controlled_noise and bool(self._stressed_mean > worst)

    @cached_property
    def _stressed_mean(self) -> float:
        """The mean cost again, from weighted paths that multiply where the stakes are high.

        A control that sets the noise can double its stake after each loss. Its ruin is then too
        rare to be drawn, even under wider noise, but these paths follow the losses down.
        """
        problem, rng, count = self.problem, seeds.generator(self.seed, "stress"), _STRESSED_PATHS
        x, costs, weights = draw_starts(problem, count, self.seed), np.zeros(count), np.ones(count)
        for i in range(problem.steps):
            u = self.rule(i, x)
            kicks = matvec(problem.noise_matrix(i, x, u), rng.standard_normal(x.shape))
            costs, x = costs + problem.step_cost(i, x, u), x + problem.displacement(i, x, u) + kicks
            if not (np.abs(x) < ESCAPED).all():
                return np.inf
            stakes = 1 + (kicks**2 / (weights @ kicks**2 / count + TINY)).mean(axis=1)
            shares = np.cumsum(weights * stakes) / count
            kept = shares.searchsorted((np.arange(count) + rng.random()) / count * shares[-1])
            x, costs, weights = x[kept], costs[kept], shares[-1] / stakes[kept]
        return float(np.fmin(weights @ (costs + problem.terminal_value(x)) / weights.sum(), np.inf))


def judged(
    problem: Problem, rule: Rule, count: int, seed: int, size: CostSize = np.abs
) -> Candidate:
    costs = roll_out(problem, rule, count, seed, antithetic=True).costs
    return Candidate(problem, rule, costs, seed, size)
