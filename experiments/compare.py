"""Rank any estimators on any problem."""

from functools import partial
from pathlib import Path

from fkrepro.cli import planning, redraw
from fkrepro.cli.configs import CompareConfig
from fkrepro.cli.job import Job
from fkrepro.cli.launch import launch
from fkrepro.core.fitting.basis import is_regressor
from fkrepro.core.interfaces import Policy
from fkrepro.report.console import say
from fkrepro.report.ranking import ranking_as_text, seconds_as_text
from fkrepro.results.provenance import digest, portable
from fkrepro.studies.comparison import SECONDS_FILE, derived_files, ranked, require_measure
from fkrepro.studies.given_policy import SOLVE, policy_of, solved, written_in
from fkrepro.studies.naming import described


def run(config: CompareConfig, job: Job) -> None:
    plan = planning.plan_compare(config, job)
    policy = None if config.redraw else _given_policy(config, job)

    if models := [described(b) for b in plan.sweep.bases if is_regressor(b)]:
        job.settings["regressors"] = portable(models)

    if config.redraw:
        is_timed = (job.out / SECONDS_FILE).exists()  # since release 0.4
        errors, seconds = job.stored("compare"), job.read(SECONDS_FILE) if is_timed else None
    else:
        require_measure(config.measure or "rae", has_policy=policy is not None)
        job.keep_checkpoints(resume=config.resume)
        measured = plan.errors_and_times(job.truth, policy, job.engine)
        errors = job.data("compare", lambda: measured.errors)
        seconds = measured.seconds
        job.files[SECONDS_FILE] = seconds.to_csv()
    measure = config.measure or redraw.stored_record(job).get("config", {}).get("measure") or "rae"
    shown = ranked(errors, redraw.labels(job, plan.labels), seconds, measure)
    job.files |= derived_files(shown)
    say(ranking_as_text(shown))
    if seconds and not config.redraw:
        say("\n" + seconds_as_text(seconds))


def _given_policy(config: CompareConfig, job: Job) -> Policy | None:
    """One that is found here is saved too. Of a file, the content goes on record."""
    if config.policy is None:
        return None
    problem = job.problem(config.problem)
    if config.policy == SOLVE:
        solution = solved(problem, job.seed)
        job.policy(solution)
        return solution.policy
    policy = policy_of(problem, config.policy)
    path, *name = written_in(config.policy) or (Path(config.policy).expanduser(),)
    found = {"file": ":".join([path.name, *name]), "sha256": digest(path.read_bytes())}
    job.settings["policy"] = found
    return policy


main = partial(launch, "compare", CompareConfig, run)

if __name__ == "__main__":
    main()
