"""Rank any estimators on any problem that has a ground truth."""

from functools import partial

from fkrepro.cli import planning, redraw
from fkrepro.cli.configs import CompareConfig
from fkrepro.cli.job import Job
from fkrepro.cli.launch import launch
from fkrepro.report.console import say
from fkrepro.report.ranking import seconds_as_text
from fkrepro.studies.comparison import Comparison, ranking_files
from fkrepro.studies.ranking import seconds_per_pass


def run(config: CompareConfig, job: Job) -> None:
    plan = planning.plan_compare(config, job)
    errors = job.data("compare", partial(planning.errors, plan, config, job), redraw=config.redraw)
    result = Comparison(errors, redraw.labels(job, plan.labels))
    job.figure("compare", result.plot)
    for name, content in ranking_files(result).items():
        job.file(name, content)
    say(repr(result))
    if not config.redraw:
        seconds = seconds_per_pass(plan.sweep, job.problems.truth(plan.sweep.problem).policy)
        say("\n" + seconds_as_text("time of one backward pass in the largest cell", seconds))


main = partial(launch, "compare", CompareConfig, run)

if __name__ == "__main__":
    main()
