"""Which of two policies is better, from their costs on the same rollouts.

The rollouts are common random numbers: each policy meets the same noise, so most of the sampling
error cancels in the difference of their costs. They come in *antithetic pairs*, whose two paths
meet opposite noise.

A path *escapes* if its state grows without bound or becomes NaN, and its cost is then infinite. A
policy has a *heavy tail* if huge losses that are too rare to be sampled dominate its true mean.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fkrepro.core.probing.scales import CostSize
from fkrepro.core.problem import Problem, has_controlled_noise
from fkrepro.core.rollout import roll_out
from fkrepro.numerics.arrays import Array
from fkrepro.numerics.limits import ROUND_OFF
from fkrepro.solvers.splitting import mean_cost_by_splitting
from fkrepro.solvers.task import UncheckedPolicy

TYPICAL_SHARE = 0.98
"""The share of paths that count as typical. The dearest ones would stretch every fit's region."""

# A gain is noticeable from this share of the cost's scale.
_NOTICEABLE_GAIN = 1e-4
# Where no policy can avoid most of the cost, that scale is capped at this many deviations.
_MAX_SCALE_IN_DEVIATIONS = 10
# A candidate has diverged if it loses this share of the cost's scale.
_DIVERGENT_LOSS = 0.5
# A 95% interval reaches this many standard errors to each side.
_Z_95 = 1.96


class Merit(NamedTuple):
    """A score by which rollouts are sorted, lowest first: by their escapes, and then by cost."""

    escaped_paths: int
    total_finite_cost: float


def merit(costs: Array) -> Merit:
    """Return a sorting key for paths with these ``costs``: their escapes, then their total cost.

    A rollout gives a path that escaped the cost +∞, and never NaN. The total leaves such paths
    out, so that it can still rank two policies with equally many escapes.
    """
    has_escaped = np.isinf(costs)
    return Merit(
        escaped_paths=int(has_escaped.sum()), total_finite_cost=float(costs[~has_escaped].sum())
    )


@dataclass(frozen=True)
class Saving:
    """How much less one policy costs than another, and the half-width of the 95% interval."""

    mean: float
    error: float


@dataclass(frozen=True, eq=False)
class Candidate:
    """A policy with its costs on shared rollouts. Of two candidates, the lesser is the better.

    Attributes:
        problem: The problem that was simulated.
        policy: The policy.
        costs: The cost of each path. The second half met the opposite noise of the first.
        seed: The seed of that noise.
        cost_size: A function that tells how large a cost is, whatever constant it includes.
    """

    problem: Problem
    policy: UncheckedPolicy
    costs: Array
    seed: int
    cost_size: CostSize

    def __lt__(self, other: "Candidate") -> bool:
        """Return whether this candidate is better than ``other``.

        The one with fewer escaped paths is better. With equally many, the one that costs less is.
        But if that one has a heavy tail, its sampled cost is too low, and we compare both by
        `mean_by_splitting` instead.
        """
        our_merit = merit(self.costs)
        other_merit = merit(other.costs)
        cheaper = self if our_merit < other_merit else other
        if our_merit.escaped_paths == other_merit.escaped_paths and cheaper.has_heavy_tail:
            return (self.mean_by_splitting, our_merit) < (other.mean_by_splitting, other_merit)
        return our_merit < other_merit

    @property
    def mean(self) -> float:
        """The mean cost, which is infinite if any path escaped."""
        return float(self.costs.mean())

    @cached_property
    def mean_by_splitting(self) -> float:
        """The mean cost from a second simulation, which also finds very rare losses."""
        return mean_cost_by_splitting(self.problem, self.policy, self.seed)

    @property
    def cost_scale(self) -> float:
        """The scale against which a change of the mean cost counts as small or large.

        It is the size of the mean, or the standard deviation of the paths' costs if that is larger.
        """
        return float(max(self.cost_size(self.mean), self.costs.std()))

    @property
    def has_heavy_tail(self) -> bool:
        """Whether losses too rare to be sampled put the true mean above every sampled cost.

        That happens to a policy that takes more risk after each loss, like a gambler who doubles
        the stake. It needs a control that sets the noise, so without one the answer is no.
        """
        if not has_controlled_noise(self.problem):
            return False
        highest_cost = self.costs.max() + ROUND_OFF * abs(self.mean)
        return bool(self.mean_by_splitting > highest_cost)

    @cached_property
    def typical(self) -> "Candidate":
        """This candidate with only the costs of its typical paths, and not the few dearest.

        Those costs are sorted, so they can no longer be compared path by path with another's.
        """
        typical_count = int(TYPICAL_SHARE * len(self.costs))
        return replace(self, costs=np.sort(self.costs)[:typical_count])

    @property
    def is_dominated_by_outliers(self) -> bool:
        """Whether most of the mean cost comes from the few paths that cost most."""
        return self.mean - self.typical.mean > self.typical.cost_scale

    def gains_on(self, other: "Candidate", share: float = _NOTICEABLE_GAIN) -> bool:
        """Return whether this candidate beats ``other`` by more than a ``share`` of its cost scale.

        If a path of ``other`` escapes, any improvement counts.
        """
        if not self < other:
            return False
        if not np.isfinite(other.mean):
            return True
        # A cost that is large but hardly varies may be mostly a constant that no policy changes,
        # and would hide real gains. So we cap the scale at a few standard deviations.
        scale = min(other.cost_scale, _MAX_SCALE_IN_DEVIATIONS * other.costs.std())
        least_noticeable_gain = max(share * scale, ROUND_OFF * abs(self.mean))
        is_close = abs(other.mean - self.mean) <= least_noticeable_gain
        return not is_close

    def diverges_from(self, other: "Candidate") -> bool:
        """Return whether this candidate is far worse than ``other``.

        That is so if it costs much more, or if it only seems cheaper because of a heavy tail.
        """
        allowed_loss = _DIVERGENT_LOSS * other.cost_scale + ROUND_OFF * abs(other.mean)
        is_only_slightly_dearer = 0 <= self.mean - other.mean <= allowed_loss
        is_worse = other < self
        return is_worse and not is_only_slightly_dearer

    def saving_on(self, other: "Candidate") -> Saving:
        """Return how much less this candidate costs than ``other``, with a 95% margin of error."""
        savings = self._savings_by_pair(other)
        error = _Z_95 * savings.std(ddof=1) / len(savings) ** 0.5
        return Saving(mean=float(savings.mean()), error=float(error))

    def surely_beats(self, other: "Candidate") -> bool:
        """Return whether this candidate costs less than ``other``, with 95% confidence.

        The margin of error counts only the savings below their mean (the lower semivariance), since
        a rare, large saving is no reason for doubt. If only ``other`` has an escaped path, the
        answer is yes.
        """
        savings = self._savings_by_pair(other)
        shortfalls = np.minimum(savings - savings.mean(), 0)
        variance = 2 * np.square(shortfalls).mean()  # as if the upper side mirrored the lower
        error = _Z_95 * np.sqrt(variance / len(savings))
        is_in_doubt = savings.mean() <= error  # false for the NaN that an infinite saving gives
        return not is_in_doubt

    def _savings_by_pair(self, other: "Candidate") -> Array:
        """Return how much less this candidate costs than ``other``, in each antithetic pair.

        The two paths of a pair are averaged, which makes the results independent of each other.
        """
        halves = (other.costs - self.costs).reshape(2, -1)  # the second met the opposite noise
        savings: Array = halves.mean(axis=0)
        return savings


def judged(
    problem: Problem, policy: UncheckedPolicy, count: int, seed: int, cost_size: CostSize = np.abs
) -> Candidate:
    """Return ``policy`` as a candidate, with its costs on ``count`` antithetic rollouts."""
    costs = roll_out(problem, policy, count, seed, antithetic=True).costs
    return Candidate(problem, policy, costs, seed, cost_size)
