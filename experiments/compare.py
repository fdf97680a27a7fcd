"""Rank any estimators on any problem."""

from functools import partial

from fkrepro.cli import compat, planning, redraw
from fkrepro.cli.configs import CompareConfig
from fkrepro.cli.job import Job
from fkrepro.cli.launch import launch
from fkrepro.core.fitting.basis import is_regressor
from fkrepro.core.interfaces import Policy
from fkrepro.core.measures import RAE
from fkrepro.registry.description import Description
from fkrepro.report.console import say
from fkrepro.report.ranking import ranking_as_text, seconds_as_text
from fkrepro.results.provenance import portable
from fkrepro.studies.comparison import SECONDS_FILE, derived_files, ranked, require_measure
from fkrepro.studies.given_policy import SOLVE, policy_file_record, policy_of, solved
from fkrepro.studies.study import Study


def run(config: CompareConfig, job: Job) -> None:
    """Measure each estimator's errors and time, or read the stored ones, and rank them."""
    study = planning.plan_compare(config, job)
    if config.redraw:
        errors = job.stored_data("compare")
        is_from_release_without_times = compat.predates(job.out, SECONDS_FILE)
        seconds = None if is_from_release_without_times else job.read(SECONDS_FILE)
        # Rank by the measure that the user asks for now, else by the stored run's, else by the RAE.
        measure = config.measure or redraw.stored_settings(job).get("measure") or RAE.name
    else:
        study.require_size(job.engine)  # first, since policy=solve makes the next line slow
        policy = _reference_policy(config, job)
        _record_regressors(study, job)
        measure = config.measure or RAE.name
        require_measure(measure, has_policy=policy is not None)
        job.keep_checkpoints(resume=config.resume, policy=policy)
        measured = study.errors_and_times(job.truth, policy, job.engine)
        errors = job.add_data("compare", measured.errors)
        seconds = measured.seconds
        job.files[SECONDS_FILE] = seconds.to_csv()

    labels = redraw.record_labels(job, study.labels)
    ranking = ranked(errors, labels, seconds, measure)
    job.files |= derived_files(ranking)
    say(ranking_as_text(ranking))
    if seconds and not config.redraw:
        say("\n" + seconds_as_text(seconds))


def _reference_policy(config: CompareConfig, job: Job) -> Policy | None:
    """Return the policy whose rollouts give the true values, or ``None`` to use a ground truth.

    With ``policy=solve`` we solve the problem, and save that policy with the results. For a policy
    from a file, provenance.json gets the file's name and digest.
    """
    if config.policy is None:
        return None
    problem = job.problem(config.problem)
    if config.policy == SOLVE:
        solution = solved(problem, job.seed)
        job.add_policy(solution)
        return solution.policy
    policy = policy_of(problem, config.policy)
    job.settings["policy"] = policy_file_record(config.policy)
    return policy


def _record_regressors(study: Study, job: Job) -> None:
    """Add the parameters of each regressor among the study's bases to the settings of ``job``.

    provenance.json then has them all, and not only the options that the user set.
    """
    regressors = [basis for basis in study.sweep.bases if is_regressor(basis)]
    if regressors:
        records = [Description(regressor).as_record() for regressor in regressors]
        job.settings["regressors"] = portable(records)


main = partial(launch, "compare", CompareConfig, run)

if __name__ == "__main__":
    main()
