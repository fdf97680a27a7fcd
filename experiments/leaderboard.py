"""Every estimator on a suite of problems, from 1 to 100 dimensions."""

from functools import partial

from fkrepro.cli.configs import LeaderboardConfig
from fkrepro.cli.job import Job
from fkrepro.cli.launch import launch
from fkrepro.registry.problem_files import problem_choice
from fkrepro.report.console import say
from fkrepro.report.leaderboard.readme import seconds_table
from fkrepro.studies.leaderboard.api import plan_leaderboard
from fkrepro.studies.leaderboard.result import Leaderboard, pictures, text_files
from fkrepro.studies.leaderboard.run import run_contests


def run(config: LeaderboardConfig, job: Job) -> None:
    if config.problems:  # a file's content goes on record, and not just its name
        job.record("problems", [problem_choice(choice).as_config() for choice in config.problems])
    programme = plan_leaderboard(
        config.estimators, config.estimator, config.problems, config, job.seed
    )
    job.labels |= programme.labels
    results = run_contests(programme, job.engine, job.checkpoints(resume=config.resume))
    board = Leaderboard(results, programme.labels, programme.entrants.added)
    for name, content in text_files(board).items():
        job.file(name, content)
    for name, draw in pictures(board).items():
        job.figure(name, draw)
    say(f"{board!r}\n\n{seconds_table(board.seconds)}")


main = partial(launch, "leaderboard", LeaderboardConfig, run)

if __name__ == "__main__":
    main()
