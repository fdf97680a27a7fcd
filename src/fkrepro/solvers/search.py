"""The search that all methods share: it makes the first policy, and keeps the best candidate.

A method only proposes policies. The search measures each on the same rollouts, records how it went,
and ends the method when the budget is spent or Ctrl-C comes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Never, TypeVar

import numpy as np
from tqdm import tqdm

from fkrepro.core.control.probes import Probes
from fkrepro.core.probing.scales import CostSize, control_reach, cost_size
from fkrepro.errors import DivergenceError, describe
from fkrepro.numerics.arrays import Array
from fkrepro.runtime import seeds
from fkrepro.solvers.first_plan import best_feedback, improved_plans, starting_plans
from fkrepro.solvers.ilqr import Feedback, IterativeLQR
from fkrepro.solvers.merit import Candidate, judged
from fkrepro.solvers.task import Task, UncheckedPolicy

Result = TypeVar("Result")

# The ways in which a search can end, in the words of a solution's summary and of its file.
CONVERGED = "converged"
DIVERGED = "diverged"
OUT_OF_BUDGET = "ran out of budget"
STILL_GAINING = "ran out of budget while it still gained"
PLAN_UNBEATEN = "found nothing better than its first plan"
INITIAL_UNBEATEN = "found nothing better than the initial policy"

PLAN_PHASE = "plan"
"""The phase that offers iLQR's plan itself. Every other phase tries to improve on it."""

# With more states times steps than this, half as many rollouts compare the candidates.
_LONG_PATH = 1500
# iLQR needs this many sweeps, however few iterations the user allows.
_MIN_SWEEPS = 10
# A user who allows more iterations wants more care, so each one adds this many sweeps.
_SWEEPS_PER_ITERATION = 2
# The paper's methods wander, so they may go this long without a gain, or a third of the budget.
_MIN_PATIENCE = 8
# A candidate comes close to a policy if it gives up at most this share of that policy's gain over
# doing nothing. One that has found the same optimum loses less, by the noise of its fit.
_CLOSE_SHARE = 0.01


class Iteration(NamedTuple):
    """The cost of one iteration's candidate, infinite if it diverged, and the best so far."""

    candidate: float
    best: float


class PlanArrays(NamedTuple):
    """The numbers of a `Feedback` plan. Without its problem, they can pass between processes."""

    states: Array
    controls: Array
    gains: Array


class _SearchOver(Exception):
    """Raised inside a method to end it, once the search takes no more candidates."""


@dataclass(eq=False)
class Search:
    """The state of a search for a policy. Creating one already makes and measures the first policy.

    Attributes:
        task: The problem, the seed and the budget.
        progress: The progress line.
        observer: A function that is shown the first policy and then each candidate, together with
            the best policy so far. It gets ``None`` for a candidate that could not be made.
        known_plan: The `plan` of an earlier search with the same problem, seed and budget, if any.
        probes: The problem, with the range in which each control is worth trying.
        cost_size: A function that tells how large a cost is, whatever constant it includes.
        first: The user's initial policy, or else iLQR's plan.
        best: The best candidate so far.
        last: The latest candidate. Its costs are infinite if it could not be made.
        cheapest_attempt: The candidate of least mean cost, other than iLQR's plan, if there is any.
        last_failed: Whether the latest candidate could not be made.
        history: The costs of each iteration.
        phases: The phase that made the candidate of each iteration.
        diverged_phases: The phases whose candidates all diverged with no gain since, each with a
            sentence on its last candidate.
        ending: Why the method stopped, if it stops now. `verdict` also says how it went.
        has_improved: Whether any candidate has beaten both the first policy and iLQR's plan.
        interrupted: Whether Ctrl-C has come.
        is_exact: Whether the problem is linear-quadratic, so that iLQR's plan is optimal.
        has_jump: Whether a cost was found to jump.
    """

    task: Task
    progress: tqdm[Never]
    observer: Callable[[UncheckedPolicy | None, UncheckedPolicy], None] | None = None
    known_plan: PlanArrays | None = None
    probes: Probes = field(init=False)
    cost_size: CostSize = field(init=False)
    first: Candidate = field(init=False)
    best: Candidate = field(init=False)
    last: Candidate = field(init=False)
    cheapest_attempt: Candidate | None = None
    last_failed: bool = False
    history: list[Iteration] = field(default_factory=list)
    phases: list[str] = field(default_factory=list)
    diverged_phases: dict[str, str] = field(default_factory=dict)
    ending: str = CONVERGED
    has_improved: bool = False
    interrupted: bool = False
    is_exact: bool = False
    has_jump: bool = False

    def __post_init__(self) -> None:
        """Probe the problem, and measure the first policy: the user's, or else iLQR's plan."""
        problem = self.task.problem
        self.probes = self.despite_interrupt(lambda: Probes(problem, control_reach(problem)))
        self.cost_size = self.despite_interrupt(lambda: cost_size(problem))
        start = self.plan if self.task.initial is None else self.task.initial
        self.first = self.despite_interrupt(lambda: self.judge(start))
        self.best = self.first
        self.last = self.first
        if self.observer:
            self.observer(start, start)

    @cached_property
    def plan(self) -> Feedback:
        """The best of iLQR's plans, with its linear feedback. Ctrl-C cuts the sweeps short."""
        if self.known_plan is not None:
            return Feedback(self.probes.problem, **self.known_plan._asdict())
        self.show("planning")
        optimiser = IterativeLQR(self.probes)
        seed = self.task.seed
        starts = self.despite_interrupt(lambda: starting_plans(optimiser, seed))
        max_sweeps = _MIN_SWEEPS + _SWEEPS_PER_ITERATION * self.task.iterations
        plans = starts
        if not self.interrupted:
            try:
                sweeps = improved_plans(optimiser, starts, max_sweeps, self.cost_size)
                # The loop leaves the latest sweep's result in `plans`, even after Ctrl-C.
                for sweep, plans in enumerate(sweeps, start=1):
                    status = f"sweep {sweep}, noiseless cost {plans.costs.min():.6g}"
                    self.progress.set_postfix_str(status)
            except KeyboardInterrupt:
                self.interrupted = True
        return self.despite_interrupt(lambda: best_feedback(optimiser, plans, starts, seed))

    @cached_property
    def at_rest(self) -> Candidate:
        """Doing nothing, which is to keep the probes' resting control, as a candidate."""
        return self.judge(lambda i, x: np.tile(self.probes.rest, (len(x), 1)))

    @property
    def is_stuck(self) -> bool:
        """Whether all candidates lost to the policy from which they started, and none came close.

        One that came close would confirm that policy, since it was found in another way.
        """
        if self.cheapest_attempt is None or self.has_improved:
            return False
        # Doing nothing can be so bad that any loss would vanish beside it, so the gain has a cap.
        gain = min(self.at_rest.mean - self.best.mean, self.best.cost_scale)
        comes_close = self.cheapest_attempt.mean - self.best.mean <= _CLOSE_SHARE * gain
        return not comes_close  # also for the NaN of two infinite costs

    @property
    def verdict(self) -> str:
        """How the search went, in the words of the summary."""
        if self.diverged_phases or self.ending == DIVERGED:
            return DIVERGED
        if self.interrupted or not self.is_stuck:
            return self.ending
        return INITIAL_UNBEATEN if self.best.policy is self.task.initial else PLAN_UNBEATEN

    def run(self, method: Callable[[Search], None]) -> None:
        """Let ``method`` offer candidates until it ends, the budget does, or Ctrl-C comes."""
        if self.interrupted:
            return
        try:
            method(self)
        except _SearchOver:
            pass
        except KeyboardInterrupt:
            self.interrupted = True

    def iterate(self, phase: str, make_policy: Callable[[], UncheckedPolicy]) -> None:
        """Offer policies from ``make_policy``, until it fails or several in a row gain nothing.

        If the last one is far worse than the best, the search is marked as having diverged.
        """
        patience = max(_MIN_PATIENCE, self.task.iterations // 3)
        tries_without_gain = 0
        while tries_without_gain < patience and not self.last_failed:
            has_gained = self.attempt(phase, make_policy)
            tries_without_gain = 0 if has_gained else tries_without_gain + 1
        if self.last.diverges_from(self.best):
            self.ending = DIVERGED

    def attempt(self, phase: str, make_policy: Callable[[], UncheckedPolicy]) -> bool:
        """Offer the policy that ``make_policy`` returns, and return whether it gained noticeably.

        If the paths or fits from which it is made are not finite, it counts as having diverged.
        """
        self.show(phase)
        try:
            policy = make_policy()
        except (DivergenceError, np.linalg.LinAlgError) as error:
            return self.offer(phase, None, describe(error))
        return self.offer(phase, policy)

    def offer(
        self, phase: str, policy: UncheckedPolicy | None, fault: str = "It met NaN or escaped."
    ) -> bool:
        """Keep ``policy`` if it is the best so far, and return whether it gained noticeably.

        This spends one iteration, and adds it to the history. After the last one or after Ctrl-C,
        it ends the method by an exception that `run` catches.

        Args:
            phase: The name of the phase that made the policy.
            policy: The policy, or ``None`` if it could not be made.
            fault: What a warning should say if its cost is infinite.
        """
        previous_best = self.best
        self.last_failed = policy is None
        if policy is None:
            # A policy that could not be made counts as one on which every path escapes.
            self.last = replace(self.best, costs=self.best.costs + np.inf)  # all infinite
        else:
            self.last = self.judge(policy)
        if self.is_exact and self.task.initial is None:
            # The policy is the exact optimum of a linear-quadratic problem. It replaces iLQR's
            # approximate plan outright, since that could win on the sampled costs by luck.
            self.first = self.last
            self.best = self.last
        elif self.last < self.best:
            self.best = self.last
        if phase != PLAN_PHASE:
            self._note_attempt()
        has_gained = self.last.gains_on(previous_best)
        if has_gained:
            self.diverged_phases.clear()  # after a gain, earlier divergences need no warning
        else:
            self._note_divergence(phase, fault)
        self._record(phase, policy)
        if self.interrupted or len(self.history) >= self.task.iterations:
            if not self.is_exact:
                self.ending = STILL_GAINING if has_gained else OUT_OF_BUDGET
            raise _SearchOver
        return has_gained

    def _note_attempt(self) -> None:
        """Update `cheapest_attempt` and `has_improved` for the latest candidate."""
        if self.cheapest_attempt is None or self.last.mean < self.cheapest_attempt.mean:
            self.cheapest_attempt = self.last
        if self.last is self.best:
            self.has_improved = True

    def _note_divergence(self, phase: str, fault: str) -> None:
        """Update `diverged_phases` for the latest candidate, which ``phase`` made.

        A phase is listed only while all of its candidates have diverged. Its entry is ``fault`` if
        a path of the latest one escaped, and otherwise gives the cost.
        """
        has_escaped = self.last.mean == np.inf
        has_diverged = self.last.diverges_from(self.first)
        if self.task.initial is not None and not has_escaped:
            has_diverged = False  # to trail a user's own policy is no divergence
        is_first_of_phase = phase not in self.phases
        if not has_diverged:
            self.diverged_phases.pop(phase, None)
        elif is_first_of_phase or phase in self.diverged_phases:
            self.diverged_phases[phase] = fault if has_escaped else f"It cost {self.last.mean:.3g}."

    def _record(self, phase: str, policy: UncheckedPolicy | None) -> None:
        """Add the latest candidate to the history, and show it to whoever is watching."""
        self.history.append(Iteration(candidate=self.last.mean, best=self.best.mean))
        self.phases.append(phase)
        if self.observer:
            self.observer(policy, self.best.policy)
        self.progress.update()

    def judge(self, policy: UncheckedPolicy) -> Candidate:
        """Return ``policy`` with its costs on the rollouts that all candidates share."""
        problem = self.probes.problem
        count = self.task.selection_rollouts
        if problem.state_dim * problem.steps > _LONG_PATH:
            count //= 2  # a long path averages much of its own noise
        seed = seeds.derive_seed(self.task.seed, "selection")
        return judged(problem, policy, count, seed, self.cost_size)

    def despite_interrupt(self, work: Callable[[], Result]) -> Result:
        """Return the result of short ``work`` without which there is no solution.

        The first Ctrl-C is noted and the work starts again. Only a second one gives it up.
        """
        try:
            return work()
        except KeyboardInterrupt:
            if self.interrupted:
                raise
            self.interrupted = True
            return work()

    def show(self, activity: str) -> None:
        """Show the current ``activity`` and the best cost so far on the progress line."""
        best = f"best cost {self.history[-1].best:.6g}" if self.history else ""
        self.progress.set_postfix_str(best, refresh=False)
        self.progress.set_description_str(activity)
