"""What the methods share: the first policy, the test of each candidate, and what came of it all."""

from collections.abc import Callable, Iterator
from dataclasses import astuple, replace
from functools import cached_property
from typing import NamedTuple, Never, TypeVar

import numpy as np
from tqdm import tqdm

from fkrepro.core.control.probes import Probes
from fkrepro.core.probing.scales import control_reach, cost_size
from fkrepro.core.problem import Problem
from fkrepro.core.rollout import Rollouts, roll_out
from fkrepro.errors import DivergenceError, FkreproError, describe
from fkrepro.numerics.arrays import Array
from fkrepro.runtime import seeds
from fkrepro.solvers.ilqr import (
    Feedback,
    IterativeLQR,
    best_feedback,
    improved_plans,
    starting_plans,
)
from fkrepro.solvers.merit import Candidate, judged
from fkrepro.solvers.pinned import FreePart
from fkrepro.solvers.task import Rule, Task

Result = TypeVar("Result")
Watch = Callable[[tuple[Rule | None, Rule]], None]
"""Is shown the first policy and then each candidate, beside the best so far."""

STILL_GAINING = "ran out of budget while it still gained"

# A path with more states times steps than this averages much noise, so half as many paths do.
_LONG_PATH = 1500
# iLQR needs some sweeps whatever `iterations` is, and gets more with each.
_SWEEPS, _SWEEPS_PER_ITERATION = 10, 2
# The paper's methods wander, so they may go this long without a gain, or a third of the budget.
_PATIENCE = 8

# A policy file recognises its problem on this many paths.
_RECORDED = 4
# After Ctrl-C the user is waiting.
_HURRIED_ROLLOUTS = 2000
# A function that fails on a state this many times the size of most has only overflowed.
_REMOTE = 1e6


class Iteration(NamedTuple):
    """The cost of one iteration's candidate, infinite if it diverged, and the best so far."""

    candidate: float
    best: float


class _BudgetSpent(Exception):
    """Ends a method from wherever it is."""


class Search:
    """The first policy, the best one so far, and how it went."""

    def __init__(self, task: Task, bar: "tqdm[Never]", watch: Watch = lambda rules: None) -> None:
        self.task, self._bar, self._watch, self.ending = task, bar, watch, "converged"
        self.interrupted = self.is_exact = self.has_jump = self._failed = False
        self.history: list[Iteration] = []
        self.phases: list[str] = []
        self.diverged_phases: dict[str, str] = {}
        self.probes = self.finish(lambda: Probes(task.problem, control_reach(task.problem)))
        self._size = self.finish(lambda: cost_size(task.problem))
        start = task.initial or self.plan
        self.first = self.best = self.last = self.finish(lambda: self.judge(start))
        watch((start, start))

    @cached_property
    def plan(self) -> Feedback:
        """The best of iLQR's plans. Ctrl-C cuts its sweeps short."""
        self.show("planning")
        optimiser, seed = IterativeLQR(self.probes), self.task.seed
        plans = starts = self.finish(lambda: starting_plans(optimiser, seed))
        sweeps = 0 if self.interrupted else _SWEEPS + _SWEEPS_PER_ITERATION * self.task.iterations
        try:
            for sweep, plans in enumerate(improved_plans(optimiser, starts, sweeps, self._size), 1):
                self._bar.set_postfix_str(f"sweep {sweep}, noiseless cost {plans.costs.min():.6g}")
        except KeyboardInterrupt:
            self.interrupted = True
        return self.finish(lambda: best_feedback(optimiser, plans, starts, seed))

    def run(self, method: Callable[["Search"], None]) -> None:
        """Let ``method`` offer candidates until it ends, the budget does, or Ctrl-C comes."""
        try:
            if not self.interrupted:
                method(self)
        except (_BudgetSpent, KeyboardInterrupt) as end:
            self.interrupted |= isinstance(end, KeyboardInterrupt)

    def iterate(self, phase: str, make: Callable[[], Rule]) -> None:
        """`attempt` again and again, until it diverges or has long gained nothing."""
        stalled = 0
        while stalled < max(_PATIENCE, self.task.iterations // 3) and not self._failed:
            stalled = 0 if self.attempt(phase, make) else stalled + 1
        if self.last.diverges_from(self.best):
            self.ending = "diverged"

    def attempt(self, phase: str, make: Callable[[], Rule]) -> bool:
        """`offer` what ``make`` returns. If its paths or fits are not finite, it has diverged."""
        self.show(phase)
        try:
            rule = make()
        except (DivergenceError, np.linalg.LinAlgError) as error:
            return self.offer(phase, None, describe(error))
        return self.offer(phase, rule)

    def offer(self, phase: str, rule: Rule | None, fault: str = "It met NaN or escaped.") -> bool:
        """Keep ``rule`` if it is the best so far. Returns whether it gained noticeably."""
        best, self._failed = self.best, rule is None
        self.last = last = self.judge(rule) if rule else replace(best, costs=best.costs + np.inf)
        if self.is_exact and not self.task.initial:
            self.first = self.best = last  # luck must not prefer a rougher plan
        elif last < best:
            self.best = last
        if gained := last.gains_on(best):
            self.diverged_phases.clear()
        elif not last.diverges_from(self.first) or (self.task.initial and last.mean < np.inf):
            self.diverged_phases.pop(phase, None)  # to trail a user's own policy is no divergence
        elif phase in self.diverged_phases or phase not in self.phases:
            self.diverged_phases[phase] = (
                fault if last.mean == np.inf else f"It cost {last.mean:.3g}."
            )
        self.history.append(Iteration(last.mean, self.best.mean))
        self.phases.append(phase)
        self._watch((rule, self.best.rule))
        self._bar.update()
        if self.interrupted or len(self.history) >= self.task.iterations:
            if not self.is_exact:
                self.ending = STILL_GAINING if gained else "ran out of budget"
            raise _BudgetSpent
        return gained

    def judge(self, rule: Rule) -> Candidate:
        """The costs of ``rule`` on the shared noise."""
        problem, seed = self.probes.problem, seeds.derive_seed(self.task.seed, "selection")
        count = self.task.selection // (2 if problem.state_dim * problem.steps > _LONG_PATH else 1)
        return judged(problem, rule, count, seed, self._size)

    def finish(self, work: Callable[[], Result]) -> Result:
        """Do short work without which there is no solution. Only a second Ctrl-C gives it up."""
        try:
            return work()
        except KeyboardInterrupt:
            if self.interrupted:
                raise
            self.interrupted = True
            return work()

    def show(self, phase: str) -> None:
        """Bring the progress line up to date."""
        best = f"best cost {self.history[-1].best:.6g}" if self.history else ""
        self._bar.set_postfix_str(best, refresh=False)
        self._bar.set_description_str(phase)


def measured_best(search: Search) -> tuple[Rule, Rollouts]:
    """A user's own policy gives way only to one that also wins on the fresh rollouts."""

    def measure() -> tuple[Rule, Rollouts]:
        rules = dict.fromkeys([search.task.initial or search.best.rule, search.best.rule])
        measured = [(rule, _fresh_rollouts(search, rule, _RECORDED)) for rule in rules]
        return min(measured, key=lambda pair: (np.isinf(pair[1].costs).sum(), pair[1].mean))

    return search.finish(measure)


def recorded_points(search: Search, fresh: Rollouts) -> tuple[Array, Array]:
    """The states and controls at which a policy file will recognise its problem."""
    problem = search.task.problem
    states = np.where(np.isnan(fresh.states), problem.x0, fresh.states)
    controls = np.resize(search.probes.scattered(_RECORDED), fresh.controls.shape)
    return states, problem.completed(controls) if isinstance(problem, FreePart) else controls


def troubles(search: Search, rule: Rule, fresh: Rollouts) -> Iterator[str]:
    """Warnings: that ``rule`` has no finite cost, reasons to doubt it, or that Ctrl-C came."""
    if not np.isfinite(fresh.mean):
        paths = _fresh_rollouts(search, rule, keep=len(fresh.costs))
        yield _why_infinite(search.task.problem, rule, paths)
    elif not search.is_exact:
        yield from search.finish(lambda: list(_doubts(search, rule)))
    if search.interrupted:
        done = len(search.history)
        yield f"Interrupted after {done} iterations. The solution holds the best policy so far."


def _doubts(search: Search, rule: Rule) -> Iterator[str]:
    best = search.best if rule is search.best.rule else search.first
    cheapest = min([search.first.mean, *(it.candidate for it in search.history)])
    ruin = "a rare ruin hides behind it. Bound the controls, or give them a cost."
    if best.has_heavy_tail:
        yield f"The policy's cost cannot be trusted, since {ruin}"
    elif cheapest < search.best.mean:
        yield f"A cheaper candidate ({cheapest:.6g}, not {best.mean:.6g}) was rejected, as {ruin}"
    for phase, fault in search.diverged_phases.items():
        yield (
            f"Every candidate of {phase!r} diverged and none gained later, so the policy may be "
            f"poor. Of the last: {fault} Try another seed, tighter control_bounds or initial=."
        )
    sees_cliffs = "exploration" in search.phases and search.task.problem.state_dim <= 2
    if (search.has_jump or best.is_dominated_by_outliers) and not sees_cliffs:
        yield (
            "The cost jumps, or comes mostly from a few paths. Only the default splines for one or "
            "two states see that well, so the policy may be poor. Smooth or widen the penalty."
        )
    if not search.interrupted:
        rest = search.judge(lambda i, x: search.probes.rest + 0 * x[:, :1])
        if not best.surely_beats(rest):
            saving, error = astuple(best.saving_on(rest))
            yield (
                f"The search could not tell its policy from doing nothing: it saves {saving:.3g} ± "
                f"{error:.2g}. Unless rest is best, give initial= or a cost that leads to the goal."
            )


def _fresh_rollouts(search: Search, rule: Rule, keep: int) -> Rollouts:
    task = search.task
    count = min(task.rollouts, _HURRIED_ROLLOUTS) if search.interrupted else task.rollouts
    return roll_out(task.problem, rule, count, seeds.derive_seed(task.seed, "report"), keep=keep)


def _why_infinite(problem: Problem, rule: Rule, paths: Rollouts) -> str:
    """Where the first path is lost. NaN on an ordinary state is an error in the problem."""
    lost = ~np.isfinite(paths.costs)
    steps = np.isnan(np.vstack([paths.states[1:, :, 0], np.full(len(lost), np.nan)])).argmax(axis=0)
    path = np.flatnonzero(lost)[steps[lost].argmin()]
    i, x = int(steps[path]), paths.states[steps[path], [path]]
    results = {"terminal_cost": problem.terminal_value(x)}
    if i < problem.steps:
        u = rule(i, x)
        u = u if np.isfinite(u).all() else problem.resting_control
        results = {
            "diffusion": problem.noise_matrix(i, x, u),
            "drift": problem.displacement(i, x, u),
            "running_cost": problem.step_cost(i, x, u),
        }
    share = f"{lost.sum()} of {len(lost)} paths"
    outcome = f"Found no policy with a finite cost: under the best, {share} fail."
    where = f"at step {i}, for x={x[0].tolist()}"
    ordinary = np.abs(x).max() <= _REMOTE * np.nanmedian(np.abs(paths.states).max(axis=-1))
    for name, result in results.items():
        if ordinary and np.isnan(result).any():
            raise FkreproError(
                f"{outcome} {name} returned NaN {where}. Noise can carry a path anywhere, so "
                "define it there too, as with np.sqrt(np.maximum(x, 0))."
            )
    infinite = [name for name, result in results.items() if ordinary and np.isinf(result).any()]
    advice = (
        f"{infinite[0]} returned infinity {where}. Use a finite penalty."
        if infinite
        else f"The first escapes {where}. Use more steps, wider control_bounds or less noise."
    )
    return f"{outcome} {advice}"
