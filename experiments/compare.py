"""Rank any estimators on any problem."""

from functools import partial
from pathlib import Path

from fkrepro.cli import planning, redraw
from fkrepro.cli.configs import CompareConfig
from fkrepro.cli.job import Job
from fkrepro.cli.launch import launch
from fkrepro.core.fitting.basis import Offers
from fkrepro.core.interfaces import Policy
from fkrepro.report.console import say
from fkrepro.report.ranking import seconds_as_text
from fkrepro.results.provenance import digest, portable
from fkrepro.results.table import Table
from fkrepro.studies.arguments import described
from fkrepro.studies.comparison import Comparison, ranking_files
from fkrepro.studies.given_policy import SOLVE, policy_of, solved
from fkrepro.studies.sweep import seconds_per_pass


def run(config: CompareConfig, job: Job) -> None:
    plan = planning.plan_compare(config, job)
    policy = None if config.redraw else _given_policy(config, job)

    if models := [described(b) for b in plan.sweep.bases if Offers.of(b).regressor]:
        job.record("regressors", portable(models))

    def compute() -> Table:
        checkpoints = job.checkpoints(resume=config.resume)
        if policy is None:
            return plan.errors(job.problems.truth, job.engine, checkpoints)
        return plan.errors_by_rollouts(policy, job.engine, checkpoints)

    errors = job.data("compare", compute, redraw=config.redraw)
    result = Comparison(errors, redraw.labels(job, plan.labels))
    job.figure("compare", result.plot)
    for name, content in ranking_files(result).items():
        job.file(name, content)
    say(repr(result))
    if not config.redraw:
        seconds = seconds_per_pass(
            plan.sweep, policy or job.problems.truth(plan.sweep.problem).policy
        )
        say("\n" + seconds_as_text("time of one backward pass in the largest cell", seconds))


def _given_policy(config: CompareConfig, job: Job) -> Policy | None:
    """One that is found here is saved too. Of a file, the content goes on record."""
    if config.policy is None:
        return None
    problem = job.problems[config.problem]
    if config.policy == SOLVE:
        solution = solved(problem, job.seed)
        job.policy(solution)
        return solution.policy
    path = Path(config.policy).expanduser()
    policy = policy_of(problem, path)
    job.record("policy", {"file": path.name, "sha256": digest(path.read_bytes())})
    return policy


main = partial(launch, "compare", CompareConfig, run)

if __name__ == "__main__":
    main()
