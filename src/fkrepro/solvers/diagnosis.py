"""The warnings of `solve`: every reason to doubt the policy that it returns, with a remedy."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fkrepro.core.problem import Problem, resting_control
from fkrepro.core.rollout import Rollouts
from fkrepro.errors import FkreproError
from fkrepro.numerics.arrays import Array
from fkrepro.solvers.merit import Candidate
from fkrepro.solvers.outcome import Outcome, fresh_rollouts
from fkrepro.solvers.search import Search
from fkrepro.solvers.task import UncheckedPolicy

# A function that fails on a state this many times the size of most has only overflowed.
_OVERFLOW_FACTOR = 1e6


def warnings_about(search: Search, outcome: Outcome) -> Iterator[str]:
    """Yield a message for each reason to doubt the outcome of a finished search.

    Raises:
        FkreproError: If the cost is not finite because a function of the problem returned NaN.
    """
    if not np.isfinite(outcome.rollouts.mean):
        paths = fresh_rollouts(search, outcome.policy, keep=len(outcome.rollouts.costs))
        yield _why_cost_is_infinite(search.task.problem, outcome.policy, paths)
    elif not search.is_exact:
        chosen = search.best if outcome.policy is search.best.policy else search.first
        yield from search.despite_interrupt(lambda: _doubts(search, chosen))
    if search.interrupted:
        done = len(search.history)
        yield f"Interrupted after {done} iterations. The solution holds the best policy so far."


def _doubts(search: Search, chosen: Candidate) -> list[str]:
    """Return the warnings about a ``chosen`` policy whose cost is finite."""
    return [
        *_heavy_tail_warning(search, chosen),
        *_divergence_warnings(search),
        *_steep_penalty_warning(search, chosen),
        *_no_gain_warning(search, chosen),
    ]


def _heavy_tail_warning(search: Search, chosen: Candidate) -> Iterator[str]:
    """Yield a warning if a heavy tail spoils the chosen policy, or ruled out a cheaper one."""
    reason = "a rare ruin hides behind it. Bound the controls, or give them a cost."
    cheapest = min([search.first.mean, *(iteration.candidate for iteration in search.history)])
    if chosen.has_heavy_tail:
        yield f"The policy's cost cannot be trusted, since {reason}"
    elif cheapest < search.best.mean:  # a lower mean loses only through a heavy tail
        costs = f"{cheapest:.6g}, not {chosen.mean:.6g}"
        yield f"A cheaper candidate ({costs}) was rejected, as {reason}"


def _divergence_warnings(search: Search) -> Iterator[str]:
    """Yield a warning for each phase whose candidates all diverged, with no gain since."""
    for phase, fault in search.diverged_phases.items():
        yield (
            f"Every candidate of {phase!r} diverged and none gained later, so the policy may be "
            f"poor. Of the last: {fault} Try another seed, tighter control_bounds or initial=."
        )


def _steep_penalty_warning(search: Search, chosen: Candidate) -> Iterator[str]:
    """Yield a warning if the cost jumps, or comes mostly from a few paths.

    There is none for one or two states after the exploration phase, whose fine splines see both.
    """
    had_fine_splines = "exploration" in search.phases and search.task.problem.state_dim <= 2
    if (search.has_jump or chosen.is_dominated_by_outliers) and not had_fine_splines:
        yield (
            "The cost jumps, or comes mostly from a few paths. Only the default splines for one or "
            "two states see that well, so the policy may be poor. Smooth or widen the penalty."
        )


def _no_gain_warning(search: Search, chosen: Candidate) -> Iterator[str]:
    """Yield a warning if a completed search does not surely beat leaving the controls at rest.

    At rest means the constant control that is nearest to zero, or a central one if the cost is not
    finite there. Surely means with 95% confidence.
    """
    if search.interrupted:
        return
    at_rest = search.judge(lambda i, x: np.tile(search.probes.rest, (len(x), 1)))
    if not chosen.surely_beats(at_rest):
        saving = chosen.saving_on(at_rest)
        yield (
            "The search could not tell its policy from doing nothing: it saves "
            f"{saving.mean:.3g} ± {saving.error:.2g}. Unless rest is best, give initial= or a cost "
            "that leads to the goal."
        )


def _why_cost_is_infinite(problem: Problem, policy: UncheckedPolicy, paths: Rollouts) -> str:
    """Return a warning that says where the earliest failure of ``paths`` lies, and what to do.

    Raises:
        FkreproError: If a function returned NaN on an ordinary state, which is a fault in it.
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
    if not np.isfinite(u).all():
        u = resting_control(problem)
    return {
        "diffusion": problem.noise_matrix(i, x, u),
        "drift": problem.displacement(i, x, u),
        "running_cost": problem.step_cost(i, x, u),
    }
