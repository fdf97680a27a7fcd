"""Hands the config of each sweep to `plan_sweep`, the planner that `fkrepro.compare` uses."""

import warnings

from fkrepro.cli.configs import ClaimsConfig, CompareConfig, Fig2Config, Fig3Config, SweepConfig
from fkrepro.cli.job import Job
from fkrepro.core.measures import MEASURES
from fkrepro.core.problem import ON_POLICY, Problem
from fkrepro.errors import FkreproError
from fkrepro.registry.schema import Choice, Value
from fkrepro.report.console import say
from fkrepro.results.columns import PAPER
from fkrepro.studies.bases import basis_of_size, built_basis, default_basis
from fkrepro.studies.named_models import models_of_sweep
from fkrepro.studies.study import Study, plan_sweep

_UNSET_BASIS = Choice("chebyshev", {})
"""The basis of conf/compare.yaml. It stands for no choice, but gives ``basis.degree`` a place."""

_NEEDED_BY_CLAIMS = {*PAPER, ON_POLICY, "suboptimal"}
"""The estimators and drifts that the claims of Section 5 are about."""


def plan_fig2(config: Fig2Config, job: Job) -> Study:
    """Return the plan of Figure 2's study, which has the error by basis size and sample count."""
    problem = job.problem(config.problem)
    bases = [basis_of_size(problem, config.basis, size) for size in config.basis_sizes]
    return _plan(problem, config, job, samples=config.samples, bases=bases)


def plan_fig3(config: Fig3Config, job: Job) -> Study:
    """Return the plan of Figure 3's study, which has one basis and the error at each time step."""
    problem = job.problem(config.problem)
    basis = built_basis(config.basis)
    return _plan(problem, config, job, samples=config.samples, basis=basis, by_step=True)


def plan_compare(config: CompareConfig, job: Job) -> Study:
    """Return the plan of the sweep over kinds of basis, degrees, sample counts and time grids."""
    return _plan(
        job.unvetted_problem(config.problem),  # `plan_sweep` checks the problem itself
        config,
        job,
        samples=config.samples,
        basis=_basis_of_comparison(config, job),
        bases=config.bases,
        degrees=config.degrees,
        measures=MEASURES.values(),
        has_policy=config.policy is not None,
        rollouts=config.rollouts,
        steps=config.steps,
    )


def plan_evidence(config: ClaimsConfig, job: Job) -> dict[str, Study]:
    """Return the plans of Figures 2 and 3, and refuse settings that the claims cannot rest on."""
    studies = {"fig2": plan_fig2(config.fig2, job), "fig3": plan_fig3(config.fig3, job)}
    uses_earlier_run = {
        "fig2": config.fig2.redraw or config.fig2.resume,
        "fig3": config.fig3.redraw,
    }
    for figure, study in studies.items():
        study.require_size(job.engine)  # raises if it needs too much memory or time
        estimators_and_drifts = {*study.sweep.estimators, *study.sweep.drifts}  # their names
        missing = sorted(_NEEDED_BY_CLAIMS - estimators_and_drifts)
        if missing:
            raise FkreproError(
                f"The claims need {', '.join(missing)} in {figure}.estimators and {figure}.drifts. "
                f"Add them, or run 'fkrepro {figure}' on its own."
            )
        if uses_earlier_run[figure]:
            raise FkreproError(
                f"{job.command} always computes from scratch. Remove {figure}.resume and "
                f"{figure}.redraw, or run 'fkrepro {figure}' on its own."
            )
    if config.fig2.trials < 2:
        raise FkreproError("fig2.trials=1 gives the claims no sampling error. Use 2 or more.")
    return studies


def _plan(problem: Problem, config: SweepConfig, job: Job, **arguments: Value) -> Study:
    """Call `plan_sweep` with the settings in ``config`` and the further ``arguments``.

    Return the planned study. Its estimators and regressors are noted in ``job.models``, from which
    provenance.json lists their libraries.
    """
    study = plan_sweep(
        problem,
        estimators=config.estimators,
        estimator=config.estimator,  # the keys estimator.NAME.OPTION
        trials=config.trials,
        drifts=config.drifts,
        seed=job.seed,
        region=config.region,
        region_paths=config.region_paths,
        **arguments,
    )
    job.models += models_of_sweep(study.sweep)
    return study


def _basis_of_comparison(config: CompareConfig, job: Job) -> Choice | None:
    """Return the argument ``basis`` for `plan_sweep`: the user's choice, or else ``None``.

    With ``None``, `plan_sweep` takes the list ``bases``, or chooses a default if there is none. A
    ``basis`` without options has no effect beside ``bases``, and gets a warning. ``job.settings``,
    which go into provenance.json, are corrected to name the basis that is really used.
    """
    # The key basis defaults to chebyshev with no options, so any other value is the user's.
    user_set_basis = config.basis != _UNSET_BASIS
    if config.bases and not config.basis.options:
        job.settings["basis"] = None
        if user_set_basis:
            message = f"basis={config.basis.name} has no effect beside bases. Add it to that list."
            warnings.warn(message, stacklevel=1)
        return None
    if user_set_basis:
        return config.basis

    # `plan_sweep` will choose. We work out its choice only to record it, and to tell the user.
    # With degrees it takes chebyshev, and a redraw computes nothing.
    if not config.degrees and not config.redraw:
        problem = job.unvetted_problem(config.problem)
        default = default_basis(problem, most_functions=min(config.samples))
        if default.name != _UNSET_BASIS.name:
            job.settings["basis"] = default.as_config()
            keys = f"basis={default.name} basis.degree={default.options['degree']}"
            say(f"chebyshev needs more samples here, so this run uses {keys}")
    return None
