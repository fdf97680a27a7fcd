"""The public `compare`, which ranks estimators by their errors on shared paths."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from fkrepro.core.fitting.basis import Basis, Regressor
from fkrepro.core.interfaces import GroundTruth, Policy, plain_signature
from fkrepro.core.measures import MEASURES, RAE
from fkrepro.core.problem import Problem
from fkrepro.errors import FkreproError
from fkrepro.execution.engine import Engine
from fkrepro.files import PathLike
from fkrepro.registry.active import active_registry
from fkrepro.registry.catalogue import ground_truth
from fkrepro.registry.description import Description
from fkrepro.registry.problem_files import unvetted_problem_of
from fkrepro.registry.schema import ByName
from fkrepro.results import provenance
from fkrepro.studies.arguments import Estimators, Options
from fkrepro.studies.bases import Bases
from fkrepro.studies.comparison import Comparison, require_measure
from fkrepro.studies.given_policy import policy_of
from fkrepro.studies.named_models import models_of_sweep
from fkrepro.studies.study import Study, plan_sweep

if TYPE_CHECKING:
    from fkrepro.solvers import Solution


@plain_signature
def compare(  # noqa: PLR0917 (a released signature)
    problem: Problem | ByName | PathLike,
    estimators: Estimators | None = None,
    bases: Bases | None = None,
    samples: int | Sequence[int] = (256, 1024),
    trials: int = 20,
    drifts: Sequence[str] | None = None,
    seed: int = 0,
    workers: int | None = None,
    *,
    estimator: Options | None = None,
    basis: Basis | Regressor | ByName | None = None,
    degrees: int | Sequence[int] | None = None,
    region: str | None = None,
    region_paths: int | None = None,
    truth: GroundTruth | None = None,
    policy: Policy | Solution | PathLike | None = None,
    rollouts: int | None = None,
    scheduler: str | None = None,
    steps: int | Sequence[int] | None = None,
    measure: str | None = None,
) -> Comparison:
    """Rank estimators by the error of the value that they fit, on shared paths.

    The error is the RAE, Σ|Ṽᵢ - V*ᵢ| / Σ|mean V*ᵢ - V*ᵢ|, averaged over the steps 1…N. V* is
    the optimal value or, if you give a ``policy``, the mean cost of its rollouts. The numbers are
    the same for any number of workers.

    Args:
        problem: A `Problem`, its registered name, or the path of its YAML file.
        estimators: Names or estimators, or ``{label: estimator}``. By default, the paper's four.
            Wherever a name will do, so will ``{"name": NAME, OPTION: VALUE}``. The name
            ``"best_fit"`` gives the regression of the true value, which shows the basis's limit.
        bases: Names, bases or regressors of any kinds, or ``{label: basis}``. By default,
            Chebyshev's of degree 2 for a linear-quadratic problem and 4 for any other. Above four
            states, if that has more functions than there are samples, it is ``additive`` of degree
            4, or less if the samples are too few.
        samples: The numbers of paths in each fit.
        trials: Independent repeats of each fit.
        drifts: By default ``"optimal"``, which is on-policy, and all that the problem offers.
            On any problem, ``"kick_0.2"`` adds a random kick of that size to the policy's drift.
        seed: Fixes every random number.
        workers: Local processes. By default, one for each core.
        estimator: Options for the estimators that are given by name, as ``{NAME: options}``.
        basis: One kind of basis, in place of ``bases``.
        degrees: The degrees at which to run each basis that is given by name.
        region: Where errors are measured: on fresh optimal ``"paths"``, or on the paper's
            ``"box"``, whose size depends on your units. The default is ``"paths"``, except on the
            paper's two problems.
        region_paths: Optimal paths that make the region: 20,000 for a box, 250 with a
            ``policy``, and otherwise 2,000.
        truth: The optimal value and policy. By default, `ground_truth` finds them. A closed
            form declares ``continuous_time = True``, since it has no error of the time step.
        policy: The policy whose value is to be fitted, so that no ground truth is needed. It is a
            function ``(i, x) -> u``, a solution or its file, ``"FILE.py:NAME"``, or ``"solve"``.
        rollouts: With a ``policy``, the rollouts from each state of the reference, 16 by default.
            Four times as many halve the result's ``noise_floor``.
        scheduler: The address of a Dask scheduler, to use in place of local workers.
        steps: Coarser time grids, each of which divides the problem's own. The reference stays that
            of the problem as given, so the errors include that of the time step. All grids are
            measured at the times that they share, so give them a common factor.
        measure: The error that the ranking, the rates and the picture follow: ``"rae"`` by default,
            or ``"centred_rae"``, ``"gradient_rae"`` or ``"start_error"``.

    Returns:
        The errors and the ranking, which can be plotted and saved.

    Example:
        >>> problem = fk.make_problem("cartpole_lqr", steps=5, horizon=0.1)
        >>> result = fk.compare(problem, ["em_noisy", "taylor_noiseless"], samples=32, trials=3,
        ...                     drifts=["optimal"], workers=1, region_paths=50)
        >>> result.ranking["estimator"].tolist()
        ['taylor_noiseless', 'em_noisy']
    """
    if truth is not None and policy is not None:
        raise FkreproError("truth and policy each choose the reference. Give only one of them.")
    plan = plan_sweep(
        unvetted_problem_of(problem),
        estimators=estimators,
        estimator=estimator,  # the options of the estimators, by name
        basis=basis,
        bases=bases,
        degrees=degrees,
        samples=samples,
        trials=trials,
        drifts=drifts,
        seed=seed,
        region=region,
        region_paths=region_paths,
        measures=MEASURES.values(),
        has_policy=policy is not None,
        rollouts=rollouts,
        steps=steps,
    )
    if measure is None:
        measure = RAE.name
    require_measure(measure, has_policy=policy is not None)
    models = models_of_sweep(plan.sweep)
    # The study asks this function for the problem's ground truth, unless there is a policy.
    find_truth = ground_truth if truth is None else lambda _: truth
    with Engine(workers, scheduler) as engine:
        plan.require_size(engine)  # first, since policy="solve" makes the next line slow
        control_law = None if policy is None else policy_of(plan.sweep.problem, policy, seed=seed)
        measured = plan.errors_and_times(find_truth, control_law, engine)

    settings = _settings(plan) | {"measure": measure}
    if policy is not None:
        settings |= {"policy": policy, "rollouts": plan.rollouts}
    plugins = active_registry().records()
    record = provenance.record(
        "compare", settings, plugins, plan.labels, engine.environments, models=models
    )
    return Comparison(
        measured.errors, plan.labels, record=record, seconds=measured.seconds, measure=measure
    )


def _settings(plan: Study) -> dict[str, object]:
    """Return the settings of a planned study as plain data, for provenance.json."""
    sweep = plan.sweep
    return {
        "seed": sweep.seed,
        "problem": Description(sweep.problem).as_record(),
        "estimators": {
            name: Description(estimator).as_record() for name, estimator in sweep.estimators.items()
        },
        "bases": [Description(basis).as_record() for basis in sweep.bases],
        "drifts": sweep.drifts,
        "samples": sweep.samples,
        "trials": sweep.trials,
        "region": plan.region,
        "region_paths": plan.region_paths,
        "steps": plan.steps or None,
    }
