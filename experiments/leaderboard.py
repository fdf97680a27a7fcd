"""Every estimator on a suite of contests, from 1 to 100 dimensions."""

from functools import partial

from fkrepro.cli.configs import LeaderboardConfig
from fkrepro.cli.job import Job
from fkrepro.cli.launch import launch
from fkrepro.cli.stored_leaderboard import stored_leaderboard
from fkrepro.registry.problem_files import problem_choice
from fkrepro.report.console import say
from fkrepro.report.leaderboard.scores import scores_as_text
from fkrepro.studies.leaderboard.api import plan_leaderboard, recorded_rules
from fkrepro.studies.leaderboard.edition import SIZE_KEYS
from fkrepro.studies.leaderboard.overrides import changed_rules
from fkrepro.studies.leaderboard.result import LeaderboardRun
from fkrepro.studies.leaderboard.run import run_contests


def run(config: LeaderboardConfig, job: Job) -> None:
    """Compute a leaderboard, or read a stored one, and then write and print its scores."""
    board = stored_leaderboard(job) if config.redraw else _compute(config, job)
    job.files |= board.derived_files()
    say(scores_as_text(board.standings))


def _compute(config: LeaderboardConfig, job: Job) -> LeaderboardRun:
    """Run the contests, and give ``job`` their settings, labels and data files."""
    changes = {key: getattr(config, key) for key in (*SIZE_KEYS, "suite")}
    if config.trends != "edition":
        changes["trends"] = config.trends or []
    plan = plan_leaderboard(
        changed_rules(config.edition, changes),
        estimators=config.estimators,
        options=config.estimator,
        problems=config.problems,
        seed=job.seed,
        reuse=config.reuse,
    )
    job.settings |= recorded_rules(plan)
    if config.problems:  # a file's content goes on record, and not just its name
        job.settings["problems"] = [
            problem_choice(choice).as_config() for choice in config.problems
        ]
    job.labels |= plan.labels
    job.keep_checkpoints(resume=config.resume)
    tables, seconds = run_contests(plan, job.engine)
    board = LeaderboardRun(
        tables=tables,
        seconds=seconds,
        labels=plan.labels,
        rules=plan.rules,
        record={"config": job.settings},
    )
    job.files |= board.data_files()
    return board


main = partial(launch, "leaderboard", LeaderboardConfig, run)

if __name__ == "__main__":
    main()
