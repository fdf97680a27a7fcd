"""Rank any estimators on any problem that has a ground truth."""

from functools import partial

from fkrepro.cli import planning
from fkrepro.cli.configs import CompareConfig
from fkrepro.cli.job import Job
from fkrepro.cli.launch import launch
from fkrepro.report.console import say
from fkrepro.report.ranking import draw_ranking
from fkrepro.report.text import ranking_as_text
from fkrepro.studies.ranking import rank, seconds_per_pass


def run(config: CompareConfig, job: Job) -> None:
    sweep = planning.plan_compare(config, job)
    errors = job.data("compare", partial(planning.errors, sweep, config, job), redraw=config.redraw)
    ranking, labels = rank(errors), planning.labels_of(sweep.estimators)
    names, trials = errors.levels("estimator"), len(errors.levels("trial"))
    job.figure("compare", partial(draw_ranking, ranking, names, labels, trials))
    # Times differ from run to run, so they are printed and never stored.
    seconds = {} if config.redraw else seconds_per_pass(sweep, job.truth(sweep.problem).policy)
    job.file("compare_ranking.txt", ranking_as_text(ranking, labels, {}, trials) + "\n")
    say(ranking_as_text(ranking, labels, seconds, trials))


main = partial(launch, "compare", CompareConfig, run)

if __name__ == "__main__":
    main()
