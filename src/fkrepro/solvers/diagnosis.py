"""The warnings of `solve`: every reason to doubt the policy that it returns, with a remedy."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.problem import Problem, has_controlled_noise, resting_control
from fkrepro.core.rollout import Rollouts
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array
from fkrepro.runtime import seeds
from fkrepro.solvers.merit import Candidate
from fkrepro.solvers.outcome import Outcome, fresh_rollouts
from fkrepro.solvers.search import PLAN_UNBEATEN, Search
from fkrepro.solvers.sharp_costs import has_large_jump, pays_narrow_penalty
from fkrepro.solvers.task import UncheckedPolicy

# A function that fails on a state this many times the size of most has only overflowed.
_OVERFLOW_FACTOR = 1e6


def warnings_about(search: Search, outcome: Outcome) -> Iterator[str]:
    """Yield a message for each reason to doubt the outcome of a finished search.

    Raises:
        FkreproError: If the cost is not finite because a function of the problem returned NaN.
    """
    if not np.isfinite(outcome.rollouts.mean):
        # We repeat the same rollouts and keep the states of all, to find the one that fails first.
        paths = fresh_rollouts(search, outcome.policy, keep=len(outcome.rollouts.costs))
        yield _why_cost_is_infinite(search.task.problem, outcome.policy, paths)
    elif not search.is_exact:
        chosen = search.best if outcome.policy is search.best.policy else search.first
        yield from search.despite_interrupt(lambda: _doubts(search, chosen, outcome.rollouts))
    if search.interrupted:
        done = len(search.history)
        yield f"Interrupted after {done} iterations. The solution holds the best policy so far."


def _doubts(search: Search, chosen: Candidate, paths: Rollouts) -> list[str]:
    """Return the warnings about a ``chosen`` policy whose fresh ``paths`` have a finite cost."""
    return [
        *_heavy_tail_warning(search, chosen),
        *_divergence_warnings(search),
        *_sharp_cost_warning(search, chosen, paths),
        *_no_gain_warning(search, chosen),
    ]


def _heavy_tail_warning(search: Search, chosen: Candidate) -> Iterator[str]:
    """Yield a warning if losses too rare to be sampled (a *heavy tail*) have affected the result.

    Either the ``chosen`` policy has them, or a candidate that seemed cheaper was rejected for them.
    """
    reason = "a rare ruin hides behind it. Bound the controls, or give them a cost."
    cheapest = min([search.first.mean, *(iteration.candidate for iteration in search.history)])
    if chosen.has_heavy_tail:
        yield f"The policy's cost cannot be trusted, since {reason}"
    elif cheapest < search.best.mean:  # a lower mean loses only through a heavy tail
        costs = f"{cheapest:.6g}, not {chosen.mean:.6g}"
        yield f"A cheaper candidate ({costs}) was rejected, as {reason}"


def _divergence_warnings(search: Search) -> Iterator[str]:
    """Yield a warning for each phase of the method whose candidates all diverged.

    The search has already dropped from its list any phase after which a later candidate gained.
    """
    for phase, fault in search.diverged_phases.items():
        yield (
            f"Every candidate of {phase!r} diverged and none gained later, so the policy may be "
            f"poor. Of the last: {fault} Try another seed, tighter control_bounds or initial=."
        )


def _sharp_cost_warning(search: Search, chosen: Candidate, paths: Rollouts) -> Iterator[str]:
    """Yield at most one warning, if the cost has a jump or a peak that the search handles poorly.

    There are three cases:

    1. The cost jumps or comes from rare paths. Only the fine splines for one or two states resolve
       that, so we warn if they were not used.
    2. The cost jumps and the control sets the noise. The minimiser can then place the few nodes of
       its quadrature just clear of the jump, and so underrates the risk.
    3. The policy pays a penalty that is narrow beside the spread of its paths.
    """
    problem = search.probes.problem
    had_fine_splines = "exploration" in search.phases and problem.state_dim <= 2
    # We leave out the dearest paths, on which a rare, high penalty would inflate the scale.
    cost_scale = chosen.typical.cost_scale
    rng = seeds.generator(search.task.seed, "narrow penalty")
    if (search.has_jump or chosen.is_dominated_by_outliers) and not had_fine_splines:
        yield (
            "The cost jumps, or comes mostly from a few paths. Only the default splines for one or "
            "two states see that well, so the policy may be poor. Smooth or widen the penalty."
        )
        return
    # The search looked for a jump only around its first plan, and these paths may run elsewhere.
    has_jump = has_large_jump(problem, paths.states, cost_scale)
    if has_controlled_noise(problem) and has_jump:
        yield (
            "The cost jumps and the control sets the noise. The search then misjudges the risk of "
            "crossing the jump, so the policy may be poor. Smooth the jump."
        )
    elif pays_narrow_penalty(
        problem, paths.states, paths.controls, cost_scale, rng, has_jump=has_jump
    ):
        yield (
            "The policy still pays a penalty that is too narrow for the search to see well, so it "
            "may be poor. Make the penalty wider and lower."
        )


def _no_gain_warning(search: Search, chosen: Candidate) -> Iterator[str]:
    """Yield a warning if the ``chosen`` policy is no better than doing nothing, or is unconfirmed.

    It must beat the constant resting control with 95% confidence. It is unconfirmed if it is still
    iLQR's approximate plan, and every other candidate was clearly worse. That gets no warning here
    if `_divergence_warnings` gives one. An interrupted search gets none at all.
    """
    if search.interrupted:
        return
    attempt = search.cheapest_attempt
    is_stuck_at_plan = search.is_stuck and chosen.policy is not search.task.initial
    is_unreported = is_stuck_at_plan and not search.diverged_phases
    if not chosen.surely_beats(search.at_rest):
        saving = chosen.saving_on(search.at_rest)
        yield (
            "The search could not tell its policy from doing nothing: it saves "
            f"{saving.mean:.3g} ± {saving.error:.2g}. That is fine if doing nothing is optimal. "
            "Otherwise pass a better policy as initial=, or add a cost that rewards progress."
        )
    elif is_unreported and attempt and chosen.surely_beats(attempt):
        yield (
            f"The search {PLAN_UNBEATEN}, which is only an approximation. Every candidate clearly "
            f"lost to it ({attempt.mean:.6g} at best, against {chosen.mean:.6g}), so the policy "
            "may be poor. Try more iterations, another seed, tighter control_bounds or initial=."
        )


def _why_cost_is_infinite(problem: Problem, policy: UncheckedPolicy, paths: Rollouts) -> str:
    """Return a warning that says where the earliest failure of ``paths`` lies, and what to do.

    Raises:
        FkreproError: If a function of the problem returned NaN at a state of ordinary size. That is
            a fault of the function, and no overflow on a path that was escaping anyway.
    """
    has_failed = ~np.isfinite(paths.costs)
    i, x = _earliest_failure(paths, has_failed)
    results = _results_of_functions(problem, policy, i, x)
    summary = (
        "Found no policy with a finite cost: under the best, "
        f"{has_failed.sum()} of {len(has_failed)} paths fail."
    )
    where = f"at step {i}, for x={x[0].tolist()}"
    typical_size = np.nanmedian(np.abs(paths.states).max(axis=-1))
    is_ordinary_state = np.abs(x).max() <= _OVERFLOW_FACTOR * typical_size
    if is_ordinary_state:
        for name, result in results.items():
            if np.isnan(result).any():
                raise FkreproError(
                    f"{summary} {name} returned NaN {where}. Noise can carry a path anywhere, so "
                    "define it there too, as with np.sqrt(np.maximum(x, 0))."
                )
        for name, result in results.items():
            if np.isinf(result).any():
                return f"{summary} {name} returned infinity {where}. Use a finite penalty."
    advice = "Use more steps, wider control_bounds or less noise."
    return f"{summary} The first escapes {where}. {advice}"


def _earliest_failure(paths: Rollouts, has_failed: NDArray[np.bool_]) -> tuple[int, Array]:
    """Return the first step at which a path fails, and that path's state ``(1, n)`` there.

    A path whose states all stay finite fails at step N, in the terminal cost.
    """
    # Once a path has escaped, all its coordinates are NaN, so it is enough to test the first.
    next_state_is_lost = np.isnan(paths.states[1:, :, 0])
    horizon = len(next_state_is_lost)
    first_lost = next_state_is_lost.argmax(axis=0)  # the first true step of each path
    failure_steps = np.where(next_state_is_lost.any(axis=0), first_lost, horizon)
    failed_paths = np.flatnonzero(has_failed)
    path = failed_paths[failure_steps[failed_paths].argmin()]
    i = int(failure_steps[path])
    return i, paths.states[i, [path]]


def _results_of_functions(
    problem: Problem, policy: UncheckedPolicy, i: int, x: Array
) -> dict[str, Array]:
    """Return what each of the user's functions gives at step i and the state x, by its name."""
    if i == problem.steps:
        return {"terminal_cost": problem.terminal_value(x)}
    u = policy(i, x)
    if not np.isfinite(u).all():  # the functions would pass this NaN on, and be blamed for it
        u = resting_control(problem)
    return {
        "diffusion": problem.noise_matrix(i, x, u),
        "drift": problem.displacement(i, x, u),
        "running_cost": problem.step_cost(i, x, u),
    }
