"""Every estimator on a suite of contests, from 1 to 100 dimensions."""

from functools import partial

from fkrepro.cli.configs import LeaderboardConfig
from fkrepro.cli.job import Job
from fkrepro.cli.launch import launch
from fkrepro.cli.stored_leaderboard import stored_leaderboard
from fkrepro.registry.problem_files import problem_choice
from fkrepro.registry.schema import Settings
from fkrepro.report.console import say
from fkrepro.report.leaderboard.scores import scores_as_text
from fkrepro.studies.leaderboard.api import plan_leaderboard, recorded_models, recorded_rules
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
    """Run the leaderboard's contests with checkpoints, and return their results.

    The rules that were used, the estimators' labels and models, and the data files are added to
    ``job``, which saves them.
    """
    plan = plan_leaderboard(
        changed_rules(config.edition, _changes_to_rules(config)),
        estimators=config.estimators,
        options=config.estimator,  # the keys estimator.NAME.OPTION
        problems=config.problems,
        seed=job.seed,
        reuse=config.reuse,
    )
    job.settings |= recorded_rules(plan)
    if config.problems:  # for a problem's file, provenance.json gets its content, not just its name
        job.settings["problems"] = [
            problem_choice(choice).as_config() for choice in config.problems
        ]
    job.labels |= plan.labels
    job.models += recorded_models(plan)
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


def _changes_to_rules(config: LeaderboardConfig) -> Settings:
    """Return the user's changes to the edition's rules, in the form that `changed_rules` takes.

    A value of ``None`` there keeps the edition's own. But on the command line, ``trends=null``
    means that no trends are to run, and the word "edition" keeps them. Trends are the studies of
    the error against Δt and against the dimension.
    """
    changes = {key: getattr(config, key) for key in (*SIZE_KEYS, "suite")}
    keeps_trends_of_edition = config.trends == "edition"
    if not keeps_trends_of_edition:
        changes["trends"] = config.trends or []
    return changes


main = partial(launch, "leaderboard", LeaderboardConfig, run)

if __name__ == "__main__":
    main()
