"""Every estimator on a suite of problems, from 1 to 100 dimensions."""

from functools import partial

from fkrepro.cli import planning
from fkrepro.cli.configs import LeaderboardConfig
from fkrepro.cli.job import Job
from fkrepro.cli.launch import launch
from fkrepro.report.console import say
from fkrepro.report.leaderboard.readme import seconds_table
from fkrepro.studies.leaderboard.result import Leaderboard, pictures, text_files
from fkrepro.studies.leaderboard.run import Effort, Field, run_contests
from fkrepro.studies.leaderboard.suite import Suite, Trend
from fkrepro.studies.names import with_options


def run(config: LeaderboardConfig, job: Job) -> None:
    choices = config.estimators or ()
    guests = planning.build_estimators(choices, config.estimator, job)
    entrants = Field.with_guests(guests, job.registry)
    labels = planning.labels(entrants.estimators, choices, job)
    named = {with_options(c.name, c.options): job.problem(c) for c in config.problems or ()}
    contests = _suite(config).contests(named or None, job.registry)
    effort = Effort(config.trials, config.region_paths, config.rollouts, job.seed)
    checkpoints = job.checkpoints(resume=config.resume)
    results = run_contests(contests, entrants, effort, job.registry, job.engine, checkpoints)
    board = Leaderboard(results, labels, entrants.guests)
    for name, content in text_files(board).items():
        job.file(name, content)
    for name, draw in pictures(board).items():
        job.figure(name, draw)
    say(f"{board!r}\n\n{seconds_table(board.seconds)}")


def _suite(config: LeaderboardConfig) -> Suite:
    return Suite(
        {name: (entry.basis.name, entry.basis.options) for name, entry in config.suite.items()},
        {name: entry.samples for name, entry in config.suite.items()},
        [Trend(**vars(trend)) for trend in config.trends or ()],
    )


main = partial(launch, "leaderboard", LeaderboardConfig, run)

if __name__ == "__main__":
    main()
