"""Every table, figure and claim of the paper, the policy study, and a report on them."""

import time
from collections.abc import Callable
from functools import partial

from fkrepro.cli import planning
from fkrepro.cli.commands import experiment
from fkrepro.cli.configs import PolicyStudyConfig, ReproduceConfig
from fkrepro.cli.job import Job
from fkrepro.cli.launch import launch
from fkrepro.core import size
from fkrepro.errors import unknown_name
from fkrepro.registry.catalogue import make_basis, make_problem
from fkrepro.report.console import say
from fkrepro.report.paper.policy_study import draw_policy_study
from fkrepro.report.paper.readme import report
from fkrepro.solvers import METHODS
from fkrepro.studies.claims.choices import variant_options
from fkrepro.studies.policies import OPTIMUM, policy_study


def run(config: ReproduceConfig, job: Job) -> None:
    """Run each of the paper's experiments and the policy study, and write the report."""
    # These calls only refuse bad settings before any long work. Each stage makes its own plan.
    planning.plan_evidence(config, job)
    for figure in (config.fig1, config.fig3):
        size.require_shown_paths(job.problem(figure.problem), figure.paths)
    _check_policy_study(config.policy_study)

    job.engine.start()  # the workers load while the first stages run here
    job.engine.logs_progress = True

    stages: dict[str, Callable[[Job], None]] = {
        "table1": partial(experiment("table1").run, config.table1),
        "fig1": partial(experiment("fig1").run, config.fig1),
        "fig2": partial(experiment("fig2").run, config.fig2),
        "fig3": partial(experiment("fig3").run, config.fig3),
        "claims": partial(experiment("claims").run, config),
        "the policy study": partial(_run_policy_study, config.policy_study),
    }
    started = time.monotonic()
    for number, (name, run_stage) in enumerate(stages.items(), start=1):
        elapsed = time.monotonic() - started
        say(f"Computing {name} (stage {number} of {len(stages)}, {elapsed:.0f} s so far)")
        run_stage(job)

    formulas = job.files["table1_estimators.md"].decode()
    job.files["README.md"] = report(job.tables, formulas, variant_options(), job.labels).encode()


def _check_policy_study(config: PolicyStudyConfig) -> None:
    """Raise if the policy study's settings are wrong, so that the user hears before any work.

    That covers an unknown method, a problem that cannot be built from its name alone, and far too
    many iterations or basis functions.
    """
    for method in config.methods:
        if method not in METHODS:
            raise unknown_name("method", method, METHODS)
    for name in config.problems:
        problem = make_problem(name)
        size.require_iterations(problem, config.iterations)
        for degree in config.degrees:
            size.require_basis(make_basis("chebyshev", degree=degree).size(problem.state_dim))


def _run_policy_study(config: PolicyStudyConfig, job: Job) -> None:
    """Run each method of policy iteration on each problem, and draw its costs by iteration."""
    history, final_costs = policy_study(
        config.problems,
        methods=config.methods,
        degrees=config.degrees,
        iterations=config.iterations,
        seed=job.seed,
        engine=job.engine,
    )
    history = job.add_data("policy_study", history)
    final_costs = job.add_data("policy_study_final", final_costs)
    optimal = final_costs.where(method=OPTIMUM)
    optima = dict(zip(optimal["problem"], optimal["cost"], strict=True))
    job.add_figure("policy_study", partial(draw_policy_study, history, optima))


main = partial(launch, "reproduce", ReproduceConfig, run)

if __name__ == "__main__":
    main()
