"""Find a feedback policy for a problem."""

import math
import warnings
from functools import partial

from fkrepro.cli.configs import SolveConfig
from fkrepro.cli.job import Job
from fkrepro.cli.launch import launch
from fkrepro.core import size
from fkrepro.core.problem import Problem
from fkrepro.core.rollout import optimum
from fkrepro.errors import FkreproError
from fkrepro.registry.active import active_registry
from fkrepro.report.console import say
from fkrepro.solvers import Solution, solve
from fkrepro.studies import policies
from fkrepro.studies.evaluation import evaluate

_GAP_ROLLOUTS = 10_000
"""Both policies run on the same noise, so this many paths give the gap a small error."""


def run(config: SolveConfig, job: Job) -> None:
    """Solve the problem, print the policy's cost and gap, and save it with a picture of it."""
    problem = job.problem(config.problem)
    size.require_shown_paths(problem, config.paths)  # refuses too many to draw, before any work
    solution = solve(
        problem,
        method=config.method,
        seed=job.seed,
        iterations=config.iterations,
        basis=config.basis,
        rollouts=config.rollouts,
        progress=config.progress,
        initial=config.initial,
        estimator=config.estimator,
    )
    if not math.isfinite(solution.cost):
        raise FkreproError("There is no policy to save, since none has a finite cost.")
    job.add_policy(solution)
    job.interrupted = solution.interrupted

    ending = "interrupted at" if solution.interrupted else "ended at"
    say(
        f"Cost on fresh rollouts: {solution.cost:.6g} ± {solution.standard_error:.2g} "
        f"({config.method}, {ending} iteration {len(solution.history)})"
    )
    summary = solution.summary_lines()
    say(f"Search ({summary['method']}): {summary['search']}")
    optimal_cost = None
    if config.gap and not solution.interrupted:
        optimal_cost = _report_gap(problem, solution, job)

    try:
        from fkrepro.report.policies import draw_solution  # matplotlib is slow to import

        history = job.add_data("solve_history", policies.history_table(solution))
        closed_loop = policies.closed_loop_table(problem, solution, config.paths, job.seed)
        paths = job.add_data("solve_paths", closed_loop)
        job.add_figure("solve", partial(draw_solution, history, paths, optimal_cost))
        # `add_figure` only queues the drawing. We do it now, so that Ctrl-C is caught below.
        job.engine.finish_deferred()
    except KeyboardInterrupt:  # the policy took long to find, so the job still ends normally
        job.interrupted = True
        warnings.warn("Interrupted, so the policy is saved without its picture.", stacklevel=1)


def _report_gap(problem: Problem, solution: Solution, job: Job) -> float | None:
    """Print how much more the policy costs than the optimal one, and return the optimal cost.

    Return ``None`` if that is unknown. An error or Ctrl-C here gives only a warning, so that the
    user still gets the policy. Ctrl-C also marks the job as interrupted.
    """
    try:
        truth = active_registry().find_ground_truth(problem)
        if truth is None:
            say("No plugin has a ground truth for this problem, so the gap is unknown.")
            return None
        optimal_cost = optimum(problem, truth)
        evaluation = evaluate(
            problem, solution.policy, rollouts=_GAP_ROLLOUTS, seed=job.seed, against=truth.policy
        )
    except (FkreproError, KeyboardInterrupt) as error:
        job.interrupted = isinstance(error, KeyboardInterrupt)
        warnings.warn(f"The gap is unknown. {str(error) or 'Interrupted.'}", stacklevel=1)
        return None

    # With against= given, neither of these is None. The "or 0.0" is only for the type checker.
    gap = evaluation.gap or 0.0
    gap_error = evaluation.gap_error or 0.0
    if optimal_cost == 0:  # the gap cannot be given as a percentage of it
        gap_text = f"{gap:+.3g}"
    else:
        gap_text = f"{gap / abs(optimal_cost):+z.3%} ± {gap_error / abs(optimal_cost):.3%}"
    remark = f"the optimum is {optimal_cost:.6g}"
    say(f"Gap to the optimal policy on shared rollouts: {gap_text} ({remark})")
    return optimal_cost


main = partial(launch, "solve", SolveConfig, run)

if __name__ == "__main__":
    main()
