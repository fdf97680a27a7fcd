"""Rank any estimators on any problem that has a ground truth."""

from functools import partial

from fkrepro.app import sweeps
from fkrepro.app.configs import CompareConfig
from fkrepro.app.job import Job
from fkrepro.app.launch import launch
from fkrepro.commands import say
from fkrepro.report.ranking import draw_ranking
from fkrepro.report.text import ranking_as_text
from fkrepro.studies.ranking import rank, seconds_per_pass


def run(config: CompareConfig, job: Job) -> None:
    sweep = sweeps.plan_compare(config, job)
    errors = job.data("compare", partial(sweeps.errors, sweep, config, job), redraw=config.redraw)
    ranking, labels = rank(errors), sweeps.labels_of(sweep.estimators)
    names, trials = errors.levels("estimator"), len(errors.levels("trial"))
    job.figure("compare", partial(draw_ranking, ranking, names, labels, trials))
    # Times differ from run to run, so they are printed and never stored.
    seconds = {} if config.redraw else seconds_per_pass(sweep, job.truth(sweep.problem).policy)
    job.file("compare_ranking.txt", ranking_as_text(ranking, labels, {}, trials) + "\n")
    say(ranking_as_text(ranking, labels, seconds, trials))


main = partial(launch, "compare", CompareConfig, run)

if __name__ == "__main__":
    main()
