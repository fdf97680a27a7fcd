"""Every table, figure and claim of the paper, the policy study, and a report on them."""

from functools import partial

from fkrepro.cli import planning
from fkrepro.cli.commands import experiment
from fkrepro.cli.configs import PolicyStudyConfig, ReproduceConfig
from fkrepro.cli.job import Job
from fkrepro.cli.launch import launch
from fkrepro.errors import unknown_name
from fkrepro.report.console import say
from fkrepro.report.paper.readme import report
from fkrepro.report.policies import draw_policy_study
from fkrepro.solvers import METHODS
from fkrepro.studies.claims.choices import variant_options
from fkrepro.studies.policies import OPTIMUM, policy_study


def run(config: ReproduceConfig, job: Job) -> None:
    planning.plan_evidence(config, job)  # refuses bad settings before any long work
    _check_policy_study(config.policy_study, job)
    for name in ("table1", "fig1", "fig2", "fig3", "claims"):
        say(f"Computing {name}")
        experiment(name).run(getattr(config, name, config), job)
    say("Computing the policy study")
    _policy_study(config.policy_study, job)
    formulas = job.files["table1_estimators.md"].decode()
    job.files["README.md"] = report(job.tables, formulas, variant_options()).encode()


def _check_policy_study(config: PolicyStudyConfig, job: Job) -> None:
    for method in config.methods:
        if method not in METHODS:
            raise unknown_name("method", method, METHODS)
    for name in config.problems:
        job.registry.make("problem", name, {})


def _policy_study(config: PolicyStudyConfig, job: Job) -> None:
    tables = policy_study(
        job.registry,
        config.problems,
        methods=config.methods,
        degrees=config.degrees,
        iterations=config.iterations,
        seed=job.seed,
        engine=job.engine,
    )
    history = job.data("policy_study", lambda: tables[0])
    optimal = job.data("policy_study_final", lambda: tables[1]).where(method=OPTIMUM)
    optima = dict(zip(optimal["problem"], optimal["cost"], strict=True))
    job.figure("policy_study", partial(draw_policy_study, history, optima))


main = partial(launch, "reproduce", ReproduceConfig, run)

if __name__ == "__main__":
    main()
