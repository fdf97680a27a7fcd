"""Hands the config of each sweep to the planner that `fkrepro.compare` uses."""

import inspect
import warnings
from typing import Any

from fkrepro.cli.configs import ClaimsConfig, CompareConfig, Fig2Config, Fig3Config, SweepConfig
from fkrepro.cli.job import Job
from fkrepro.core.measures import MEASURES
from fkrepro.core.problem import ON_POLICY
from fkrepro.errors import FkreproError
from fkrepro.registry.catalogue import built
from fkrepro.registry.schema import Choice
from fkrepro.report.console import say
from fkrepro.results.columns import PAPER
from fkrepro.results.table import Table
from fkrepro.studies.bases import basis_of_size, default_basis
from fkrepro.studies.study import Study, plan_sweep

_UNSET = Choice("chebyshev", {})
"""Hydra needs a basis to hang options on, so this one stands for none."""


def plan_fig2(config: Fig2Config, job: Job) -> Study:
    """The sweep over basis sizes and sample counts."""
    problem = job.problem(config.problem)
    bases = [basis_of_size(problem, config.basis, size) for size in config.basis_sizes]
    return _plan(config, job, basis=None, bases=bases)


def plan_fig3(config: Fig3Config, job: Job) -> Study:
    """The sweep that keeps each step's error."""
    return _plan(config, job, basis=built("basis", config.basis), by_step=True)


def plan_compare(config: CompareConfig, job: Job) -> Study:
    """The sweep over kinds of basis, degrees and sample counts."""
    is_unset = config.basis == _UNSET or (config.bases and not config.basis.options)
    basis = None if is_unset else config.basis
    if config.bases and is_unset:
        job.settings["basis"] = None
        if config.basis != _UNSET:
            message = f"basis={config.basis.name} has no effect beside bases. Add it to that list."
            warnings.warn(message, stacklevel=1)
    if is_unset and not (config.bases or config.degrees or config.redraw):
        default = default_basis(job.problem(config.problem), min(config.samples))
        if default.name != _UNSET.name:
            job.settings["basis"] = default.as_config()
            used = f"basis={default.name} basis.degree={default.options['degree']}"
            say(f"chebyshev needs more samples here, so this run uses {used}")
    has_policy = config.policy is not None
    return _plan(config, job, basis=basis, measures=MEASURES.values(), has_policy=has_policy)


def plan_evidence(config: ClaimsConfig, job: Job) -> dict[str, tuple[Study, SweepConfig]]:
    """The sweeps on which the claims of Section 5 are measured."""
    plans: dict[str, tuple[Study, SweepConfig]] = {
        "fig2": (plan_fig2(config.fig2, job), config.fig2),
        "fig3": (plan_fig3(config.fig3, job), config.fig3),
    }
    needed = {*PAPER, ON_POLICY, "suboptimal"}
    for name, (plan, settings) in plans.items():
        plan.sweep.require_memory(job.engine)
        if missing := sorted(needed - {*plan.sweep.estimators, *plan.sweep.drifts}):
            raise FkreproError(
                f"The claims need {', '.join(missing)} in {name}.estimators and {name}.drifts. "
                f"Add them, or run 'fkrepro {name}' on its own."
            )
        if settings.redraw or getattr(settings, "resume", False):
            raise FkreproError(
                f"{job.command} always computes from scratch. Remove {name}.resume and "
                f"{name}.redraw, or run 'fkrepro {name}' on its own."
            )
    if config.fig2.trials < 2:
        raise FkreproError("fig2.trials=1 gives the claims no sampling error. Use 2 or more.")
    return plans


def errors(plan: Study, config: SweepConfig, job: Job) -> Table:
    """Run the sweep. On its own, ``fig2`` keeps checkpoints."""
    if isinstance(config, Fig2Config) and job.command == "fig2":
        job.keep_checkpoints(resume=config.resume)
    return plan.errors(job.truth, job.engine)


def _plan(config: SweepConfig, job: Job, **own: Any) -> Study:
    """The keys of a config have the names of the planner's arguments."""
    known = inspect.signature(plan_sweep).parameters
    keys = {key: value for key, value in vars(config).items() if key in known} | own
    return plan_sweep(job.problem(keys.pop("problem")), seed=job.seed, **keys)
