"""Every estimator on a suite of contests, from 1 to 100 dimensions."""

from functools import partial

from fkrepro.cli import redraw
from fkrepro.cli.configs import LeaderboardConfig
from fkrepro.cli.job import Job
from fkrepro.cli.launch import launch
from fkrepro.registry.problem_files import problem_choice
from fkrepro.report.console import say
from fkrepro.studies.leaderboard.api import on_record, plan_leaderboard
from fkrepro.studies.leaderboard.contest import run_contests
from fkrepro.studies.leaderboard.overrides import changed_rules
from fkrepro.studies.leaderboard.result import Leaderboard, data_files, derived_files


def run(config: LeaderboardConfig, job: Job) -> None:
    board = redraw.leaderboard(job) if config.redraw else _computed(config, job)
    job.files |= derived_files(board)
    say(repr(board))


def _computed(config: LeaderboardConfig, job: Job) -> Leaderboard:
    changes = {key: getattr(config, key) for key in ("trials", "region_paths", "rollouts", "suite")}
    changes["trends"] = None if config.trends == "edition" else config.trends or []
    rules = changed_rules(config.edition, changes)
    programme = plan_leaderboard(
        config.estimators, config.estimator, config.problems, rules, job.seed, config.reuse
    )
    job.settings |= on_record(programme)
    if config.problems:  # a file's content goes on record, and not just its name
        job.settings["problems"] = [
            problem_choice(choice).as_config() for choice in config.problems
        ]
    job.labels |= programme.labels
    job.keep_checkpoints(resume=config.resume)
    tables, seconds = run_contests(programme, job.engine)
    board = Leaderboard(tables, seconds, programme.labels, rules, {"config": job.settings})
    job.files |= data_files(board)
    return board


main = partial(launch, "leaderboard", LeaderboardConfig, run)

if __name__ == "__main__":
    main()
