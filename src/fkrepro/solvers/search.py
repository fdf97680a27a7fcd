"""The search that all methods share: it makes the first policy, and keeps the best candidate.

A method only proposes policies, which we call *candidates*. The search measures each on the same
rollouts, records how it went, and ends the method when the budget is spent or Ctrl-C comes. The
*budget* is the number of candidates allowed. A *phase* is a named part of a method.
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
        """Make the first policy, which is the user's or else iLQR's plan, and measure its cost.

        The observer, if there is one, is shown that policy as both the candidate and the best.
        """
        problem = self.task.problem
        self.probes = self.despite_interrupt(lambda: Probes(problem, control_reach(problem)))
        self.cost_size = self.despite_interrupt(lambda: cost_size(problem))
        start = self.plan if self.task.initial is None else self.task.initial  # `plan` runs iLQR
        self.first = self.despite_interrupt(lambda: self.judge(start))
        self.best = self.first
        self.last = self.first
        if self.observer:
            self.observer(start, start)

    @cached_property
    def plan(self) -> Feedback:
        """The best of iLQR's plans, with its linear feedback. The first use computes it.

        After Ctrl-C, the best is chosen among the plans as they are at that moment.
        """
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
        """The candidate that does nothing: it keeps the resting control, which is normally 0."""
        return self.judge(lambda i, x: np.tile(self.probes.rest, (len(x), 1)))

    @property
    def is_stuck(self) -> bool:
        """Whether no candidate has beaten the starting policy, and none has even come close to it.

        One that came close would suggest that the starting policy is near the optimum, since two
        methods then agree. Close means within a small share of what it gains over doing nothing.
        """
        if self.cheapest_attempt is None or self.has_improved:
            return False
        # If doing nothing is ruinous, every candidate would count as close. So we cap that gain.
        gain = min(self.at_rest.mean - self.best.mean, self.best.cost_scale)
        comes_close = self.cheapest_attempt.mean - self.best.mean <= _CLOSE_SHARE * gain
        return not comes_close  # also for the NaN of two infinite costs

    @property
    def verdict(self) -> str:
        """The words of a solution's summary on how the search ended, such as "converged".

        They are `ending`, unless a phase diverged, or no candidate came close to the first policy.
        """
        if self.diverged_phases or self.ending == DIVERGED:
            return DIVERGED
        if self.interrupted or not self.is_stuck:
            return self.ending
        return INITIAL_UNBEATEN if self.best.policy is self.task.initial else PLAN_UNBEATEN

    def run(self, method: Callable[[Search], None]) -> None:
        """Call ``method``, which offers candidates until it or the budget ends, or Ctrl-C comes."""
        if self.interrupted:
            return
        try:
            method(self)
        except _SearchOver:  # `offer` raises this to stop the method, wherever that has got to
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
        """Call ``make_policy``, `offer` the result, and return whether it was a noticeable gain.

        If ``make_policy`` fails because its paths or fits are not finite, the failure is offered as
        a candidate of infinite cost. As `offer` does, this ends the method if the budget is spent.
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
        """Measure ``policy``, keep it if it is the best, and return whether it gained noticeably.

        This uses one iteration of the budget. After the last one, or after Ctrl-C, it does not
        return. It raises `_SearchOver` instead, which ends the method and is caught in `run`.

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
        """Note if the latest candidate is the cheapest attempt so far, and if it is the new best.

        An *attempt* is any candidate but iLQR's plan. `is_stuck` reads both notes.
        """
        if self.cheapest_attempt is None or self.last.mean < self.cheapest_attempt.mean:
            self.cheapest_attempt = self.last
        if self.last is self.best:
            self.has_improved = True

    def _note_divergence(self, phase: str, fault: str) -> None:
        """Update `diverged_phases` for the latest candidate, which ``phase`` made.

        A candidate has diverged if it is far worse than the first policy. A phase is listed only
        while all of its candidates have. Its entry is a sentence for the warning: ``fault`` if a
        path of the latest candidate escaped, and otherwise that candidate's cost.
        """
        has_escaped = self.last.mean == np.inf
        has_diverged = self.last.diverges_from(self.first)
        if self.task.initial is not None and not has_escaped:
            has_diverged = False  # the user's policy may be far better than any that we can find
        is_first_of_phase = phase not in self.phases
        if not has_diverged:
            self.diverged_phases.pop(phase, None)
        elif is_first_of_phase or phase in self.diverged_phases:
            self.diverged_phases[phase] = fault if has_escaped else f"It cost {self.last.mean:.3g}."

    def _record(self, phase: str, policy: UncheckedPolicy | None) -> None:
        """Add the latest candidate to the history, and show it to the observer and the user."""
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
        """Return ``work()``, and start it again if a first Ctrl-C interrupts it.

        This is for short work without which there would be no solution to return. The Ctrl-C is
        noted in `interrupted`, so the search ends soon after. A second one is raised.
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
