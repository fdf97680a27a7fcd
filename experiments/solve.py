"""Find a feedback policy for a problem."""

import math
import warnings
from functools import partial

from fkrepro.cli.configs import SolveConfig
from fkrepro.cli.job import Job
from fkrepro.cli.launch import launch
from fkrepro.core.problem import Problem
from fkrepro.core.rollout import optimum
from fkrepro.errors import FkreproError
from fkrepro.report.console import say
from fkrepro.report.policies import draw_solution
from fkrepro.solvers import Solution, solve
from fkrepro.studies import policies
from fkrepro.studies.evaluation import evaluate

_GAP_ROLLOUTS = 10_000


def run(config: SolveConfig, job: Job) -> None:
    problem = job.problem(config.problem)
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
    job.policy(solution)
    job.interrupted = solution.interrupted
    ending = "interrupted at" if solution.interrupted else "ended at"
    say(
        f"Cost on fresh rollouts: {solution.cost:.6g} ± {solution.standard_error:.2g} "
        f"({config.method}, {ending} iteration {len(solution.history)})"
    )
    summary = solution._summary()
    say(f"Search ({summary['method']}): {summary['search']}")
    wanted = config.gap and not solution.interrupted
    least = _report_gap(problem, solution, job) if wanted else None
    history = job.data("solve_history", partial(policies.history_table, solution))
    paths = job.data(
        "solve_paths",
        partial(policies.closed_loop_table, problem, solution, config.paths, job.seed),
    )
    job.figure("solve", partial(draw_solution, history, paths, least))


def _report_gap(problem: Problem, solution: Solution, job: Job) -> float | None:
    """Print the gap and return the optimum. No trouble here may cost the user the policy."""
    try:
        truth = job.registry.find_ground_truth(problem)
        if truth is None:
            say("No plugin has a ground truth for this problem, so the gap is unknown.")
            return None
        least = optimum(problem, truth)
        found = evaluate(problem, solution.policy, _GAP_ROLLOUTS, job.seed, against=truth.policy)
    except (FkreproError, KeyboardInterrupt) as trouble:
        job.interrupted = isinstance(trouble, KeyboardInterrupt)
        warnings.warn(f"The gap is unknown. {str(trouble) or 'Interrupted.'}", stacklevel=1)
        return None
    gap, error = found.gap or 0.0, found.gap_error or 0.0
    share = f"{gap / abs(least):+.3%} ± {error / abs(least):.3%}" if least else f"{gap:+.3g}"
    say(f"Gap to the optimal policy on shared rollouts: {share} (the optimum is {least:.6g})")
    return least


main = partial(launch, "solve", SolveConfig, run)

if __name__ == "__main__":
    main()
